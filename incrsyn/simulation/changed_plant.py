"""Another spec's plant, for a controller that was not designed for it."""

from __future__ import annotations

from dataclasses import replace

from sympy import Rational

from incrsyn.errors import InputError, did_you_mean
from incrsyn.expressions.terms import names_of
from incrsyn.plant.generalized import GeneralizedPlant, assemble, without_unused_filters, written_sampling
from incrsyn.realization.realized import Realized
from incrsyn.spec.model import Diagram, Spec, upstream


def changed_plant(realized: Realized, other: Spec) -> GeneralizedPlant:
    """The other spec's diagram, with the controller's own filters in it."""
    own = realized.plant
    if not other.has_weights:
        other = replace(other, diagram=_with_weights(other.diagram, own.written))
    channels, theirs = own.written.channels, other.diagram.channels
    if other.sample_time != own.sample_time:
        cause = f"its sample_time is {float(other.sample_time):g}, but the controller's is {float(own.sample_time):g}"
        raise InputError(cause, "Make the two equal.", other.source.place("sample_time"))
    further = realized.boundary.readings.further
    needed = [
        ("control", channels.controls, theirs.controls),
        ("reference", channels.references, theirs.references),
        ("varying parameter", own.varying, other.diagram.varying),
        ("signal", [*channels.measurements, *channels.tracking, *realized.boundary.sensors], other.diagram.names()),
        ("signal", sorted(names_of(*(each.value for each in further))), other.diagram.names() | own.inserted_filters),
        ("signal", [*realized.boundary.actuators], other.diagram.names()),
        ("signal", [insertion.signal for insertion in own.insertions], other.diagram.names()),
        (
            "state",
            [name for name in realized.signals.unmeasured if name in own.diagram.plant_states],
            other.diagram.plant_states,
        ),
    ]
    for kind, names, present in needed:
        for name in (name for name in names if name not in present):
            remedy = f"{did_you_mean(name, present)}Keep the names of the controller's own spec."
            raise InputError(
                f"the controller needs the {kind} '{name}', which this spec lacks", remedy, other.source.place()
            )
    deployed = realized.boundary.blocks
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
    sampling = written_sampling(other)
    if own.sampling != written_sampling(realized.design.spec):
        sampling = replace(own.sampling, reserved=sampling.reserved)
    return assemble(other, without_unused_filters(diagram), own.insertions, sampling)


def _with_weights(diagram: Diagram, tuned: Diagram) -> Diagram:
    """Give a spec that was written for `tune` the signals, filters and sensor noise that `tune` added to it."""
    channels = tuned.channels
    lacking = upstream(tuned.sources_outside_plant(), {*channels.measurements, *channels.performance}) - diagram.names()
    noises = tuple(name for name in channels.disturbances if name in lacking)
    return replace(
        diagram,
        signals=diagram.signals | {name: value for name, value in tuned.signals.items() if name in lacking},
        filters=diagram.filters | {name: block for name, block in tuned.filters.items() if name in lacking},
        channels=replace(
            diagram.channels, disturbances=diagram.channels.disturbances + noises, performance=channels.performance
        ),
    )
