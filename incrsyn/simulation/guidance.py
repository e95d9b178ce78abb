"""What to change after a spoilt run."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sympy import Rational

from incrsyn.controller import Controller, design_of, realized_of
from incrsyn.guarantee.assumptions import assumptions_of
from incrsyn.guarantee.gaps import use_trajectory
from incrsyn.guarantee.sentences import listed
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.runtime.state import Status
from incrsyn.simulation.columns import column_names
from incrsyn.simulation.run import Run, run_or_refusal
from incrsyn.spec.model import Spec, upstream

# An overshoot is worth a word from this size on, and is the feedforward's if it falls below half of itself without.
NOTABLE = 0.15
_REMEDIES = "Use `--realization velocity`, ramp the set-point with `rate_limits`, or give the controls `limits`."


def feedforward_note(controller: Controller, run: Run, spec: Spec | None, continuous: bool) -> str | None:
    """Return a note if the feedforward spoils a step, as found by running the same gains without it."""
    overshoot, has_left = run.metrics["overshoot"], run.left_region is not None or run.diverged is not None
    is_spoilt = overshoot is not None and (overshoot > NOTABLE or has_left)
    if controller.design != "incremental" or controller.realization != "trajectory" or not is_spoilt:
        return None
    other = run_or_refusal(controller.realized("velocity"), run.scenario, spec, continuous)
    if isinstance(other, str) or not _is_fine(other) or (without := other.metrics["overshoot"]) is None:
        return None
    if has_left:
        return f"the feedforward jumps with the set-point, and drives the run out of the region. {_REMEDIES}"
    if overshoot is not None and without < overshoot / 2:
        cause = "because the feedforward jumps on top of the feedback"
        return f"the step overshoots by {overshoot:.0%} {cause}; without it, by {without:.0%}. {_REMEDIES}"
    return None


def exit_remedy(controller: Controller, run: Run, spec: Spec, continuous: bool = False) -> str:
    """Say what to change after a run that left the region or diverged, by its cause. `spec` holds its scenario."""
    realized, scenario = realized_of(controller), spec.scenarios[run.scenario]
    step = min(each for each in (run.left_region, run.diverged, len(run.status) - 1) if each is not None)
    if run.status[step] & Status.VARYING and run.left_region is not None:
        return "Keep each varying parameter within its range and its rate, or widen those and synthesize again."
    if run.too_fast:
        return _rate_remedy(controller, run.too_fast)
    if run.left_region == 0:
        if scenario.starts_steady:
            return "Its first steady state lies outside. Widen the region, or start from another set-point."
        return "It starts outside. Give the scenario `initial: steady`, or `initial` states inside the region."
    if run.left_region is not None and (remedy := _control_outside(realized.plant, run, step)):
        return remedy

    def moves(name: str, until: int | None = step) -> bool:
        """Whether this input changes up to step `until`.

        A load that is constant from the first step on is a step too, unless the run starts steady under it.
        """
        path = run.columns.get(name, np.zeros(1))[: until and until + 1]
        return bool(np.ptp(path) or (name in channels.disturbances and path[0] and not scenario.starts_steady))

    def is_fine_without(names: list[str]) -> bool:
        return _is_fine(_run_with(controller, spec, run, names, continuous))

    channels, assumptions = realized.plant.written.channels, assumptions_of(realized)
    parameters = list(filter(moves, assumptions.destabilizing_parameters))
    if run.diverged is not None and parameters and is_fine_without(parameters):
        return f"The motion of {listed(parameters)} causes it. {use_trajectory(controller.spec)}"
    loads = [name for name in (*channels.disturbances, *realized.plant.varying) if moves(name, None)]
    if (blamed := list(filter(moves, loads))) and is_fine_without(loads):
        return _load_remedy(blamed, run, step)
    if scenario.starts_steady or controller.realization == "velocity":
        if any(moves(name) for name in channels.references) or not scenario.initial:
            return "Ramp the set-point with `rate_limits`, ask for a gentler loop, or widen the region."
        return (
            "Start nearer to the set-point or with `initial: steady`, ramp it with `rate_limits`, or widen the region."
        )
    return (
        "Start nearer to the steady state (`incrsyn verify` says how near), use a gentler reference, or widen"
        " the region."
    )


def _rate_remedy(controller: Controller, name: str) -> str:
    slower = f"Make {name} move more slowly: ramp the set-point with `rate_limits`, or ask for a gentler loop."
    if design_of(controller).rates[name].is_proven:
        return f"{slower} Its rate was derived from the design's model and region, so a wider region raises it."
    return f"{slower} Or raise plant.rates.{name}, and synthesize again."


def _control_outside(plant: GeneralizedPlant, run: Run, step: int) -> str:
    """The remedy if it is a filtered control that leaves its range at this step. Otherwise it is empty."""
    sources = plant.written.sources_outside_plant()
    for insertion in plant.insertions:
        name, (low, high) = insertion.signal, plant.range_of(insertion.signal)
        path = run.columns.get(column_names(name, plant)[0])
        is_driven = not insertion.on_measurement and upstream(sources, {name}) & set(plant.written.channels.controls)
        if is_driven and path is not None and not low <= path[step] <= high:
            return f"Give the control `limits` that keep {name} within [{low:g}, {high:g}], or widen that range."
    return ""


def _load_remedy(loads: list[str], run: Run, step: int) -> str:
    cause = f"A load drives it out: the change of {listed(loads)}. With the loads held, the run is fine."
    if (run.status[: step + 1] & Status.SATURATED)[-max(step // 10, 1) :].any():
        return f"{cause} A control is at its limit or rate limit by then, so widen those limits, or the region."
    return f"{cause} A faster loop stays nearer: raise the bandwidth, or weight the control less. Or widen the region."


def _run_with(controller: Controller, spec: Spec, run: Run, held: list[str], continuous: bool) -> Run | str:
    """The scenario with these inputs held: at their first values, or at zero for a load that the start lacks."""
    scenario, loads = spec.scenarios[run.scenario], spec.diagram.channels.disturbances
    values = {name: run.columns[name][0] * (scenario.starts_steady or name not in loads) for name in held}
    calm = replace(
        scenario,
        inputs=scenario.inputs | {name: Rational(value) for name, value in values.items()},
        samples={name: samples for name, samples in scenario.samples.items() if name not in held},
    )
    return run_or_refusal(controller, run.scenario, replace(spec, scenarios={run.scenario: calm}), continuous)


def _is_fine(run: Run | str) -> bool:
    return isinstance(run, Run) and run.left_region is None and run.diverged is None
