"""The public face of a design: what it claims, and its step."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from incrsyn.base.arrays import Array
from incrsyn.design import Design
from incrsyn.errors import Finding, InputError, did_you_mean
from incrsyn.margins.cautions import cautions
from incrsyn.realization.realized import Realized
from incrsyn.runtime.controller import early_outputs, step
from incrsyn.runtime.deployment import Deployment
from incrsyn.runtime.state import State, Status
from incrsyn.spec.model import Spec


class Controller:
    """A certified controller, from `synthesize` or `load_controller`."""

    def __init__(self, design: Design, realization: str | None = None) -> None:
        self._design, self._realization = design, realization
        self._state: State | None = None
        self.status = Status.OK
        """What the last step had to report."""

    @cached_property
    def _realized(self) -> Realized:
        return Realized(self._design, self._realization)

    @property
    def _deployment(self) -> Deployment:
        return self._realized.deployment

    @property
    def spec(self) -> Spec:
        """The spec that the controller was designed from."""
        return self._design.spec

    @property
    def design(self) -> str:
        """The kind of design: `incremental` or `standard`."""
        return self._design.kind

    @property
    def gamma(self) -> float | None:
        """The proven bound on the closed loop's gain; None for passivity and (Q, S, R), which have none."""
        return self._design.law.gamma if self._design.objective.has_gain else None

    @property
    def sample_time(self) -> float:
        """The time between two steps, in the spec's unit of time."""
        return float(self.spec.sample_time)

    @property
    def realization(self) -> str:
        """The realization that the step runs: `trajectory` or `velocity`."""
        return self._realized.realization

    @cached_property
    def warnings(self) -> tuple[Finding, ...]:
        """The warnings to read before using the controller: the spec's, and those about the design."""
        return (*self.spec.warnings, *cautions(self._realized))

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the step's inputs: sensors, references, varying parameters, and what else it needs."""
        return tuple(self._realized.signals.inputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the step's outputs, which are the plant inputs that the controller drives."""
        return tuple(self._realized.signals.outputs)

    def realized(self, realization: str) -> Controller:
        """A new controller with the same gains and certificate, in the `trajectory` or the `velocity` realization."""
        other = Controller(self._design, realization)
        other.reset()
        return other

    def reset(self, initial: Mapping[str, float] | None = None) -> None:
        """Reset the controller's state. `initial` sets states of its filters, such as an inserted input filter."""
        state, filters = self._deployment.reset(), self._deployment.signals.filters
        for name, value in (initial or {}).items():
            if name not in filters:
                remedy = f"{did_you_mean(name, filters)}They are: {', '.join(filters) or 'none'}."
                raise InputError(f"'{name}' is not a state of the controller's filters", remedy)
            state.filters[filters.index(name)] = value
        self._state, self.status = state, Status.OK

    def take_over(self, outputs: Mapping[str, float]) -> None:
        """Prepare a bumpless transfer from `outputs`, the actuators' present values.

        The next step gives the actuators these values, and later ones go on without a jump. Under manual control,
        call it before every step: an observer then keeps up with the plant.
        """
        names = self.outputs
        if not all(name in outputs and np.isfinite(outputs[name]) for name in names):
            raise InputError("a takeover needs a finite value for every output", f"Give all of: {', '.join(names)}.")
        present = np.array([outputs[name] for name in names], dtype=float)
        self._state = (self._state or self._deployment.reset()).taking_over(present)

    def early_outputs(self) -> dict[str, float]:
        """The next step's outputs that are already fixed. Apply them first if they feed through to a sensor."""
        fixed = early_outputs(self._deployment, self._state or self._deployment.reset())
        return {self.outputs[place]: value for place, value in fixed.items()}

    def step(self, inputs: Mapping[str, float], target: ArrayLike | None = None) -> dict[str, float]:
        """Advance the controller by one sample, and return its outputs by name.

        `target` is a row of `steady_state`; without it the references are a set-point.
        """
        deployment = self._deployment
        state, names = self._state or deployment.reset(), deployment.signals.inputs
        values = np.array([inputs.get(name, np.nan) for name in names], dtype=float)
        if missing := [name for name in names if name not in inputs]:
            self._stand_in(missing, values, state)
        row = None if target is None else np.asarray(target, dtype=float)
        if row is not None and row.shape != (deployment.target_size,):
            cause = f"the target has the shape {row.shape}, not ({deployment.target_size},)"
            raise InputError(cause, "Pass one row of steady_state(controller, scenario).")
        self._state, outputs, self.status, *_ = step(deployment, state, values, row)
        return dict(zip(deployment.signals.outputs, outputs.tolist(), strict=True))

    def _stand_in(self, missing: list[str], values: Array, state: State) -> None:
        """Fill in further inputs as if no disturbance acted: a program for an earlier release does not give them."""
        signals = self._deployment.signals
        remedy = f"Give all of: {', '.join(signals.inputs)}."
        for name in (name for name in missing if name not in signals.further):
            raise InputError(f"the step lacks the input '{name}'", remedy)
        cause = f"the step lacks the input '{missing[0]}', and takes it to be undisturbed; gamma does not hold for that"
        warnings.warn(f"{cause}. {remedy}", stacklevel=3)
        undisturbed = self._deployment.undisturbed(np.concatenate([values, state.filters, state.controls]))
        for name in missing:
            values[signals.inputs.index(name)] = undisturbed[signals.further.index(name)]


def design_of(controller: Controller) -> Design:
    """Return a controller's design. This is for the rest of the package: its layout is no part of the public API."""
    return controller._design


def realized_of(controller: Controller) -> Realized:
    """The design in the controller's realization, with the record that is deployed."""
    return controller._realized
