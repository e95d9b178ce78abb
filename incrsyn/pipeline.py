"""The whole method: wire the plant, embed it, solve the LMIs, realize the controller."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from incrsyn.crosscheck.loop import check_design
from incrsyn.crosscheck.model import check_embedding, check_frozen_loops
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.embedding.model import embed
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import text
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.lmi.solvers import Solver, solver_names
from incrsyn.plant.generalized import plant_for_analysis, plant_for_synthesis
from incrsyn.runtime.controller import Controller
from incrsyn.spec.model import Spec
from incrsyn.spec.places import located
from incrsyn.synthesis.design import Design, objective_of
from incrsyn.synthesis.observer import observer_for
from incrsyn.synthesis.vertex_route import solve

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
    chosen = (method or spec.settings.method).replace("auto", "projection")
    _check_choice("design", design, ("incremental", "standard"))
    _check_choice("method", chosen, ("projection", "affine"))
    solvers = solvers_for(spec, solver, time_limit, progress)
    objective = objective_of(spec)
    with located(spec):
        model = embed(plant_for_synthesis(spec), design, spec.scheduling)
        found = solve(model, objective, chosen, spec.settings.backoff, solvers)
        assert found.result.gains is not None
        origin = {"method": chosen, "solver": found.solver, "optimum": found.optimum if objective.has_gain else None}
        polytope, result = found.model.polytope, found.result
        designed = Design(spec, design, model.form, polytope, found.result.gains, result.certificate, None, origin)
        if spec.observer and designed.is_incremental:
            solver_used = next(each for each in solvers if each.name == found.solver)
            designed = replace(designed, observer=observer_for(designed, spec.observer, solver_used))
        check_design(designed)
    return Controller(designed)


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
    with located(spec):
        model = embed(plant_for_analysis(spec), design, spec.scheduling)
        # With no controller to build, far less room is needed than synthesis takes.
        found = solve(model, objective, "analysis", spec.settings.backoff / 10, solvers)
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
    return [Solver(each, time_limit or math.inf, progress or (lambda _: None), time.monotonic()) for each in names]


def _check_choice(what: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"the {what} cannot be '{value}'", f"Choose {' or '.join(choices)}.")
