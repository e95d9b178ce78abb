"""Proven bounds on an expression over a box, by branch and bound."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from sympy import Expr, Symbol

from incrsyn.embedding.intervals import Interval, extension, point
from incrsyn.embedding.rewriting import one_period, sharpened
from incrsyn.spec.functions import FRACTION, Quotient
from incrsyn.spec.model import Bounds, names_of
from incrsyn.spec.program import operations
from incrsyn.spec.terms import slope

# The effort of one bound, in interval operations; the bound holds wherever the search stops.
EFFORT = 120_000
_FAR = 1e15
Box = list[Interval]


@dataclass(frozen=True)
class Maximum:
    """The maximum lies in [attained, bound]; `attained` is the value at the point `at`."""

    bound: float
    attained: float
    at: dict[str, float]


def maximize(expression: Expr, region: Bounds, enough: Callable[[float, float], bool], effort: int = EFFORT) -> Maximum:
    """Split the box of the highest bound until enough(bound, attained), or until the effort is spent."""
    names = sorted(names_of(expression) - {FRACTION.name})
    sides = one_period(expression, {name: region.get(name, (-math.inf, math.inf)) for name in names})
    search = _Search(expression, names)
    order = itertools.count()
    bound, box, side = search.examine([Interval(*sides[name]) for name in names])
    heap = [(-bound, next(order), box, side)]
    for _ in range(max(effort // search.cost, 20)):
        negated, _, box, side = heap[0]
        if enough(-negated, search.attained) or side is None:
            break
        heapq.heappop(heap)
        cut = _middle(box[side])
        for half in (Interval(box[side].low, cut), Interval(cut, box[side].high)):
            bound, part, next_side = search.examine([*box[:side], half, *box[side + 1 :]])
            heapq.heappush(heap, (max(-bound, negated), next(order), part, next_side))
    return Maximum(-heap[0][0], search.attained, dict(zip(names, search.at, strict=True)))


def is_at_most(expression: Expr, limit: float, region: Bounds, strictly: bool = False, effort: int = EFFORT) -> bool:
    def holds(bound: float) -> bool:
        return bound < limit if strictly else bound <= limit

    return holds(
        maximize(expression, region, lambda bound, attained: holds(bound) or not holds(attained), effort).bound
    )


def _middle(side: Interval) -> float:
    if side.low == -math.inf:
        return 0.0 if side.high > 0 else 4 * side.high - 1
    if side.high == math.inf:
        return 0.0 if side.low < 0 else 4 * side.low + 1
    return side.low / 2 + side.high / 2


class _Search:
    def __init__(self, expression: Expr, names: list[str]) -> None:
        # A Quotient has no derivative here, and so gets the plain interval bound only.
        gradient = [] if expression.has(Quotient) else [slope(expression, Symbol(name)) for name in names]
        self.value = extension([sharpened(expression)], names)
        self.gradient = extension(gradient, names)
        self.cost = 10 + operations([expression, *gradient]) // 2
        self.attained, self.at = -math.inf, [0.0] * len(names)
        self.widths: list[float] = []

    def examine(self, box: Box) -> tuple[float, Box, int | None]:
        """A bound on the box, the part of it that can hold the maximum, and the side to split next."""
        self.widths = self.widths or [side.high - side.low for side in box]
        slopes, whole = self.gradient(*box), self.value(*box)[0]
        # Slopes say nothing across a point where the expression may be infinite.
        smooth = bool(slopes) and math.isfinite(whole.high - whole.low)
        for i, rate in enumerate(slopes if smooth else []):
            end = box[i].high if rate.low >= 0 else box[i].low if rate.high <= 0 else math.inf
            if math.isfinite(end) and math.isfinite(rate.high - rate.low):
                box[i] = point(end)
        centre = [_middle(side) for side in box]
        at_centre = self.value(*map(point, centre))[0]
        if at_centre.low > self.attained:
            self.attained, self.at = at_centre.low, centre
        bound = self.value(*box)[0].high
        if smooth:
            steps = (rate * (side + point(-middle)) for rate, side, middle in zip(slopes, box, centre, strict=True))
            bound = min(bound, sum(steps, at_centre).high)
        return (math.inf if math.isnan(bound) else bound), box, self._side_to_split(box, centre, slopes)

    def _side_to_split(self, box: Box, centre: list[float], slopes: list[Interval]) -> int | None:
        def priority(i: int) -> tuple[float, float]:
            width = box[i].high - box[i].low
            smear = width * abs(slopes[i]).high if slopes else math.inf
            share = (
                1 / math.log(3 + abs(centre[i]))
                if width == math.inf
                else width / min(self.widths[i], 10 * (1 + abs(centre[i])))
            )
            return (0.0 if math.isnan(smear) else smear), share

        open_sides = [
            i
            for i, side in enumerate(box)
            if side.low < centre[i] < side.high and (abs(centre[i]) < _FAR or side.high - side.low < math.inf)
        ]
        return max(open_sides, key=priority, default=None)
