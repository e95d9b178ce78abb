"""Proven bounds on an expression over a box, by branch and bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from sympy import Expr, Pow, Rational, Symbol

from incrsyn.arrays import Array
from incrsyn.expressions.functions import FRACTION, Quotient
from incrsyn.expressions.program import operations
from incrsyn.expressions.switches import is_seamless, jumps_in
from incrsyn.expressions.terms import names_of, slope
from incrsyn.intervals.arithmetic import Interval, extension, point
from incrsyn.intervals.region import Bounds, range_in
from incrsyn.intervals.rewriting import Within, one_period, sharpened

# The effort of one bound, in interval operations; the bound holds wherever the search stops.
EFFORT = 8_000_000
_AT_ONCE = 1000
# A round costs about as much as this many more boxes, however few it has.
_OVERHEAD = 200
_FAR = 1e15


@dataclass(frozen=True)
class Maximum:
    """The maximum lies in [attained, bound]; `attained` is the value at the point `at`."""

    bound: float
    attained: float
    at: dict[str, float]


def maximize(expression: Expr, region: Bounds, goal: Callable[[float], float], effort: int = EFFORT) -> Maximum:
    """Split the boxes whose bound is above goal(attained), the highest first, until none is or the effort is spent."""
    names = sorted(names_of(expression) - {FRACTION.name})
    sides = one_period(expression, {name: range_in(region, name) for name in names})
    low, high = np.array([sides[name] for name in names], dtype=float).reshape(1, -1, 2).transpose(2, 0, 1)
    with np.errstate(all="ignore"):
        search = _Search(expression, names, high - low, _denominators(expression, region))
        boxes, settled = search.first(low, high), -math.inf
        for _ in range(400):
            is_open = boxes[0] > goal(search.attained)
            settled = max(settled, boxes[0][~is_open].max(initial=-np.inf))
            order = np.flatnonzero(is_open)[np.argsort(-boxes[0][is_open], kind="stable")]
            bounds, low, high, axes = boxes = [part[order] for part in boxes]
            if not len(order) or axes[0] < 0 or effort < 0:
                break
            split = (axes >= 0) & (np.arange(len(axes)) < _AT_ONCE)
            low, high, along = low[split], high[split], np.eye(low.shape[1], dtype=bool)[axes[split]]
            middle = search.middle(low, high)
            halves = np.vstack([low, np.where(along, middle, low)]), np.vstack([np.where(along, middle, high), high])
            children = search.examine(*halves, np.tile(bounds[split], 2))
            boxes = [np.concatenate([old[~split], new]) for old, new in zip(boxes, children, strict=True)]
            effort -= search.cost * (len(halves[0]) + _OVERHEAD)
    return Maximum(
        float(boxes[0].max(initial=settled)), search.attained, dict(zip(names, search.at.tolist(), strict=True))
    )


def is_at_most(expression: Expr, limit: float, region: Bounds, strictly: bool = False, effort: int = EFFORT) -> bool:
    limit = math.nextafter(limit, -math.inf) if strictly else limit
    # One value past the limit settles the matter.
    return (
        maximize(expression, region, lambda attained: limit if attained <= limit else math.inf, effort).bound <= limit
    )


def _open_switches(expression: Expr) -> list[Expr]:
    """All its switches, unless the expression is plainly continuous."""
    jumps = jumps_in(expression)
    nested = any(jumps_in(jump.args[0]) for jump in jumps)
    if nested or expression.has(Quotient) or not all(is_seamless(expression, jump) for jump in jumps):
        return jumps
    return []


def _denominators(expression: Expr, region: Bounds) -> dict[Expr, Expr]:
    """Each sum of functions that the expression divides by, with its proven range.

    Terms that cancel, as in a determinant, would otherwise keep zero inside its enclosure on all but tiny boxes.
    """
    known = {}
    for base in {part.base for part in expression.atoms(Pow) if part.exp < 0 and part.base.is_Add}:
        names = sorted(names_of(base))
        sides = tuple((name, range_in(region, name)) for name in names)
        if not base.has(FRACTION) and (ends := _range_away_from_zero(base, sides)):
            known[base] = Within(base, *map(Rational, ends))
    return known


@lru_cache(maxsize=256)
def _range_away_from_zero(
    expression: Expr, sides: tuple[tuple[str, tuple[float, float]], ...]
) -> tuple[float, float] | None:
    """None if the plain enclosure does as well, or if zero cannot be ruled out."""
    low, high = np.array([[side for _, side in sides]]).transpose(2, 0, 1)
    floor, ceiling = extension([expression], [name for name, _ in sides])(low, high)
    if floor.item() > 0 or ceiling.item() < 0:
        return None
    most, least = (
        side * maximize(side * expression, dict(sides), lambda top: top + abs(top) / 100, EFFORT // 10).bound
        for side in (1, -1)
    )
    return (least, most) if least * most > 0 and math.isfinite(most - least) else None


def _middle(low: Array, high: Array) -> Array:
    """On a half-line, a point that moves out geometrically."""
    leftward, rightward = np.where(high > 0, 0.0, 4 * high - 1), np.where(low < 0, 0.0, 4 * low + 1)
    return np.where(
        low == -np.inf, leftward, np.where(high == np.inf, rightward, np.clip(low / 2 + high / 2, low, high))
    )


class _Search:
    """Boxes have a side for each name, and then one for each of the `cases`: switches that are taken value by value.

    With those held, the expression is continuous, and slopes bound it.
    """

    def __init__(self, expression: Expr, names: list[str], widths: Array, known: dict[Expr, Expr]) -> None:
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
        every_value = np.ones((len(low), self.widths.shape[1] - self.own))
        return self.examine(np.hstack([low, -every_value]), np.hstack([high, every_value]), np.full(len(low), np.inf))

    def middle(self, low: Array, high: Array) -> Array:
        """A switch is cut between its values, which are whole numbers."""
        return _middle(low, high) + 0.25 * ((np.arange(low.shape[1]) >= self.own) & (low < high))

    def examine(self, low: Array, high: Array, known: Array) -> list[Array]:
        """For each box: a bound, the corners of the part that can hold the maximum, and the axis to split or -1."""
        own = self.own
        below, above = self.switches(low[:, :own], high[:, :own])
        low = np.hstack([low[:, :own], np.maximum(np.ceil(low[:, own:]), below)])
        high = np.hstack([high[:, :own], np.minimum(np.floor(high[:, own:]), above)])
        is_empty, high = (low > high).any(axis=1), np.maximum(low, high)
        least, most = (
            np.full((2, *low.shape), np.inf) * [[[-1]], [[1]]] if self.gradient is None else self.gradient(low, high)
        )
        floor, ceiling = self.value(low, high)
        # Slopes say nothing across a point where the expression may be infinite.
        smooth = np.isfinite(ceiling - floor)
        # Where a switch may change inside the box, its highest face may lie on the other side of that switch.
        steady = smooth & np.isfinite(most - least) & (below == above).all(axis=1, keepdims=True)
        rises = steady & (least >= 0) & np.isfinite(high)
        falls = steady & (most <= 0) & np.isfinite(low) & ~rises
        low, high = np.where(rises, high, low), np.where(falls, low, high)
        centre = _middle(low, high)
        lows, highs = (ends[:, 0] for ends in self.value(np.vstack([centre, low]), np.vstack([centre, high])))
        mean_value, points = Interval(lows[: len(low)], highs[: len(low)]), centre[:, :own]
        values = self.as_written(points, points)[0][:, 0] if self.as_written else mean_value.low
        if values.max() > self.attained:
            self.attained, self.at = float(values.max()), points[values.argmax()]
        for i in range(low.shape[1]):
            mean_value += Interval(least[:, i], most[:, i]) * (Interval(low[:, i], high[:, i]) + point(-centre[:, i]))
        bounds = np.fmin(np.minimum(known, highs[len(low) :]), np.where(smooth[:, 0], mean_value.high, np.inf))
        steepness = np.maximum(-least, most)
        # Only a cut along a state can move a box off a switch, however flat the piece on this side of it is.
        steepness[:, :own] = np.where((below < above).any(axis=1, keepdims=True), np.inf, steepness[:, :own])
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
