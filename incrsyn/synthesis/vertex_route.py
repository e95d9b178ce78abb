"""From the optimum on a scheduling set to a controller at each of its vertices, proven there."""

from __future__ import annotations

import numpy as np

from incrsyn.design import VertexLaw
from incrsyn.errors import InputError
from incrsyn.lmi import search
from incrsyn.lmi.backoff import prove_near
from incrsyn.lmi.solvers import Solver
from incrsyn.synthesis.lemma import Lemma, is_too_large
from incrsyn.synthesis.task import Outcome, Task
from incrsyn.synthesis.tightening import Candidate


def check_size(task: Task, method: str) -> None:
    """Refuses at once what is past the limits of vertex controllers."""
    system, vertices = task.model.form.system, len(task.model.polytope.vertices)
    if method == "affine" and is_too_large(vertices, system.A.shape[-1], sum(system.Dzw.shape[1:])):
        cause = f"{system.A.shape[-1]} states on {vertices} vertices are past the size limit of the affine method"
        raise InputError(cause, "Use the projection method, which gives the same gamma or a lower one.")


def at_vertices(task: Task, candidate: Candidate, method: str, solver: Solver) -> Outcome | None:
    """`method` is projection or affine."""
    polytope, optimum, form = candidate.model.polytope, candidate.optimum, task.model.form
    if optimum and method == "affine":
        # The lemma has no scaling of its own, so it starts from the frame that the projection found.
        lemma = Lemma(task.objective, form.system, polytope.vertices, optimum.conditions.frame, form.remainder)
        optimum = search.minimize(search.start(lemma, optimum.forgetting), solver)
    if not (optimum and (proven := prove_near(optimum, task.backoff, solver))):
        return None
    result, least = proven
    gains = np.zeros((len(polytope.vertices), 0, 0)) if result.gains is None else result.gains
    return Outcome(VertexLaw(polytope, gains, result.certificate), method, least, solver.name)
