"""Taylor models of matrices: a polynomial in variables that run from -1 to 1, and a bound on each entry's error.

The error holds the terms above the polynomial's degree and all rounding (Makino and Berz 2003). Unlike intervals, the
polynomials cancel where the functions do. With no variable, this is matrix arithmetic with proven error bounds.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import matrix_balance
from sympy import Expr, Rational, Symbol

from incrsyn.base.arrays import Array
from incrsyn.expressions.functions import DEFINITIONS, call
from incrsyn.expressions.program import build
from incrsyn.expressions.terms import slope
from incrsyn.intervals.arithmetic import extension

# Twice the unit roundoff; a factor that covers the rounding of the error bounds themselves; and room for underflow.
_EPSILON, _UP, _UNDERFLOW = 2.0**-52, 1 + 2.0**-30, 1e-300
# A product of two models multiplies at most about this many pairs of coefficients.
_MOST_PAIRS, _HIGHEST_DEGREE = 7000, 10
# Higher derivatives of functions such as atan are long, and their intervals wide.
_HIGHEST_DERIVATIVE = 6
# The series of the exponential has this many terms, and a matrix of at most this norm.
_TERMS, _SMALL_NORM = 14, 0.25
_ARGUMENT = Symbol("(argument)")


@dataclass(frozen=True)
class Monomials:
    """All monomials in some variables up to a degree, the lowest degree first."""

    # One row for each monomial, with each variable's exponent.
    exponents: Array
    # How many have at most each degree.
    counts: list[int]
    # For each monomial: the places of its products with the first few, for as long as those keep within the degree.
    products: list[Array]


def exponents_up_to(variables: int, degree: int) -> Array:
    """List the exponents of all monomials up to this degree, one a row: 1, then x1 to xn, then x1^2, x1 x2, ..."""
    chosen = (each for d in range(degree + 1) for each in itertools.combinations_with_replacement(range(variables), d))
    rows = [[factors.count(variable) for variable in range(variables)] for factors in chosen]
    return np.array(rows, dtype=int).reshape(len(rows), variables)


@cache
def monomials_in(variables: int) -> Monomials:
    """Return the monomials in so many variables, up to the highest degree that is still quick."""
    affordable = [d for d in range(_HIGHEST_DEGREE + 1) if math.comb(2 * variables + d, d) <= _MOST_PAIRS]
    degree = max(*affordable, 2) if variables else 0
    exponents = exponents_up_to(variables, degree)
    places = {tuple(row): place for place, row in enumerate(exponents.tolist())}
    counts = [math.comb(variables + d, d) for d in range(degree + 1)]
    sums = (row + exponents[: counts[degree - row.sum()]] for row in exponents)
    return Monomials(exponents, counts, [np.array([places[tuple(each)] for each in rows.tolist()]) for rows in sums])


@dataclass(frozen=True)
class Taylor:
    """A matrix function, or a stack of them, that lies within `radius` of a polynomial in each entry."""

    basis: Monomials
    # Along the first axis, one matrix for each of the first monomials.
    coefficients: Array
    radius: Array

    # Makes numpy hand `array @ model` to the reflected operators below.
    __array_ufunc__ = None

    @classmethod
    def exact(cls, basis: Monomials, matrix: Array | float) -> Taylor:
        """Return a constant that is exactly these floats."""
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        return cls(basis, matrix[None], np.zeros(matrix.shape))

    @classmethod
    def rounded(cls, basis: Monomials, matrix: Array | float) -> Taylor:
        """Return a constant that holds all numbers within a few roundings of these floats."""
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        return cls(basis, matrix[None], 2 * _EPSILON * np.abs(matrix))

    @classmethod
    def variable(cls, basis: Monomials, index: int) -> Taylor:
        """Return one of the variables, as a 1 by 1 matrix."""
        return cls(basis, np.eye(index + 2)[-1][:, None, None], np.zeros((1, 1)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrix or the stack."""
        return self.radius.shape

    @property
    def bound(self) -> Array:
        """A bound on the magnitude of each entry."""
        return np.asarray((np.abs(self.coefficients).sum(axis=0) + self.radius) * _UP)

    @property
    def mT(self) -> Taylor:
        """The transpose."""
        return Taylor(self.basis, self.coefficients.mT, self.radius.mT)

    def __getitem__(self, index: Any) -> Taylor:
        index = index if isinstance(index, tuple) else (index,)
        return Taylor(self.basis, self.coefficients[(slice(None), *index)], self.radius[index])

    def reshape(self, *shape: int) -> Taylor:
        """Return the same entries in another shape."""
        return Taylor(self.basis, self.coefficients.reshape(len(self.coefficients), *shape), self.radius.reshape(shape))

    def __add__(self, other: Taylor | Array | float) -> Taylor:
        (long, long_radius), (short, short_radius) = sorted(self._aligned(other), key=lambda each: -len(each[0]))
        sums = long + np.zeros(short.shape[1:])
        sums[: len(short)] += short
        is_rounded = (long[: len(short)] != 0) & (short != 0)
        rounding = _EPSILON * (np.abs(sums[: len(short)]) * is_rounded).sum(axis=0)
        return Taylor(self.basis, sums, (long_radius + short_radius + rounding) * _UP)

    __radd__ = __add__

    def __neg__(self) -> Taylor:
        return Taylor(self.basis, -self.coefficients, self.radius)

    def __sub__(self, other: Taylor | Array | float) -> Taylor:
        return self + -other

    def __rsub__(self, other: Array | float) -> Taylor:
        return -self + other

    def __mul__(self, other: Taylor | Array | float) -> Taylor:
        return self._product(other, np.multiply)

    __rmul__ = __mul__

    def __matmul__(self, other: Taylor | Array) -> Taylor:
        return self._product(other, np.matmul)

    def __rmatmul__(self, other: Array) -> Taylor:
        return Taylor.exact(self.basis, other) @ self

    def _aligned(self, other: Taylor | Array | float) -> list[tuple[Array, Array]]:
        """The coefficients and the radius of both operands, with the same number of axes."""
        pair = self, other if isinstance(other, Taylor) else Taylor.exact(self.basis, other)
        axes = max(len(each.shape) for each in pair)
        return [(each.coefficients[(slice(None), *[None] * (axes - len(each.shape)))], each.radius) for each in pair]

    def _product(self, other: Taylor | Array | float, times: Callable[[Array, Array], Array]) -> Taylor:
        (left, left_radius), (right, right_radius) = self._aligned(other)
        counts, products = self.basis.counts, self.basis.products
        left_sizes, right_sizes = (_sizes_by_degree(each, counts) for each in (left, right))
        left_size, right_size = left_sizes.sum(axis=0), right_sizes.sum(axis=0)
        size, highest = times(left_size, right_size), len(counts) - 1
        result = np.zeros((counts[min(len(left_sizes) + len(right_sizes) - 2, highest)], *size.shape))
        in_left, in_right = (np.flatnonzero(each.reshape(len(each), -1).any(axis=1)) for each in (left, right))
        by_left = len(in_left) <= len(in_right)
        for index in in_left if by_left else in_right:
            places = products[index][: len(right if by_left else left)]
            pair = (left[index], right[: len(places)]) if by_left else (left[: len(places)], right[index])
            result[places] += times(*pair)
        # Each coefficient is a sum of at most this many products that are not zero.
        terms = min(len(in_left), len(in_right))
        if times is np.matmul:
            terms += min((left_size != 0).sum(axis=-1).max(initial=0), (right_size != 0).sum(axis=-2).max(initial=0))
        radius = times(left_size + left_radius, right_radius) + times(left_radius, right_size) + _EPSILON * terms * size
        for degree in range(max(highest + 2 - len(right_sizes), 0), len(left_sizes)):
            radius = radius + times(left_sizes[degree], right_sizes[highest + 1 - degree :].sum(axis=0))
        is_zero = times(1.0 * (left_size + left_radius != 0), 1.0 * (right_size + right_radius != 0)) == 0
        return Taylor(self.basis, result, radius * _UP + _UNDERFLOW * ~is_zero)


# For code that runs in floating point for a search, and on Taylor models for a proof.
Matrices = TypeVar("Matrices", Array, Taylor)


def _sizes_by_degree(coefficients: Array, counts: list[int]) -> Array:
    starts = [start for start in [0, *counts[:-1]] if start < len(coefficients)]
    return np.add.reduceat(np.abs(coefficients), starts, axis=0)


def side_by_side(basis: Monomials, parts: Sequence[Taylor]) -> Taylor:
    """Join matrices with the same rows into one."""
    count = max(len(part.coefficients) for part in parts)
    padded = [np.pad(part.coefficients, ((0, count - len(part.coefficients)), (0, 0), (0, 0))) for part in parts]
    return Taylor(basis, np.concatenate(padded, axis=-1), np.concatenate([part.radius for part in parts], axis=-1))


def hold_matrix(A: Taylor, time: Rational) -> Taylor:
    """Enclose the integral of exp(A t) from 0 to `time`: by its series over a short time, which is then doubled."""
    basis, identity = A.basis, np.eye(A.shape[0])
    if not np.isfinite(A.bound).all():
        return Taylor(basis, 0 * identity[None], identity + np.inf)
    # Powers of two, so that these change no digit.
    units = matrix_balance(A.bound, permute=False, separate=True)[1][0]
    ratios = units / units[:, None]
    whole = Taylor(basis, A.coefficients * ratios, A.radius * ratios) * Taylor.rounded(basis, float(time))
    doublings = max(math.ceil(math.log2(max(whole.bound.sum(axis=1).max(), _UNDERFLOW) * _UP / _SMALL_NORM)), 0)
    short = whole * 2.0**-doublings
    # The mean of exp(A t) over the short time. What the series leaves out is less than twice its next term.
    mean = Taylor.exact(basis, identity)
    for term in range(_TERMS, 1, -1):
        mean = short @ mean * Taylor.rounded(basis, 1 / term) + identity
    left_out = 2 * (short.bound.sum(axis=1).max() * _UP) ** _TERMS / math.factorial(_TERMS + 1)
    mean = Taylor(basis, mean.coefficients, mean.radius + left_out)
    exponential = short @ mean + identity
    for _ in range(doublings):
        mean, exponential = (mean + exponential @ mean) * 0.5, exponential @ exponential
    return Taylor(basis, mean.coefficients / ratios, mean.radius / ratios) * Taylor.rounded(basis, float(time))


@cache
def _series(function: Expr, degree: int) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Compile the interval extension of a function's Taylor coefficients, up to one past this degree."""
    found = [function]
    for order in range(1, degree + 2):
        found.append(slope(found[-1], _ARGUMENT) / order)
    return extension(found, [_ARGUMENT.name])


def _between(basis: Monomials, low: float, high: float) -> Taylor:
    middle = Taylor.rounded(basis, low / 2 + high / 2 if math.isfinite(high - low) else 0.0)
    radius = (high - low) / 2 * _UP + _UNDERFLOW if math.isfinite(high - low) else math.inf
    return Taylor(basis, middle.coefficients, middle.radius + radius)


def _applied(function: Expr, x: Taylor, degree: int) -> Taylor:
    """Apply a function by Taylor's theorem. Near a pole or across a kink, its plain range is the better model."""
    centre, basis, name = x.coefficients[0].item(), x.basis, type(function).__name__
    offset = x - centre
    reach = offset.bound.item() + _EPSILON * abs(centre)
    if not math.isfinite(reach):
        return _between(basis, -math.inf, math.inf)
    degree = min(degree, len(basis.counts) - 1)
    low, high = _series(function, degree)(
        np.array([[centre], [centre - reach]]), np.array([[centre], [centre + reach]])
    )
    plain = _between(basis, low[1, 0], high[1, 0])
    if name == "sinc" or (name in ("abs", "sign", "step") and abs(centre) <= reach):
        return plain
    model = _between(basis, low[1, -1], high[1, -1])
    for order in range(degree, -1, -1):
        model = model * offset + _between(basis, low[0, order], high[0, order])
    return model if model.radius.item() < plain.radius.item() else plain


@dataclass(frozen=True)
class _Number(Taylor):
    """A constant of an expression, which keeps its exact value for use as an exponent."""

    value: Rational


def _power(x: Taylor, exponent: _Number) -> Taylor:
    return _applied(_ARGUMENT**exponent.value, x, _HIGHEST_DEGREE)


@lru_cache(maxsize=64)
def taylor_models(expressions: tuple[Expr, ...], names: tuple[str, ...], variables: int) -> Callable[..., list[Taylor]]:
    """Compile expressions into a function from a 1 by 1 model of each name to a model of each expression."""
    basis = monomials_in(variables)

    def applying(name: str) -> Callable[[Taylor], Taylor]:
        return lambda x: _applied(call(name, _ARGUMENT), x, 0 if name == "sinc" else _HIGHEST_DERIVATIVE)

    def constant(value: Rational) -> Taylor:
        near = Taylor.rounded(basis, float(value))
        return _Number(basis, near.coefficients, near.radius + _UNDERFLOW * bool(value), value)

    return build(expressions, names, {name: applying(name) for name in DEFINITIONS} | {"pow": _power}, constant)
