"""From the optimum on a scheduling set to a controller at each of its vertices, proven there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import round_up
from incrsyn.design import VertexLaw
from incrsyn.embedding.polytope import Polytope
from incrsyn.errors import InputError
from incrsyn.lmi import search
from incrsyn.lmi.backoff import DIGITS, inner_point, prove_near
from incrsyn.lmi.conditions import Certified
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate
from incrsyn.synthesis.lemma import Lemma, is_too_large
from incrsyn.synthesis.scalings import scaled_optimum
from incrsyn.synthesis.task import ProvenLaw, Task
from incrsyn.synthesis.tightening import Candidate

# The most that the shortcut through multipliers may cost, as a factor on gamma.
NEAR_THE_BEST = 1.015


def check_size(task: Task, method: str) -> None:
    """Refuse a task that is past the size limits of vertex controllers."""
    system, vertices = task.model.form.system, len(task.model.polytope.vertices)
    if method == "affine" and is_too_large(vertices, system.A.shape[-1], sum(system.Dzw.shape[1:])):
        cause = f"{system.A.shape[-1]} states on {vertices} vertices are past the size limit of the affine method"
        raise InputError(cause, "Use the projection method, which gives the same gamma or a lower one.")


def at_vertices(task: Task, candidate: Candidate, method: str, solver: Solver) -> ProvenLaw | None:
    """Design and prove a controller at each vertex of the candidate's polytope. `method` is projection or affine."""
    polytope, optimum, form = candidate.model.polytope, candidate.optimum, task.model.form
    if optimum and method == "affine":
        # The lemma has no scaling of its own, so it starts from the frame that the projection found.
        lemma = Lemma(task.objective, form.system, polytope.vertices, optimum.conditions.frame, form.remainder)
        optimum = search.minimize(search.start(lemma, optimum.forgetting), solver)
    if not (optimum and (proven := prove_near(optimum, task.backoff, solver))):
        return None
    return _outcome(polytope, proven[0], method, proven[1], solver)


def through_multipliers(task: Task, solver: Solver) -> ProvenLaw | None:
    """Find the vertex controllers of a box from one solve by multipliers.

    For a box with many vertices: three LMIs give a storage for them all. None if that is not near the best.

    Any few vertices bound the best gamma from below, and those that fare worst under this storage do so closely.
    """
    vertices, scaled = task.model.polytope.vertices, scaled_optimum(task, solver, None)
    if scaled is None or not task.objective.has_gain:
        return None
    _, inner = inner_point(scaled.aimed_at(round_up(scaled.gamma * (1 + task.backoff), DIGITS)), solver, widest=False)
    if inner is None:
        return None
    conditions = replace(task.start(vertices).conditions, frame=inner.iterate.conditions.frame)
    corners = search.start(conditions)
    tightest = [
        (int(conditions.slacks(inner.values, inner.scaled_level, side).argmin()), side)
        for side in range(conditions.sides)
    ]
    least = search.lower_bound(replace(corners, active=tuple(dict.fromkeys([*corners.active, *tightest]))), solver)
    if scaled.gamma > least * NEAR_THE_BEST:
        return None
    deadline.stage(f"proving {len(vertices)} vertices")
    result = conditions.certified(inner.values, inner.scaled_level, inner.level)
    optimum = replace(corners, gamma=scaled.gamma)
    return _outcome(task.model.polytope, result, "projection", optimum, solver) if result else None


def _outcome(polytope: Polytope, result: Certified, method: str, optimum: Iterate, solver: Solver) -> ProvenLaw:
    gains = np.zeros((len(polytope.vertices), 0, 0)) if result.gains is None else result.gains
    return ProvenLaw(VertexLaw(polytope, gains, result.certificate), method, optimum, solver.name)
