"""Interval arithmetic with outward rounding, on many intervals at once. Arb supplies each function's values.

Arb's own balls do not serve for ranges: they cannot hold a half-line, and they grow on wide intervals.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from math import inf, nextafter
from typing import Any

import numpy as np
from flint import arb
from sympy import Expr, Rational

from incrsyn.base.arrays import Array
from incrsyn.expressions.program import build


@dataclass(frozen=True)
class Interval:
    """A closed interval, or many at once: the ends are numbers, or arrays that broadcast together."""

    low: Any
    high: Any

    def __add__(self, other: Interval) -> Interval:
        return Interval(_sum(self.low, other.low, -inf), _sum(self.high, other.high, inf))

    def __mul__(self, other: Interval) -> Interval:
        if isinstance(self.low, float) and self.low * self.high > 0 and self.high - self.low < inf:
            return other._scaled(self) if self.low > 0 else -other._scaled(-self)
        ends = np.broadcast_arrays(self.low, self.high, other.low, other.high)
        a, b = np.array(ends[:2])[:, None], np.array(ends[2:])[None]
        zero, shape = (a == 0) | (b == 0), (4, *ends[0].shape)
        products = np.where(zero, 0.0, a * b).reshape(shape)
        rounded = ~(zero | (np.abs(a) == 1) | (np.abs(b) == 1)).reshape(shape)

        def outward(end: Array, direction: float) -> Array:
            return np.where((rounded & (products == end)).any(axis=0), np.nextafter(end, direction), end)

        return Interval(outward(products.min(axis=0), -inf), outward(products.max(axis=0), inf))

    def _scaled(self, factor: Interval) -> Interval:
        """The product with a positive constant, which is the commonest one."""
        if factor.low == factor.high == 1:
            return self
        low = np.nextafter(np.minimum(self.low * factor.low, self.low * factor.high), -inf)
        high = np.nextafter(np.maximum(self.high * factor.low, self.high * factor.high), inf)
        return Interval(np.where(self.low == 0, 0.0, low), np.where(self.high == 0, 0.0, high))

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0.0), np.maximum(self.high, -self.low))

    def __and__(self, other: Interval) -> Interval:
        return Interval(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def __or__(self, other: Interval) -> Interval:
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


ENTIRE = Interval(-inf, inf)
UNIT = Interval(-1.0, 1.0)
POSITIVE = Interval(0.0, inf)


def _sum(a: Array, b: Array, direction: float) -> Array:
    # A sum that comes out as zero, or has a zero term, is exact.
    return np.where(((total := a + b) == 0) | (a == 0) | (b == 0), total, np.nextafter(total, direction))


def point(value: Any) -> Interval:
    """Return the interval that holds this value alone."""
    return Interval(value, value)


def _choose(condition: Any, then: Interval, otherwise: Interval) -> Interval:
    return Interval(np.where(condition, then.low, otherwise.low), np.where(condition, then.high, otherwise.high))


def _enclosing(number: Rational) -> Interval:
    value = float(number)
    if math.isfinite(value) and Fraction(value) == Fraction(int(number.p), int(number.q)):
        return point(value)
    return Interval(nextafter(value, -inf), nextafter(value, inf))


@lru_cache(maxsize=1 << 16)
def _value(name: str, x: float, exponent: Interval | None) -> tuple[float, float]:
    if exponent is None:
        ball = getattr(arb(x), name)()
    elif x in (0, 1, inf):
        return x, x
    else:
        ball = arb(x) ** (arb(exponent.low).union(arb(exponent.high)) if exponent.low < exponent.high else exponent.low)
    if not ball.is_finite():
        return -inf, inf
    if ball.is_exact() and arb(float(ball)) == ball:
        return float(ball), float(ball)
    return nextafter(float(ball.lower()), -inf), nextafter(float(ball.upper()), inf)


def _values(name: str, x: Any, exponent: Interval | None = None) -> Interval:
    """Enclosures of a function at points. Bisection gives the same few points again and again."""
    distinct, places = np.unique(np.ravel(x), return_inverse=True)
    ends = np.array([_value(name, each, exponent) for each in distinct.tolist()]).reshape(-1, 2)
    return Interval(*(end[places].reshape(np.shape(x)) for end in ends.T))


def _rising(name: str, domain: Interval = ENTIRE, image: Interval = ENTIRE) -> Callable[[Interval], Interval]:
    """Return the interval extension of an increasing function.

    Arguments are cut to the domain: that they lie in it is proven separately.
    """
    # Far out, exp and its kin lose all accuracy; a nearer argument still gives a valid bound.
    far = 1e4 if name in ("exp", "sinh", "cosh", "tanh", "erf") else inf

    def extension(x: Interval) -> Interval:
        low = np.clip(x.low, domain.low, min(domain.high, far))
        high = np.clip(x.high, max(domain.low, -far), domain.high)
        return Interval(_values(name, low).low, _values(name, high).high) & image

    return extension


def _wave(name: str, first_peak: float) -> Callable[[Interval], Interval]:
    def extension(x: Interval) -> Interval:
        short = (x.high - x.low < 6.3) & (np.abs(x.low) < 1e12)
        low, high = np.where(short, x.low, 0.0), np.where(short, x.high, 7.0)
        ends = _values(name, low) | _values(name, high)
        # Peaks lie at whole numbers on this scale, and troughs between; the slack is far above its rounding error.
        slack = 1e-14 * (1 + np.abs(low) + np.abs(high))
        first, last = low / math.tau - first_peak - slack, high / math.tau - first_peak + slack
        has_peak, has_trough = np.ceil(first) <= last, np.ceil(first - 0.5) <= last - 0.5
        return Interval(np.where(has_trough, -1.0, ends.low), np.where(has_peak, 1.0, ends.high)) & UNIT

    return extension


def _reciprocal(x: Interval) -> Interval:
    size = abs(x)
    ends = [np.divide(1.0, np.abs(end)) for end in (size.high, size.low)]
    inverse = Interval(
        np.where(size.high == 1, 1.0, np.nextafter(ends[0], 0.0)),
        np.where(size.low == 1, 1.0, np.nextafter(ends[1], inf)),
    )
    return _choose((x.low >= 0) & (x.high > 0), inverse, _choose((x.high <= 0) & (x.low < 0), -inverse, ENTIRE))


def _power(x: Interval, exponent: Interval) -> Interval:
    if exponent.high < 0:
        return _reciprocal(_power(x, -exponent))
    if exponent.low == exponent.high and exponent.low.is_integer():
        half, odd = divmod(exponent.low, 2)
        if not half:
            return x
        # The ends are raised one by one, which is exact in range where a product of intervals is not.
        base = x if odd else abs(x)
        return Interval(_raised(base.low, int(exponent.low), -inf), _raised(base.high, int(exponent.low), inf))
    low, high = (_values("pow", np.maximum(end, 0.0), exponent) for end in (x.low, x.high))
    return Interval(low.low, high.high) & POSITIVE


def _raised(x: Any, exponent: int, direction: float) -> Array:
    """|x|^exponent with the sign of x, rounded in this direction."""
    toward = np.where((x < 0) == (direction < 0), inf, 0.0)

    def times(a: Array, b: Array) -> Array:
        return np.where((a == 0) | (a == 1), a * b, np.nextafter(a * b, toward))

    def power(size: Array, exponent: int) -> Array:
        if exponent == 1:
            return size
        even = power(times(size, size), exponent // 2)
        return times(size, even) if exponent % 2 else even

    return np.copysign(power(np.abs(x), exponent), x)


_sin, _cos = _wave("sin", 0.25), _wave("cos", 0.0)
_asin, _cosh = _rising("asin", UNIT, Interval(-1.5708, 1.5708)), _rising("cosh", POSITIVE, Interval(1.0, inf))


def _sinc(x: Interval) -> Interval:
    x = abs(x)
    # sinc falls on [0, 3].
    near = Interval(_values("sinc", np.minimum(x.high, 3.0)).low, _values("sinc", np.minimum(x.low, 3.0)).high) & UNIT
    beyond = Interval(np.maximum(x.low, 3.0), np.maximum(x.high, 3.0))
    far = _sin(beyond) * _reciprocal(beyond)
    return _choose(x.high <= 3, near, _choose(x.low >= 3, far, near | far))


_LIBRARY = {
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _sin(x) * _reciprocal(_cos(x)),
    "asin": _asin,
    "acos": lambda x: _values("acos", 0.0) + -_asin(x),
    "atan": _rising("atan", image=Interval(-1.5708, 1.5708)),
    "sinh": _rising("sinh"),
    "cosh": lambda x: _cosh(abs(x)),
    "tanh": _rising("tanh", image=UNIT),
    "asinh": _rising("asinh"),
    "acosh": _rising("acosh", Interval(1.0, inf), POSITIVE),
    "atanh": _rising("atanh", UNIT),
    "exp": _rising("exp", image=POSITIVE),
    "log": _rising("log", POSITIVE),
    "erf": _rising("erf", image=UNIT),
    "sinc": _sinc,
    "abs": abs,
    "sign": lambda x: Interval(np.where(x.low > 0, 1.0, -1.0), np.where(x.high < 0, -1.0, 1.0)),
    "step": lambda x: Interval(np.where(x.low >= 0, 1.0, 0.0), np.where(x.high < 0, 0.0, 1.0)),
    "pow": _power,
    "fraction": Interval(0.0, 1.0),
    "quotient": lambda a, b, slope, _: _choose((b.low <= 0) & (b.high >= 0), slope, (a * _reciprocal(b)) & slope),
    "meet": lambda a, b: a & b,
    "within": lambda value, low, high: value & Interval(low.low, high.high),
    "signed": lambda size, model: _choose(model.low >= 0, size, _choose(model.high <= 0, -size, size | -size)),
}


def extension(expressions: Sequence[Expr], names: Sequence[str]) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Compile the interval extension of some expressions.

    A function from the corners of boxes, one row a box, to the ends of an enclosure, one column an expression.
    """
    run = build(expressions, names, _LIBRARY, _enclosing)

    def enclosures(low: Array, high: Array) -> tuple[Array, Array]:
        ends = np.empty((2, len(low), len(expressions)))
        with np.errstate(all="ignore"):
            for index, result in enumerate(run(*map(Interval, low.T, high.T))):
                ends[0, :, index], ends[1, :, index] = result.low, result.high
        return np.where(np.isnan(ends[0]), -inf, ends[0]), np.where(np.isnan(ends[1]), inf, ends[1])

    return enclosures


def at_corners(expressions: Sequence[Expr], names: Sequence[str]) -> Callable[[Array, Array, Array], Interval]:
    """Compile an interval extension that evaluates the expressions at the corners of boxes.

    A function from boxes, and a mask of their sides, to enclosures at the corners that those sides span.

    The other sides stay intervals. The ends have the shape (boxes, 2 for each such side, expressions), and each
    part is evaluated only along its own sides.
    """
    run = build(expressions, names, _LIBRARY, _enclosing)

    def enclosures(low: Array, high: Array, spanning: Array) -> Interval:
        axes, sides = np.flatnonzero(spanning), []
        for side in range(len(names)):
            shape, ends = (len(low), *np.where(axes == side, 2, 1)), np.column_stack([low[:, side], high[:, side]])
            sides.append(point(ends.reshape(shape)) if spanning[side] else Interval(*ends.T.reshape(2, *shape)))
        ends = np.empty((2, len(expressions), len(low), *[2] * len(axes)))
        with np.errstate(all="ignore"):
            for index, result in enumerate(run(*sides)):
                ends[0, index], ends[1, index] = result.low, result.high
        return Interval(*np.moveaxis(ends, 1, -1))

    return enclosures
