"""The line between the plant and the deployed controller: everything outside the `plant` block is the controller's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, Symbol

from incrsyn.expressions.saturation import clips_in, unclipped
from incrsyn.expressions.terms import names_of, nonlinear_terms, terms_of
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.readings import FurtherInput, Readings, readings_of
from incrsyn.plant.wiring import Wiring, wire
from incrsyn.spec.model import upstream


@dataclass(frozen=True)
class Boundary:
    """The controller's side of the diagram, in terms of its inputs, its filters' states and the controls.

    Disturbances are zero here, and a clip among the controller's signals is deployed with them.
    """

    sensors: list[str]
    readings: Readings
    measurements: list[Expr]
    actuators: dict[str, Expr]
    # The next value of each state of the filters between the sensors and the actuators.
    filters: dict[str, Expr]
    # The generalized plant's states that follow from the sensors and those filters, if the sensors are exact.
    known: dict[str, Expr]
    # The names of all signals and filters on the controller's side, and the value of each without further inputs.
    blocks: set[str]
    wiring: Wiring
    # Those of its signals that hold a clip.
    clipped: set[str]
    # In the plant's symbols, and with no clip in them: none is negative while no deployed clip is active.
    clip_margins: list[Expr]


def boundary_of(plant: GeneralizedPlant) -> Boundary:
    """Split the diagram at the sensors and the actuators."""
    diagram, channels = plant.diagram, plant.channels
    graph, in_plant = diagram.sources_outside_plant(), [*diagram.outputs, *diagram.dynamics]
    commanding = {*channels.controls, *channels.references, *in_plant}
    driven = [
        name for name in diagram.inputs if name not in channels.references and upstream(graph, {name}) & commanding
    ]
    actuators = [name for name in driven if not _is_inner_delay(name, plant)]
    inside = upstream(graph, {*channels.measurements, *actuators})
    sensors = [name for name in in_plant if name in inside]
    readings = readings_of(diagram, sensors, actuators)

    # A further input serves the measurements alone: a measured load must not be added to an actuator once more.
    acting = as_deployed(plant, saturating=True)
    sensing = as_deployed(plant, saturating=True, further=readings.further) if readings.further else acting
    filters = {
        state: (sensing if owner in readings.sensing_filters else acting).next[state]
        for state, owner in acting.owners.items()
        if owner in inside
    }
    undisturbed = [
        state for state in filters if not upstream(graph, {acting.owners[state]}) & set(channels.disturbances)
    ]
    clipped = inside & graph.keys() & diagram.saturated.keys()
    clips = clips_in(*(diagram.saturated[name] for name in clipped))
    margins = [margin for value, low, high in (clip.args for clip in clips) for margin in (value - low, high - value)]
    return Boundary(
        sensors=sensors,
        readings=readings,
        measurements=[sensing.signals[name] for name in channels.measurements],
        actuators={name: acting.signals[name] for name in actuators},
        filters=filters,
        known=_read_off(plant, sensors, undisturbed) | {state: Symbol(state) for state in undisturbed},
        blocks=inside & graph.keys(),
        wiring=acting,
        clipped=clipped,
        clip_margins=[plant.wiring.wired(unclipped(margin)) for margin in margins],
    )


def _is_inner_delay(name: str, plant: GeneralizedPlant) -> bool:
    """Whether an input with a dead time only copies a state or an output, as for x(t - T). More is a control law."""
    diagram = plant.written
    own = map(Symbol, [*diagram.outputs, *diagram.dynamics])
    return name in (*diagram.delays.inputs, *diagram.delays.named) and diagram.signals.get(name) in own


def as_deployed(plant: GeneralizedPlant, saturating: bool, further: Sequence[FurtherInput] = ()) -> Wiring:
    """Wire the diagram as the controller has it: each plant output is a reading, and each disturbance is zero."""
    diagram, loads = plant.diagram, plant.channels.disturbances
    given = {each.signal: each.symbol + each.rest for each in further}
    diagram = replace(
        diagram,
        signals={name: given.get(name, value) for name, value in diagram.signals.items()},
        saturated={name: value for name, value in diagram.saturated.items() if name not in given},
    )

    def value_of(name: str, value: Expr) -> Expr:
        if name in given and name not in diagram.signals:
            return given[name]
        return Symbol(name) if name in diagram.outputs else sympy.S.Zero if name in loads else value

    return wire(diagram, plant.sampling, value_of, saturating)


def filtered_loads(plant: GeneralizedPlant) -> list[str]:
    """The plant inputs that have an inserted filter and that nothing but disturbances move. Each is a state."""
    diagram, channels = plant.diagram, plant.channels
    graph = diagram.sources_outside_plant()
    commanding = {*channels.controls, *channels.references, *diagram.outputs, *diagram.dynamics}
    inserted = (each.signal for each in plant.insertions if not each.on_measurement)
    return [name for name in inserted if not upstream(graph, {name}) & commanding]


def _read_off(plant: GeneralizedPlant, sensors: list[str], filters: list[str]) -> dict[str, Expr]:
    """The plant's states and filtered loads that are linear combinations of the sensors and of these filter states."""
    states = [*plant.diagram.plant_states, *(name for name in filtered_loads(plant) if name not in filters)]
    readings = {name: plant.wiring.signals[name] for name in sensors}
    affine = {
        name: value
        for name, value in readings.items()
        if names_of(value) <= {*states, *filters} and not nonlinear_terms(value)
    }
    if not affine:
        return {}
    table = sympy.Matrix([[terms_of(value).get(Symbol(state), 0) for state in states] for value in affine.values()])
    reduced, pivots = table.row_join(sympy.eye(len(affine))).rref()
    without_states = {Symbol(state): sympy.S.Zero for state in states}
    offsets = sympy.Matrix([Symbol(name) - value.xreplace(without_states) for name, value in affine.items()])
    return {
        states[pivot]: (reduced[row, len(states) :] * offsets)[0]
        for row, pivot in enumerate(pivots)
        if sum(entry != 0 for entry in reduced[row, : len(states)]) == 1
    }
