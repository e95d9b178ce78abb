"""The set on which a claim is made, and seeded points of it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from incrsyn.arrays import Array

Bounds = dict[str, tuple[float, float]]

# One point in this many has each coordinate at zero, if the region allows: many terms turn or fail there.
_AT_ZERO = 25


def range_in(region: Bounds, name: str) -> tuple[float, float]:
    """A name that the region leaves out is unbounded."""
    return region.get(name, (-math.inf, math.inf))


def sample_points(region: Bounds, names: Sequence[str], count: int) -> Array:
    """One row a point, many of them on the region's faces and corners."""
    generator, columns = np.random.default_rng(0), [np.empty((count, 0))]
    for name in names:
        low, high = range_in(region, name)
        share = np.clip(generator.uniform(-0.2, 1.2, count), 0, 1)
        if math.isfinite(high - low):
            columns.append(low + share * (high - low))
        else:
            columns.append(np.clip(0, low, high) + generator.standard_cauchy(count) * 2)
        columns[-1] = np.clip(columns[-1], low, high)
    points = np.column_stack(columns)
    low, high = np.array([range_in(region, name) for name in names]).reshape(-1, 2).T
    zeroed = (generator.integers(_AT_ZERO, size=points.shape) == 0) | (np.arange(count) == count - 1)[:, None]
    return np.where(zeroed & (low <= 0) & (high >= 0), 0.0, points)
