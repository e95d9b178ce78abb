"""Encloses functions on a box by their values at its corners, with an error of second order.

Multilinear interpolation errs by -t (1 - t) h^2 / 2 times a mean of the second derivative along each side of width h.
So mixed derivatives cost nothing, and a side along which the functions are affine never needs to be split.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sympy import Expr, Symbol

from incrsyn.arrays import Array
from incrsyn.expressions.functions import FRACTION, Call, Quotient, is_call
from incrsyn.expressions.program import operations
from incrsyn.expressions.switches import ZERO, rewritten
from incrsyn.expressions.terms import names_of, slope
from incrsyn.intervals.arithmetic import at_corners, extension
from incrsyn.intervals.region import Chart
from incrsyn.intervals.rewriting import sharpened

# Far above the few roundings between two ends and their middle and radius.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Patch:
    """On each box, the functions are a convex blend of `corners`, less t_j in [0, 1] times bend j, plus a rest.

    The blend and the t_j are the same for all the functions. The last axis of each array runs over those.
    """

    # (boxes, corners, functions)
    corners: Array
    # (boxes, curved sides, functions): each bend lies within its radius of its middle.
    bend: Array
    bend_radius: Array
    # (boxes, functions): a bound on the size of the rest.
    rest: Array
    # (boxes, chart's sides, functions): about how much of an error of first order is due to each side.
    blame: Array


class Interpolation:
    """Each sign becomes a side of its own, with abs(u) as sign(u) * u; the functions are then smooth."""

    def __init__(self, chart: Chart) -> None:
        functions, self.own = chart.expressions, len(chart.names)
        signs: dict[Expr, Symbol] = {}
        jumping: set[Expr] = set()

        def held(part: Expr) -> Expr:
            if not (is_call(part, "sign") or is_call(part, "abs")):
                return part
            side = signs.setdefault(part.args[0], Symbol(f"(sign {len(signs)})"))
            jumping.update([side] * is_call(part, "sign"))
            return side * part.args[0] if is_call(part, "abs") else side

        self.rough = np.array([_has_no_curvature(function) for function in functions], dtype=bool)
        smooth = [ZERO if rough else rewritten(each, held) for each, rough in zip(functions, self.rough, strict=True)]
        sides = [*chart.names, *map(str, signs.values())]
        seconds = [[slope(slope(each, Symbol(side)), Symbol(side)) for each in smooth] for side in sides]
        self.curved = np.flatnonzero([any(second != 0 for second in row) for row in seconds])
        curvatures = [second for side in self.curved for second in seconds[side]]
        self._arguments = [extension([argument], sides) for argument in signs]
        self._jumping = [side in jumping for side in signs.values()]
        self._corners, self._curvatures = at_corners(smooth, sides), extension(curvatures, sides)
        self._plain = extension([sharpened(function) for function in functions], chart.names)
        self.uses = np.array([[name in names_of(each) for each in functions] for name in chart.names], dtype=bool)
        self.uses = self.uses.reshape(self.own, len(functions))
        self._switched = np.array([[each.has(side) for each in smooth] for side in signs.values()], dtype=bool)
        self.switching = np.array([[_reaches(argument, name, signs) for name in chart.names] for argument in signs])
        self._first_widths = chart.high.max(axis=0) - chart.low.min(axis=0)
        # Interval operations for each box, and at most for each corner.
        self.cost = operations([*curvatures, *functions]), operations(smooth)

    def with_signs(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The boxes, with a side for each sign that holds its values there."""
        every_value = np.ones((len(low), len(self._arguments)))
        low, high = np.hstack([low, -every_value]), np.hstack([high, every_value])
        for side, (argument, jumping) in enumerate(zip(self._arguments, self._jumping, strict=True), self.own):
            least, most = (end[:, 0] for end in argument(low, high))
            # Where u = 0, abs(u) is the same for either sign.
            above, below = (least > 0, most < 0) if jumping else (least >= 0, (most <= 0) & (least < 0))
            low[above, side], high[below, side] = 1, -1
        return low, high

    def spanning(self, low: Array, high: Array) -> Array:
        """For boxes with their signs: which sides have two corners. An infinite one has none."""
        used = np.r_[self.uses.any(axis=1), np.ones(len(self._arguments), dtype=bool)]
        return (low < high) & np.isfinite(high - low) & used

    def patch(self, low: Array, high: Array, spanning: Array) -> Patch:
        """For boxes with their signs, all of which have these `spanning` sides."""
        widths, own, count = high - low, self.own, len(self.rough)
        corners, errors = _middle_and_radius(*vars(self._corners(low, high, spanning)).values())
        shape = len(low), len(self.curved), count
        eighths = (widths[:, self.curved, None] ** 2 / 8) * (1 + _ROUNDING)
        bend, radius = (
            np.where(part == 0, 0.0, part * eighths)
            for part in _middle_and_radius(*(end.reshape(shape) for end in self._curvatures(low, high)))
        )
        middle, spread = _middle_and_radius(*self._plain(low[:, :own], high[:, :own]))
        error = (np.abs(bend) + radius).sum(axis=1) + errors.max(axis=1)
        # Where the plain enclosure is narrower, or the only one, a function is taken as a constant and a rest.
        plain = self.rough | ~(error <= spread) | (~np.isfinite(widths[:, :own]) @ self.uses)
        plain |= ~np.isfinite(error)
        shares = np.where(np.isfinite(widths), widths, 1 / np.log(3 + np.fmin(np.abs(low), np.abs(high)).clip(max=1e9)))
        shares = shares[:, :own] / np.where(np.isfinite(self._first_widths), self._first_widths, 10.0).clip(min=1e-300)
        shares[~np.isfinite(widths[:, :own])] *= 10
        size = np.nan_to_num(spread, nan=1e100, posinf=1e100)
        blame = shares[..., None] * self.uses * np.where(plain, size, 0.0)[:, None]
        for sign in np.flatnonzero(spanning[own:]):
            blame += (shares**2 * self.switching[sign])[..., None] * (size * self._switched[sign])[:, None]
        return Patch(
            corners=np.where(plain[:, None], middle[:, None], corners),
            bend=np.where(plain[:, None], 0.0, bend),
            bend_radius=np.where(plain[:, None], 0.0, radius),
            rest=np.where(plain, spread, errors.max(axis=1)),
            blame=blame,
        )


def _has_no_curvature(function: Expr) -> bool:
    """A quotient has no derivative here, and the slope of sinc is one."""
    return function.has(Quotient, FRACTION) or any(part.name in ("sinc", "step") for part in function.atoms(Call))


def _reaches(argument: Expr, name: str, signs: dict[Expr, Symbol]) -> bool:
    inner = (other for other, side in signs.items() if argument.has(side))
    return name in names_of(argument) or any(_reaches(other, name, signs) for other in inner)


def _middle_and_radius(low: Array, high: Array) -> tuple[Array, Array]:
    return low / 2 + high / 2, (high - low) / 2 + _ROUNDING * np.maximum(-low, high)
