"""How the controller comes in without a jump: at its first step, at a takeover, and on a ramp to a new set-point."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from incrsyn.arrays import Array, positive_or_one
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import derivative
from incrsyn.expressions.terms import names_of, nonlinear_terms, terms_of
from incrsyn.intervals.region import Region
from incrsyn.plant.boundary import as_deployed
from incrsyn.runtime.feedback import Feedback
from incrsyn.runtime.memory import Memory
from incrsyn.spec.model import upstream

# Below this share, what is left of a takeover is dropped.
FADED = 1e-9
# Of the chord method that finds the controls behind given actuator values. One is enough where those are linear.
CHORD_STEPS = 30
# A takeover fades as the loop's slowest mode does, leaving out those that are all but integrators.
_ALL_BUT_INTEGRATOR = 1 - 1e-6


class Start:
    """Its programs take `values`: the sensors, the references, the varying parameters, and the deployed filters."""

    def __init__(self, feedback: Feedback) -> None:
        self.feedback, plant, boundary = feedback, feedback.design.plant, feedback.boundary
        self.filters = list(boundary.filters)
        self.names = [*boundary.sensors, *plant.channels.references, *plant.varying, *self.filters]
        self.commands = slice(len(boundary.sensors), len(self.names) - len(self.filters))
        self.falls, self.rises = Region(feedback.design.spec.step_limits).ends(plant.written.channels.references)
        self.present = Program(self._present_references(), self.names)
        graph, owners = plant.diagram.sources_outside_plant(), plant.wiring.owners
        controlled = [name for name in self.filters if upstream(graph, {owners[name]}) & set(plant.channels.controls)]
        # The places in `filters` of those behind the controls, and of the others.
        self.driven = [
            self.filters.index(name) for name in controlled if owners[name] in upstream(graph, set(boundary.actuators))
        ]
        self.sensing = [index for index in range(len(self.filters)) if index not in self.driven]
        self.in_plant = [plant.states.index(name) for name in self.filters]
        # An actuator that a sensor sees at once has been applied before the first step could change it.
        seen = names_of(*(plant.wiring.signals[name] for name in boundary.sensors))
        inserted = (plant.diagram.filters.keys() - plant.written.filters.keys()) | {
            each.signal for each in plant.insertions if not each.on_measurement
        }
        self.inserted = [index for index, name in enumerate(self.filters) if name in inserted - seen]
        # Each control that has a filter inserted, and that filter's place: the control starts where its filter does.
        written = enumerate(plant.written.channels.controls)
        self.filtered_controls = [(index, self.filters.index(name)) for index, name in written if name in self.filters]

    def _present_references(self) -> list[Expr]:
        """The references, moved so that those tracking signals vanish that the controller can compute."""
        plant = self.feedback.design.plant
        references, wiring = [Symbol(name) for name in plant.channels.references], as_deployed(plant, saturating=False)
        errors = [wiring.signals[name] for name in plant.channels.tracking]
        errors = [
            error
            for error in errors
            if names_of(error) <= set(self.names)
            and not names_of(*nonlinear_terms(error)) & set(plant.channels.references)
        ]
        if not (errors and references):
            return references
        slopes = sympy.Matrix([[terms_of(error).get(reference, 0) for reference in references] for error in errors])
        return list(sympy.Matrix(references) - slopes.pinv() * sympy.Matrix(errors))

    @cached_property
    def fade(self) -> float:
        sizes = np.abs(np.linalg.eigvals(self.feedback.central_loop))
        return float(sizes[sizes < _ALL_BUT_INTEGRATOR].max(initial=0.5))

    @cached_property
    def holding(self) -> tuple[Program, Array]:
        """What is zero when the driven filters rest and the actuators have given values, and the chord method's matrix.

        The program takes `values`, the controls and the actuators. The matrix corrects those filters and the controls.
        """
        plant, boundary = self.feedback.design.plant, self.feedback.boundary
        given = [Symbol(f"present {name}") for name in boundary.actuators]
        unknowns = [
            Symbol(name) for name in (*(self.filters[index] for index in self.driven), *plant.channels.controls)
        ]
        rows = [boundary.filters[state.name] - state for state in unknowns[: len(self.driven)]]
        rows += [value - actual for value, actual in zip(boundary.actuators.values(), given, strict=True)]
        names = [*self.names, *plant.channels.controls, *map(str, given)]
        usual = dict(zip(self.feedback.equations.unknowns, self.feedback.equations.nominal, strict=True))
        usual |= dict(zip(plant.varying, self.feedback.varying.usual, strict=True))
        slopes = Program([derivative(row, unknown) for row in rows for unknown in unknowns], names)
        jacobian = np.nan_to_num(slopes(np.array([usual.get(name, 0.0) for name in names]))).reshape(
            len(rows), len(unknowns)
        )
        lengths = positive_or_one(np.linalg.norm(jacobian, axis=1))
        return Program(rows, names), np.linalg.pinv(jacobian / lengths[:, None]) / lengths

    def hold(self, values: Array, controls: Array, actuators: Array) -> tuple[Array, Array]:
        """The values and the controls with which the actuators stay where they are."""
        residual, correction = self.holding
        point = np.concatenate([values, controls, actuators])
        unknown = [
            *(self.commands.stop + index for index in self.driven),
            *range(len(values), len(values) + len(controls)),
        ]
        for _ in range(CHORD_STEPS):
            point[unknown] -= correction @ residual(point)
        return point[: len(values)], point[len(values) : len(values) + len(controls)]

    def begin(self, memory: Memory, values: Array, target: Array | None) -> tuple[Memory, Array]:
        """At the first step and at a takeover: the memory, and the filters' states, to go on from.

        A plant that can rest at zero is taken to start there. Any other starts from the steady state of its outputs.
        """
        feedback, n = self.feedback, len(self.feedback.design.plant.states)
        present, filters = self.present(values), values[self.commands.stop :].copy()
        wanted, varying = np.split(values[self.commands], [len(present)])
        w = feedback.outside(np.r_[present, varying], memory)
        steady, found = feedback.equations.set_point(w, feedback.equations.nominal)
        found &= feedback.design.is_incremental
        if not found:
            steady = feedback.equations.nominal if target is None else target[: len(steady)]
        resting, controls = steady[self.in_plant], np.zeros_like(memory.controls)
        if memory.takes_over:
            filters[self.sensing] = (resting if found else filters)[self.sensing]
            controls = memory.controls
        elif not feedback.rests_at_zero:
            filters[self.inserted] = np.where(filters == 0, resting, filters)[self.inserted]
            controls = steady[n:].copy()
        for control, place in () if memory.takes_over else self.filtered_controls:
            controls[control] = filters[place]
        fades = memory.takes_over and not feedback.is_velocity
        lag = present - np.clip(wanted, present + self.falls, present + self.rises)
        # A target says where to go, so there is no set-point to draw from the present one.
        lag *= not (fades and target is not None)
        memory = replace(
            memory, controller=0 * memory.controller, controls=controls, references=present, lag=lag, fade=float(fades)
        )
        return (replace(memory, steady=steady, settled=False) if feedback.is_velocity else memory), filters

    def ramp(self, memory: Memory, wanted: Array) -> tuple[Memory, Array]:
        """The references that this step follows."""
        ramped = np.clip(wanted, memory.references + self.falls, memory.references + self.rises)
        fade = memory.fade if memory.takes_over or not memory.fade else memory.fade * self.fade
        fade = fade if fade > FADED else 0.0
        return replace(memory, references=ramped, fade=fade), ramped + fade * memory.lag
