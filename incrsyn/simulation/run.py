"""One run of the true nonlinear loop."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.controller import Controller, realized_of
from incrsyn.errors import InputError, did_you_mean
from incrsyn.guarantee.assumptions import assumptions_of
from incrsyn.guarantee.sentences import listed
from incrsyn.planning.steady_state import SteadyState
from incrsyn.simulation import notes
from incrsyn.simulation.changed_plant import changed_plant
from incrsyn.simulation.columns import columns_of
from incrsyn.simulation.loop import Loop, Trace
from incrsyn.simulation.metrics import Judged, judged, run_metrics, signal_metrics
from incrsyn.simulation.outcome import Leftover, leftover, runaway, spoilt_by
from incrsyn.spec.model import Scenario, Spec
from incrsyn.spec.places import located

# For each signal at each step: its column and that of its steady state, and what they are computed from.
_BYTES_A_VALUE = 48


@dataclass(frozen=True)
class Run:
    """A simulated scenario. `columns` is its CSV file; a run that blows up ends at that step."""

    scenario: str
    design: str
    columns: dict[str, Array]
    # The scheduling variables that the controller used, one row a step.
    rho: Array
    metrics: dict[str, float | None]
    # The first step outside the region or past a rate bound, and the step of divergence, where they exist.
    left_region: int | None
    diverged: int | None
    # What the reader of these numbers should know.
    notes: tuple[str, ...]
    # The metrics of each tracking signal, and under `steps` those of each of its steps and loads.
    signals: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Whether all errors have settled at the end. None if inputs that still move, or noise, leave that open.
    settled: bool | None = None
    # What `Controller.step` was given, by the names of its inputs; what it returned, and what it reported.
    inputs: dict[str, Array] = field(default_factory=dict)
    outputs: dict[str, Array] = field(default_factory=dict)
    status: Array = field(default_factory=lambda: np.zeros(0, dtype=np.uint16))
    # The state whose rate was broken at the step `left_region`, if that is how the run left.
    too_fast: str | None = None


def record_of(run: Run) -> dict[str, Any]:
    """A run's figures and verdicts, as `--json` has them."""
    verdicts = {"left_region": run.left_region, "diverged": run.diverged, "settled": run.settled}
    return run.metrics | verdicts | {"signals": run.signals, "notes": list(run.notes)}


def scenario_of(spec: Spec, name: str) -> Scenario:
    """The spec's scenario of this name."""
    if name not in spec.scenarios:
        remedy = f"{did_you_mean(name, spec.scenarios)}The scenarios are: {', '.join(spec.scenarios) or 'none'}."
        raise InputError(f"there is no scenario '{name}'", remedy, spec.source.place("scenarios"))
    return spec.scenarios[name]


def steady_state(controller: Controller, scenario: str, *, spec: Spec | None = None) -> Array:
    """Compute the steady-state trajectory of a scenario: a target for each step, to pass to `Controller.step`.

    `spec` supplies other scenarios.
    """
    realized, source = realized_of(controller), spec or controller.spec
    loads = realized.design.estimated_disturbances
    return SteadyState(realized.plant, realized.equations, source, scenario_of(source, scenario), loads).targets


def simulate(controller: Controller, scenario: str, *, spec: Spec | None = None, continuous: bool = False) -> Run:
    """Run a scenario. With `spec`, its plant and scenarios are used; with `continuous`, the differential equation."""
    return traced(controller, scenario, spec, continuous)[0]


def traced(controller: Controller, scenario: str, spec: Spec | None, continuous: bool) -> tuple[Run, Trace, Judged]:
    """Run a scenario as `simulate` does, and also return the record and the responses behind its figures."""
    realized = realized_of(controller)
    plant = changed_plant(realized, spec) if spec else realized.plant
    spec = spec or controller.spec
    chosen = scenario_of(spec, scenario)
    with located(spec), np.errstate(all="ignore"):
        _check_memory(chosen, len(plant.wiring.signals))
        loop = Loop(realized, plant, spec, chosen, continuous)
        trace = loop.run()
        columns = columns_of(loop, trace)
        responses = judged(loop, trace, columns)
        return _summed_up(loop, trace, columns, responses), trace, responses


def run_or_refusal(controller: Controller, name: str, spec: Spec | None = None, continuous: bool = False) -> Run | str:
    """Simulate the scenario of this name; or, if it cannot be run, return the cause."""
    try:
        return simulate(controller, name, spec=spec, continuous=continuous)
    except InputError as error:
        return error.findings[0].cause


def _check_memory(scenario: Scenario, signals: int) -> None:
    """Refuse at once a run that would fail for memory after minutes. The memory is asked for, and never touched."""
    size = scenario.steps * signals * _BYTES_A_VALUE
    try:
        np.empty(size, dtype=np.uint8)
    except MemoryError:
        raise InputError(
            f"the {scenario.steps:,} steps of '{scenario.name}' need about {size / 1e6:,.0f} MB, which is not free",
            "Shorten the scenario, or sample more slowly.",
            key=("scenarios", scenario.name),
        ) from None


def _summed_up(loop: Loop, trace: Trace, columns: dict[str, Array], run: Judged) -> Run:
    assumptions, names, left = assumptions_of(loop.realized), loop.deployment.signals, notes.first_exit(loop, trace)
    signals = signal_metrics(run, loop, columns)
    moving, _ = spoilt_by(loop, run, assumptions)
    has_blown_up = len(trace.values) < loop.scenario.steps
    growing = None if has_blown_up else runaway(loop, trace, run, bool(moving))
    diverged = len(trace.values) if has_blown_up or growing else None
    ending = leftover(loop, run) if diverged is None else None

    said = [left.words if left else "", *notes.of_the_wiring(loop, trace, columns)]
    said += notes.of_the_responses(loop, run) if diverged is None else ()
    said.append(notes.unreachable(loop, trace))
    if isinstance(ending, Leftover):
        said.append(notes.not_settled(loop, trace, run, ending, assumptions))
    said += notes.of_the_status(loop, trace)
    if diverged is not None:
        how = f": {growing} is still growing at its end" if growing else f" at step {diverged}"
        why = f"; the velocity realization is not proven while {listed(moving)} moves" if moving else ""
        said.append(f"the run diverged{how}{why}")
    return Run(
        scenario=loop.scenario.name,
        design=loop.realized.design.kind,
        columns=columns,
        rho=trace.rho,
        metrics=run_metrics(signals, loop, columns),
        left_region=left.step if left else None,
        diverged=diverged,
        notes=tuple(filter(None, said)),
        signals=signals,
        settled=(ending or None) if isinstance(ending, bool) else False,
        inputs=dict(zip(names.inputs, trace.inputs.T, strict=True)),
        outputs=dict(zip(names.outputs, trace.values[:, loop.side.at_outputs].T, strict=True)),
        status=trace.status,
        too_fast=left.too_fast if left else None,
    )
