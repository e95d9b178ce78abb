"""A controller as a python-control system."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from incrsyn.arrays import Array
from incrsyn.controller import Controller, deployment_of
from incrsyn.errors import InputError
from incrsyn.export.ports import Ports
from incrsyn.runtime.controller import State
from incrsyn.runtime.memory import Status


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
    deployment, dt = deployment_of(controller), controller.sample_time
    rest, table = deployment.at_rest(), None if targets is None else np.asarray(targets, dtype=float)
    if table is not None and table.shape[1:] != (deployment.feedback.target_size,):
        raise InputError(
            f"the targets have the shape {table.shape}", "Pass the result of steady_state(controller, scenario)."
        )

    ports, count = Ports.of(deployment), len(deployment.inputs)

    def stepped(t: float, x: Array, u: Array) -> tuple[State, Status]:
        target = None if table is None else table[np.clip(round(t / dt), 0, len(table) - 1)]
        state, inputs = rest.like(np.asarray(x, dtype=float)), np.asarray(u, dtype=float)
        if supervised and inputs[count] > 0.5:
            if not np.isfinite(present := inputs[count + 1 :]).all():
                return state, Status.NOT_FINITE
            state = state.taking_over(present)
        return deployment.step(state, inputs[:count], target)

    def outputs(t: float, x: Array, u: Array, params: object) -> Array:
        state, status = stepped(t, x, u)
        return np.append(state.outputs, status) if supervised else state.outputs

    return control.NonlinearIOSystem(
        lambda t, x, u, params: stepped(t, x, u)[0].flat(),
        outputs,
        inputs=deployment.inputs + [ports.manual, *ports.present] * supervised,
        outputs=deployment.outputs + [ports.status] * supervised,
        states=_state_labels(rest, deployment.filters),
        dt=dt,
        name=name,
    )


def _state_labels(rest: State, filters: list[str]) -> list[str]:
    """The states with dynamics are named apart from the stored values and flags, which a linear model must drop."""
    size = len(rest.flat())
    labels = [*filters, *(f"memory[{index}]" for index in range(size - len(filters)))]
    places = rest.like(np.arange(size, dtype=float)).memory
    for name, part in (("controller", places.controller), ("estimate", places.estimate)):
        for index, place in enumerate(part):
            labels[int(place)] = f"{name}[{index}]"
    return labels
