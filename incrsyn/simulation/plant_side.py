"""The plant's side of the loop: all that the controller is run against, with a scenario's noise and limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.expressions.algebra import brief, substitute
from incrsyn.expressions.functions import clipped
from incrsyn.expressions.program import Program
from incrsyn.expressions.saturation import clips_in
from incrsyn.expressions.switches import ZERO
from incrsyn.expressions.terms import names_of
from incrsyn.plant.boundary import filtered_loads
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.start import filters_at_rest
from incrsyn.plant.wiring import Wiring, wire
from incrsyn.realization.realized import Realized
from incrsyn.simulation.continuous import Flow
from incrsyn.simulation.dead_time import TrueDelays
from incrsyn.spec.model import Scenario, upstream


class PlantSide:
    """The plant's side of a simulated loop: it reads the sensors, and advances under the controller's outputs.

    Its programs take one vector: its own states; w, the varying parameters and the noise; and from the controller its
    filters' states, controls and outputs. A plant input is the controller's output plus what the disturbances add to
    it. The filters and controls serve the weights and the record, and saturations that act on a sum with a load.
    """

    def __init__(self, realized: Realized, plant: GeneralizedPlant, scenario: Scenario, continuous: bool) -> None:
        """`plant` is the design's own, or a changed one."""
        self.plant = plant
        split, signals = _Split(realized, plant, scenario, continuous), realized.signals
        self.states = list(split.following)
        self.exogenous = [*plant.channels.exogenous, *plant.varying, *map(_noise, scenario.noise)]
        from_controller = [*map(_copy, signals.filters), *signals.controls, *map(_output, signals.outputs)]
        self.names = names = [*self.states, *self.exogenous, *from_controller]
        sizes = map(len, (self.states, self.exogenous, signals.filters, signals.controls, signals.outputs))
        ends = np.cumsum([0, *sizes]).tolist()
        places = map(slice, ends, ends[1:])
        self.at_states, self.at_exogenous, self.at_filters, self.at_controls, self.at_outputs = places
        self.read = Program(split.inputs, names)
        self.next = Program(list(split.following.values()), names)
        self.signal_names = list(split.wiring.signals)
        self._wiring = split.wiring
        # The true value of each of the generalized plant's states.
        self.true_states = Program([split.true(Symbol(name)) for name in plant.states], names)
        # The inputs that differ from the signal of the same name, and what no input can carry of each junction.
        self.disturbed_inputs, self.lost = split.disturbed_inputs, Program(list(split.lost.values()), names)
        self.lost_names = list(split.lost)
        # The places of the offsets among the states, by their filters' places in the controller.
        self.offsets = {
            place: self.states.index(_offset(name))
            for place, name in enumerate(signals.filters)
            if name in split.offsets
        }
        self.delays = TrueDelays(plant, split.wiring, names)
        self._flow = Flow(plant, split.wiring, names) if continuous else None
        self._clips = clips_in(*plant.diagram.saturated.values())
        self._clip_arguments = Program([split.wiring.wired(part) for clip in self._clips for part in clip.args], names)

    def program_of(self, signals: Sequence[str]) -> Program:
        """Compile the true values of these signals, as a program of the plant side's vector."""
        return Program([self._wiring.signals[name] for name in signals], self.names)

    def final_errors(self) -> Program:
        """The tracking signals with each filter on a reference at rest: the distance from where the run should end."""
        plant = self.plant
        graph, owners = plant.diagram.sources_outside_plant(), plant.wiring.owners
        commands = {*plant.channels.references, *graph}
        prefilters = [name for name in owners if upstream(graph, {owners[name]}) <= commands]
        resting = filters_at_rest(plant, {name: plant.wiring.next[name] for name in prefilters})
        resting |= {Symbol(_copy(name.name)): value for name, value in resting.items()}
        return Program(
            [substitute(self._wiring.signals[name], resting) for name in plant.channels.tracking], self.names
        )

    def advance(self, values: Array) -> Array:
        """The next states. Call it once a step, in order: a true dead time remembers what has gone in."""
        following = self.next(values)
        if self._flow:
            self._flow.correct(values, following)
        self.delays.correct(values, following)
        return following

    def active_clips(self, values: Array) -> dict[str, int]:
        """Count the steps in which each clip was active, given a run's vectors as rows."""
        x, low, high = self._clip_arguments.rows(values).reshape(len(values), len(self._clips), 3).T
        counts = ((x < low) | (x > high)).sum(axis=1).tolist()
        terms = self.plant.diagram.terms
        return {brief(clip, terms, 4): count for clip, count in zip(self._clips, counts, strict=True) if count}


# No name in a spec has a space.
def _noise(name: str) -> str:
    return f"noise on {name}"


def _copy(name: str) -> str:
    return f"the controller's {name}"


def _offset(name: str) -> str:
    return f"offset of {name}"


def _output(name: str) -> str:
    return f"output {name}"


class _Split:
    """The expressions of the plant's side, as the difference between the whole diagram and the controller's side.

    A filter that the controller runs is, in truth, the controller's copy plus an offset: its response to disturbances.
    """

    def __init__(self, realized: Realized, plant: GeneralizedPlant, scenario: Scenario, continuous: bool) -> None:
        self._boundary, self._plant, self._scenario = realized.boundary, plant, scenario
        boundary, readings, owners = realized.boundary, realized.boundary.readings, realized.plant.wiring.owners
        self._copies = {Symbol(name): Symbol(_copy(name)) for name in boundary.filters}
        self._whole, self._unaltered = self._wired(plant, {})
        self._readings, self.lost = self._sensor_readings()

        shared = [
            name
            for name in boundary.filters
            if name in plant.wiring.next and owners[name] not in readings.shaping_filters
        ]
        self._true = {Symbol(name): Symbol(_copy(name)) + Symbol(_offset(name)) for name in shared}
        drifts = {
            name: Symbol(_offset(name))
            if owners[name] in readings.sensing_filters
            else self._added(self._whole.next[name], boundary.filters[name])
            for name in shared
        }
        moving = {name for name in shared if owners[name] in readings.sensing_filters and realized.is_velocity}
        for _ in shared:
            zero_offsets = {Symbol(_offset(name)): ZERO for name in shared if name not in moving}
            moving |= {name for name in shared if substitute(drifts[name], zero_offsets) != 0}
        zero_offsets = {Symbol(_offset(name)): ZERO for name in shared if name not in moving}
        self._true = {name: substitute(value, zero_offsets) for name, value in self._true.items()}
        self.offsets = [name for name in shared if name in moving]
        drifts = {name: substitute(drifts[name], zero_offsets) for name in self.offsets}
        if continuous:
            self._true |= self._unfiltered_loads(drifts)

        loads = {name: self._added(self._unaltered[name], value) for name, value in boundary.actuators.items()}
        driven, _ = self._wired(plant, {name: Symbol(_output(name)) + load for name, load in loads.items()})
        self.wiring = Wiring({}, {name: self.true(value) for name, value in driven.signals.items()}, {})
        self.following = {name: self.true(value) for name, value in driven.next.items() if name not in shared}
        self.following |= {_offset(name): drift for name, drift in drifts.items()}

        signals = realized.signals
        given = [*realized.plant.channels.references, *signals.varying, *signals.unmeasured]
        further = [self._readings[Symbol(f"given {name}")] for name in signals.further]
        sensors = [self._readings[Symbol(name)] for name in signals.sensors]
        self.inputs = [self.true(value) for value in (*sensors, *map(Symbol, given), *further)]
        self.lost = {name: gap for name, value in self.lost.items() if (gap := self.true(value)) != 0}
        self.disturbed_inputs = [
            name
            for name, value in zip(signals.sensors, sensors, strict=True)
            if self.true(value - self._whole.signals[name]) != 0
        ]

    def true(self, expression: Expr) -> Expr:
        """Replace each state of the controller's filters by its true value: the controller's copy plus its offset."""
        return substitute(expression, self._true)

    def _unfiltered_loads(self, drifts: dict[str, Expr]) -> dict[Expr, Expr]:
        """The true values of the plant inputs that have an inserted filter. A load does not pass through that filter.

        `drifts` are the next values of the offsets.
        """
        plant, values = self._plant, {}
        for each in (each for each in plant.insertions if not each.on_measurement):
            name, offset = each.signal, Symbol(_offset(each.signal))
            if name in drifts:
                values[Symbol(name)] = Symbol(_copy(name)) + (drifts[name] - each.pole * offset) / (1 - each.pole)
            elif name in filtered_loads(plant) and name not in self._boundary.filters:
                values[Symbol(name)] = self.true(self._whole.signals[plant.diagram.filters[name].input])
        return values

    def _wired(self, plant: GeneralizedPlant, actuators: Mapping[str, Expr]) -> tuple[Wiring, dict[str, Expr]]:
        """The diagram with these values for the actuators, and each signal before its own noise and limits."""
        scenario, unaltered = self._scenario, {}

        def altered(name: str, value: Expr) -> Expr:
            unaltered[name] = value
            value = actuators.get(name, value) + (Symbol(_noise(name)) if name in scenario.noise else 0)
            return clipped(value, scenario.limits[name]) if name in scenario.limits else value

        return wire(plant.diagram, plant.sampling, altered, saturating=True), unaltered

    def _sensor_readings(self) -> tuple[dict[Expr, Expr], dict[str, Expr]]:
        """What each input must read for the controller to form the true junctions, and what it then still misses."""
        boundary, readings, diagram = self._boundary, self._boundary.readings, self._plant.diagram
        # The controller applies its own clips itself.
        others = {name: value for name, value in diagram.saturated.items() if name not in boundary.clipped}
        truth, unaltered = self._whole, self._unaltered
        if others != diagram.saturated:
            truth, unaltered = self._wired(replace(self._plant, diagram=replace(diagram, saturated=others)), {})
        known = {Symbol(name): value for name, value in truth.signals.items()}
        known |= {Symbol(name): unaltered[name] for name in readings.sensing_filters & unaltered.keys()}
        known |= {Symbol(name): substitute(boundary.wiring.signals[name], self._copies) for name in readings.beyond}
        known |= {each.symbol: self._whole.wired(each.value) for each in readings.further}

        def missed() -> dict[str, Expr]:
            junctions = (name for name in readings.junctions if name in truth.signals)
            return {name: truth.signals[name] - substitute(readings.junctions[name], known) for name in junctions}

        gaps, inputs = missed(), {each.symbol: known[each.symbol] for each in readings.further}
        for sensor in map(Symbol, boundary.sensors):
            shift = sympy.Add(
                *(share * gaps.get(name, 0) for name, share in readings.shares.get(sensor.name, {}).items())
            )
            inputs[sensor], known[sensor] = self._whole.signals[sensor.name] + shift, known[sensor] + shift
        return inputs, missed()

    def _added(self, true: Expr, own: Expr) -> Expr:
        """What the plant's side adds to a value of the controller's, to make it the diagram's.

        A disturbance that reaches it only through a sensor's reading is no part of that: nothing takes it out again.
        """
        exogenous = {*self._plant.channels.disturbances, *map(_noise, self._scenario.noise)}
        absent = dict.fromkeys(map(Symbol, exogenous - names_of(true)), ZERO)
        readings = {
            name: substitute(value, absent) for name, value in self._readings.items() if name.name in names_of(own)
        }
        return self.true(true - substitute(own, self._copies | readings))
