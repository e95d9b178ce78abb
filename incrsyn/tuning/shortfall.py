"""How far a design is from each requirement, as a ratio that is at most 1 where the requirement is met.

A search needs slopes. So each ratio keeps changing where the figure itself jumps, is infinite, or sits on a limit.
"""

from __future__ import annotations

import math

import numpy as np

from incrsyn.controller import Controller, realized_of
from incrsyn.requirements.verdict import Verdict
from incrsyn.runtime.state import Status
from incrsyn.simulation.columns import column_names
from incrsyn.simulation.loop import Trace
from incrsyn.simulation.metrics import Judged
from incrsyn.simulation.run import Run
from incrsyn.simulation.step_response import SETTLED

# The ratio of a run that diverges or a loop that is unstable; and the least ratio, since more room is of no use.
WORST, LEAST = 8.0, 0.5
# The ratio of a requirement that is met where no room can be had, such as an overshoot of zero.
_NO_ROOM_NEEDED = 0.9
# An error shrinks by e to this power in a settling time.
_TIME_CONSTANTS = 4.0
# Added to an overshoot and its limit, so that their ratio is not all but zero or huge.
_OVERSHOOT_OFFSET = 0.1


def of_design(verdict: Verdict) -> float:
    """The ratio of a requirement on the whole design."""
    requirement, value = verdict.requirement, verdict.value
    if requirement.is_lower_limit:
        return _bounded(requirement.limit / max(value, 1e-9), verdict)
    # The noise gain moves by factors where the other figures move by percents.
    return _bounded((value / requirement.limit) ** (0.5 if requirement.kind == "noise_gain" else 1), verdict)


def of_run(verdict: Verdict, controller: Controller, run: Run, trace: Trace, responses: Judged) -> float:
    """The ratio of a scenario's requirement."""
    requirement, value = verdict.requirement, verdict.value
    if run.diverged is not None:
        return WORST
    if requirement.kind == "settling_time":
        ratio = _by_decay(_left_at(requirement.limit / controller.sample_time, requirement.signal, responses))
    elif requirement.kind == "final_error":
        ratio = _by_decay(value / requirement.limit)
    elif requirement.kind == "overshoot":
        ratio = (value + _OVERSHOOT_OFFSET) / (requirement.limit + _OVERSHOOT_OFFSET)
        ratio = min(ratio, _NO_ROOM_NEEDED) if value <= requirement.limit / 2 else ratio
    else:
        ratio = _of_peak(verdict, controller, run, trace)
    return _bounded(ratio, verdict)


def of_region(controller: Controller, run: Run) -> float:
    """The ratio for staying inside the region, where the guarantee holds. It jumps at the edge."""
    if run.diverged is not None:
        return WORST
    plant = realized_of(controller).plant
    reach, outside = LEAST, np.zeros(len(run.status), dtype=bool)
    for name, (low, high) in plant.region.box.items():
        if (path := run.columns.get(column_names(name, plant)[0])) is not None and name not in plant.varying:
            outside |= (path < low) | (path > high)
            if math.isfinite(high - low) and (outside.any() or name not in plant.inserted_filters):
                reach = max(reach, np.abs(2 * path - low - high).max() / (high - low))
    if run.left_region is None:
        return max(_NO_ROOM_NEEDED * min(reach, 1.0), LEAST)
    outside |= run.status.astype(int) & ~int(Status.SATURATED | Status.UNREACHABLE) != 0
    return min(0.05 + max(reach, 1.0) + outside.mean(), WORST)


def peak_rates(controller: Controller, run: Run) -> dict[str, float]:
    """The greatest change per unit of time of each scheduling state in a run."""
    form = realized_of(controller).design.form
    paths = {name: run.columns.get(column_names(name, form.plant)[0], ()) for name in form.scheduling_states}
    steps = {name: np.nan_to_num(np.abs(np.diff(path)).max(initial=0.0), nan=1e100) for name, path in paths.items()}
    return {name: min(float(step), 1e100) / float(form.plant.sample_time) for name, step in steps.items()}


def of_rates(controller: Controller, peaks: dict[str, float]) -> float:
    """The ratio for keeping to the rates that the design assumes. Like that for the region, it jumps at the edge."""
    rates = realized_of(controller).design.rates
    reach = max((peaks[name] / rate.per_time for name, rate in rates.items() if not rate.is_proven), default=0.0)
    return max(_NO_ROOM_NEEDED * reach, LEAST) if reach <= 1 else min(0.05 + reach, WORST)


def _bounded(ratio: float, verdict: Verdict) -> float:
    """Keep a ratio in its range, and on the side of 1 that the verdict is on."""
    return float(
        np.clip(ratio, LEAST, 1.0) if verdict.is_met else np.clip(np.nan_to_num(ratio, nan=WORST), 1.001, WORST)
    )


def _by_decay(excess: float) -> float:
    """The factor on the time that an error needs to lose this factor, if it decays as a settling error does."""
    return 1 + math.log(max(excess, 1e-9)) / _TIME_CONSTANTS


def _left_at(steps: float, signal: str | None, responses: Judged) -> float:
    """The largest error that is left from this many steps after its step or load on, as a multiple of its band."""
    left = 0.0
    for name in [signal] if signal else responses.errors:
        for each in responses.responses[name]:
            path = np.abs(responses.errors[name][each.first : each.end]) / (SETTLED * abs(each.size))
            left = max(left, path[min(int(steps), int(0.9 * len(path))) :].max())
    return left


def _of_peak(verdict: Verdict, controller: Controller, run: Run, trace: Trace) -> float:
    """A peak counts from the signal's least magnitude, and for a control before its limits have cut it."""
    plant, name, limit = realized_of(controller).plant, verdict.requirement.signal, verdict.requirement.limit
    assert name is not None
    path, controls = np.abs(run.columns[column_names(name, plant)[0]]), plant.written.channels.controls
    if max(map(abs, controller.spec.limits.get(name, [math.inf]))) <= limit:
        return LEAST
    # A plant input that sits on a limit is at that of some control; which one, the cuts at its peak show.
    is_at_peak = path >= 0.999 * verdict.value
    cuts = np.abs(trace.cuts[is_at_peak, controls.index(name)]) if name in controls and not verdict.is_met else 0.0
    excess = math.sqrt(np.sum(np.square(cuts)))
    return 1 + (verdict.value + excess - limit) / max(limit - path.min(), 0.01 * limit)
