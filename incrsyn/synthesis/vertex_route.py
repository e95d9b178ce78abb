"""LpvModel -> a proven controller or a proven bound, through one solver after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from incrsyn.embedding.model import LpvModel
from incrsyn.errors import InputError, SolverError, TimeLimitError
from incrsyn.lmi import search
from incrsyn.lmi.backoff import prove_near
from incrsyn.lmi.conditions import Certified
from incrsyn.lmi.objectives import Objective
from incrsyn.lmi.scaling import first_frame
from incrsyn.lmi.solvers import Solver
from incrsyn.synthesis import diagnosis, tightening
from incrsyn.synthesis.analysis import Dissipativity
from incrsyn.synthesis.lemma import Lemma, is_too_large
from incrsyn.synthesis.projection import Projection


@dataclass(frozen=True)
class Outcome:
    """`model` has the final scheduling set. `optimum` is the solver's estimate of the least gamma."""

    model: LpvModel
    result: Certified
    optimum: float
    solver: str


def solve(model: LpvModel, objective: Objective, method: str, backoff: float, solvers: Sequence[Solver]) -> Outcome:
    """`method` is projection, affine, or analysis."""
    system, vertices = model.form.system, model.polytope.vertices
    if method == "affine" and is_too_large(len(vertices), system.A.shape[-1], sum(system.Dzw.shape[1:])):
        cause = f"{system.A.shape[-1]} states on {len(vertices)} vertices are past the size limit of the affine method"
        raise InputError(cause, "Use the projection method, which gives the same gamma or a lower one.")
    # Badly posed steps on the way overflow harmlessly: only a proven result is ever returned.
    with np.errstate(all="ignore"):
        diagnosis.check_modes(model, objective.decay, diagnosis.EXACTLY)
        frame, radius = first_frame(system.at(vertices), objective.decay, objective.has_gain)
        family = Dissipativity if method == "analysis" else Projection
        conditions = family(objective, system, vertices, frame, model.form.remainder)
        first = search.start(conditions, forgetting=float(np.clip(1 - radius, 1e-6, 0.9)))
        for given in solvers:
            solver = given if given is solvers[0] else given.as_fallback()
            try:
                candidate = tightening.minimize(model, first, solver)
                tight, optimum = candidate.model, candidate.optimum
                if optimum and method == "affine":
                    # The lemma has no scaling of its own, so it starts from the frame that the projection found.
                    lemma = Lemma(
                        objective, system, tight.polytope.vertices, optimum.conditions.frame, conditions.remainder
                    )
                    optimum = search.minimize(search.start(lemma, optimum.forgetting), solver)
                if optimum and (proven := prove_near(optimum, backoff, solver)):
                    return Outcome(tight, *proven, solver.name)
                diagnosis.explain_failure(tight, replace(conditions, vertices=tight.polytope.vertices), solver)
            except np.linalg.LinAlgError:
                continue
            except TimeLimitError:
                # A fallback that used up its own share has simply failed.
                given.seconds_left()
    remedies = ["another --solver"] + ["a smaller region"] * bool(model.form.psi)
    remedies += ["slower sampling" if method == "analysis" else "a little control penalty and sensor noise"]
    raise SolverError(
        f"{' and '.join(solver.name for solver in solvers)} found no result that could be certified; a"
        " solution may exist",
        f"Try {', '.join(remedies[:-1])}, or {remedies[-1]}.",
    )
