"""Says when the feedforward is what spoils a step. That is found by running the same gains without it."""

from __future__ import annotations

from incrsyn.controller import Controller
from incrsyn.errors import InputError
from incrsyn.simulation.run import Run, simulate
from incrsyn.spec.model import Spec

# An overshoot is worth a word from this size on, and is the feedforward's if it falls below half of itself without.
NOTABLE = 0.15
_REMEDIES = "Use `--realization velocity`, ramp the set-point with `rate_limits`, or give the controls `limits`."


def feedforward_note(controller: Controller, run: Run, spec: Spec | None, continuous: bool) -> str | None:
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
