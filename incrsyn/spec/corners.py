"""The spec at other values of its uncertain parameters."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from incrsyn.intervals.region import Bounds
from incrsyn.spec.loader import resolve, with_parameters
from incrsyn.spec.model import Spec

# With more than six parameters, this many of the corners are drawn.
MOST_CORNERS = 64


def corners(ranges: Bounds) -> list[dict[str, float]]:
    """List the corners of these ranges, or a seeded choice of them if there are too many. No ranges have none."""
    if 2 ** len(ranges) <= MOST_CORNERS:
        chosen = dict.fromkeys(itertools.product(*ranges.values()))
    else:
        generator, chosen = np.random.default_rng(1), {}
        while len(chosen) < MOST_CORNERS:
            chosen[tuple(ends[generator.integers(2)] for ends in ranges.values())] = None
    return [dict(zip(ranges, row, strict=True)) for row in chosen if row]


def with_plant_parameters(own: Spec, values: Mapping[str, float]) -> Spec:
    """Return the spec with other parameter values under `plant` alone: the controller's signals and filters stay."""
    other = resolve(with_parameters(own.document, values, own.source), own.source)
    signals = own.diagram.signals
    clipped = {name: value for name, value in own.diagram.saturated.items() if name in signals}
    diagram = replace(
        other.diagram, signals=signals, filters=own.diagram.filters, saturated=other.diagram.saturated | clipped
    )
    return replace(other, diagram=diagram, scenarios=own.scenarios)
