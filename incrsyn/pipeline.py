"""The whole method: wire the plant, embed it, solve the LMIs, prove the result, and check it once more."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeVar

import numpy as np

from incrsyn import deadline
from incrsyn.arrays import spectral_radius
from incrsyn.assessment.loop_cautions import loop_decay
from incrsyn.assessment.true_loops import true_loops
from incrsyn.controller import Controller, design_of, realized_of
from incrsyn.crosscheck.loop import check_design
from incrsyn.crosscheck.model import check_embedding, check_frozen_loops
from incrsyn.deadline import Progress
from incrsyn.design import Design, objective_of
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.embedding.load_ranges import embedded
from incrsyn.errors import InfeasibleError, InputError, SolverError, TimeLimitError
from incrsyn.expressions.algebra import text
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.lmi.solvers import Solver, solver_name
from incrsyn.planning.set_points import advising_ranges, needed_states
from incrsyn.plant.generalized import GeneralizedPlant, finer_sampling, plant_for_analysis, plant_for_synthesis
from incrsyn.spec.model import Spec
from incrsyn.spec.places import located
from incrsyn.synthesis.advice import CoarseSampling, RegionTooWide
from incrsyn.synthesis.diagnosis import frozen_gamma
from incrsyn.synthesis.observer import observer_for
from incrsyn.synthesis.routes import solve, solvers_to_try
from incrsyn.synthesis.suggestions import with_suggestion
from incrsyn.synthesis.task import Outcome, Task
from incrsyn.taming import tamed

_Result = TypeVar("_Result")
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
        controller, task, found = request.with_advice(spec, request.controller)
        result = design_of(controller)
        if task.objective.has_gain and (varying := [n for n in result.form.arguments if n in result.plant.varying]):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                result.origin["frozen"] = frozen_gamma(task, varying, Solver(found.solver), None)
        if (wish := result.spec.observer) and result.is_incremental:
            realized = realized_of(controller)
            pace = loop_decay(realized), spectral_radius(realized.central_loop)
            result = replace(result, observer=observer_for(task.model, result.law, *pace, wish, Solver(found.solver)))
            controller = Controller(result)
        check_design(result)
    return controller


@dataclass(frozen=True)
class Analysis:
    """`gamma` is a proven bound, and `frozen_gain` the largest gain found at a frozen point; or None."""

    objective: str
    gamma: float | None
    frozen_gain: float | None
    margin: float
    # The range of each scheduling variable.
    scheduling: dict[str, tuple[float, float]]
    # The measured relative error of the sampled model's step responses. It is zero for an exact model.
    sampling_mismatch: float = 0.0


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
        task, found = request.with_advice(spec, request.bound)
        model, objective, law = task.model, task.objective, found.law
        deadline.stage("cross-checking the result")
        check_embedding(model.form, law, design == "incremental")
        check_frozen_loops(model.form, law, design == "incremental", objective, lambda *_: np.zeros((0, 0)))
    ranges = dict(zip(map(text, model.form.psi), law.ranges, strict=True))
    mismatch = model.form.plant.mismatch.size if model.form.plant.mismatch else 0.0
    if not objective.has_gain:
        return Analysis(objective.kind, None, None, law.margin, ranges, mismatch)
    points = (
        np.unique(np.vstack([extreme_samples(model.samples, 100), model.samples[:30]]), axis=0)
        if ranges
        else model.samples[:1]
    )
    frozen = max(frozen_gain(objective.kind, at.A, at.Bw, at.Cz, at.Dzw) for at in map(model.form.system.at, points))
    return Analysis(objective.kind, law.gamma, frozen, law.margin, ranges, mismatch)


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

    def posed(self, spec: Spec, plant_of: Callable[[Spec], GeneralizedPlant]) -> tuple[Spec, Task]:
        deadline.stage("wiring the plant")
        with advising_ranges(spec, plant_of):
            spec, model = embedded(spec, plant_of, self.kind)
        return spec, Task(model, objective_of(spec), spec.settings.backoff * self.backoff_share, spec.varying_steps)

    def solved(self, task: Task) -> Outcome:
        if (mismatch := task.model.form.plant.mismatch) and mismatch.runs_away:
            raise CoarseSampling(f"the sampled model is unstable where the plant is not: {mismatch}", task)
        return solve(task, self.method, solvers_to_try(task, self.solver))

    def bound(self, spec: Spec) -> tuple[Task, Outcome]:
        """The analysis of a system."""
        _, task = self.posed(spec, self.plant_of)
        return task, self.solved(task)

    def controller(self, spec: Spec) -> tuple[Controller, Task, Outcome]:
        """A controller that also holds the exactly sampled plant, by a finer rule of sampling if the first fails."""
        spec, task = self.posed(spec, self.plant_of)
        try:
            return self._controller_on(spec, task)
        except TimeLimitError:
            raise
        except (RegionTooWide, CoarseSampling, SolverError) as refusal:
            may_be_sampling = isinstance(refusal, SolverError) or refusal.may_be_sampling
            if not may_be_sampling or (finer := finer_sampling(task.model.form.plant)) is None:
                raise
            try:
                return self._controller_on(*self.posed(spec, partial(plant_for_synthesis, sampling=finer)))
            except TimeLimitError:
                raise
            except (InputError, InfeasibleError, SolverError):
                # The finer model has more terms and filters, which its own refusal would be about.
                raise refusal from None

    def _controller_on(self, spec: Spec, task: Task) -> tuple[Controller, Task, Outcome]:
        found = self.solved(task)
        optimum = found.optimum.gamma if task.objective.has_gain else None
        origin = {"method": found.method, "solver": found.solver, "optimum": optimum}
        controller = Controller(tamed(Design(spec, self.kind, task.model.form, found.law, None, origin), task, found))
        deadline.stage("closing the loop on the exactly sampled plant")
        if loops := true_loops(realized_of(controller)):
            if loops.unstable_by_sampling:
                raise CoarseSampling(loops.unstable_by_sampling, task)
            if finding := loops.unstable_by_dead_time:
                raise InfeasibleError(f"the design failed: {finding.cause}", finding.remedy, finding.place)
        return controller, task, found

    def with_advice(self, spec: Spec, attempt: Callable[[Spec], _Result]) -> _Result:
        """A refusal comes with a change to the spec, if one is found with which the attempt succeeds."""
        try:
            return attempt(spec)
        except (RegionTooWide, CoarseSampling) as refusal:
            form, solver = refusal.task.model.form, solvers_to_try(refusal.task, self.solver)[0]
            wanted = needed_states(form.plant, spec, form.scheduling_states)
            raise with_suggestion(refusal, spec, attempt, solver, wanted) from None


def chosen_solver(spec: Spec, name: str | None = None, time_limit: float | None = None) -> str | None:
    """The solver that the caller or the spec names, if any. Refuses a wrong name or limit before any work is done."""
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit is {time_limit:g}", "Give a positive number of seconds.")
    try:
        return solver_name(chosen) if (chosen := name or spec.settings.solver) else None
    except InputError as error:
        place = "" if name else spec.source.place("synthesis", "solver")
        raise InputError(error.findings[0].cause, error.findings[0].remedy, place) from None
