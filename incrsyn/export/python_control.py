"""A controller as a python-control system."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.controller import Controller, realized_of
from incrsyn.errors import InputError
from incrsyn.export.ports import SupervisoryPorts
from incrsyn.runtime.controller import step
from incrsyn.runtime.deployment import Deployment
from incrsyn.runtime.state import State, Status


def to_control(
    controller: Controller, targets: ArrayLike | None = None, name: str = "controller", *, supervised: bool = False
) -> Any:
    """A discrete-time `control.NonlinearIOSystem` with the controller's signal names. Its zero state is the reset.

    `targets` comes from `steady_state`, and its row k is used at time k * sample_time. Without it the
    references are a set-point. `supervised` adds the inputs for a takeover, and the status as an output.
    """
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed", "Install incrsyn with its `control` extra.") from None
    deployment, dt = realized_of(controller).deployment, controller.sample_time
    signals, table = deployment.signals, None if targets is None else np.asarray(targets, dtype=float)
    if table is not None and table.shape[1:] != (deployment.target_size,):
        raise InputError(
            f"the targets have the shape {table.shape}", "Pass the result of steady_state(controller, scenario)."
        )
    ports, count, layout = SupervisoryPorts.of(signals), len(signals.inputs), _Layout(deployment, supervised)

    def stepped(t: float, x: Array, u: Array) -> tuple[State, Array, Status]:
        target = None if table is None else table[np.clip(round(t / dt), 0, len(table) - 1)]
        state, inputs = layout.state(np.asarray(x, dtype=float)), np.asarray(u, dtype=float)
        if supervised and inputs[count] > 0.5:
            if np.isfinite(present := inputs[count + 1 :]).all():
                state = state.taking_over(present)
            else:
                inputs = np.full(len(inputs), np.nan)
        return step(deployment, state, inputs[:count], target)[:3]

    def outputs(t: float, x: Array, u: Array, params: object) -> Array:
        _, values, status = stepped(t, x, u)
        return np.append(values, status) if supervised else values

    return control.NonlinearIOSystem(
        lambda t, x, u, params: layout.vector(stepped(t, x, u)[0]),
        outputs,
        inputs=signals.inputs + [ports.manual, *ports.present] * supervised,
        outputs=signals.outputs + [ports.status] * supervised,
        states=layout.labels,
        dt=dt,
        name=name,
    )


class _Layout:
    """The step's state as a vector that can be linearized and searched for an equilibrium.

    A flag changes only at one half, so a small change has no effect. What the step merely caches is left out, and the
    offsets of a takeover are kept as they act, so that they fade.
    """

    def __init__(self, deployment: Deployment, supervised: bool) -> None:
        self._reset, saturation = deployment.reset(), deployment.saturation
        parts = ["filters", "outputs", "controller", "estimate", "started", "controls", "references", "varying"]
        parts += ["states", "measurements"] if deployment.is_velocity else ["steady"]
        parts += ["takes_over"] * saturation.limits_rates
        self._fades = not deployment.is_velocity and (supervised or saturation.limits_rates)
        parts += ["lag", "bias"] * self._fades
        self._free, self._nominal = _free_states(deployment), deployment.equations.nominal
        ends = np.cumsum([0, *(np.size(getattr(self._reset, part)) for part in parts)]).tolist()
        self._places = dict(zip(parts, map(slice, ends, ends[1:]), strict=True))
        self.labels = [f"memory[{index - len(deployment.signals.filters)}]" for index in range(ends[-1])]
        self.labels[self._places["filters"]] = deployment.signals.filters
        for part in ("controller", "estimate"):
            self.labels[self._places[part]] = [f"{part}[{index}]" for index in range(len(getattr(self._reset, part)))]

    def state(self, vector: Array) -> State:
        values: dict[str, Any] = {part: vector[place] for part, place in self._places.items()}
        values |= {flag: bool(values[flag][0] > 0.5) for flag in ("started", "takes_over") if flag in values}
        if "steady" in values:
            values["steady"] = np.where(self._free, self._nominal, values["steady"])
        return replace(self._reset, fade=float(self._fades and values["started"]), **values)

    def vector(self, state: State) -> Array:
        state = replace(state, lag=state.fade * state.lag, bias=state.fade * state.bias)
        return np.hstack([getattr(state, part) for part in self._places])


def _free_states(deployment: Deployment) -> Array:
    """For each entry of the steady state, whether the equations leave it free, as they do an integrator's.

    The step keeps such an entry where it starts. As a state it would be a pole at 1 that the loop does not have.
    """
    equations = deployment.equations
    w = np.r_[np.zeros(deployment.Dyw.shape[1]), deployment.varying.usual]
    slopes = np.nan_to_num(equations.jacobian(np.r_[equations.nominal, w])).reshape(equations.shape) * equations.units
    slopes = (slopes / positive_or_one(np.linalg.norm(slopes, axis=1))[:, None])[:, : equations.order]
    shares = np.linalg.norm(null_space(slopes, rcond=1e-12), axis=1)
    return np.r_[shares > 1e-6, np.zeros(len(deployment.signals.controls), dtype=bool)]
