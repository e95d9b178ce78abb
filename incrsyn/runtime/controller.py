"""The deployed controller: from sensors and references to actuators, with the filters in between."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from sympy import Symbol

from incrsyn.arrays import Array
from incrsyn.errors import Finding, InputError, did_you_mean
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of
from incrsyn.runtime.feedback import Feedback, Memory, Status
from incrsyn.spec.model import Spec
from incrsyn.synthesis.cautions import cautions
from incrsyn.synthesis.design import Design


@dataclass(frozen=True)
class State:
    filters: Array
    outputs: Array
    memory: Memory

    def flat(self) -> Array:
        return np.hstack([self.filters, self.outputs, *astuple(self.memory)])

    def like(self, flat: Array) -> State:
        """A state of the same sizes, from what `flat` gave."""
        sizes = [np.size(part) for part in (self.filters, self.outputs, *astuple(self.memory))]
        filters, outputs, controller, estimate, steady, w, settled, started = np.split(flat, np.cumsum(sizes)[:-1])
        return State(filters, outputs, Memory(controller, estimate, steady, w, bool(settled[0]), bool(started[0])))


class Deployment:
    """One step as a pure function. The inputs are the sensors, the references and any unmeasured states."""

    def __init__(self, design: Design) -> None:
        self.feedback = feedback = Feedback(design)
        boundary, channels = feedback.boundary, design.plant.channels
        self.inputs = [*boundary.sensors, *design.plant.written.channels.references, *feedback.unmeasured]
        self.outputs, self.filters = list(boundary.actuators), list(boundary.filters)
        # An unmeasured state may be a filter's, whose undisturbed copy runs here under the same name.
        supplied = {name: Symbol(f"given {name}") for name in feedback.unmeasured}
        names = [*boundary.sensors, *channels.references, *map(str, supplied.values()), *self.filters]
        given = [(boundary.known | supplied)[name] for name in feedback.given]
        self.sensing = Program([*boundary.measurements, *map(Symbol, channels.references), *given], names)
        self.acting = Program([*boundary.filters.values(), *boundary.actuators.values()], [*names, *channels.controls])
        early = {name: value for name, value in boundary.actuators.items() if names_of(value) <= set(self.filters)}
        # The outputs that the filters' states fix before any input is read.
        self.early_outputs, self.early = list(early), Program(list(early.values()), self.filters)
        self._ends = np.cumsum([len(channels.measurements), len(channels.references)])

    def at_rest(self) -> State:
        return State(np.zeros(len(self.filters)), np.zeros(len(self.outputs)), self.feedback.at_rest())

    def step(self, state: State, inputs: Array, target: Array | None) -> tuple[State, Status]:
        if not np.isfinite(inputs).all() or (target is not None and not np.isfinite(target).all()):
            return state, Status.NOT_FINITE
        with np.errstate(all="ignore"):
            values = np.concatenate([inputs, state.filters])
            y, references, given = np.split(self.sensing(values), self._ends)
            action = self.feedback.step(state.memory, y, references, given, target)
            results, memory = self.acting(np.concatenate([values, action.u])), action.memory
        if not np.isfinite(np.concatenate([results, memory.controller, memory.estimate, memory.steady])).all():
            return state, Status.NOT_FINITE
        return State(results[: len(self.filters)], results[len(self.filters) :], memory), action.status


class Controller:
    """A certified controller, from `synthesize` or `load_controller`."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._state: State | None = None
        self.status = Status.OK
        """What the last step had to report."""

    @cached_property
    def _deployment(self) -> Deployment:
        return Deployment(self._design)

    @property
    def spec(self) -> Spec:
        return self._design.spec

    @property
    def design(self) -> str:
        """`incremental` or `standard`."""
        return self._design.kind

    @property
    def gamma(self) -> float | None:
        """The proven bound; None for passivity and (Q, S, R), which have none."""
        return float(self._design.certificate.level.gamma) if self._design.objective.has_gain else None

    @property
    def sample_time(self) -> float:
        return float(self.spec.sample_time)

    @cached_property
    def warnings(self) -> tuple[Finding, ...]:
        """What to look at before using it: the spec's warnings, and those about the design."""
        return (*self.spec.warnings, *cautions(self._design))

    @property
    def inputs(self) -> tuple[str, ...]:
        """The sensors, the references, and the states that the controller needs and cannot get from them."""
        return tuple(self._deployment.inputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The plant inputs that it drives."""
        return tuple(self._deployment.outputs)

    def reset(self, initial: Mapping[str, float] | None = None) -> None:
        """Start again. `initial` sets states of the controller's filters, such as an inserted input filter."""
        state, filters = self._deployment.at_rest(), self._deployment.filters
        for name, value in (initial or {}).items():
            if name not in filters:
                remedy = f"{did_you_mean(name, filters)}They are: {', '.join(filters) or 'none'}."
                raise InputError(f"'{name}' is not a state of the controller's filters", remedy)
            state.filters[filters.index(name)] = value
        self._state, self.status = state, Status.OK

    def early_outputs(self) -> dict[str, float]:
        """The next step's outputs that are already fixed. Apply them first if they feed through to a sensor."""
        deployment = self._deployment
        values = deployment.early((self._state or deployment.at_rest()).filters)
        return dict(zip(deployment.early_outputs, values.tolist(), strict=True))

    def step(self, inputs: Mapping[str, float], target: ArrayLike | None = None) -> dict[str, float]:
        """This sample's outputs. `target` is a row of `steady_state`; without it the references are a set-point."""
        deployment = self._deployment
        if missing := [name for name in deployment.inputs if name not in inputs]:
            raise InputError(
                f"the step lacks the input '{missing[0]}'", f"Give all of: {', '.join(deployment.inputs)}."
            )
        row = None if target is None else np.asarray(target, dtype=float)
        if row is not None and row.shape != (deployment.feedback.target_size,):
            cause = f"the target has the shape {row.shape}, not ({deployment.feedback.target_size},)"
            raise InputError(cause, "Pass one row of steady_state(controller, scenario).")
        values = np.array([inputs[name] for name in deployment.inputs], dtype=float)
        self._state, self.status = deployment.step(self._state or deployment.at_rest(), values, row)
        return dict(zip(deployment.outputs, self._state.outputs.tolist(), strict=True))


def design_of(controller: Controller) -> Design:
    """For the rest of the package; the design's layout is no part of the public API."""
    return controller._design


def deployment_of(controller: Controller) -> Deployment:
    return controller._deployment
