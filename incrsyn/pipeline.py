"""The whole method: wire the plant, embed it, solve the LMIs, realize the controller."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from incrsyn.arrays import spectral_radius
from incrsyn.crosscheck.loop import check_design
from incrsyn.crosscheck.model import check_embedding, check_frozen_loops
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.embedding.estimation import error_dynamics
from incrsyn.embedding.model import embed
from incrsyn.errors import InputError
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.lmi.solvers import Solver, solver_names
from incrsyn.plant.generalized import plant_for_analysis, plant_for_synthesis
from incrsyn.realization.controller import Controller
from incrsyn.realization.design import Design, ObserverGain, objective_of
from incrsyn.spec.algebra import text
from incrsyn.spec.model import Spec
from incrsyn.synthesis.design import Outcome, solve
from incrsyn.synthesis.observer import design_observer

Kind = Literal["incremental", "standard"]
Progress = Callable[[str], None]


def synthesize(
    spec: Spec,
    *,
    design: Kind = "incremental",
    method: Literal["projection", "affine"] | None = None,
    solver: str | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Controller:
    """A controller whose certificate has been proven. `method` and `solver` override the spec's."""
    chosen = method or spec.settings.method
    _check_choice("design", design, ("incremental", "standard"))
    _check_choice("method", chosen, ("projection", "affine"))
    solvers = solvers_for(spec, solver, time_limit, progress)
    model = embed(plant_for_synthesis(spec), design)
    objective = objective_of(spec)
    found = solve(model, objective, chosen, spec.settings.backoff, solvers)
    assert found.result.gains is not None
    observer = (
        _observer(found, next(each for each in solvers if each.name == found.solver))
        if spec.observer and design == "incremental"
        else None
    )
    origin = {"method": chosen, "solver": found.solver, "optimum": found.optimum if objective.has_gain else None}
    polytope, result = found.model.polytope, found.result
    designed = Design(design, model.form, polytope, found.result.gains, result.certificate, observer, origin)
    check_design(designed)
    return Controller(designed)


def _observer(found: Outcome, solver: Solver) -> ObserverGain:
    """By default twice as fast as the loop, or slower by steps. A faster one amplifies every error in the model."""
    form, polytope, result = found.model.form, found.model.polytope, found.result
    request, errors = form.plant.spec.observer, error_dynamics(form, polytope)
    assert request is not None and result.gains is not None
    loop = form.system.at(polytope.vertices).mean().closed_loop(result.gains.mean(axis=0))[0]
    speed = 1 - max(spectral_radius(loop) ** 2, 0.8)
    rates = [request.decay] if request.decay else [1 - float(f"{speed / 3**step:.2g}") for step in range(6)]
    # How far unit inputs can push each state in closed loop.
    reach = np.linalg.norm(np.linalg.inv(result.certificate.factor), axis=1) * math.sqrt(result.certificate.level.gamma)
    sizes = dict(zip(form.plant.states, reach, strict=False))
    return ObserverGain(
        *design_observer(errors, np.array([sizes.get(name, 1.0) for name in errors.states]), rates, solver)
    )


@dataclass(frozen=True)
class Analysis:
    """`gamma` is a proven bound, and `frozen_gain` the largest gain found at a frozen point; or None."""

    objective: str
    gamma: float | None
    frozen_gain: float | None
    margin: float
    # The range of each scheduling variable.
    scheduling: dict[str, tuple[float, float]]


def analyze(
    spec: Spec,
    *,
    design: Kind = "incremental",
    solver: str | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """The paper's analysis theorem for x+ = f(x, w), z = h(x, w). Any controls are held at zero."""
    _check_choice("design", design, ("incremental", "standard"))
    solvers, objective = solvers_for(spec, solver, time_limit, progress), objective_of(spec)
    # With no controller to build, far less room is needed than synthesis takes.
    found = solve(embed(plant_for_analysis(spec), design), objective, "analysis", spec.settings.backoff / 10, solvers)
    model, certificate = found.model, found.result.certificate
    with np.errstate(all="ignore"):
        check_embedding(model.form, model.polytope, design == "incremental")
        check_frozen_loops(model.form, design == "incremental", objective, certificate, lambda _: np.zeros((0, 0)))
    ranges = dict(zip(map(text, model.form.psi), model.polytope.ranges, strict=True))
    if not objective.has_gain:
        return Analysis(objective.kind, None, None, certificate.margin, ranges)
    points = (
        np.unique(np.vstack([extreme_samples(model.samples, 100), model.samples[:30]]), axis=0)
        if model.form.psi
        else model.samples[:1]
    )
    frozen = max(frozen_gain(objective.kind, at.A, at.Bw, at.Cz, at.Dzw) for at in map(model.form.system.at, points))
    return Analysis(objective.kind, certificate.level.gamma, frozen, certificate.margin, ranges)


def solvers_for(
    spec: Spec, name: str | None = None, time_limit: float | None = None, progress: Progress | None = None
) -> list[Solver]:
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit is {time_limit:g}", "Give a positive number of seconds.")
    try:
        names = solver_names(name or spec.settings.solver)
    except InputError as error:
        place = "" if name else spec.source.place("synthesis", "solver")
        raise InputError(error.findings[0].cause, error.findings[0].remedy, place) from None
    return [
        Solver(each, time_limit or math.inf, progress or (lambda _: None), time.monotonic(), spec.source.file)
        for each in names
    ]


def _check_choice(what: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"the {what} cannot be '{value}'", f"Choose {' or '.join(choices)}.")
