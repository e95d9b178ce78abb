"""What a controller is run against: a spec's true plant and diagram, with a scenario's noise and limits."""

from __future__ import annotations

from dataclasses import replace

from sympy import Expr, Rational, Symbol

from incrsyn.arrays import Array
from incrsyn.errors import InputError, did_you_mean
from incrsyn.expressions.algebra import brief, substitute
from incrsyn.expressions.functions import clipped
from incrsyn.expressions.program import Program
from incrsyn.expressions.saturation import clips_in
from incrsyn.plant.generalized import GeneralizedPlant, assemble, without_unused_filters
from incrsyn.plant.start import initial_states
from incrsyn.plant.wiring import wire
from incrsyn.runtime.feedback import Feedback
from incrsyn.simulation.continuous import Flow
from incrsyn.simulation.dead_time import TrueDelays
from incrsyn.spec.model import Scenario, Spec


def changed_plant(feedback: Feedback, other: Spec) -> GeneralizedPlant:
    """The other spec's diagram, with the controller's own filters in it."""
    own = feedback.design.plant
    channels, theirs = own.written.channels, other.diagram.channels
    if other.sample_time != own.sample_time:
        cause = f"its sample_time is {float(other.sample_time):g}, but the controller's is {float(own.sample_time):g}"
        raise InputError(cause, "Make the two equal.", other.source.place("sample_time"))
    needed = [
        ("control", channels.controls, theirs.controls),
        ("reference", channels.references, theirs.references),
        ("varying parameter", own.varying, other.diagram.varying),
        ("signal", [*channels.measurements, *channels.tracking, *feedback.boundary.sensors], other.diagram.names()),
        ("signal", [insertion.signal for insertion in own.insertions], other.diagram.names()),
        (
            "state",
            [name for name in feedback.unmeasured if name in own.diagram.plant_states],
            other.diagram.plant_states,
        ),
    ]
    for kind, names, present in needed:
        for name in (name for name in names if name not in present):
            remedy = f"{did_you_mean(name, present)}Keep the names of the controller's own spec."
            raise InputError(
                f"the controller needs the {kind} '{name}', which this spec lacks", remedy, other.source.place()
            )
    deployed = feedback.boundary.blocks
    diagram = replace(
        other.diagram,
        signals=dict.fromkeys(set(theirs.controls) - set(channels.controls), Rational(0)) | other.diagram.signals,
        filters={
            name: own.written.filters.get(name, block) if name in deployed else block
            for name, block in other.diagram.filters.items()
        },
        channels=replace(
            theirs, controls=channels.controls, measurements=channels.measurements, tracking=channels.tracking
        ),
    )
    return assemble(other, without_unused_filters(diagram), own.insertions)


class World:
    """Its programs take one vector: the states, w, the varying parameters, the noise, and u."""

    def __init__(self, plant: GeneralizedPlant, feedback: Feedback, scenario: Scenario, continuous: bool) -> None:
        self.plant, diagram = plant, plant.diagram
        noise = {name: Symbol(f"noise on {name}") for name in scenario.noise}

        def disturbed(name: str, value: Expr) -> Expr:
            value = value + noise.get(name, 0)
            return clipped(value, scenario.limits[name]) if name in scenario.limits else value

        differs = noise or scenario.limits or diagram.saturated
        wiring = wire(diagram, plant.sampling, disturbed, saturating=True) if differs else plant.wiring
        names = [
            *plant.states,
            *plant.channels.outside,
            *plant.varying,
            *map(str, noise.values()),
            *plant.channels.controls,
        ]
        readings = {Symbol(name): wiring.signals[name] for name in feedback.boundary.sensors}
        given = [substitute(feedback.boundary.known.get(name, Symbol(name)), readings) for name in feedback.given]
        self.sensing = Program([*(wiring.signals[name] for name in plant.channels.measurements), *given], names)
        self.signal_names = list(wiring.signals)
        self.signals = Program(list(wiring.signals.values()), names)
        self._next = Program(list(wiring.next.values()), names)
        self._corrections: list[Flow | TrueDelays] = [Flow(plant, wiring, names)] if continuous else []
        self._corrections.append(TrueDelays(plant, wiring, names))
        self._clips = clips_in(*diagram.saturated.values())
        self._clip_arguments = Program([wiring.wired(part) for clip in self._clips for part in clip.args], names)
        self._initial, self._time_unit = scenario.initial, feedback.design.spec.shown_time_unit

    def start(self, values: Array) -> Array:
        """The states at the first step, given that step's vector. Only its w and varying parameters are read."""
        plant, n = self.plant, len(self.plant.states)
        inputs = dict(zip([*plant.channels.outside, *plant.varying], values[n:].tolist(), strict=False))
        return initial_states(plant, self._initial, inputs)

    def advance(self, values: Array) -> Array:
        """The next states. Call it once a step, in order: a true dead time remembers what has gone in."""
        following = self._next(values)
        for correction in self._corrections:
            correction.correct(values, following)
        return following

    def notes(self, values: Array) -> list[str]:
        """For how long each clip was active, given a run's vectors as rows."""
        arguments = self._clip_arguments.rows(values).reshape(len(values), len(self._clips), 3)
        x, low, high = arguments.T
        counts = ((x < low) | (x > high)).sum(axis=1).tolist()
        sample_time, terms = float(self.plant.sample_time), self.plant.diagram.terms
        return [
            f"{brief(clip, terms, 4)} was active for {count * sample_time:g} {self._time_unit},"
            f" in {count} of {len(values)} steps; the guarantee holds only while it is not"
            for clip, count in zip(self._clips, counts, strict=True)
            if count
        ]
