"""Proven bounds on an expression over a box, by branch and bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sympy import Expr, Symbol

from incrsyn.arrays import Array
from incrsyn.embedding.intervals import Interval, extension, point
from incrsyn.embedding.rewriting import one_period, sharpened
from incrsyn.spec.functions import FRACTION, Quotient
from incrsyn.spec.model import Bounds, names_of, range_in
from incrsyn.spec.program import operations
from incrsyn.spec.terms import slope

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
        search = _Search(expression, names, high - low)
        boxes, settled = search.examine(low, high, np.array([np.inf])), -math.inf
        for _ in range(400):
            is_open = boxes[0] > goal(search.attained)
            settled = max(settled, boxes[0][~is_open].max(initial=-np.inf))
            order = np.flatnonzero(is_open)[np.argsort(-boxes[0][is_open], kind="stable")]
            bounds, low, high, axes = boxes = [part[order] for part in boxes]
            if not len(order) or axes[0] < 0 or effort < 0:
                break
            split = (axes >= 0) & (np.arange(len(axes)) < _AT_ONCE)
            low, high, along = low[split], high[split], np.eye(len(names), dtype=bool)[axes[split]]
            middle = _middle(low, high)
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


def _middle(low: Array, high: Array) -> Array:
    """On a half-line, a point that moves out geometrically."""
    leftward, rightward = np.where(high > 0, 0.0, 4 * high - 1), np.where(low < 0, 0.0, 4 * low + 1)
    return np.where(
        low == -np.inf, leftward, np.where(high == np.inf, rightward, np.clip(low / 2 + high / 2, low, high))
    )


class _Search:
    def __init__(self, expression: Expr, names: list[str], widths: Array) -> None:
        # A Quotient has no derivative here, and so gets the plain interval bound only.
        gradient = [] if expression.has(Quotient) else [slope(expression, Symbol(name)) for name in names]
        self.value = extension([sharpened(expression)], names)
        self.gradient = extension(gradient, names) if gradient else None
        self.cost = 20 + operations([expression, *gradient])
        self.attained, self.at, self.widths = -math.inf, np.zeros(len(names)), widths

    def examine(self, low: Array, high: Array, known: Array) -> list[Array]:
        """For each box: a bound, the corners of the part that can hold the maximum, and the axis to split or -1."""
        least, most = (
            np.full((2, *low.shape), np.inf) * [[[-1]], [[1]]] if self.gradient is None else self.gradient(low, high)
        )
        floor, ceiling = self.value(low, high)
        # Slopes say nothing across a point where the expression may be infinite.
        smooth = np.isfinite(ceiling - floor)
        steady = smooth & np.isfinite(most - least)
        rises = steady & (least >= 0) & np.isfinite(high)
        falls = steady & (most <= 0) & np.isfinite(low) & ~rises
        low, high = np.where(rises, high, low), np.where(falls, low, high)
        centre = _middle(low, high)
        lows, highs = (ends[:, 0] for ends in self.value(np.vstack([centre, low]), np.vstack([centre, high])))
        mean_value = Interval(lows[: len(low)], highs[: len(low)])
        if mean_value.low.max() > self.attained:
            self.attained, self.at = float(mean_value.low.max()), centre[mean_value.low.argmax()]
        for i in range(low.shape[1]):
            mean_value += Interval(least[:, i], most[:, i]) * (Interval(low[:, i], high[:, i]) + point(-centre[:, i]))
        bounds = np.fmin(np.minimum(known, highs[len(low) :]), np.where(smooth[:, 0], mean_value.high, np.inf))
        return [bounds, low, high, self._axes(low, high, centre, np.maximum(-least, most))]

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
