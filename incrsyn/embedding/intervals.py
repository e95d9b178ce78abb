"""Interval arithmetic with outward rounding. Arb supplies each function's value at the endpoints.

Arb's own balls do not serve for ranges: they cannot hold a half-line, and they grow on wide intervals.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from math import inf, nextafter

from flint import arb
from sympy import Expr, Rational

from incrsyn.spec.program import build


class Interval:
    __slots__ = ("high", "low")

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def __add__(self, other: Interval) -> Interval:
        low, high = self.low + other.low, self.high + other.high
        # A sum that comes out as zero, or has a zero term, is exact.
        return Interval(
            nextafter(low, -inf) if low and self.low and other.low else low,
            nextafter(high, inf) if high and self.high and other.high else high,
        )

    def __mul__(self, other: Interval) -> Interval:
        low, high = inf, -inf
        for a in (self.low, self.high):
            for b in (other.low, other.high):
                if a and b:
                    product = a * b
                    exact = a in (1, -1) or b in (1, -1)
                    low = min(low, product if exact else nextafter(product, -inf))
                    high = max(high, product if exact else nextafter(product, inf))
                else:
                    low, high = min(low, 0.0), max(high, 0.0)
        return Interval(low, high)

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __abs__(self) -> Interval:
        return Interval(max(self.low, -self.high, 0.0), max(self.high, -self.low))

    def __and__(self, other: Interval) -> Interval:
        return Interval(max(self.low, other.low), min(self.high, other.high))

    def __or__(self, other: Interval) -> Interval:
        return Interval(min(self.low, other.low), max(self.high, other.high))


ENTIRE = Interval(-inf, inf)
UNIT = Interval(-1.0, 1.0)
POSITIVE = Interval(0.0, inf)


def point(value: float) -> Interval:
    return Interval(value, value)


def enclosing(number: Rational) -> Interval:
    value = float(number)
    if math.isfinite(value) and Fraction(value) == Fraction(int(number.p), int(number.q)):
        return point(value)
    return Interval(nextafter(value, -inf), nextafter(value, inf))


def _from_ball(ball: arb) -> Interval:
    if not ball.is_finite():
        return ENTIRE
    if ball.is_exact() and arb(float(ball)) == ball:
        return point(float(ball))
    return Interval(nextafter(float(ball.lower()), -inf), nextafter(float(ball.upper()), inf))


def _rising(name: str, domain: Interval = ENTIRE, image: Interval = ENTIRE) -> Callable[[Interval], Interval]:
    """Arguments are cut to the domain: that they lie in it is proven separately."""
    function = getattr(arb, name)

    def extension(x: Interval) -> Interval:
        low, high = (min(max(end, domain.low), domain.high) for end in (x.low, x.high))
        # Far out, exp and its kin lose all accuracy; a nearer argument still gives a valid bound.
        if name in ("exp", "sinh", "cosh", "tanh", "erf"):
            low, high = min(low, 1e4), max(high, -1e4)
        return Interval(_from_ball(function(arb(low))).low, _from_ball(function(arb(high))).high) & image

    return extension


def _wave(name: str, first_peak: float) -> Callable[[Interval], Interval]:
    function = getattr(arb, name)

    def extension(x: Interval) -> Interval:
        if not (x.high - x.low < 6.3 and abs(x.low) < 1e12):
            return UNIT
        result = _from_ball(function(arb(x.low))) | _from_ball(function(arb(x.high)))
        # Turning points lie at whole numbers on this scale; the slack is far above its rounding error.
        slack = 1e-14 * (1 + abs(x.low) + abs(x.high))
        first, last = x.low / math.pi - first_peak - slack, x.high / math.pi - first_peak + slack
        for turn in range(math.ceil(first), math.floor(last) + 1):
            result |= point(-1.0 if turn % 2 else 1.0)
        return result & UNIT

    return extension


def reciprocal(x: Interval) -> Interval:
    if x.low < 0 < x.high or x.low == x.high == 0:
        return ENTIRE
    if x.high <= 0:
        return -reciprocal(-x)
    return Interval(max(nextafter(1 / x.high, -inf), 0.0), nextafter(1 / x.low, inf) if x.low else inf)


def _power(x: Interval, exponent: Interval) -> Interval:
    if exponent.high < 0:
        return reciprocal(_power(x, -exponent))
    whole = exponent.low == exponent.high and exponent.low.is_integer()
    if whole and exponent.low == 1:
        return x
    if whole and exponent.low % 2:
        return Interval(_signed_power(x.low, exponent).low, _signed_power(x.high, exponent).high)
    x = abs(x) if whole else Interval(max(x.low, 0.0), max(x.high, 0.0))
    return Interval(_signed_power(x.low, exponent).low, _signed_power(x.high, exponent).high) & POSITIVE


def _signed_power(base: float, exponent: Interval) -> Interval:
    if base < 0:
        return -_signed_power(-base, exponent)
    if base in (0, 1, inf):
        return point(base)
    return _from_ball(
        arb(base) ** (arb(exponent.low).union(arb(exponent.high)) if exponent.low < exponent.high else exponent.low)
    )


_sin, _cos = _wave("sin", 0.5), _wave("cos", 0.0)
_asin, _cosh = _rising("asin", UNIT, Interval(-1.5708, 1.5708)), _rising("cosh", POSITIVE, Interval(1.0, inf))


def _sinc(x: Interval) -> Interval:
    x = abs(x)
    if x.low >= 3:
        return _sin(x) * reciprocal(x)
    # sinc falls on [0, 3].
    near = Interval(_from_ball(arb(min(x.high, 3.0)).sinc()).low, _from_ball(arb(x.low).sinc()).high) & UNIT
    return near | _sinc(Interval(3.0, x.high)) if x.high > 3 else near


_LIBRARY = {
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _sin(x) * reciprocal(_cos(x)),
    "asin": _asin,
    "acos": lambda x: _from_ball(arb.pi() / 2) + -_asin(x),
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
    "sign": lambda x: point(1.0) if x.low > 0 else point(-1.0) if x.high < 0 else UNIT,
    "step": lambda x: Interval(float(x.low >= 0), float(x.high >= 0)),
    "pow": _power,
    "fraction": Interval(0.0, 1.0),
    "quotient": lambda a, b, slope: slope if b.low <= 0 <= b.high else (a * reciprocal(b)) & slope,
    "meet": lambda a, b: a & b,
    "signed": lambda size, model: Interval(
        size.low if model.low >= 0 else -size.high, -size.low if model.high <= 0 and model.low < 0 else size.high
    ),
}


def extension(expressions: Sequence[Expr], names: Sequence[str]) -> Callable[..., list[Interval]]:
    """A function from one interval for each name to an enclosure of each expression."""
    return build(expressions, names, _LIBRARY, enclosing)
