"""The whole method: wire the plant, embed it, solve the LMIs, prove the result, and check it once more."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from incrsyn import deadline
from incrsyn.arrays import spectral_radius
from incrsyn.assessment.loop_cautions import loop_decay
from incrsyn.controller import Controller
from incrsyn.crosscheck.loop import check_design
from incrsyn.crosscheck.model import check_embedding, check_frozen_loops
from incrsyn.deadline import Progress
from incrsyn.design import Design, objective_of
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.embedding.load_ranges import embedded
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import text
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.lmi.solvers import Solver, solver_name
from incrsyn.planning.set_points import advising_ranges, set_points
from incrsyn.plant.generalized import GeneralizedPlant, plant_for_analysis, plant_for_synthesis
from incrsyn.realization.realized import Realized
from incrsyn.spec.model import Spec
from incrsyn.spec.places import located
from incrsyn.synthesis.advice import RegionTooWide
from incrsyn.synthesis.diagnosis import frozen_gamma
from incrsyn.synthesis.observer import observer_for
from incrsyn.synthesis.routes import solve, solvers_to_try
from incrsyn.synthesis.suggestions import with_suggestion
from incrsyn.synthesis.task import Outcome, Task
from incrsyn.taming import tamed

Kind = Literal["incremental", "standard"]
METHODS = ("auto", "projection", "affine", "pointwise")


def synthesize(
    spec: Spec,
    *,
    design: Kind = "incremental",
    method: Literal["auto", "projection", "affine", "pointwise"] | None = None,
    solver: str | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Controller:
    """A controller whose certificate has been proven. `method` and `solver` override the spec's."""
    request = _Request(
        design, method or spec.settings.method, chosen_solver(spec, solver, time_limit), plant_for_synthesis, 1.0
    )
    with deadline.limited(time_limit, progress), located(spec):
        spec, task, found = request.solved_with_advice(spec)
        form, used = task.model.form, Solver(found.solver)
        origin = {
            "method": found.method,
            "solver": found.solver,
            "optimum": found.optimum.gamma if task.objective.has_gain else None,
        }
        if task.objective.has_gain and (varying := [name for name in form.arguments if name in form.plant.varying]):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                origin["frozen"] = frozen_gamma(task, varying, used, None)
        result = tamed(Design(spec, design, form, found.law, None, origin), task, found)
        if spec.observer and result.is_incremental:
            realized = Realized(result)
            pace = loop_decay(realized), spectral_radius(realized.central_loop)
            result = replace(result, observer=observer_for(task.model, result.law, *pace, spec.observer, used))
        check_design(result)
    return Controller(result)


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
    # With no controller to build, far less room is needed than synthesis takes.
    request = _Request(design, "auto", chosen_solver(spec, solver, time_limit), plant_for_analysis, 0.1)
    with deadline.limited(time_limit, progress), located(spec), np.errstate(all="ignore"):
        _, task, found = request.solved_with_advice(spec)
        model, objective, law = task.model, task.objective, found.law
        deadline.stage("cross-checking the result")
        check_embedding(model.form, law, design == "incremental")
        check_frozen_loops(model.form, law, design == "incremental", objective, lambda *_: np.zeros((0, 0)))
    ranges = dict(zip(map(text, model.form.psi), law.ranges, strict=True))
    if not objective.has_gain:
        return Analysis(objective.kind, None, None, law.margin, ranges)
    points = (
        np.unique(np.vstack([extreme_samples(model.samples, 100), model.samples[:30]]), axis=0)
        if ranges
        else model.samples[:1]
    )
    frozen = max(frozen_gain(objective.kind, at.A, at.Bw, at.Cz, at.Dzw) for at in map(model.form.system.at, points))
    return Analysis(objective.kind, law.gamma, frozen, law.margin, ranges)


@dataclass(frozen=True)
class _Request:
    kind: str
    method: str
    solver: str | None
    plant_of: Callable[[Spec], GeneralizedPlant]
    # The share of the spec's backoff to take.
    backoff_share: float

    def __post_init__(self) -> None:
        for what, value, choices in (
            ("design", self.kind, ("incremental", "standard")),
            ("method", self.method, METHODS),
        ):
            if value not in choices:
                raise InputError(f"the {what} cannot be '{value}'", f"Choose {' or '.join(choices)}.")

    def posed(self, spec: Spec) -> tuple[Spec, Task]:
        deadline.stage("wiring the plant")
        spec, model = embedded(spec, self.plant_of, self.kind)
        return spec, Task(model, objective_of(spec), spec.settings.backoff * self.backoff_share, spec.varying_steps)

    def solved(self, task: Task) -> Outcome:
        return solve(task, self.method, solvers_to_try(task, self.solver))

    def solved_with_advice(self, spec: Spec) -> tuple[Spec, Task, Outcome]:
        """A refusal comes with a change to the spec, if one is found that has a solution."""
        with advising_ranges(spec, self.plant_of):
            spec, task = self.posed(spec)
        try:
            return spec, task, self.solved(task)
        except RegionTooWide as error:
            form, solver = task.model.form, solvers_to_try(task, self.solver)[0]
            wanted = set_points(form.plant, spec, form.scheduling_states)
            raise with_suggestion(
                error, spec, lambda other: self.solved(self.posed(other)[1]), solver, wanted
            ) from None


def chosen_solver(spec: Spec, name: str | None = None, time_limit: float | None = None) -> str | None:
    """The solver that the caller or the spec names, if any. Refuses a wrong name or limit before any work is done."""
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit is {time_limit:g}", "Give a positive number of seconds.")
    try:
        return solver_name(chosen) if (chosen := name or spec.settings.solver) else None
    except InputError as error:
        place = "" if name else spec.source.place("synthesis", "solver")
        raise InputError(error.findings[0].cause, error.findings[0].remedy, place) from None
