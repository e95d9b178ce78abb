"""How a run ends: settled, not settled, or growing without bound."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array, spectral_radius
from incrsyn.guarantee.assumptions import Assumptions
from incrsyn.runtime.state import Status
from incrsyn.simulation.loop import Loop, Trace
from incrsyn.simulation.metrics import Judged
from incrsyn.simulation.step_response import SETTLED

# A signal runs away if its peak grows by this factor from the first quarter of a stretch to the last.
_EXPLODES = 100
# It drifts if it grows by this factor with no sign of slowing, for this many of the loop's time constants and steps.
_DRIFTS, _TIME_CONSTANTS, _LEAST_STEPS = 1.5, 20, 200
# Under noise, an error that keeps this share of its step is more than the noise.
_ABOVE_NOISE = 0.5


@dataclass(frozen=True)
class Leftover:
    """An error that has not settled at the end of a run."""

    signal: str
    # Of its peak: what is left of it, or if it need not go to zero, by how much it still moves.
    share: float
    oscillates: bool


def leftover(loop: Loop, run: Judged) -> Leftover | bool:
    """The first error that has not settled; or else whether the run's end can be judged at all.

    It cannot while a reference or a load still moves. Under noise only a large or a lasting error counts.
    """
    found, is_judged = [], True
    loads = loop.inputs.values[
        len(run.moves) - 1, len(loop.side.plant.channels.references) : len(loop.side.plant.channels.exogenous)
    ]
    for name, responses in run.responses.items():
        if not responses or (last := responses[-1]).settling_steps is not None:
            continue
        error = run.errors[name][last.first : last.end]
        if run.moves[(last.first + last.end) // 2 : last.end].any():
            is_judged = False
            continue
        tail, peak = error[-max(len(error) // 20, 1) :], np.abs(error).max()
        share, late = np.abs(tail).max() / peak, error[len(error) // 2 :]
        if loads.any() and not loop.side.plant.channels.tracking:
            # Without tracking, a constant load rightly leaves a constant error.
            share = np.ptp(error[-max(len(error) // 5, 2) :]) / peak
            if share <= SETTLED:
                continue
        if loop.scenario.noise:
            is_lasting = abs(late.mean()) > max(SETTLED * peak, 3 * late.std())
            if not (is_lasting or (last.cause == "step" and np.sqrt(np.mean(tail**2)) > _ABOVE_NOISE * abs(last.size))):
                is_judged = False
                continue
        crossings = np.count_nonzero(np.diff(np.sign(late - late.mean())))
        found.append(Leftover(name, float(share), bool(crossings > 3 and np.ptp(late) > SETTLED * peak)))
    return found[0] if found else is_judged


def spoilt_by(loop: Loop, run: Judged, assumptions: Assumptions) -> tuple[list[str], list[str]]:
    """The parameters that move late in the run though they must not, and the disturbances that must be zero."""
    names, steps = list(loop.inputs.names), len(run.moves)
    changes = np.count_nonzero((run.moves | run.jumps)[steps // 2 :], axis=0)
    acts = np.count_nonzero(loop.inputs.values[steps // 2 : steps], axis=0)
    return (
        [name for name in assumptions.destabilizing_parameters if name in names and changes[names.index(name)]],
        [name for name in assumptions.spoiling_disturbances if name in names and acts[names.index(name)]],
    )


def runaway(loop: Loop, trace: Trace, run: Judged, has_moving_parameter: bool) -> str | None:
    """The name of an error or a control that is still growing at the end, though the inputs are not.

    Any signal may explode. A steady drift counts only where nothing says that it will end: of an error under a control
    that is stuck at its limit and a plant that is not stable, and of a control or an error under a parameter whose
    motion is not covered.
    """
    last, end = run.events.steps[-1], len(trace.values)
    # A jump near the end leaves too little to judge by, so the stretch before it counts too.
    stretches = [(last, end)] if end - last > end // 4 else [(0, end), (max([0, *run.events.steps[:-1]]), last)]
    found = (_growing(loop, trace, run, has_moving_parameter, slice(*ends)) for ends in stretches)
    return next(filter(None, found), None)


def _growing(loop: Loop, trace: Trace, run: Judged, has_moving_parameter: bool, stretch: slice) -> str | None:
    inputs = np.hstack([loop.inputs.values[stretch], trace.values[stretch, loop.references]])
    if len(inputs) < 8:
        return None
    signals = {name: error[stretch] for name, error in run.errors.items()}
    if has_moving_parameter:
        controls = trace.values[stretch, loop.side.at_controls]
        signals |= dict(zip(loop.realized.plant.written.channels.controls, (controls - controls[0]).T, strict=True))
    time_constant = 1 / max(1 - loop.deployment.start.fade, 1e-12)
    is_stuck = (trace.status[stretch][len(inputs) // 4 :] & Status.SATURATED).all() and not _comes_to_rest(loop)
    may_drift = (has_moving_parameter or is_stuck) and len(inputs) > max(
        _LEAST_STEPS, _TIME_CONSTANTS * time_constant * (not is_stuck)
    )
    factor = _DRIFTS if may_drift else _EXPLODES
    if _grows(inputs):
        sizes = np.array([np.abs(part - inputs[0]).max(axis=0) for part in np.array_split(inputs, 4)])
        factor = _EXPLODES * np.nanmax(np.where(sizes[-1] > 0, sizes[-1] / np.maximum(sizes[0], 1e-300), 1.0))
    for name, values in signals.items():
        peaks = np.array([np.abs(part).max() for part in np.array_split(values, 4)])
        rises = np.diff(peaks)
        keeps_rising = rises[0] > 0 and all(later > 0.8 * earlier for earlier, later in itertools.pairwise(rises))
        is_real = name not in run.responses or any(each.settling_steps is None for each in run.responses[name][-1:])
        if keeps_rising and is_real and peaks[0] > 0 and peaks[-1] / peaks[0] > factor:
            return name
    return None


def _comes_to_rest(loop: Loop) -> bool:
    """Whether the plant alone is stable in the middle of the region, so that a constant control ends any drift."""
    form = loop.realized.design.form
    order = len(form.plant.diagram.plant_states)
    return not order or spectral_radius(form.system.at(loop.realized.centre).A[:order, :order]) < 1 - 1e-9


def _grows(inputs: Array) -> bool:
    """Whether an input goes further in the second half than it did in the first."""
    early, late = np.array_split(inputs, 2)
    room = 0.1 * np.ptp(early, axis=0)
    return bool(((late.max(axis=0) > early.max(axis=0) + room) | (late.min(axis=0) < early.min(axis=0) - room)).any())
