"""What to change after a spoilt run."""

from __future__ import annotations

from incrsyn.controller import Controller, design_of
from incrsyn.errors import InputError
from incrsyn.simulation.metrics import column_names
from incrsyn.simulation.run import Run, simulate
from incrsyn.spec.model import Spec, upstream

# An overshoot is worth a word from this size on, and is the feedforward's if it falls below half of itself without.
NOTABLE = 0.15
_REMEDIES = "Use `--realization velocity`, ramp the set-point with `rate_limits`, or give the controls `limits`."


def feedforward_note(controller: Controller, run: Run, spec: Spec | None, continuous: bool) -> str | None:
    """Whether the feedforward spoils a step is found by running the same gains without it."""
    overshoot, has_left = run.metrics["overshoot"], run.left_region is not None or run.diverged is not None
    is_spoilt = overshoot is not None and (overshoot > NOTABLE or has_left)
    if controller.design != "incremental" or controller.realization != "trajectory" or not is_spoilt:
        return None
    try:
        other = simulate(controller.realized("velocity"), run.scenario, spec=spec, continuous=continuous)
    except InputError:
        return None
    without = other.metrics["overshoot"]
    if other.left_region is not None or other.diverged is not None or without is None:
        return None
    if has_left:
        return f"the feedforward jumps with the set-point, and drives the run out of the region. {_REMEDIES}"
    if overshoot is not None and without < overshoot / 2:
        cause = "because the feedforward jumps on top of the feedback"
        return f"the step overshoots by {overshoot:.0%} {cause}; without it, by {without:.0%}. {_REMEDIES}"
    return None


def exit_remedy(controller: Controller, run: Run, spec: Spec) -> str:
    """For a run that left the region or diverged. `spec` holds its scenario."""
    starts_steady, plant = spec.scenarios[run.scenario].starts_steady, design_of(controller).plant
    if run.left_region == 0:
        if starts_steady:
            return "Its first steady state lies outside. Widen the region, or start from another set-point."
        return "It starts outside. Give the scenario `initial: steady`, or `initial` states inside the region."
    sources = plant.written.sources_outside_plant()
    for insertion in plant.insertions if run.left_region is not None else ():
        name, (low, high) = insertion.signal, plant.range_of(insertion.signal)
        path = run.columns.get(column_names(name, plant)[0])
        is_driven = not insertion.on_measurement and upstream(sources, {name}) & set(plant.written.channels.controls)
        if is_driven and path is not None and not low <= path[run.left_region] <= high:
            return f"Give the control `limits` that keep {name} within [{low:g}, {high:g}], or widen that range."
    if starts_steady or controller.realization == "velocity":
        return "Ramp the set-point with `rate_limits`, ask for a gentler loop, or widen the region."
    return (
        "Start nearer to the steady state (`incrsyn verify` says how near), use a gentler reference, or widen"
        " the region."
    )
