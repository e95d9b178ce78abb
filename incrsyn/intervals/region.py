"""The set on which a claim is made: a box, cut by slabs and by a union of cells."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.expressions.algebra import substitute, text
from incrsyn.expressions.functions import FRACTION
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of, terms_of
from incrsyn.intervals.arithmetic import extension
from incrsyn.intervals.rewriting import one_period

Bounds = dict[str, tuple[float, float]]
# One sampled coordinate in this many is zero, if the region allows: many terms turn or fail there.
_AT_ZERO = 25
# Tested against all the cells together, which bounds the memory.
_POINTS_AT_ONCE = 500


@dataclass(frozen=True)
class Slab:
    """The constraint low <= expression <= high, for an expression that is linear in the names."""

    expression: Expr
    low: float
    high: float

    def heights(self, values: Mapping[str, Array]) -> Array:
        """Evaluate the slab's expression at points that are given as a column for each name."""
        program = _program_of(self.expression)
        return program.rows(np.column_stack([values[name] for name in program.names]))[:, 0]


@lru_cache
def _program_of(expression: Expr) -> Program:
    """Compile a slab's expression. It is cached, since a controller's step tests its slabs every time."""
    return Program([expression], sorted(names_of(expression)))


@dataclass(frozen=True)
class Cells:
    """Boxes, one a row, whose union holds the region. Each has a core that is sure to lie inside the region."""

    names: tuple[str, ...]
    low: Array
    high: Array
    core_low: Array
    core_high: Array

    def seen_through(self, names: Collection[str]) -> Cells | None:
        """Project the cells onto these names; None if they have none of them."""
        kept = [index for index, name in enumerate(self.names) if name in names]
        if len(kept) in (0, len(self.names)):
            return self if kept else None
        corners = (corner[:, kept] for corner in (self.low, self.high, self.core_low, self.core_high))
        return Cells(tuple(self.names[index] for index in kept), *corners)


@dataclass(frozen=True)
class Chart:
    """Boxes that cover a region, one a row, in coordinates that follow its slabs. `limits` cut them further."""

    names: list[str]
    low: Array
    high: Array
    # In these coordinates: the expressions that it was made for, and each of the region's names that it covers.
    expressions: list[Expr]
    originals: dict[str, Expr]
    limits: list[Slab]


@dataclass(frozen=True)
class Region:
    """The set on which a claim is made: a box, cut by slabs and by a union of cells.

    A name that `box` leaves out is unbounded. The box holds all of the region, whatever else cuts it.
    """

    box: Bounds = field(default_factory=dict)
    slabs: tuple[Slab, ...] = ()
    cells: Cells | None = None

    @classmethod
    def of(cls, box: Bounds, slabs: Sequence[Slab] = (), cells: Cells | None = None) -> Region:
        """Build a region, with its box narrowed to the ranges that the slabs and cells imply."""
        region = cls(box, tuple(slabs), cells)
        names = sorted(names_of(*(slab.expression for slab in slabs)) | set(cells.names if cells else ()))
        for name in names:
            chart = region.chart([Symbol(name)])
            low, high = extension(chart.expressions, chart.names)(chart.low, chart.high)
            region = region.narrowed({name: (float(low.min()), float(high.max()))})
        return region

    @property
    def is_box(self) -> bool:
        """Whether the region is its box, with no slabs or cells."""
        return not self.slabs and self.cells is None

    def range_of(self, name: str) -> tuple[float, float]:
        """Return a name's range in the box; infinite if it has none."""
        return self.box.get(name, (-math.inf, math.inf))

    def ends(self, names: Sequence[str]) -> tuple[Array, Array]:
        """The box's lower and upper corner."""
        low, high = np.array([self.range_of(name) for name in names], dtype=float).reshape(-1, 2).T
        return low, high

    def enclosure(self, expression: Expr) -> tuple[float, float]:
        """Bound an expression on the region's box, by one pass of interval arithmetic."""
        names = sorted(names_of(expression))
        low, high = extension([expression], names)(*(corner[None] for corner in self.ends(names)))
        return low.item(), high.item()

    def narrowed(self, ranges: Mapping[str, tuple[float, float]]) -> Region:
        """Return the region with its box intersected with these ranges."""
        own = {name: self.range_of(name) for name in ranges}
        cut = {name: (max(low, own[name][0]), min(high, own[name][1])) for name, (low, high) in ranges.items()}
        return replace(self, box=self.box | cut)

    def linked(self, names: Sequence[str]) -> list[str]:
        """Return these names, and then those that slabs or cells tie them to."""
        groups = [sorted(names_of(slab.expression)) for slab in self.slabs] + [self.cells.names if self.cells else ()]
        reached = dict.fromkeys(names)
        for _ in groups:
            reached |= {name: None for group in groups if reached.keys() & set(group) for name in group}
        return list(reached)

    def seen_through(self, names: Collection[str]) -> Region:
        """Keep the constraints that these names alone can test: their own slabs, and the cells' projections."""
        slabs = tuple(slab for slab in self.slabs if names_of(slab.expression) <= set(names))
        return Region(self.box, slabs, self.cells.seen_through(names) if self.cells else None)

    def first_breach(self, values: Mapping[str, Array], slack: float = 0.0) -> tuple[int, str] | None:
        """The first row of these columns that lies outside the region, and in words how."""
        found = []
        for label, column, low, high in self._constraints(values):
            room = slack * np.abs(column).max()
            for row in np.flatnonzero((column < low - room) | (column > high + room))[:1]:
                name = label if isinstance(label, str) else text(label, 6)
                found.append((int(row), f"{name} = {column[row]:.6g}, outside the region [{low:g}, {high:g}]"))
        cell_names = self.cells.names if self.cells else ()
        for row in np.flatnonzero(~self._in_cells(values))[:1]:
            where = ", ".join(f"{name} = {values[name][row]:.6g}" for name in cell_names if name in values)
            found.append((int(row), f"{where}, outside the region around the steady states"))
        return min(found, key=lambda breach: breach[0], default=None)

    def contains(self, names: Sequence[str], points: Array) -> Array:
        """Test whether each row lies in the region. Constraints that involve other names are ignored."""
        values = dict(zip(names, points.T, strict=True))
        inside = np.ones(len(points), dtype=bool)
        for _, column, low, high in self._constraints(values):
            inside &= (column >= low) & (column <= high)
        return inside & self._in_cells(values)

    def _constraints(self, values: Mapping[str, Array]) -> list[tuple[str | Expr, Array, float, float]]:
        slabs = self.seen_through(values).slabs
        return [
            *((name, values[name], *ends) for name, ends in self.box.items() if name in values),
            *((slab.expression, slab.heights(values), slab.low, slab.high) for slab in slabs),
        ]

    def _in_cells(self, values: Mapping[str, Array]) -> Array:
        """Whether some cell holds each row, in those of the cells' names that are given."""
        if (cells := self.cells.seen_through(values) if self.cells else None) is None:
            return np.ones(1, dtype=bool)
        columns, found = [values[name][:, None] for name in cells.names], []
        for first in range(0, len(columns[0]) or 1, _POINTS_AT_ONCE):
            within = np.ones(1, dtype=bool)
            for column, low, high in zip(columns, cells.low.T, cells.high.T, strict=True):
                part = column[first : first + _POINTS_AT_ONCE]
                within = within & (part >= low) & (part <= high)
            found.append(within.any(axis=1))
        return np.concatenate(found)

    def sample(self, names: Sequence[str], count: int) -> Array:
        """Seeded points of the region, one a row, many on its faces and corners. They prove nothing."""
        cores = self.cells and replace(self.cells, low=self.cells.core_low, high=self.cells.core_high)
        inner, linked = replace(self, cells=cores), self.linked(names)
        chart = inner.chart([Symbol(name) for name in linked])
        generator, draws = np.random.default_rng(0), count * (1 if self.is_box else 8)
        # The first and last cells lie at the ends of the set-points' range, so they are drawn more often.
        rows = np.clip(generator.uniform(-0.1, 1.1, draws) * len(chart.low), 0, len(chart.low) - 1).astype(int)
        low, high = chart.low[rows], chart.high[rows]
        # Just inside, so that rounding in the change of coordinates loses no point of a slab's face.
        inset = 1e-12 * bool(self.slabs)
        # The worst states tend to be corners, which in many dimensions chance alone would miss.
        overshoot = generator.choice([0.2, 2.0], (draws, 1))
        share = np.clip(generator.uniform(-overshoot, 1 + overshoot, low.shape), inset, 1 - inset)
        with np.errstate(invalid="ignore"):
            spread = np.clip(0, low, high) + 2 * generator.standard_cauchy(low.shape)
            points = np.clip(np.where(np.isfinite(high - low), low + share * (high - low), spread), low, high)
        zeroed = (generator.integers(_AT_ZERO, size=points.shape) == 0) | (np.arange(draws) == count - 1)[:, None]
        points = np.where(zeroed & (low <= 0) & (high >= 0), 0.0, points)
        points = Program(chart.expressions, chart.names).rows(points)
        kept = points if self.is_box else points[replace(self, cells=None).contains(linked, points)]
        return kept[:count, : len(names)]

    def chart(self, expressions: Sequence[Expr]) -> Chart:
        """Cover the region by boxes, in these expressions' names and those tied to them.

        Along a name in which the expressions are periodic, a side holds one period.
        """
        names = self.linked(sorted(names_of(*expressions) - {FRACTION.name}))
        sides = {name: self.range_of(name) for name in names}
        originals: dict[str, Expr] = {name: Symbol(name) for name in names}
        limits = []
        cells = self.cells if self.cells and self.cells.names[0] in names else None
        for index, slab in enumerate(slab for slab in self.slabs if names_of(slab.expression) <= set(names)):
            terms = terms_of(substitute(slab.expression, {Symbol(key): value for key, value in originals.items()}))
            # The slab takes the place of the name that spans most of it, if that spans more than the slab.
            spans = {
                name: abs(float(terms[Symbol(name)])) * (sides[name][1] - sides[name][0])
                for name in names
                if Symbol(name) in terms and not (cells and name in cells.names)
            }
            pivot = max(spans, key=spans.__getitem__, default=None)
            if pivot is None or spans[pivot] < slab.high - slab.low:
                limits.append(slab)
                continue
            along, weight = Symbol(f"(slab {index})"), terms.pop(Symbol(pivot))
            solved = (along - sum(coefficient * term for term, coefficient in terms.items())) / weight
            originals = {name: substitute(value, {Symbol(pivot): solved}) for name, value in originals.items()}
            if (own := sides.pop(pivot)) != (-math.inf, math.inf):
                limits.append(Slab(Symbol(pivot), *own))
            sides[along.name] = slab.low, slab.high
        change = {Symbol(name): value for name, value in originals.items() if value != Symbol(name)}
        changed = [substitute(expression, change) if change else expression for expression in expressions]
        limits = [replace(slab, expression=substitute(slab.expression, change)) for slab in limits]
        free = {name: side for name, side in sides.items() if not (cells and name in cells.names)}
        sides |= one_period([*changed, *(slab.expression for slab in limits)], free)
        low, high = (np.array([[side[end] for side in sides.values()]], dtype=float) for end in (0, 1))
        if cells:
            columns = [list(sides).index(name) for name in cells.names]
            low, high = (np.repeat(corner, len(cells.low), axis=0) for corner in (low, high))
            low[:, columns] = np.fmax(low[:, columns], cells.low)
            high[:, columns] = np.fmin(high[:, columns], cells.high)
            low, high = (corner[(low <= high).all(axis=1)] for corner in (low, high))
        return Chart(list(sides), low, high, changed, originals, limits)
