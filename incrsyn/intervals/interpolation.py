"""Encloses functions on a box in the convex hull of a few control points, with an error of third order.

Along a side of width h, a function is its linear interpolant less t (1 - t) h^2 / 2 times a mean of its second
derivative. In Bernstein's basis that is a blend of the two ends, and of their mean less h^2 / 4 times that derivative.
So mixed derivatives cost nothing, corners are exact, and a side along which all is affine never needs to be split.

Intervals overestimate the second derivative of a tangled function of several sides. Then the control points come from a
polynomial model instead, which takes far fewer boxes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.expressions.functions import FRACTION, Call, Quotient, is_call
from incrsyn.expressions.program import operations
from incrsyn.expressions.switches import ZERO, rewritten
from incrsyn.expressions.terms import names_of, slope
from incrsyn.intervals.arithmetic import at_corners, extension
from incrsyn.intervals.polynomial_model import polynomial_models
from incrsyn.intervals.region import Chart
from incrsyn.intervals.rewriting import sharpened
from incrsyn.intervals.separation import Separated

# Far above the few roundings between two ends and their middle and radius.
_ROUNDING = 1e-14
# The work of a polynomial model grows ninefold with each nonlinear side.
_MOST_POLYNOMIAL_SIDES = 6
# An operation on polynomial models, in operations on intervals.
_MODEL_COST = 10


@dataclass(frozen=True)
class Patch:
    """Bernstein control points that enclose some functions on a batch of boxes.

    On each box, the functions' values are a convex blend of points that lie within `radii` of `points`.
    """

    # Both of shape (boxes, control points, functions).
    points: Array
    radii: Array
    # (control points, chart's sides): whether the point stands for the middle of that side.
    is_inner: Array
    # (boxes, chart's sides, functions): about how far each side's curvature moves the points, and how much of an error
    # of first order is due to each side.
    bends: Array
    blame: Array

    def of_boxes(self, mask: Array) -> Patch:
        """Return the patch of some of the boxes."""
        if mask.all():
            return self
        return Patch(self.points[mask], self.radii[mask], self.is_inner, self.bends[mask], self.blame[mask])


class Interpolation:
    """Encloses a chart's functions on boxes, by Bernstein control points.

    Each sign becomes a side of its own, with abs(u) as sign(u) * u; the functions are then smooth.
    `is_tangled` asks for polynomial models, which are otherwise used if a factor depends on more than two sides.
    """

    def __init__(self, chart: Chart, is_tangled: bool = False) -> None:
        functions, self.own = chart.expressions, len(chart.names)
        signs: dict[Expr, Symbol] = {}
        jumping: set[Expr] = set()

        def held(part: Expr) -> Expr:
            if not (is_call(part, "sign") or is_call(part, "abs")):
                return part
            side = signs.setdefault(part.args[0], Symbol(f"(sign {len(signs)})"))
            jumping.update([side] * is_call(part, "sign"))
            return side * part.args[0] if is_call(part, "abs") else side

        def smoothed(function: Expr) -> Expr:
            # Rewriting an argument can turn sign(u) into -sign(-u), which only a further pass sees.
            while any(part.name in ("sign", "abs") for part in function.atoms(Call)):
                function = rewritten(function, held)
            return function

        self.rough = np.array([_has_no_curvature(function) for function in functions], dtype=bool)
        smooth = [ZERO if rough else smoothed(each) for each, rough in zip(functions, self.rough, strict=True)]
        sides = [*chart.names, *map(str, signs.values())]
        seconds = [[slope(slope(each, Symbol(side)), Symbol(side)) for each in smooth] for side in sides]
        self.is_nonlinear = np.array([any(second != 0 for second in row) for row in seconds], dtype=bool)
        curvatures = [second for side in np.flatnonzero(self.is_nonlinear) for second in seconds[side]]
        self._arguments = [extension([argument], sides) for argument in signs]
        self._separated = Separated(curvatures, sides)
        self._jumping = [side in jumping for side in signs.values()]
        self._corners = at_corners(smooth, sides)
        self._curvatures = at_corners(self._separated.expressions, [*sides, *self._separated.symbols])
        is_tangled = (is_tangled or self._separated.is_coarse) and self.is_nonlinear.sum() <= _MOST_POLYNOMIAL_SIDES
        self._models = polynomial_models(smooth, sides) if is_tangled else None
        self._plain = extension([sharpened(function) for function in functions], chart.names)
        self.uses = np.array([[name in names_of(each) for each in functions] for name in chart.names], dtype=bool)
        self.uses = self.uses.reshape(self.own, len(functions))
        self._switched = np.array([[each.has(side) for each in smooth] for side in signs.values()], dtype=bool)
        self.switching = np.array([[_reaches(argument, name, signs) for name in chart.names] for argument in signs])
        self._first_widths = chart.high.max(axis=0) - chart.low.min(axis=0)
        # Interval operations for one box.
        self.cost = operations(functions) + (
            _MODEL_COST * operations(smooth) if is_tangled else self._separated.cost + operations(smooth)
        )

    def with_signs(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Extend the boxes by a side for each sign, which holds the values that it takes there."""
        every_value = np.ones((len(low), len(self._arguments)))
        low, high = np.hstack([low, -every_value]), np.hstack([high, every_value])
        for side, (argument, jumping) in enumerate(zip(self._arguments, self._jumping, strict=True), self.own):
            least, most = (end[:, 0] for end in argument(low, high))
            # Where u = 0, abs(u) is the same for either sign.
            above, below = (least > 0, most < 0) if jumping else (least >= 0, (most <= 0) & (least < 0))
            low[above, side], high[below, side] = 1, -1
        return low, high

    def spanning(self, low: Array, high: Array) -> Array:
        """Mark the sides that have two corners, of boxes from `with_signs`. An infinite side has none."""
        used = np.r_[self.uses.any(axis=1), np.ones(len(self._arguments), dtype=bool)]
        return (low < high) & np.isfinite(high - low) & used

    def patch(self, low: Array, high: Array, spanning: Array) -> Patch:
        """Compute the control points of boxes from `with_signs`, all of which have these `spanning` sides."""
        enclose = self._by_polynomials if self._models else self._by_curvatures
        points, radii, bends, errors = enclose(low, high, spanning)
        widths, own = high - low, self.own
        middle, spread = _middle_and_radius(*self._plain(low[:, :own], high[:, :own]))
        # Where the plain enclosure is narrower, or the only one, a function is taken as a constant and a radius.
        # A polynomial's bends are known, and cancel between functions as a radius would not.
        error = radii.max(axis=1) + (0.0 if self._models else bends.sum(axis=1) / 2)
        plain = self.rough | ~(error <= spread) | ~np.isfinite(error) | (~np.isfinite(widths[:, :own]) @ self.uses)
        size, shares = np.nan_to_num(spread, nan=1e100, posinf=1e100), self.shares(low[:, :own], high[:, :own])
        blame = shares[..., None] * self.uses * np.where(plain, size, 0.0)[:, None]
        blame += np.where(plain[:, None], 0.0, errors[:, :own])
        for sign in np.flatnonzero(spanning[own:]):
            blame += (shares**2 * self.switching[sign])[..., None] * (size * self._switched[sign])[:, None]
        # Only the spanning sides get an axis: a long table has more signs than an array can have axes.
        counts = (2 + self.is_nonlinear[spanning]).tolist()
        is_inner = np.zeros((points.shape[1], len(spanning)), dtype=bool)
        is_middle = np.indices(counts).reshape(len(counts), len(is_inner)).T == 1
        is_inner[:, spanning] = is_middle & self.is_nonlinear[spanning]
        return Patch(
            points=np.where(plain[:, None], middle[:, None], points),
            radii=np.where(plain[:, None], spread[:, None], radii),
            is_inner=is_inner[:, :own],
            bends=np.where(plain[:, None], 0.0, bends[:, :own]),
            blame=blame,
        )

    def shares(self, low: Array, high: Array) -> Array:
        """How much of its first width each side has left. A half-line counts for less the farther out it starts."""
        first = np.where(np.isfinite(self._first_widths), self._first_widths, 10.0).clip(min=1e-300)
        nearest = np.fmin(np.abs(low), np.abs(high)).clip(max=1e9)
        return np.where(np.isfinite(high - low), (high - low) / first, 1 / np.log(3 + nearest))

    def _by_polynomials(self, low: Array, high: Array, spanning: Array) -> tuple[Array, Array, Array, Array]:
        """Like `_by_curvatures`, with each side's share of the radii as the last result."""
        assert self._models
        count, sides, degrees = len(self.rough), np.flatnonzero(spanning), (1 + self.is_nonlinear[spanning]).tolist()
        points, radii = np.empty((count, *np.add(degrees, 1), len(low))), np.empty((count, len(low)))
        bends, errors = np.zeros((2, count, low.shape[1], len(low)))
        for index, found in enumerate(self._models(low, high, spanning)):
            model = found.lowered(degrees).raised(degrees)
            points[index], radii[index] = model.control_points()
            bends[index, sides], errors[index, sides] = model.bends(), model.errors[:-1]
        points = points.reshape(count, -1, len(low)).T
        return points, np.broadcast_to(radii.T[:, None], points.shape), bends.T, errors.T

    def _by_curvatures(self, low: Array, high: Array, spanning: Array) -> tuple[Array, Array, Array, Array]:
        """The points and their radii, the most that each side's curvature moves one, and no further error."""
        count, sides, affine = len(self.rough), np.flatnonzero(spanning), spanning & ~self.is_nonlinear
        points, radii = _middle_and_radius(*vars(self._corners(low, high, spanning)).values())
        # The functions are exact blends along the affine sides, so each of those corners has its own curvatures.
        wider = self._separated.with_coefficients(low, high)
        enclosed = self._curvatures(*wider, np.r_[affine, np.zeros(len(self._separated.symbols), dtype=bool)])
        shape = (len(low), *np.where(affine[sides], 2, 1), int(self.is_nonlinear.sum()), count)
        seconds = [part.reshape(shape) for part in _middle_and_radius(*vars(enclosed).values())]
        bends = np.zeros((*low.shape, count))
        for index, side in enumerate(np.flatnonzero(self.is_nonlinear)):
            if spanning[side]:
                axis = 1 + int(np.searchsorted(sides, side))
                quarter = ((high[:, side] - low[:, side]) ** 2 / 4).reshape(-1, *[1] * (len(sides) + 1))
                bend, doubt = (part[..., index, :] * quarter for part in seconds)
                mean, size = points.mean(axis, keepdims=True), np.abs(points).max(axis, keepdims=True)
                radius = (radii.max(axis, keepdims=True) + doubt) * (1 + _ROUNDING) + _ROUNDING * (size + np.abs(bend))
                points, radii = _with_inner(points, mean - bend, axis), _with_inner(radii, radius, axis)
                bends[:, side] = (np.abs(bend) + doubt).reshape(len(low), -1, count).max(axis=1)
        return points.reshape(len(low), -1, count), radii.reshape(len(low), -1, count), bends, np.zeros_like(bends)


def _with_inner(ends: Array, inner: Array, axis: int) -> Array:
    first, last = np.split(ends, 2, axis)
    return np.concatenate([first, inner, last], axis)


def _has_no_curvature(function: Expr) -> bool:
    """Whether a function's second derivative is not available, as for a quotient, sinc or step."""
    return function.has(Quotient, FRACTION) or any(part.name in ("sinc", "step") for part in function.atoms(Call))


def _reaches(argument: Expr, name: str, signs: dict[Expr, Symbol]) -> bool:
    inner = (other for other, side in signs.items() if argument.has(side))
    return name in names_of(argument) or any(_reaches(other, name, signs) for other in inner)


def _middle_and_radius(low: Array, high: Array) -> tuple[Array, Array]:
    return low / 2 + high / 2, (high - low) / 2 + _ROUNDING * np.maximum(-low, high)
