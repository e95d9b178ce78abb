"""Points of the region at which a wrong result is most likely to show."""

from __future__ import annotations

import numpy as np
from sympy import Expr

from incrsyn.base.arrays import Array
from incrsyn.crosscheck.equations import PlainFunctions
from incrsyn.expressions.functions import Call
from incrsyn.plant.generalized import GeneralizedPlant

_MOST_SWITCHES = 12


def scattered(plant: GeneralizedPlant, count: int, generator: np.random.Generator) -> Array:
    """Draw points of the region, with a column for each of the plant's symbols. Unbounded ones span decades."""
    region, names = plant.region, plant.symbols
    draws = count * (50 if region.slabs else 1)
    ends = {name: region.range_of(name) for name in names}
    if cells := region.cells:
        rows = generator.integers(len(cells.low), size=draws)
        ends |= dict(zip(cells.names, zip(cells.core_low[rows].T, cells.core_high[rows].T, strict=True), strict=True))
    columns = []
    for low, high in ends.values():
        if np.isfinite(high - low).all():
            column = low + (high - low) * generator.uniform(-0.15, 1.15, draws)
        else:
            column = np.clip(0, low, high) + generator.normal(size=draws) * 10 ** generator.uniform(-1, 1.5, draws)
        columns.append(np.clip(column, low, high))
    points = np.column_stack(columns)
    points = points[region.contains(names, points)][:count]
    # A thin slab is seldom hit by chance.
    return points if len(points) == count else np.resize(region.sample(names, count), (count, len(names)))


def pairs_inside(plant: GeneralizedPlant, pairs: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    """Shorten each segment until it lies in the region, and give both ends the varying parameters of the first."""
    kept, shares, width = [], np.linspace(0, 1, 17)[:, None], len(plant.variables)
    for start, end in pairs:
        step = np.r_[(end - start)[:width], np.zeros(len(plant.varying))]
        for length in (1.0,) if plant.region.is_box else (1.0, 0.1, 0.01):
            if plant.region.is_box or plant.region.contains(plant.symbols, start + length * shares * step).all():
                kept.append((start, np.r_[end[:width], start[width:]] if length == 1 else start + length * step))
                break
    return kept


def across_switches(plant: GeneralizedPlant, points: Array) -> list[tuple[Array, Array]]:
    """Find segments between the points that cross each switch, and segments that start on it."""
    calls = {part for _, row in plant.rows for part in row.atoms(Call) if part.name in ("abs", "sign", "step")}
    arguments = sorted({part.args[0] for part in calls}, key=str)[:_MOST_SWITCHES]
    return [pair for argument in arguments for pair in _across(argument, plant.symbols, points)]


def _across(argument: Expr, names: list[str], points: Array) -> list[tuple[Array, Array]]:
    switch = PlainFunctions([argument], names)
    values = switch(points)[:, 0]
    if not ((values < 0).any() and (values >= 0).any()):
        return []
    first, last = points[values < 0][0], points[values >= 0][0]
    below, above = first, last
    for _ in range(70):
        middle = np.where(below * above < 0, 0.0, (below + above) / 2)
        below, above = (middle, above) if switch(middle[None])[0, 0] < 0 else (below, middle)
    near = [(above + share * (first - above), above + share * (last - above)) for share in (1e-3, 1e-1)]
    return [*near, (above, last), (above, first)]
