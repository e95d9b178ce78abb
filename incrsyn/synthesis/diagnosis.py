"""Says why the conditions have no solution. Each check raises InfeasibleError if it finds the cause."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from incrsyn.arrays import Array
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.embedding.model import LpvModel, sample
from incrsyn.errors import InfeasibleError
from incrsyn.expressions.algebra import text
from incrsyn.intervals.region import Bounds, Region
from incrsyn.lmi import refutation, search
from incrsyn.lmi.conditions import Conditions
from incrsyn.lmi.objectives import Objective
from incrsyn.lmi.solvers import Solver
from incrsyn.synthesis.modes import hidden_modes, weakest_for_integrators

# Before solving, only a mode that is hidden to rounding counts; once a solver has failed, a nearly hidden one too.
EXACTLY, NEARLY = 1e-13, 1e-9


def _true_points(model: LpvModel) -> Array:
    """Values that psi takes. A vertex will not do: it is rounded outward, and may belong to no state."""
    return extreme_samples(model.samples, 60)


def _at(model: LpvModel, rho: Array) -> str:
    shown = np.where(np.abs(rho) < 1e-9 * np.ptp(model.polytope.vertices, axis=0), 0.0, rho)
    return ", ".join(
        f"{text(variable, 4)} = {value:.4g}" for variable, value in zip(model.form.psi, shown, strict=True)
    )


def _error(cause: str, remedy: str) -> InfeasibleError:
    return InfeasibleError(f"no solution: {cause}", remedy)


def check_modes(model: LpvModel, decay: float, tolerance: float) -> None:
    plant, points = model.form.plant, _true_points(model)
    corners, centre = len(points), points.mean(axis=0)
    has_integrator = (np.abs(np.linalg.eigvals(model.form.system.at(centre).A) - 1) < 1e-7).any()
    inner = [weakest_for_integrators(model.form.system, points)] if has_integrator and centre.size else []
    points = np.vstack([points, centre, *inner])
    modes = hidden_modes(model.form.system.at(points), decay, tolerance)
    index = next((index for index, mode in enumerate(modes) if mode), None)
    if index is None or (mode := modes[index]) is None:
        return
    subject, channels = mode.described(plant.states, plant), plant.written.channels
    is_slow = abs(mode.pole) < 1 - 1e-9
    slow = f"is slower than decay = {decay:g}"
    if not plant.channels.controls:
        cause, remedy = f"{subject} {slow if is_slow else 'is not stable'}", "Only a stable system has a finite gain."
    elif mode.unseen:
        cause = f"{subject} is not detectable: no measurement ({', '.join(channels.measurements)}) sees it"
        remedy = "Measure a signal that it drives (for a weight, the filter's own output), or make it stable."
    else:
        cause = f"{subject} is not stabilizable: no control ({', '.join(channels.controls)}) can move it"
        remedy = "Add a control that reaches it, or make it stable. A zero of the plant may be cancelling it."
    if is_slow:
        cause += f", and it {slow}" if plant.channels.controls else ""
        remedy = f"Raise synthesis.decay above {abs(mode.pole):.6g}, or make that mode faster."
    if not all(modes):
        where = "vertex" if index < corners else "inner point"
        cause = f"the {where} {_at(model, points[index])} is infeasible on its own: there {cause}"
        remedy = f"Choose a plant.region that leaves this point out. {remedy}"
    raise _error(cause, remedy)


def explain_failure(model: LpvModel, conditions: Conditions, solver: Solver) -> None:
    """Returns if the failure may be the solver's own."""
    objective = conditions.objective
    solver.progress("looking for the cause")
    check_modes(model, objective.decay, NEARLY)
    stability = replace(
        conditions,
        objective=Objective("l2", objective.decay),
        model=conditions.model.without_performance(),
        frame=replace(conditions.frame, gamma=1.0),
    )
    for posed, stability_only in [(stability, True), *([] if objective.has_gain else [(conditions, False)])]:

        def is_refuted(points: Array, posed: Conditions = posed, stability_only: bool = stability_only) -> bool:
            return refutation.is_refuted(search.start(replace(posed, vertices=points)), solver, stability_only)

        if (stability_only and not model.form.psi) or not is_refuted(_true_points(model)):
            continue
        goal = (
            "stability" if stability_only else "passivity" if objective.kind == "passivity" else "the (Q, S, R) supply"
        )
        goal += f" with decay = {objective.decay:g}" if objective.decay < 1 else ""
        points = _true_points(model)
        for point in [] if stability_only else points[:32]:
            if is_refuted(point[None]):
                raise _error(
                    f"the vertex {_at(model, point)} is infeasible on its own: {goal} fails there"
                    if point.size
                    else f"{goal} cannot be had",
                    "Relax the objective. A strict inequality needs Q + S D + D'S' + D'R D > 0, where D"
                    " leads directly from w to z.",
                )
        fits, fails = 0.0, 1.0
        for _ in range(7):
            share = (fits + fails) / 2
            fits, fails = (fits, share) if is_refuted(_shrunk(model, share)) else (share, fails)
        raise _error(f"the region is too wide for one storage function to prove {goal}", _advice(model, fits or fails))


def _shrunk_region(model: LpvModel, share: float) -> Bounds | None:
    """None if a scheduling state is unbounded."""
    ranges = {name: model.form.plant.range_of(name) for name in model.form.arguments}
    if not all(math.isfinite(high - low) for low, high in ranges.values()):
        return None
    return {name: (low + (cut := (1 - share) * (high - low) / 2), high - cut) for name, (low, high) in ranges.items()}


def _shrunk(model: LpvModel, share: float) -> Array:
    if region := _shrunk_region(model, share):
        return extreme_samples(sample(model.form, Region(region)), 60)
    points = _true_points(model)
    return np.asarray(points.mean(axis=0) + share * (points - points.mean(axis=0)))


def _advice(model: LpvModel, share: float) -> str:
    if region := _shrunk_region(model, share):
        ranges = ", ".join(f"{name}: [{low:.4g}, {high:.4g}]" for name, (low, high) in region.items())
        return f"Shrink plant.region to below about {share:.0%} of its width; about its centre that is {{{ranges}}}."
    points = _shrunk(model, share)
    ranges = ", ".join(
        f"{text(variable, 4)} in [{column.min():.3g}, {column.max():.3g}]"
        for variable, column in zip(model.form.psi, points.T, strict=True)
    )
    names = ", ".join(model.form.arguments)
    return (
        f"Give {names} a plant.region that shrinks the scheduling set to about {share:.0%} of its width, such as"
        f" {ranges}."
    )
