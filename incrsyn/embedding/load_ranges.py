"""A plant input that needs a range, and has none, gets the one that the controls' limits and the loads give it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np
from sympy import Expr

from incrsyn.embedding.model import LpvModel, embed
from incrsyn.errors import Finding, NeedsRange
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.region import Bounds, Region
from incrsyn.plant.boundary import filtered_loads
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.spec.loader import resolve
from incrsyn.spec.model import STEP, TIME, Spec

# A little more than 1, so that a load of the full size stays inside.
_ROOM = 1.01


@dataclass(frozen=True)
class _Range:
    """The range of an input, and in words what it follows from."""

    ends: list[float]
    reason: str


def embedded(spec: Spec, plant_of: Callable[[Spec], GeneralizedPlant], kind: str) -> tuple[Spec, LpvModel]:
    """Build the LPV embedding, and derive a range for each plant input that needs one and has none.

    The spec comes back with any such range written into its region, and with a warning that says so.
    """
    plant = plant_of(spec)
    try:
        return spec, embed(plant, kind, spec.scheduling)
    except NeedsRange as error:
        # What a dead time holds of an input has that input's range.
        inputs = {state: name for name in plant.diagram.inputs for state in plant.diagram.stand_ins(name)}
        names = dict.fromkeys(inputs.get(name, name) for name in error.names if name not in spec.region)
        derived = {name: _of_loads(name, plant, spec) or _of_limits(name, plant, spec) for name in names}
        ranges = {name: found for name, found in derived.items() if found}
        if not ranges:
            raise
    region = (spec.document["plant"].get("region") or {}) | {name: each.ends for name, each in ranges.items()}
    amended = resolve(spec.document | {"plant": spec.document["plant"] | {"region": region}}, spec.source)
    return embedded(replace(amended, warnings=(*spec.warnings, *_told(ranges, spec))), plant_of, kind)


def _told(ranges: dict[str, _Range], spec: Spec) -> Iterator[Finding]:
    for reason in dict.fromkeys(each.reason for each in ranges.values()):
        own = {name: each.ends for name, each in ranges.items() if each.reason == reason}
        listed = ", ".join(f"{name}: [{low:g}, {high:g}]" for name, (low, high) in own.items())
        yield Finding(
            f"the guarantee needs a range for {', '.join(own)}, so {{{listed}}} is used: that for {reason}",
            "Give your own under plant.region if they can be larger.",
            spec.source.place("plant", "region"),
        )


def _source(name: str, plant: GeneralizedPlant) -> Expr:
    """Return the signal that feeds an input, ahead of any inserted filter. That filter averages, so the range stays."""
    return plant.wiring.signals[plant.diagram.filters[name].input if name in plant.inserted_filters else name]


def _of_loads(name: str, plant: GeneralizedPlant, spec: Spec) -> _Range | None:
    """Derive the range of an input that only disturbances move. Those without a size go up to 1."""
    written = dict(zip(plant.channels.disturbances, plant.written.channels.disturbances, strict=True))
    if name not in filtered_loads(plant) or not names_of(source := _source(name, plant)) <= written.keys():
        return None
    loads = {each: written[each] for each in sorted(names_of(source))}
    sized = {each: _span(load, spec) for each, load in loads.items() if load in spec.settings.sizes}
    box = dict.fromkeys(loads, (-_ROOM, _ROOM)) | {each: _with_room(*span) for each, span in sized.items()}
    ends = list(Region(box).enclosure(source))
    if not (np.isfinite(ends).all() and ends[0] < ends[1]):
        return None
    ends = _outward(ends) if sized else [float(f"{end:.6g}") for end in ends]
    reasons = [f"{loads[each]} from {low:.6g} to {high:.6g}" for each, (low, high) in sized.items()]
    reasons += [f"{'other ' * bool(sized)}disturbances up to 1"] * (len(sized) < len(loads))
    return _Range(ends, " and ".join(reasons)) if ends[0] < ends[1] else None


def _outward(ends: list[float]) -> list[float]:
    """Round outward to six digits, but not for the last bit that interval arithmetic adds."""
    ways = ROUND_FLOOR, ROUND_CEILING
    return [float(Context(6, way).create_decimal(f"{end:.13g}")) for end, way in zip(ends, ways, strict=True)]


def _span(load: str, spec: Spec) -> tuple[float, float]:
    """The values of a disturbance in the scenarios; or, if none moves it, those up to its size."""
    (low, high), size = _extremes(load, spec), spec.settings.sizes[load]
    return (low, high) if any(_extremes(load, spec, deviations=0)) else (min(low, -size), max(high, size))


def _with_room(low: float, high: float) -> tuple[float, float]:
    room = (_ROOM - 1) * max(-low, high)
    return low - room, high + room


def _of_limits(name: str, plant: GeneralizedPlant, spec: Spec) -> _Range | None:
    """Derive the range of an input that combines limited controls, exogenous inputs, and other signals with a range."""
    if name not in plant.diagram.inputs:
        return None
    source, channels, written = _source(name, plant), plant.channels, plant.written.channels
    own = dict(zip(channels.exogenous + channels.controls, written.exogenous + written.controls, strict=True))
    used = {each: own.get(each, each) for each in sorted(names_of(source))}
    limited = [each for each in used.values() if each in spec.limits]
    if not limited:
        return None
    loads = [each for each in used.values() if each in written.exogenous]
    spans = {each: (_span if each in spec.settings.sizes else _extremes)(each, spec) for each in loads}
    sizes = {each: max(map(abs, span)) or 1.0 for each, span in spans.items()}
    known: Bounds = spec.limits | {each: (-_ROOM * size, _ROOM * size) for each, size in sizes.items()}
    box = {each: known.get(label, plant.range_of(each)) for each, label in used.items()}
    ends = list(Region(box).enclosure(source))
    if not (np.isfinite(ends).all() and ends[0] < ends[1]):
        return None
    ends = _outward(ends)
    room = " and ".join(f"{each} up to {size:.6g}" for each, size in sizes.items())
    return _Range(ends, f"the limits of {' and '.join(limited)}{f', with room for {room}' * bool(room)}")


def _extremes(name: str, spec: Spec, deviations: int = 5) -> tuple[float, float]:
    """The least and greatest value of an exogenous input in the scenarios, zero included, with room for their noise."""
    low = high = 0.0
    for scenario in spec.scenarios.values():
        values = scenario.samples[name][1] if name in scenario.samples else np.zeros(1)
        if name in scenario.inputs:
            clock = np.arange(scenario.steps)[:, None] * [1.0, float(spec.sample_time)]
            values = Program([scenario.inputs[name]], [STEP.name, TIME.name]).rows(clock)
        finite, noise = values[np.isfinite(values)], deviations * scenario.noise.get(name, 0.0)
        low, high = min(low, float(finite.min(initial=0.0)) - noise), max(high, float(finite.max(initial=0.0)) + noise)
    return low, high
