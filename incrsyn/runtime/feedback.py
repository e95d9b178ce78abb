"""From y to u, in either realization.

The paper's compares the run with a steady state: [xc+; u - u*] = K(rho) [xc; y - y*], with rho the path mean from x*
to x. The velocity realization compares it with its own previous step instead, and adds up the changes of u.
"""

from __future__ import annotations

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.runtime.deployment import Deployment
from incrsyn.runtime.state import State, Status


def feedback(
    deployment: Deployment, state: State, y: Array, commands: Array, given: Array, target: Array | None
) -> tuple[Status, Array, Array]:
    """Compute the controls from the measurements y, with the scheduling, the observer and the limits.

    It updates `state`, whose `controls` then hold u, and returns the status, rho, and u as it was before the
    limits.

    `commands` are the references and then the varying parameters, and `given` the states that `sensing` yields.
    """
    gain, observer, saturation = deployment.gain, deployment.observer, deployment.saturation
    w, status, x = deployment.exogenous(commands, state), Status.OK, given
    if not deployment.is_velocity:
        status = _update_steady_state(deployment, state, w, target)
    if observer:
        if not state.started:
            state.estimate = observer.first_estimate(state.estimate, state.steady, given)
        x = observer.scheduling(np.concatenate([state.estimate, given]))

    if deployment.is_velocity:
        origin, deviation, base = _since_last_step(deployment, state, x, y)
        state.states, state.measurements = x, y
    else:
        origin, deviation, base = _from_steady_state(deployment, state, y, w)
    before, state.varying, parameter_status = deployment.varying.covered(state, commands[len(state.references) :])
    rho, region_status = deployment.scheduling(origin, x, state.varying)
    if not (state.started or state.takes_over) and deployment.first_state is not None:
        state.controller = state.controller + deployment.first_state @ (x - origin)
    now, rates = state.varying, deployment.rates
    if rates.places:
        # The storages before and after the step sit at the two ends of the segment that rho is the mean of.
        before, now = np.r_[before, rates.confined(origin)], np.r_[now, rates.confined(x)]
        if rates.is_too_fast(origin[rates.places], x[rates.places]).any():
            status |= Status.TOO_FAST
    result, is_proven = gain.apply(rho, before, now, np.concatenate([state.controller, deviation]))
    status |= parameter_status | region_status | (Status.OK if is_proven else Status.UNPROVEN)
    state.controller, wanted = result[: gain.order], base + result[gain.order :]

    if state.takes_over:
        state.bias = state.controls - wanted
        wanted = state.controls
    elif state.fade:
        wanted = wanted + state.fade * state.bias
    if saturation.is_active:
        status |= _limit(deployment, state, w, wanted, base)
    else:
        state.controls = wanted
    if observer:
        state.estimate = observer.next_estimate(state.estimate, y, commands, given, state.controls)
    state.started, state.takes_over = True, False
    return status, rho, wanted


def _from_steady_state(deployment: Deployment, state: State, y: Array, w: Array) -> tuple[Array, Array, Array]:
    """Compare with the steady state: return the path's start x*, the deviation of y, and u* as the base of u."""
    x_star, u_star = state.steady[: deployment.equations.order], state.steady[deployment.equations.order :]
    deviation = y - deployment.y_offset
    if deployment.is_incremental:
        deviation = deviation - deployment.Cy @ x_star - deployment.Dyw @ w[: deployment.Dyw.shape[1]]
    return x_star[deployment.scheduling.states], deviation, u_star


def _since_last_step(deployment: Deployment, state: State, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Compare with the previous step: return the path's start, the change of y, and the last u as the base of u.

    At the first step the loop is taken to have rested, at zero or with no error.
    """
    if state.takes_over:
        return x, 0 * y, state.controls
    if state.started:
        return state.states, y - state.measurements, state.controls
    if deployment.start.rests_at_zero:
        return x, y - deployment.y_offset - state.measurements, state.controls
    return x, -deployment.Dyw[:, : len(state.lag)] @ state.lag, state.controls


def _update_steady_state(deployment: Deployment, state: State, w: Array, target: Array | None) -> Status:
    """Set `state.steady`, from the target or as the equilibrium for the constant inputs w."""
    equations = deployment.equations
    is_known = state.settled and (w == state.steady_for).all()
    state.steady_for, state.settled = w, False
    if target is not None:
        rows = target.reshape(1 + len(deployment.loads), -1)
        state.steady = rows[0] + w[deployment.loads] @ rows[1:]
    elif not deployment.is_incremental:
        state.steady = np.zeros_like(state.steady)
    elif is_known:
        state.settled = True
    else:
        last = state.steady if state.started else equations.nominal
        steady, state.settled = equations.set_point(w, last)
        if not state.settled and state.started:
            steady, state.settled = equations.set_point(w, equations.nominal)
        state.steady = steady if state.settled else last
        return Status.OK if state.settled else Status.NO_STEADY_STATE
    return Status.OK


def _limit(deployment: Deployment, state: State, w: Array, wanted: Array, base: Array) -> Status:
    """Apply the limits, correct the gain's state for the cut, and test whether the set-point can be reached."""
    saturation = deployment.saturation
    state.controls = saturation.applied(wanted, state.controls, base)
    state.controller = state.controller + saturation.to_controller @ (state.controls - wanted)
    status = Status.SATURATED if (state.controls != wanted).any() else Status.OK
    if deployment.is_velocity:
        # This realization has no steady state, and looks for one only when a control is at its limit.
        if saturation.admits(wanted):
            return status
        if _update_steady_state(deployment, state, w, None):
            return status | Status.UNREACHABLE
    return status if saturation.admits(state.steady[deployment.equations.order :]) else status | Status.UNREACHABLE
