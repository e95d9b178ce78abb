"""What to tell when the search ends without a proven controller: evidence that there is none, or else the best try."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import spectral_radius
from incrsyn.base.wording import in_words
from incrsyn.diagnosis.causes import explain_failure
from incrsyn.embedding.load_ranges import embedded
from incrsyn.errors import IncrsynError, InfeasibleError, InputError, SolverError
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.lmi.solvers import Solver
from incrsyn.plant.generalized import plant_for_synthesis
from incrsyn.proof.closed_loop import ClosedLoop
from incrsyn.robust.sampled_loop import Analysis, frozen_system, pool_of
from incrsyn.spec.corners import corners, with_plant_parameters
from incrsyn.spec.model import Spec
from incrsyn.synthesis.task import Task

_CORNERS = 8


@dataclass(frozen=True, order=True)
class _Measured:
    """The worst frozen loop of a controller, without model errors. Its gain is infinite if its pole is too slow."""

    gain: float
    pole: float
    parameters: tuple[tuple[str, float], ...]


def no_controller(spec: Spec, task: Task, solver: Solver, tried: Sequence[ClosedLoop]) -> IncrsynError:
    """Return the error for a search that has failed with these loops."""
    if refusal := _evidence(spec, task, solver):
        return refusal
    settings, decay = spec.settings, task.objective.decay
    remedies = ["narrower ranges under `uncertain`"] * settings.robust + ["a higher order"] * (
        settings.order is not None
    )
    remedies += ["a smaller region"] * bool(task.model.form.psi) + ["a synthesis.decay nearer to 1"] * (decay < 1)
    remedy = f"Try {', '.join(remedies)}{', or ' * bool(remedies)}another sensor."
    cause = "the search found no controller that could be proven; it is local, so one may exist"
    if not tried:
        return SolverError(cause, remedy)
    best = min(_measured(Analysis(loop, task.objective, solver)) for loop in tried)
    where = f" with {in_words(best.parameters)}" * bool(best.parameters)
    if math.isfinite(best.gain):
        lacks = "withstand the model errors" if spec.model_errors and settings.robust else "have a storage function"
        seen = f"is stable on all sampled frozen loops, with a gain of up to {best.gain:.4g}{where}"
        seen += f", but is not proven to {lacks}"
    else:
        seen = f"leaves a frozen loop with a pole of size {best.pole:.6g}{where}"
    error = SolverError(f"{cause}. The best one {seen}", remedy)
    gain = best.gain if math.isfinite(best.gain) else None
    error.best = {"frozen_gain": gain, "largest_pole": best.pole, "parameters": dict(best.parameters)}
    return error


def _measured(analysis: Analysis) -> _Measured:
    loop, found = analysis.loop, []
    count, errors, filtered = len(loop.model.plant.parameters), loop.model.sizes["v"], len(loop.rows["q"])
    for shares in pool_of(np.zeros(count), np.ones(count))[:40]:
        for matrix in analysis.loops_at(shares)[:8]:
            A, B, C, D = frozen_system(loop, matrix)
            pole = spectral_radius(A)
            is_stable = pole < analysis.objective.decay
            gain = frozen_gain("l2", A, B[:, errors:], C[filtered:], D[filtered:, errors:]) if is_stable else math.inf
            found.append(_Measured(gain, pole, tuple(loop.model.values_at(shares).items())))
    return replace(max(found), pole=max(each.pole for each in found))


def _evidence(spec: Spec, task: Task, solver: Solver) -> InfeasibleError | None:
    """Look for parameter values with which no controller exists, even one that is made for them alone."""
    for values in _suspects(spec):
        deadline.stage("looking for parameter values without a solution")
        try:
            with suppress(InputError, np.linalg.LinAlgError):
                model = (
                    embedded(with_plant_parameters(spec, values), plant_for_synthesis, "incremental")[1]
                    if values
                    else task.model
                )
                explain_failure(Task(model, task.objective, task.backoff), solver, with_rates=False)
        except InfeasibleError as error:
            if not values:
                return error
            finding = error.findings[0]
            cause = finding.cause.replace("no solution:", f"no solution with {in_words(values)}:", 1)
            return InfeasibleError(cause, "Narrow the ranges under `uncertain`.", spec.source.place("uncertain"))
    return None


def _suspects(spec: Spec) -> Iterator[dict[str, float]]:
    """The nominal values; each parameter at zero, where a gain changes its sign; and some corners."""
    yield {}
    if spec.settings.robust:
        yield from ({name: 0.0} for name, (low, high) in spec.uncertain.items() if low <= 0 <= high)
        every = corners(spec.uncertain)
        yield from every[:: len(every) // _CORNERS or 1]
