"""The deployed controller: from sensors and references to actuators, with the filters in between."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sympy import Symbol

from incrsyn.arrays import Array
from incrsyn.design import Design
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of
from incrsyn.runtime.feedback import Feedback
from incrsyn.runtime.memory import Memory, Status
from incrsyn.runtime.start import Start


@dataclass(frozen=True)
class State:
    filters: Array
    outputs: Array
    memory: Memory

    def flat(self) -> Array:
        return np.hstack([self.filters, self.outputs, *vars(self.memory).values()])

    def like(self, flat: Array) -> State:
        """A state of the same sizes, from what `flat` gave."""
        own = list(vars(self.memory).values())
        filters, outputs, *parts = np.split(
            flat, np.cumsum([np.size(part) for part in (self.filters, self.outputs, *own)])[:-1]
        )
        values: list[Any] = [part if np.ndim(old) else type(old)(part[0]) for old, part in zip(own, parts, strict=True)]
        return State(filters, outputs, Memory(*values))

    def taking_over(self, outputs: Array) -> State:
        """The next step gives these outputs, and those after it go on from there without a jump."""
        return State(self.filters, outputs, replace(self.memory, takes_over=True))


class Deployment:
    """One step as a pure function. The inputs: sensors, references, varying parameters and any unmeasured states."""

    def __init__(self, design: Design, realization: str | None = None) -> None:
        self.feedback = feedback = Feedback(design, realization)
        self.start = Start(feedback)
        boundary, plant = feedback.boundary, design.plant
        self.inputs = [*boundary.sensors, *plant.written.channels.references, *plant.varying, *feedback.unmeasured]
        self.outputs, self.filters = list(boundary.actuators), list(boundary.filters)
        # An unmeasured state may be a filter's, whose undisturbed copy runs here under the same name.
        supplied = {name: Symbol(f"given {name}") for name in feedback.unmeasured}
        given = [(boundary.known | supplied)[name] for name in feedback.given]
        self.sensing = Program([*boundary.measurements, *given], [*self.start.names, *map(str, supplied.values())])
        self.acting = Program(
            [*boundary.filters.values(), *boundary.actuators.values()], [*self.start.names, *plant.channels.controls]
        )
        early = {name: value for name, value in boundary.actuators.items() if names_of(value) <= set(self.filters)}
        # The outputs that the filters' states fix before any input is read.
        self.early_outputs, self.early = list(early), Program(list(early.values()), self.filters)
        self.unwound = [self.filters.index(name) for name in feedback.saturation.weights]

    def at_rest(self) -> State:
        return State(np.zeros(len(self.filters)), np.zeros(len(self.outputs)), self.feedback.at_rest())

    def early_values(self, state: State) -> Array:
        if state.memory.takes_over:
            return state.outputs[[self.outputs.index(name) for name in self.early_outputs]]
        return self.early(state.filters)

    def step(self, state: State, inputs: Array, target: Array | None) -> tuple[State, Status]:
        if not np.isfinite(inputs).all() or (target is not None and not np.isfinite(target).all()):
            return state, Status.NOT_FINITE
        start, memory, commands = self.start, state.memory, self.start.commands
        values, unmeasured = np.concatenate([inputs[: commands.stop], state.filters]), inputs[commands.stop :]
        references = slice(commands.start, commands.start + len(memory.references))
        with np.errstate(all="ignore"):
            if memory.takes_over:
                values, controls = start.hold(values, memory.controls, state.outputs)
                memory = replace(memory, controls=controls)
            if memory.takes_over or not memory.started:
                memory, values[commands.stop :] = start.begin(memory, values, target)
            memory, values[references] = start.ramp(memory, inputs[references])
            # A target belongs to the references as they were given.
            target = target if (values[references] == inputs[references]).all() else None
            sensed, ny = self.sensing(np.concatenate([values, unmeasured])), len(self.feedback.offset)
            action = self.feedback.step(memory, sensed[:ny], values[commands], sensed[ny:], target)
            results, memory = self.acting(np.concatenate([values, action.u])), action.memory
            results[self.unwound] += action.unwinding
        if not np.isfinite(np.concatenate([results, memory.controller, memory.estimate, memory.steady])).all():
            return state, Status.NOT_FINITE
        return State(results[: len(self.filters)], results[len(self.filters) :], memory), action.status
