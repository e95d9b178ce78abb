"""A disturbed plant input that needs a range, and has none, gets the one that disturbances of size 1 give it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from incrsyn.embedding.model import LpvModel, embed
from incrsyn.errors import Finding, NeedsRange
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.arithmetic import extension
from incrsyn.plant.boundary import filtered_loads
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.spec.loader import resolve
from incrsyn.spec.model import Spec

# A little more than 1, so that a step of size 1 stays inside.
_SIZE = 1.01


def embedded(spec: Spec, plant_of: Callable[[Spec], GeneralizedPlant], kind: str) -> tuple[Spec, LpvModel]:
    """The spec comes back with any such range written into its region, and with a warning that says so."""
    plant = plant_of(spec)
    try:
        return spec, embed(plant, kind, spec.scheduling)
    except NeedsRange as error:
        ranges = {name: ends for name in error.names if name not in spec.region and (ends := _range_of(name, plant))}
        if not ranges:
            raise
    region = (spec.document["plant"].get("region") or {}) | ranges
    amended = resolve(spec.document | {"plant": spec.document["plant"] | {"region": region}}, spec.source)
    listed = ", ".join(f"{name}: [{low:g}, {high:g}]" for name, (low, high) in ranges.items())
    finding = Finding(
        f"the guarantee needs a range for {', '.join(ranges)}, so {{{listed}}} is used: that for disturbances up to 1",
        "Give your own under plant.region if they can be larger.",
        spec.source.place("plant", "region"),
    )
    return embedded(replace(amended, warnings=(*spec.warnings, finding)), plant_of, kind)


def _range_of(name: str, plant: GeneralizedPlant) -> list[float] | None:
    if name not in filtered_loads(plant):
        return None
    source, loads = plant.wiring.signals[plant.diagram.filters[name].input], list(plant.channels.disturbances)
    if not names_of(source) <= set(loads):
        return None
    corner = np.full((1, len(loads)), _SIZE)
    ends = [float(f"{end.item():.6g}") for end in extension([source], loads)(-corner, corner)]
    return ends if np.isfinite(ends).all() and ends[0] < ends[1] else None
