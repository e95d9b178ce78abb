"""Points of the region at which a wrong result is most likely to show."""

from __future__ import annotations

import math

import numpy as np
from sympy import Expr

from incrsyn.arrays import Array
from incrsyn.crosscheck.equations import Equations
from incrsyn.expressions.functions import Call
from incrsyn.plant.generalized import GeneralizedPlant

_MOST_SWITCHES = 12


def scattered(plant: GeneralizedPlant, count: int, generator: np.random.Generator) -> Array:
    """Rows of the plant's variables. An unbounded one spreads over several decades."""
    columns = []
    for name in plant.variables:
        low, high = plant.range_of(name)
        if math.isfinite(high - low):
            column = low + (high - low) * generator.uniform(-0.15, 1.15, count)
        else:
            column = np.clip(0, low, high) + generator.normal(size=count) * 10 ** generator.uniform(-1, 1.5, count)
        columns.append(np.clip(column, low, high))
    return np.column_stack(columns)


def across_switches(plant: GeneralizedPlant, points: Array) -> list[tuple[Array, Array]]:
    """For each switch, pairs of the points' blends that lie on either side of it, and pairs that start on it."""
    calls = {part for _, row in plant.rows for part in row.atoms(Call) if part.name in ("abs", "sign", "step")}
    arguments = sorted({part.args[0] for part in calls}, key=str)[:_MOST_SWITCHES]
    return [pair for argument in arguments for pair in _across(argument, plant.variables, points)]


def _across(argument: Expr, names: list[str], points: Array) -> list[tuple[Array, Array]]:
    switch = Equations([argument], names)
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
