"""Designs a storage on true states and proves it on the region, by boxes or by multipliers."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from sympy import Expr

from incrsyn.base import deadline, limits
from incrsyn.base.arrays import Array, round_up
from incrsyn.design import PointwiseLaw
from incrsyn.embedding.model import evaluated
from incrsyn.embedding.schedule import Schedule
from incrsyn.lmi import search
from incrsyn.lmi.backoff import DIGITS, InnerPoint, well_inside
from incrsyn.lmi.conditions import least_eigenvalue
from incrsyn.lmi.scaling import Frame
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate, weakest_of
from incrsyn.proof.boxes import BoxProof, Verdict
from incrsyn.proof.pointwise import Claim, prove
from incrsyn.proof.storage_function import Storage
from incrsyn.synthesis.projection import OutputFeedback
from incrsyn.synthesis.scalings import Scaled, scaled_optimum
from incrsyn.synthesis.task import ProvenLaw, Task
from incrsyn.synthesis.true_states import TrueStates

# Shares above the optimum, tried in turn, each with the budget that its proof by boxes is worth, in about seconds.
# A larger share leaves wider margins, which take fewer boxes.
BACKOFFS = ((0.0, 1.0), (0.015, 2.0), (0.04, 10.0), (0.1, 40.0), (0.25, 60.0), (1.0, 60.0))
# At one gamma, how often the states that fail are added before the next gamma is tried.
ROUNDS = 12
# Unbounded sides are split geometrically, which is in vain for more than this many.
UNBOUNDED_SIDES = 2
# The factor by which the storage may have grown before a failure is put down to rounding.
MOST_DRIFT = 300.0


class Ending(Enum):
    """How the loop of proving and refining ends at one gamma."""

    PROVEN = auto()
    # The LMIs have no solution at this gamma, with the states that were added.
    NO_SOLUTION = auto()
    # The proof ran out of budget, or failed at states that the design already holds.
    UNPROVEN = auto()


class Refined(NamedTuple):
    """The result of `prove_and_refine`: how it ended, where the search stood, and the law if it is proven."""

    ending: Ending
    iterate: Iterate
    law: PointwiseLaw | None = None


def suits_boxes(states: TrueStates) -> bool:
    """Whether the region has few enough dimensions, and few enough unbounded ones, to be split into boxes."""
    chart = states.schedule.region.chart(states.schedule.expressions)
    return len(chart.names) <= limits.BOX_SIDES and np.sum(~np.isfinite(chart.high - chart.low)[0]) <= UNBOUNDED_SIDES


def budget_at(backoff: float) -> float:
    """The work that a proof by boxes is worth at this backoff."""
    return max(budget for share, budget in BACKOFFS if share <= backoff)


def prove_and_refine(
    task: Task,
    iterate: Iterate,
    basis: tuple[Expr, ...],
    boxes: BoxProof | None,
    budget: float,
    solver: Solver,
    disturbances: Array | None = None,
) -> Refined:
    """Solve on a few true states, try to prove the whole region, add the states that fail, and solve again.

    Gamma stays the one that `iterate` is aimed at. Without `boxes` the proof is by multipliers, and takes one round.
    `disturbances` are further columns of w that the iterate's model has, and that the claim is to keep.
    """
    form, ranges, first_frame = task.model.form, task.model.ranges, iterate.conditions.frame
    for _ in range(ROUNDS):
        iterate, inner = _centred(iterate, first_frame, solver)
        if inner is None:
            return Refined(Ending.NO_SOLUTION, iterate)
        claim = replace(claim_of(inner, basis), disturbances=disturbances)
        if boxes is None:
            deadline.stage("proving the region by multipliers")
        verdict = prove(claim, task.objective, form, ranges, boxes, budget)
        if verdict.margin is not None:
            return Refined(Ending.PROVEN, iterate, PointwiseLaw(ranges, claim, verdict.margin, verdict.boxes))
        if boxes is None:
            break
        iterate, has_new_states = _with_failed_states(inner, boxes.schedule, verdict)
        if not has_new_states:
            break
    return Refined(Ending.UNPROVEN, iterate)


def _centred(iterate: Iterate, first: Frame, solver: Solver) -> tuple[Iterate, InnerPoint | None]:
    """Find a point well inside the LMIs. If that fails far from the `first` frame, try again in that one.

    Each centring enlarges the storage in any direction that the LMIs leave free, until rounding swamps them.
    """
    iterate, inner = well_inside(iterate, solver)
    if inner or iterate.conditions.frame.sizes.max() <= MOST_DRIFT * first.sizes.max():
        return iterate, inner
    return well_inside(replace(iterate, conditions=replace(iterate.conditions, frame=first)), solver)


def by_boxes(task: Task, states: TrueStates, floor: Iterate, solver: Solver, below: float = np.inf) -> ProvenLaw | None:
    """Find a pointwise controller that is proven by boxes, at the least backoff that works and a gamma `below` this."""
    deadline.stage("preparing the proof by boxes")
    boxes, iterate, has_failed = BoxProof(states.schedule, len(states.basis)), floor, False
    for backoff in _backoffs(task):
        for _ in range(ROUNDS):
            if iterate.gamma * (1 + backoff) >= below:
                return None
            aimed = _aimed(iterate, backoff)
            ending, iterate, law = prove_and_refine(task, aimed, states.basis, boxes, budget_at(backoff), solver)
            if law:
                return ProvenLaw(law, "pointwise", iterate, solver.name)
            if ending is Ending.UNPROVEN:
                break
            # The states that were added may have raised the optimum. If so, the same backoff is tried from there.
            if (raised := search.descend(iterate, solver)) is None:
                # A solver can fail at the optimum, and still find a point well inside the LMIs at a higher gamma.
                if has_failed:
                    return None
                has_failed = True
                break
            iterate, has_risen = raised, raised.gamma > iterate.gamma * (1 + search.SETTLED / 10)
            if not has_risen:
                break
    return None


def by_multipliers(task: Task, solver: Solver, near: Iterate | None, below: float = np.inf) -> ProvenLaw | None:
    """Find a pointwise controller that is proven by multipliers. The search starts in the coordinates of `near`."""
    if (optimum := scaled_optimum(task, solver, near)) is None:
        return None
    for backoff in _backoffs(task):
        if optimum.gamma * (1 + backoff) >= below:
            break
        _, optimum, law = prove_and_refine(task, _aimed(optimum, backoff), (), None, 0.0, solver)
        if law:
            return ProvenLaw(law, "pointwise", optimum, solver.name)
    return None


def _backoffs(task: Task) -> list[float]:
    return [task.backoff, *(share for share, _ in BACKOFFS if share > task.backoff)]


def _aimed(iterate: Iterate, backoff: float) -> Iterate:
    has_gain = iterate.conditions.objective.has_gain
    return iterate.aimed_at(round_up(iterate.gamma * (1 + backoff), DIGITS) if has_gain else 1.0)


def _with_failed_states(inner: InnerPoint, schedule: Schedule, verdict: Verdict) -> tuple[Iterate, bool]:
    """Add the states at which the proof fared worst. The flag says whether solving again at this gamma can help."""
    conditions = inner.iterate.conditions
    vertices = np.vstack([conditions.vertices, evaluated(schedule.expressions, schedule.names, verdict.weakest)[1]])
    iterate = replace(inner.iterate, conditions=replace(conditions, vertices=vertices))
    added = weakest_of(iterate, inner.values, inner.scaled_level, range(len(conditions.vertices), len(vertices)))
    return iterate.rescaled(inner.values, inner.level.gamma, added), verdict.is_refuted and bool(added)


def claim_of(inner: InnerPoint, basis: tuple[Expr, ...]) -> Claim:
    """Turn a solution of the LMIs into the statement that the proof checks."""
    conditions, values = inner.iterate.conditions, inner.values

    def coefficients(name: str) -> Array:
        found = [values[term] for term in conditions.terms_of(name)]
        sized = np.array(
            [conditions.sized(each) for each in found] if isinstance(conditions, OutputFeedback) else found
        )
        return (sized + sized.mT) / 2

    R, S = (coefficients("R"), coefficients("S")) if "R" in values else (None, coefficients("P"))
    multipliers = conditions.multipliers(values) if isinstance(conditions, Scaled) else None
    return Claim(Storage(conditions.frame.inverse, basis, R, S), inner.level.gamma, _strictness(inner), multipliers)


def _strictness(inner: InnerPoint) -> float:
    """A multiple of |z|^2 that the supply can give up and keep most of its margin."""
    iterate = inner.iterate
    objective = iterate.conditions.objective
    if objective.qsr is None:
        return 0.0
    Q, S, R = objective.qsr
    strictness = max(np.abs(part).max() for part in objective.qsr)
    for _ in range(12):
        stricter = replace(
            iterate.conditions, objective=replace(objective, qsr=(Q, S, R - strictness * np.eye(len(R))))
        )
        lmis = [lmi for each in iterate.active for lmi in stricter.at_vertex(inner.values, inner.scaled_level, *each)]
        if least_eigenvalue(lmis) > 0:
            break
        strictness /= 4
    return float(strictness / 8)
