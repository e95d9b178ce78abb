"""From a spec to a proven controller that also holds the exactly sampled plant.

The proof is for a sampled model. If the loop fails on the differential equation, a closer model is tried, and then a
gentler controller with a higher gamma.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from incrsyn import deadline
from incrsyn.assessment.true_loops import true_loops
from incrsyn.controller import Controller, realized_of
from incrsyn.design import Design, objective_of
from incrsyn.embedding.load_ranges import embedded
from incrsyn.errors import InfeasibleError, InputError, SolverError, TimeLimitError
from incrsyn.planning.set_points import advising_ranges
from incrsyn.plant.discretization import Sampling
from incrsyn.plant.generalized import GeneralizedPlant, other_samplings, plant_for_analysis, plant_for_synthesis
from incrsyn.spec.model import Spec
from incrsyn.synthesis.advice import CoarseSampling, RegionTooWide
from incrsyn.synthesis.routes import solve, solvers_to_try
from incrsyn.synthesis.same_gamma import Disturbances, at_same_gamma
from incrsyn.synthesis.task import Outcome, Task
from incrsyn.taming import tamed

# With no controller to build, an analysis needs only this share of the backoff.
_BACKOFF_IN_ANALYSIS = 0.1
# A gentler controller has these backoffs in turn, and spends them on as much sensor noise as they allow.
_GENTLER_BACKOFFS, _MUCH_NOISE = (0.5, 2.0, 7.0), Disturbances(noise=30.0, least_share=1e-6)


class Designed(NamedTuple):
    """A controller, the task that it solves, and how it was found."""

    controller: Controller
    task: Task
    found: Outcome


@dataclass(frozen=True)
class Designer:
    """Designs or analyses specs with one choice of the kind of design, the method and the solver."""

    kind: str
    method: str
    solver: str | None

    def analysis(self, spec: Spec) -> tuple[Task, Outcome]:
        """The proven bound of a system without a controller."""
        _, task = self._posed(spec, plant_for_analysis)
        task = replace(task, backoff=task.backoff * _BACKOFF_IN_ANALYSIS)
        return task, self._solved(task)

    def controller(self, spec: Spec) -> Designed:
        """The first controller that passes. If none does, the first attempt's refusal is raised."""
        spec, task = self._posed(spec, plant_for_synthesis)
        try:
            return self._optimal(spec, task)
        except (RegionTooWide, CoarseSampling, SolverError) as refusal:
            for attempt in self._further_attempts(spec, task, refusal):
                try:
                    return attempt()
                except TimeLimitError:
                    raise
                except (InputError, InfeasibleError, SolverError):
                    # Another model may have more terms and filters, and its refusal would be about those.
                    continue
            raise

    def _further_attempts(self, spec: Spec, task: Task, refusal: Exception) -> Iterator[Callable[[], Designed]]:
        if isinstance(refusal, TimeLimitError) or (isinstance(refusal, RegionTooWide) and not refusal.may_be_sampling):
            return
        failed_at = refusal.point if isinstance(refusal, CoarseSampling) else None
        for sampling in other_samplings(task.model.form.plant, failed_at or {}):
            yield partial(self._resampled, spec, sampling)
        for backoff in _GENTLER_BACKOFFS if failed_at is not None and task.objective.has_gain else ():
            yield partial(self._gentle, spec, replace(task, backoff=max(backoff, task.backoff)))

    def _posed(self, spec: Spec, plant_of: Callable[[Spec], GeneralizedPlant]) -> tuple[Spec, Task]:
        deadline.stage("wiring the plant")
        with advising_ranges(spec, plant_of):
            spec, model = embedded(spec, plant_of, self.kind)
        return spec, Task(model, objective_of(spec), spec.settings.backoff, spec.varying_steps)

    def _solved(self, task: Task) -> Outcome:
        if (mismatch := task.model.form.plant.mismatch) and mismatch.runs_away:
            raise CoarseSampling(f"the sampled model is unstable where the plant is not: {mismatch}", task, None)
        return solve(task, self.method, solvers_to_try(task, self.solver))

    def _optimal(self, spec: Spec, task: Task) -> Designed:
        found = self._solved(task)
        return _checked(tamed(self._design(spec, task, found), task, found), task, found)

    def _resampled(self, spec: Spec, sampling: Sampling) -> Designed:
        return self._optimal(*self._posed(spec, partial(plant_for_synthesis, sampling=sampling)))

    def _gentle(self, spec: Spec, task: Task) -> Designed:
        """A controller that distrusts its sensors has little gain at the frequencies where the model is wrong."""
        found = self._solved(task)
        design = self._design(spec, task, found)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            design = replace(design, law=at_same_gamma(task, found, _MUCH_NOISE) or design.law)
        return _checked(replace(design, origin=design.origin | {"backed_off_for": "sampling"}), task, found)

    def _design(self, spec: Spec, task: Task, found: Outcome) -> Design:
        optimum = found.optimum.gamma if task.objective.has_gain else None
        origin = {"method": found.method, "solver": found.solver, "optimum": optimum}
        return Design(spec, self.kind, task.model.form, found.law, None, origin)


def _checked(design: Design, task: Task, found: Outcome) -> Designed:
    """Refuses a design with a frozen loop that is unstable on the exactly sampled plant, or with true dead times."""
    deadline.stage("closing the loop on the exactly sampled plant")
    controller = Controller(design)
    if loops := true_loops(realized_of(controller)):
        if loops.unstable_by_sampling:
            raise CoarseSampling(loops.unstable_by_sampling, task, loops.worst_point)
        if finding := loops.unstable_by_dead_time:
            raise InfeasibleError(f"the design failed: {finding.cause}", finding.remedy, finding.place)
    return Designed(controller, task, found)
