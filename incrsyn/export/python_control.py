"""A controller as a python-control system."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from incrsyn.arrays import Array
from incrsyn.controller import Controller, deployment_of
from incrsyn.errors import InputError
from incrsyn.runtime.controller import State


def to_control(controller: Controller, targets: ArrayLike | None = None, name: str = "controller") -> Any:
    """A discrete-time `control.NonlinearIOSystem` with the controller's signal names. Its zero state is the reset.

    `targets` comes from `steady_state`, and its row k is used at time k * sample_time. Without it the
    references are a set-point.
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

    def stepped(t: float, x: Array, u: Array) -> State:
        target = None if table is None else table[np.clip(round(t / dt), 0, len(table) - 1)]
        return deployment.step(rest.like(np.asarray(x, dtype=float)), np.asarray(u, dtype=float), target)[0]

    return control.NonlinearIOSystem(
        lambda t, x, u, params: stepped(t, x, u).flat(),
        lambda t, x, u, params: stepped(t, x, u).outputs,
        inputs=deployment.inputs,
        outputs=deployment.outputs,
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
