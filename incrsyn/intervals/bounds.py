"""Proven bounds on an expression over a region, by branch and bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from sympy import Expr, Pow, Rational, Symbol

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.expressions.functions import FRACTION, Quotient
from incrsyn.expressions.program import Program, operations
from incrsyn.expressions.switches import is_continuous_across, jumps_in
from incrsyn.expressions.terms import names_of, slope
from incrsyn.intervals.arithmetic import Interval, extension, point
from incrsyn.intervals.region import Chart, Region
from incrsyn.intervals.rewriting import Within, sharpened

# The budget of one bound, in interval operations; the bound holds wherever the search stops.
BUDGET = 8_000_000
_AT_ONCE, _ROUNDS = 1000, 400
# A round costs about as much as this many more boxes, however few it has.
_OVERHEAD = 200
_FAR = 1e15


@dataclass(frozen=True)
class Maximum:
    """Proven bounds on an expression's maximum over a region.

    The maximum lies in [attained, bound]; `attained` is the value at the point `at`.
    """

    bound: float
    attained: float
    at: dict[str, float]


def maximize(expression: Expr, region: Region, goal: Callable[[float], float], budget: int = BUDGET) -> Maximum:
    """Bound an expression's maximum over the region, by interval branch and bound.

    Split the boxes whose bound is above goal(attained), the highest first, until none is or the budget is spent.
    """
    chart = region.chart([expression])
    low, high = chart.low, chart.high
    with np.errstate(all="ignore"):
        search = _Search(chart, _denominators(expression, region) if not region.slabs else {})
        boxes, settled = search.first(low, high), -math.inf
        for _ in range(_ROUNDS):
            deadline.check()
            is_open = boxes[0] > goal(search.attained)
            settled = max(settled, boxes[0][~is_open].max(initial=-np.inf))
            order = np.flatnonzero(is_open)[np.argsort(-boxes[0][is_open], kind="stable")]
            bounds, low, high, axes = boxes = [part[order] for part in boxes]
            if not len(order) or axes[0] < 0 or budget < 0:
                break
            split = (axes >= 0) & (np.arange(len(axes)) < _AT_ONCE)
            low, high, along = low[split], high[split], np.eye(low.shape[1], dtype=bool)[axes[split]]
            middle = search.middle(low, high)
            halves = np.vstack([low, np.where(along, middle, low)]), np.vstack([np.where(along, middle, high), high])
            children = search.examine(*halves, np.tile(bounds[split], 2))
            boxes = [np.concatenate([old[~split], new]) for old, new in zip(boxes, children, strict=True)]
            budget -= search.cost * (len(halves[0]) + _OVERHEAD)
    at = Program(list(chart.originals.values()), chart.names).rows(search.at[None])[0]
    return Maximum(
        float(boxes[0].max(initial=settled)), search.attained, dict(zip(chart.originals, at.tolist(), strict=True))
    )


def is_at_most(expression: Expr, limit: float, region: Region, strictly: bool = False, budget: int = BUDGET) -> bool:
    """Whether the expression can be proven, within this budget, to stay at or below a limit on the region."""
    limit = math.nextafter(limit, -math.inf) if strictly else limit

    def goal(attained: float) -> float:
        # One value past the limit settles the matter.
        return limit if attained <= limit else math.inf

    # On the box alone, a bound that is attained on one of its faces is exact.
    regions = [region] if region.is_box else [Region(region.box), region]
    return any(maximize(expression, each, goal, budget).bound <= limit for each in regions)


def _open_switches(expression: Expr) -> list[Expr]:
    """Return the expression's calls of sign and step, or none if it is plainly continuous."""
    jumps = jumps_in(expression)
    nested = any(jumps_in(jump.args[0]) for jump in jumps)
    if nested or expression.has(Quotient) or not all(is_continuous_across(expression, jump) for jump in jumps):
        return jumps
    return []


def _denominators(expression: Expr, region: Region) -> dict[Expr, Expr]:
    """Each sum of functions that the expression divides by, with its proven range.

    Terms that cancel, as in a determinant, would otherwise keep zero inside its enclosure on all but tiny boxes.
    """
    known = {}
    for base in {part.base for part in expression.atoms(Pow) if part.exp < 0 and part.base.is_Add}:
        names = sorted(names_of(base))
        sides = tuple((name, region.range_of(name)) for name in names)
        if not base.has(FRACTION) and (ends := _range_away_from_zero(base, sides)):
            known[base] = Within(base, *map(Rational, ends))
    return known


@lru_cache(maxsize=256)
def _range_away_from_zero(
    expression: Expr, sides: tuple[tuple[str, tuple[float, float]], ...]
) -> tuple[float, float] | None:
    """Prove a range that excludes zero. Return None if the plain enclosure does as well, or if none is found."""
    floor, ceiling = Region(dict(sides)).enclosure(expression)
    if floor > 0 or ceiling < 0:
        return None
    most, least = (
        side * maximize(side * expression, Region(dict(sides)), lambda top: top + abs(top) / 100, BUDGET // 10).bound
        for side in (1, -1)
    )
    return (least, most) if least * most > 0 and math.isfinite(most - least) else None


class Limits:
    """Tells for boxes of a chart whether each lies wholly outside its limits, and whether wholly inside."""

    def __init__(self, chart: Chart) -> None:
        self.values = extension([slab.expression for slab in chart.limits], chart.names)
        self.low, self.high = np.array([(slab.low, slab.high) for slab in chart.limits]).reshape(-1, 2).T

    def __call__(self, low: Array, high: Array) -> tuple[Array, Array]:
        least, most = self.values(low, high)
        is_outside = ((least > self.high) | (most < self.low)).any(axis=1)
        return is_outside, ((least >= self.low) & (most <= self.high)).all(axis=1)


def middle_of(low: Array, high: Array) -> Array:
    """Return the point at which to split each interval: its middle, or on a half-line one ever farther out."""
    leftward, rightward = np.where(high > 0, 0.0, 4 * high - 1), np.where(low < 0, 0.0, 4 * low + 1)
    return np.where(
        low == -np.inf, leftward, np.where(high == np.inf, rightward, np.clip(low / 2 + high / 2, low, high))
    )


class _Search:
    """The evaluation of boxes for branch and bound, with the best value attained so far.

    Boxes have a side for each name, and then one for each of the `cases`: switches that are taken value by value.
    With those held, the expression is continuous, and slopes bound it.
    """

    def __init__(self, chart: Chart, known: dict[Expr, Expr]) -> None:
        (expression,), names, self.limits = chart.expressions, chart.names, Limits(chart)
        widths = chart.high.max(axis=0, keepdims=True) - chart.low.min(axis=0)
        cases = [jump for jump in _open_switches(expression) if not jump.has(FRACTION)]
        held = {jump: Symbol(f"(switch {index})") for index, jump in enumerate(cases)}
        self.own, sides = len(names), [*names, *map(str, held.values())]
        self.as_written = extension([sharpened(expression).xreplace(known)], names) if cases else None
        self.switches = extension(cases, names)
        expression = expression.xreplace(held)
        known = {base: value for base, value in known.items() if not jumps_in(base)}
        # A Quotient has no derivative here, and so gets the plain interval bound only.
        gradient = [] if expression.has(Quotient) else [slope(expression, Symbol(name)) for name in sides]
        self.value = extension([sharpened(expression).xreplace(known)], sides)
        self.gradient = extension([part.xreplace(known) for part in gradient], sides) if gradient else None
        self.cost = 20 + operations([expression, *gradient, *cases])
        self.attained, self.at = -math.inf, np.zeros(len(names))
        self.widths = np.hstack([widths, np.full((1, len(cases)), 2.0)])

    def first(self, low: Array, high: Array) -> list[Array]:
        """Examine the starting boxes, with every value open for each switch."""
        every_value = np.ones((len(low), self.widths.shape[1] - self.own))
        return self.examine(np.hstack([low, -every_value]), np.hstack([high, every_value]), np.full(len(low), np.inf))

    def middle(self, low: Array, high: Array) -> Array:
        """Return the points at which to split. A switch is cut between its values, which are whole numbers."""
        return middle_of(low, high) + 0.25 * ((np.arange(low.shape[1]) >= self.own) & (low < high))

    def examine(self, low: Array, high: Array, known: Array) -> list[Array]:
        """For each box: a bound, the corners of the part that can hold the maximum, and the axis to split or -1."""
        own = self.own
        below, above = self.switches(low[:, :own], high[:, :own])
        low = np.hstack([low[:, :own], np.maximum(np.ceil(low[:, own:]), below)])
        high = np.hstack([high[:, :own], np.minimum(np.floor(high[:, own:]), above)])
        outside, inside = self.limits(low[:, :own], high[:, :own])
        is_empty, high = outside | (low > high).any(axis=1), np.maximum(low, high)
        on_edge = (~inside | (below < above).any(axis=1))[:, None]
        least, most = (
            np.full((2, *low.shape), np.inf) * [[[-1]], [[1]]] if self.gradient is None else self.gradient(low, high)
        )
        floor, ceiling = self.value(low, high)
        # Slopes say nothing across a point where the expression may be infinite.
        smooth = np.isfinite(ceiling - floor)
        # Where a switch or a limit crosses the box, its highest face may lie on the other side of that.
        steady = smooth & np.isfinite(most - least) & ~on_edge
        rises = steady & (least >= 0) & np.isfinite(high)
        falls = steady & (most <= 0) & np.isfinite(low) & ~rises
        low, high = np.where(rises, high, low), np.where(falls, low, high)
        centre = middle_of(low, high)
        lows, highs = (ends[:, 0] for ends in self.value(np.vstack([centre, low]), np.vstack([centre, high])))
        mean_value, points = Interval(lows[: len(low)], highs[: len(low)]), centre[:, :own]
        values = self.as_written(points, points)[0][:, 0] if self.as_written else mean_value.low
        values = np.where(self.limits(points, points)[1], values, -np.inf)
        if values.max() > self.attained:
            self.attained, self.at = float(values.max()), points[values.argmax()]
        for i in range(low.shape[1]):
            mean_value += Interval(least[:, i], most[:, i]) * (Interval(low[:, i], high[:, i]) + point(-centre[:, i]))
        bounds = np.fmin(np.minimum(known, highs[len(low) :]), np.where(smooth[:, 0], mean_value.high, np.inf))
        steepness = np.maximum(-least, most)
        # Only a cut along a state can move a box off that edge, however flat the expression is.
        steepness[:, :own] = np.where(on_edge, np.inf, steepness[:, :own])
        steepness[:, own:] = np.inf
        return [np.where(is_empty, -np.inf, bounds), low, high, self._axes(low, high, centre, steepness)]

    def _axes(self, low: Array, high: Array, centre: Array, steepness: Array) -> Array:
        """The side along which the value can change most; among those where it is unbounded, the least refined."""
        width = high - low
        can_split = (low < centre) & (centre < high) & ((np.abs(centre) < _FAR) | np.isfinite(width))
        change = np.where(can_split, np.nan_to_num(width * steepness, nan=0.0, posinf=np.inf), -1.0)
        share = np.where(
            np.isfinite(width),
            width / np.minimum(self.widths, 10 * (1 + np.abs(centre))),
            1 / np.log(3 + np.abs(centre)),
        )
        leading = can_split & (change == change.max(axis=1, initial=-1.0, keepdims=True))
        return np.argmax(np.column_stack([np.full(len(low), -0.5), np.where(leading, share, -1.0)]), axis=1) - 1
