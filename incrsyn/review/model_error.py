"""Runs a fixed controller on plants whose uncertain parameters differ from those that it was designed for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from incrsyn.batch.workers import completed
from incrsyn.controller import Controller, design_of, realized_of
from incrsyn.design import Design
from incrsyn.errors import InputError
from incrsyn.margins.frozen_loops import FrozenLoop
from incrsyn.margins.ports import LoopOpening
from incrsyn.margins.stability_margins import disk_margin
from incrsyn.plots.spread import Traces, traces_of
from incrsyn.simulation.changed_plant import changed_plant
from incrsyn.simulation.run import run_or_refusal
from incrsyn.spec.corners import corners, with_plant_parameters
from incrsyn.spec.model import Spec

Values = dict[str, float]


@dataclass(frozen=True)
class RunSummary:
    """What is kept of a run."""

    metrics: dict[str, float | None]
    left_region: bool
    diverged: bool
    traces: Traces


@dataclass(frozen=True)
class PerturbedLoop:
    """The controller on one changed plant."""

    values: Values
    # At the worst frozen point. The standard design has none, since its frozen plant is no linearization.
    disk_margin: float | None
    outcomes: dict[str, RunSummary]
    # Why the plant, or some of its scenarios, could not be run.
    refusals: tuple[str, ...]


@dataclass(frozen=True)
class ModelError:
    """The results of one controller on plants at the corners of the uncertain ranges, and at random draws."""

    # The corners come first.
    trials: Sequence[PerturbedLoop]
    corners: int
    # The uncertain parameters that the plant does not hold, and which therefore change nothing.
    unused: Sequence[str]

    def runs_of(self, scenario: str) -> list[tuple[PerturbedLoop, RunSummary]]:
        """Return each changed plant on which this scenario ran, with the outcome."""
        return [(trial, trial.outcomes[scenario]) for trial in self.trials if scenario in trial.outcomes]

    def worst_run(self, scenario: str) -> tuple[PerturbedLoop, RunSummary] | None:
        """Return a run of this scenario that diverged, or else that of the largest rms error."""
        return max(
            self.runs_of(scenario), key=lambda run: (run[1].diverged, run[1].metrics["rms_error"] or 0), default=None
        )

    def spread(self, scenario: str, metric: str) -> tuple[float, float, float] | None:
        """Return a metric's least, median and greatest value, among the runs that have one and did not diverge."""
        values = [run.metrics[metric] for _, run in self.runs_of(scenario) if not run.diverged]
        found = [value for value in values if value is not None]
        return (min(found), float(np.median(found)), max(found)) if found else None

    @property
    def least_robust(self) -> PerturbedLoop | None:
        """The changed plant with the smallest disk margin; None if no margin was measured."""
        measured = [trial for trial in self.trials if trial.disk_margin is not None]
        return min(measured, key=lambda trial: trial.disk_margin or 0.0, default=None)


def model_error(
    controller: Controller,
    loops: Sequence[FrozenLoop],
    scenarios: Sequence[str],
    samples: int,
    jobs: int,
    scheduler: str | None,
    progress: Callable[[str], None],
) -> ModelError:
    """Try the controller on the corners of the spec's `uncertain` ranges, and on `samples` seeded draws."""
    ranges = controller.spec.uncertain
    extremes = corners(ranges)
    low, high = np.transpose(list(ranges.values()))
    drawn = np.random.default_rng(0).uniform(low, high, (samples, len(ranges)))
    work = [*extremes, *(dict(zip(ranges, row, strict=True)) for row in drawn.tolist())]
    tried = partial(_trial, design_of(controller), controller.realization, loops, scenarios)
    trials: dict[int, PerturbedLoop] = {}
    progress(f"0 of {len(work)} changed plants done")
    for index, trial in completed(tried, work, jobs, scheduler, progress):
        trials[index] = trial
        progress(f"{len(trials)} of {len(work)} changed plants done")
    unused = [name for name in ranges if _is_unused(controller.spec, name)]
    return ModelError([trials[index] for index in range(len(work))], len(extremes), unused)


def _is_unused(spec: Spec, name: str) -> bool:
    try:
        low, high = (with_plant_parameters(spec, {name: end}).diagram for end in spec.uncertain[name])
    except InputError:
        return False
    return low == high


def _trial(
    design: Design, realization: str, loops: Sequence[FrozenLoop], scenarios: Sequence[str], values: Values
) -> PerturbedLoop:
    controller = Controller(design, realization)
    try:
        spec = with_plant_parameters(controller.spec, values)
        margin = _disk_margin(controller, spec, loops) if design.is_incremental else None
    except InputError as error:
        return PerturbedLoop(values, None, {}, (error.findings[0].cause,))
    outcomes, refusals = {}, []
    for name in scenarios:
        if isinstance(run := run_or_refusal(controller, name, spec), str):
            refusals.append(run)
            continue
        traces = traces_of(design, run)
        outcomes[name] = RunSummary(run.metrics, run.left_region is not None, run.diverged is not None, traces)
    return PerturbedLoop(values, margin, outcomes, tuple(refusals))


def _disk_margin(controller: Controller, spec: Spec, loops: Sequence[FrozenLoop]) -> float | None:
    realized = realized_of(controller)
    closed = LoopOpening(realized, changed_plant(realized, spec)).all_closed(loops)
    return min((disk_margin(loop.sensitivity) for loop in closed if loop.actuators), default=None)
