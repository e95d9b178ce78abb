"""How the controller comes in without a jump: at its first step, at a takeover, and on a ramp to a new set-point.

These functions update `state` and `values`, the step's vector of inputs, filters and controls.
"""

from __future__ import annotations

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.runtime.deployment import Deployment
from incrsyn.runtime.state import State, Status

# Below this share, what is left of a takeover is dropped.
FADED = 1e-9


def hold(deployment: Deployment, values: Array, actuators: Array) -> Status:
    """Find the controls, and the filters behind them, that keep the actuators as near to these as the limits allow."""
    signals, start, saturation = deployment.signals, deployment.start, deployment.saturation
    point = np.concatenate([values, actuators])
    unknown = [
        *(signals.at_filters.start + index for index in start.driven),
        *range(*signals.at_controls.indices(len(values))),
    ]
    drive, is_found = start.holding.solve(point, point[unknown])
    point[unknown] = drive if is_found else start.holding.solve(point, start.usual_drive)[0]
    values[signals.at_filters] = saturation.confined(point[signals.at_filters])
    values[signals.at_controls] = np.clip(point[signals.at_controls], saturation.low, saturation.high)
    return Status.OK if saturation.admits(point[signals.at_controls]) else Status.SATURATED


def begin(deployment: Deployment, state: State, values: Array, target: Array | None) -> Status:
    """Initialize the controller's states for a bumpless first step or takeover.

    A plant that can rest at zero is taken to start there. Any other starts from the steady state of its outputs.
    """
    signals, start, saturation = deployment.signals, deployment.start, deployment.saturation
    equations, filters, controls = deployment.equations, values[signals.at_filters], values[signals.at_controls]
    status = hold(deployment, values, state.outputs) if state.takes_over else Status.OK
    present = start.present(values)
    wanted, varying = np.split(values[signals.at_commands], [len(present)])
    steady, is_found = equations.set_point(deployment.exogenous(np.r_[present, varying], state), equations.nominal)
    is_found &= deployment.is_incremental
    if not is_found:
        steady = equations.nominal if target is None else target[: len(steady)]
    resting = steady[start.in_steady_state]

    if state.takes_over:
        filters[start.sensing] = (resting if is_found else filters)[start.sensing]
        state.controller = np.zeros_like(state.controller)
        if deployment.observer and state.started:
            state.estimate = deployment.observer.following(state.estimate, filters - state.filters)
    else:
        if not start.rests_at_zero:
            filters[start.inserted] = np.where(filters == 0, resting, filters)[start.inserted]
            controls[:] = steady[equations.order :]
        filters[:] = saturation.confined(filters)
        for control, place in start.filtered_controls:
            controls[control] = filters[place]
    state.controls = np.clip(controls, saturation.low, saturation.high)

    falls, rises = deployment.reference_steps
    fades = state.takes_over and not deployment.is_velocity
    state.references, state.fade = present, float(fades)
    # A target says where to go, so there is no set-point to draw from the present one.
    state.lag = (present - np.clip(wanted, present + falls, present + rises)) * (not fades or target is None)
    if deployment.is_velocity:
        state.steady, state.settled = steady, False
    return status


def ramp(deployment: Deployment, state: State, wanted: Array) -> Array:
    """The references that this step follows: within their rate limits, and with what is left of a takeover."""
    falls, rises = deployment.reference_steps
    state.references = np.minimum(np.maximum(wanted, state.references + falls), state.references + rises)
    if not state.takes_over:
        state.fade *= deployment.start.fade
    if state.fade > FADED:
        return np.asarray(state.references + state.fade * state.lag)
    state.fade = 0.0
    return state.references
