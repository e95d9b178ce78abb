"""Encloses a function on a box by a polynomial and a small error, as in Taylor models (Makino and Berz, 2003).

Interval arithmetic forgets that two parts of an expression move together, and so overestimates a long expression many
times over. Here each value is a polynomial of degree two along each side of the box. Sums and products act on the
polynomials, and a higher power is replaced by the nearest lower ones. Many boxes are taken at once, and all rounding
goes into the error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial
from typing import Any

import numpy as np
from sympy import Add, Expr, Rational, Symbol

from incrsyn.base.arrays import Array
from incrsyn.expressions.functions import Call, call
from incrsyn.expressions.program import build
from incrsyn.expressions.terms import slope
from incrsyn.intervals.arithmetic import extension
from incrsyn.intervals.separation import pieces

# Twice the relative error of one operation; and more than any underflow.
_EPSILON, _UNDERFLOW = 2.0**-52, 1e-290
# A bound is a sum of positive terms, and this factor is far above what the rounding of such a sum can lose.
_UP = 1 + 1e-6
# The degree of the Taylor polynomial of each function, and the pieces on which its next derivative is enclosed.
_TAYLOR_DEGREE, _PIECES = 4, 6
_ARGUMENT = Symbol("x")
_Extension = Callable[[Array, Array], tuple[Array, Array]]
# From the coefficients of 1, t and t^2 to Bernstein's control points, by the number of coefficients.
_TO_BERNSTEIN = {2: np.array([[1.0, -1], [1, 1]]), 3: np.array([[1.0, -1, 1], [1, 0, -1], [1, 1, 1]])}


@dataclass(frozen=True)
class Model:
    """A value that lies within the sum of `errors` of a polynomial in t, which runs from -1 to 1 along each side.

    `coefficients` has an axis of powers for each side, and then one of boxes. `errors` has a row for the share that is
    due to each side, and a last one for the rest. A number that is not finite says that nothing is known.
    """

    coefficients: Array
    errors: Array
    # The exact value of a constant, which an exponent needs.
    exact: Rational | None = None

    @cached_property
    def size(self) -> Array:
        """A bound on the polynomial's magnitude."""
        return _total(self.coefficients) * _UP

    @cached_property
    def error(self) -> Array:
        """The whole error, rounded up."""
        return np.asarray(self.errors.sum(axis=0) * _UP)

    def __add__(self, other: Model) -> Model:
        total = np.zeros(np.maximum(self.coefficients.shape, other.coefficients.shape))
        for part in (self.coefficients, other.coefficients):
            total[tuple(map(slice, part.shape[:-1]))] += part
        return _rounded(total, self.errors + other.errors, self.size + other.size, 1)

    def __mul__(self, other: Model) -> Model:
        few, many = sorted((self.coefficients, other.coefficients), key=lambda part: part[..., 0].size)
        product = np.zeros((*(np.add(few.shape, many.shape) - 1)[:-1], max(few.shape[-1], many.shape[-1])))
        for powers in np.ndindex(few.shape[:-1]):
            place = tuple(slice(power, power + count) for power, count in zip(powers, many.shape, strict=False))
            product[place] += few[powers] * many
        errors = self.size * other.errors + (other.size + other.error) * self.errors
        return _rounded(product, errors, self.size * other.size, few[..., 0].size).lowered([2] * (product.ndim - 1))

    def lowered(self, degrees: Sequence[int]) -> Model:
        """Replace the powers above these degrees, of one or two, by Chebyshev's economization.

        On [-1, 1], |t^4 - t^2 + 1/8| <= 1/8, |t^3 - 3 t / 4| <= 1/4 and |t^2 - 1/2| <= 1/2.
        """
        result, lost = self.coefficients, np.zeros((len(self.errors), self.coefficients.shape[-1]))
        for side, degree in enumerate(degrees):
            if result.shape[side] > degree + 1:
                by_power = np.moveaxis(result, side, 0).copy()
                for power in range(len(by_power) - 1, degree, -1):
                    lost[side] += _total(by_power[power]) / 2 ** (power - 1)
                    by_power[power - 2] += by_power[power] * (power / 4)
                    if power == 4:
                        by_power[0] -= by_power[4] / 8
                result = np.moveaxis(by_power[: degree + 1], 0, side)
        if result is self.coefficients:
            return self
        # A side raises the sum of the coefficients' magnitudes by at most 1/8, and rounds each at most four times.
        return _rounded(result, self.errors + lost, self.size, 16 * len(degrees))

    def raised(self, degrees: Sequence[int]) -> Model:
        """Write the same polynomial with these degrees, which are no lower than its own."""
        padding = [(0, degree + 1 - count) for degree, count in zip(degrees, self.coefficients.shape, strict=False)]
        return Model(np.pad(self.coefficients, [*padding, (0, 0)]), self.errors)

    def bends(self) -> Array:
        """For each side and box, about how far the side's square moves a control point off the straight line."""
        squares = (np.moveaxis(self.coefficients, side, 0)[2:] for side in range(self.coefficients.ndim - 1))
        return np.array([2 * _total(square) for square in squares]).reshape(-1, self.coefficients.shape[-1])

    def control_points(self) -> tuple[Array, Array]:
        """Return the polynomial's Bernstein coefficients, and how far from their hull the value can lie."""
        points = self.coefficients
        for side, count in enumerate(points.shape[:-1]):
            if count > 1:
                points = np.moveaxis(np.tensordot(_TO_BERNSTEIN[count], points, (1, side)), 0, side)
        return points, self.error + 4 * points.ndim * _EPSILON * self.size


def _total(coefficients: Array) -> Array:
    return np.asarray(np.abs(coefficients).reshape(-1, coefficients.shape[-1]).sum(axis=0))


def _rounded(coefficients: Array, errors: Array, size: Array, roundings: int) -> Model:
    """Add the rounding to the errors: of terms of this total size, so many times each, and of the errors' own sums."""
    errors = errors * _UP + np.zeros(coefficients.shape[-1])
    errors[-1] += (roundings + 1) * _EPSILON * size + _UNDERFLOW
    return Model(coefficients, errors)


def _between(low: Array, high: Array, sides: int) -> Model:
    """Return the constant that encloses each of these intervals."""
    errors = np.zeros((sides + 1, len(low)))
    errors[-1] = (high - low) / 2 + 2 * _EPSILON * np.maximum(-low, high) + _UNDERFLOW
    return Model((low / 2 + high / 2).reshape(*[1] * sides, -1), errors)


@cache
def _derivatives(function: Expr) -> tuple[_Extension, _Extension, int]:
    """Compile interval extensions of a function of `_ARGUMENT`: its Taylor coefficients; itself and the next one.

    The last result is the number of pieces on which to enclose those two. Intervals overestimate only a sum.
    """
    found = [function]
    for _ in range(_TAYLOR_DEGREE + 1):
        found.append(slope(found[-1], _ARGUMENT))
    *kept, last = (each / factorial(order) for order, each in enumerate(found))
    names = [_ARGUMENT.name]
    return extension(kept, names), extension([function, last], names), _PIECES if last.has(Add) else 1


def _applied(function: Expr, x: Model) -> Model:
    """Apply a function by Taylor's theorem, about the middle of the argument's range.

    Where that is worse than the function's plain range, as it is near a pole, the range is taken.
    """
    points, radius = x.control_points()
    sides, flat = points.ndim - 1, points.reshape(-1, points.shape[-1])
    least, most = flat.min(axis=0), flat.max(axis=0)
    reach = ((most - least) / 2 + radius) * _UP + 4 * _EPSILON * np.maximum(-least, most)
    is_known = np.isfinite(reach)
    middle, reach = np.where(is_known, least / 2 + most / 2, 0.0), np.where(is_known, reach, 0.0)

    at_middle, on_range, count = _derivatives(function)
    floors, ceilings = on_range(*pieces((middle - reach)[:, None], (middle + reach)[:, None], count))
    low, high = floors.reshape(-1, count, 2).min(axis=1), ceilings.reshape(-1, count, 2).max(axis=1)
    floors, ceilings = at_middle(middle[:, None], middle[:, None])
    *lower, series = (_between(*ends, sides) for ends in zip(floors.T, ceilings.T, strict=True))
    offset = x + _between(-middle, -middle, sides)
    for coefficient in reversed(lower):
        series = series * offset + coefficient

    # The remainder is blamed on the sides as they make up the argument's range.
    spreads = np.array([*(_total(np.diff(points, axis=side)) for side in range(sides)), _UNDERFLOW + 0 * reach])
    shares = spreads / spreads.sum(axis=0) * _UP
    remainder = np.maximum(-low[:, 1], high[:, 1]) * reach ** (_TAYLOR_DEGREE + 1) * _UP
    plain, errors = _between(low[:, 0], high[:, 0], sides), series.errors + remainder * shares
    is_better = errors.sum(axis=0) < plain.error
    coefficients = np.where(is_better, series.coefficients, 0.0)
    coefficients[(0,) * sides] += np.where(is_better, 0.0, plain.coefficients.ravel())
    errors = np.where(is_known, np.where(is_better, errors, plain.error * shares), np.inf)
    return _rounded(coefficients, errors, 0 * reach, 0)


def _power(x: Model, exponent: Rational) -> Model:
    if not (exponent.is_Integer and 0 < exponent <= 2 * _TAYLOR_DEGREE):
        return _applied(_ARGUMENT**exponent, x)
    if exponent == 1:
        return x
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def polynomial_models(
    expressions: Sequence[Expr], names: Sequence[str]
) -> Callable[[Array, Array, Array], list[Model]]:
    """Compile smooth expressions into a function that gives a `Model` of each on a batch of boxes.

    It takes the boxes' corners, one row a box, and a mask of the sides that the polynomials run along. Any other side
    counts as an error.
    """
    called = {part.name for expression in expressions for part in expression.atoms(Call)}
    library: dict[str, Any] = {name: (lambda x, name=name: _applied(call(name, _ARGUMENT), x)) for name in called}
    library["pow"] = lambda x, exponent: _power(x, exponent.exact)

    @cache
    def compiled(sides: int) -> Callable[..., list[Model]]:
        def constant(number: Rational) -> Model:
            value = np.array([float(number)])
            near = _between(value, value, sides)
            return Model(near.coefficients, near.errors, number)

        return build(expressions, names, library, constant)

    def models(low: Array, high: Array, spanning: Array) -> list[Model]:
        sides, values = int(spanning.sum()), []
        with np.errstate(all="ignore"):
            for index, (least, most) in enumerate(zip(low.T, high.T, strict=True)):
                value = _between(least, most, sides)
                if spanning[index]:
                    line = [value.coefficients, ((most - least) / 2).reshape(value.coefficients.shape)]
                    line_axis = int(spanning[:index].sum())
                    value = _rounded(np.concatenate(line, line_axis), 0 * value.errors, np.maximum(-least, most), 1)
                values.append(value)
            return compiled(sides)(*values)

    return models
