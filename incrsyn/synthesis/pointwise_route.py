"""Designs a storage on true states and proves it on the region, by boxes or by multipliers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from sympy import Expr

from incrsyn import deadline, limits
from incrsyn.arrays import Array, round_up
from incrsyn.design import PointwiseLaw
from incrsyn.embedding.model import evaluated
from incrsyn.embedding.schedule import Schedule
from incrsyn.lmi import search
from incrsyn.lmi.backoff import DIGITS, InnerPoint, well_inside
from incrsyn.lmi.conditions import least_eigenvalue
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate, weakest_of
from incrsyn.proof.boxes import BoxProof, Verdict
from incrsyn.proof.pointwise import Claim, prove
from incrsyn.proof.storage_function import Storage
from incrsyn.synthesis.projection import OutputFeedback
from incrsyn.synthesis.scalings import Scaled, scaled_optimum
from incrsyn.synthesis.task import Outcome, Task
from incrsyn.synthesis.true_states import TrueStates

# Shares above the optimum, tried in turn, each with the effort that its proof by boxes is worth, in about seconds.
# A larger share leaves wider margins, which take fewer boxes.
BACKOFFS = ((0.0, 1.0), (0.015, 2.0), (0.04, 10.0), (0.1, 40.0), (0.25, 60.0), (1.0, 60.0))
# At one gamma, how often the states that fail are added before the next gamma is tried.
ROUNDS = 12
# Unbounded sides are split geometrically, which is in vain for more than this many.
UNBOUNDED_SIDES = 2


def suits_boxes(states: TrueStates) -> bool:
    chart = states.schedule.region.chart(states.schedule.expressions)
    return len(chart.names) <= limits.BOX_SIDES and np.sum(~np.isfinite(chart.high - chart.low)[0]) <= UNBOUNDED_SIDES


def effort_at(backoff: float) -> float:
    return max(effort for share, effort in BACKOFFS if share <= backoff)


def _steps(task: Task) -> Iterator[tuple[float, float]]:
    larger = [(share, effort) for share, effort in BACKOFFS if share > task.backoff]
    yield task.backoff, effort_at(task.backoff)
    yield from larger


def _aim(iterate: Iterate, backoff: float) -> Iterate:
    has_gain = iterate.conditions.objective.has_gain
    return iterate.aimed_at(round_up(iterate.gamma * (1 + backoff), DIGITS) if has_gain else 1.0)


def by_boxes(task: Task, states: TrueStates, floor: Iterate, solver: Solver, below: float = np.inf) -> Outcome | None:
    """Solve on a few true states, try to prove the region, add the states that fail, and solve again.

    It gives up on gammas that are not `below` the given one.
    """
    deadline.stage("preparing the proof by boxes")
    proof, form, iterate = BoxProof(states.schedule, len(states.basis)), task.model.form, floor
    for backoff, effort in _steps(task):
        for _ in range(ROUNDS):
            if iterate.gamma * (1 + backoff) >= below:
                return None
            iterate, inner = well_inside(_aim(iterate, backoff), solver)
            if inner is None:
                # The states that were added may have raised the optimum.
                raised = search.descend(iterate, solver)
                if raised is None:
                    return None
                iterate, has_risen = raised, raised.gamma > iterate.gamma * (1 + search.SETTLED / 10)
                if has_risen:
                    continue
                break
            claim = claim_of(inner, states.basis)
            verdict = prove(claim, task.objective, form, task.model.ranges, proof, effort)
            if verdict.margin is not None:
                law = PointwiseLaw(task.model.ranges, claim, verdict.margin, verdict.boxes)
                return Outcome(law, "pointwise", iterate, solver.name)
            iterate, has_grown = with_weakest(inner, states.schedule, verdict)
            if not has_grown:
                break
    return None


def with_weakest(inner: InnerPoint, schedule: Schedule, verdict: Verdict) -> tuple[Iterate, bool]:
    """With the states at which a proof fared worst, and whether solving again at this gamma is worth it."""
    conditions = inner.iterate.conditions
    vertices = np.vstack([conditions.vertices, evaluated(schedule.expressions, schedule.names, verdict.weakest)[1]])
    iterate = replace(inner.iterate, conditions=replace(conditions, vertices=vertices))
    added = weakest_of(iterate, inner.values, inner.scaled_level, range(len(conditions.vertices), len(vertices)))
    return iterate.rescaled(inner.values, inner.level.gamma, added), verdict.is_refuted and bool(added)


def by_multipliers(task: Task, solver: Solver, near: Iterate | None, below: float = np.inf) -> Outcome | None:
    """`near` is a solution of the same model, whose frame is a good start."""
    optimum = scaled_optimum(task, solver, near)
    for backoff, _ in _steps(task) if optimum else ():
        assert optimum is not None
        if optimum.gamma * (1 + backoff) >= below:
            break
        optimum, inner = well_inside(_aim(optimum, backoff), solver)
        if inner is not None:
            deadline.stage("proving the region by multipliers")
            claim = claim_of(inner, ())
            if margin := prove(claim, task.objective, task.model.form, task.model.ranges, None, 0.0).margin:
                return Outcome(PointwiseLaw(task.model.ranges, claim, margin, 0), "pointwise", optimum, solver.name)
    return None


def claim_of(inner: InnerPoint, basis: tuple[Expr, ...]) -> Claim:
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
