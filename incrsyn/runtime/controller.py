"""The step of a deployed controller. Simulations, python-control and `Controller.step` all call this one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.runtime.deployment import Deployment
from incrsyn.runtime.feedback import feedback
from incrsyn.runtime.start import begin, hold, ramp
from incrsyn.runtime.state import State, Status


class Step(NamedTuple):
    """The result of a step. All but the first three is for the record of a run."""

    state: State
    outputs: Array
    status: Status
    # The inputs with the references as ramped, the filters' states that were used, and the controls.
    values: Array
    rho: Array
    # The controls before the limits.
    wanted: Array
    # What was taken out of the integrators' next states.
    removed: Array


def step(deployment: Deployment, state: State, inputs: Array, target: Array | None) -> Step:
    """Take one sample. `target` is a row of a precomputed steady state; without one the references are a set-point."""
    values = np.concatenate([inputs, state.filters, state.controls])
    with np.errstate(all="ignore"):
        if np.isfinite(inputs).all() and (target is None or np.isfinite(target).all()):
            result = _step(deployment, State(**vars(state)), values.copy(), target)
            new = result.state
            if np.isfinite(np.concatenate([new.filters, new.outputs, new.controller, new.estimate, new.steady])).all():
                return result
        return _skipped(deployment, state, values)


def early_outputs(deployment: Deployment, state: State) -> dict[int, float]:
    """Return those of the next step's outputs that are already fixed, by their indices.

    Before the first step, a filter that starts at the steady state of the sensors' readings is not among them.
    """
    signals = deployment.signals
    values = np.concatenate(
        [np.zeros(len(signals.inputs)), deployment.saturation.confined(state.filters), state.controls]
    )
    waiting = set()
    with np.errstate(all="ignore"):
        if state.takes_over:
            hold(deployment, values, state.outputs)
        elif not (state.started or deployment.start.rests_at_zero):
            waiting = {place for place in deployment.start.inserted if state.filters[place] == 0}
        outputs = deployment.acting(values)[len(signals.filters) :]
    return {place: float(outputs[place]) for place, filters in deployment.early.items() if waiting.isdisjoint(filters)}


def _step(deployment: Deployment, state: State, values: Array, target: Array | None) -> Step:
    """Take one step on finite inputs. It updates `state` and `values`, which are copies."""
    signals, ny, nf = deployment.signals, len(deployment.y_offset), len(state.filters)
    at_start = begin(deployment, state, values, target) if state.takes_over or not state.started else Status.OK
    followed = ramp(deployment, state, values[signals.at_references])
    # A target belongs to the references as they were given.
    if target is not None and (followed != values[signals.at_references]).any():
        target = None
    values[signals.at_references] = followed
    sensed = deployment.sensing(values)
    status, rho, wanted = feedback(deployment, state, sensed[:ny], values[signals.at_commands], sensed[ny:], target)
    values[signals.at_controls] = state.controls
    results = deployment.acting(values)
    state.filters, state.outputs = results[:nf], results[nf:]
    removed = _unwind(deployment, state, state.controls - wanted)
    return Step(state, state.outputs, status | at_start, values, rho, wanted, removed)


def _unwind(deployment: Deployment, state: State, cut: Array) -> Array:
    """Keep the filters from winding up. Returns what was taken out of the integrators."""
    saturation = deployment.saturation
    if deployment.is_velocity:
        removed = (saturation.summed_at_limit if cut.any() else saturation.summed) @ state.filters
        state.measurements = state.measurements - saturation.filters_to_y @ removed
        moves = -removed
    else:
        removed, moves = np.zeros(len(state.filters)), saturation.to_filters @ cut
    state.filters = saturation.confined(state.filters + moves)
    if deployment.observer:
        state.estimate = deployment.observer.following(state.estimate, moves)
    return removed


def _skipped(deployment: Deployment, state: State, values: Array) -> Step:
    """Skip a step on a value that is not finite: keep the last outputs, or keep to the limits if there are none."""
    signals, saturation, outputs = deployment.signals, deployment.saturation, state.outputs
    if state.takes_over or not state.started:
        values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        if state.takes_over:
            hold(deployment, values, outputs)
        else:
            values[signals.at_filters] = saturation.confined(state.filters)
            values[signals.at_controls] = np.clip(state.controls, saturation.low, saturation.high)
        allowed = deployment.acting(values)[len(state.filters) :]
        outputs = np.where(np.isfinite(allowed), allowed, outputs)
        if saturation.limits_rates:
            # The next step must keep within the rate limits of what this one has put out.
            state = state.taking_over(outputs)
    rho = np.full(len(deployment.gain.centre), np.nan)
    return Step(state, outputs, Status.NOT_FINITE, values, rho, state.controls, np.zeros(len(state.filters)))
