"""Equal forms of an expression, and equivalent boxes, on which interval arithmetic loses less."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import sympy
from sympy import Expr, Rational, Symbol

from incrsyn.expressions.algebra import measure
from incrsyn.expressions.functions import FRACTION, call, is_call
from incrsyn.expressions.terms import names_of, terms_of


class Meet(sympy.Function):
    """Two forms of one value; the enclosure is the intersection of theirs."""

    is_commutative = True


class Within(sympy.Function):
    """Within(value, low, high) is a value that has been proven to lie between two constants."""

    is_commutative = True


class Signed(sympy.Function):
    """Signed(size, model) has the magnitude of the first argument and the sign of the second."""

    is_commutative = True


@lru_cache(maxsize=1 << 12)
def sharpened(expression: Expr) -> Expr:
    """Rewrite an expression so that its interval enclosure is tighter.

    Each u^a / D^b is also written as 1 / (D / u^(a/b))^b, which stays bounded where u and D grow together.
    """
    if not expression.args:
        return expression
    plain = expression.func(*map(sharpened, expression.args))
    if expression.is_Mul and measure(expression)[0] < 60:
        factors = [factor.as_base_exp() for factor in expression.args]
        for (bottom, b), (top, a) in itertools.permutations(factors, 2):
            grow_together = b < 0 < a and bottom.is_Add and not top.is_number and bottom.has(top)
            if grow_together and (size := _ratio_size(top, a, bottom, -b)) is not None:
                ratio = top**a * bottom**b
                return Meet(plain, expression / ratio * Signed(size, ratio))
        for factor in expression.args:
            if is_call(factor, "exp") and _is_never_negative(-factor.args[0]):
                # For t >= 0, exp(-t) is a fraction of 1 / (1 + t^4 / 24), which outweighs powers of t.
                return Meet(plain, FRACTION * sharpened(expression / factor / (1 + factor.args[0] ** 4 / 24)))
    return plain


def _is_never_negative(product: Expr) -> bool:
    powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(product))
    return all(base > 0 if base.is_Rational else exponent % 2 == 0 or is_call(base, "abs") for base, exponent in powers)


def _ratio_size(top: Expr, a: Rational, bottom: Expr, b: Rational) -> Expr | None:
    size, parts = call("abs", top), []
    for term, coefficient in terms_of(bottom).items():
        base, exponent = term.as_base_exp()
        if base != top:
            parts.append(coefficient * term * size ** (-a / b))
        elif exponent % 2 == 0 or is_call(top, "exp") or is_call(top, "abs"):
            parts.append(coefficient * size ** (exponent - a / b))
        else:
            return None
    return call("abs", sympy.Add(*parts)) ** -b


def one_period(expressions: Sequence[Expr], box: Mapping[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    """The sides of the box along which all the expressions repeat, each cut to a part that holds one period."""
    expression = sympy.Tuple(*expressions)
    waves = [part for part in expression.atoms(sympy.Function) if is_call(part, "sin") or is_call(part, "cos")]
    shorter = {}
    for name, (low, high) in box.items():
        period = _period(expression, [wave for wave in waves if name in names_of(wave)], Symbol(name))
        if period < high - low:
            start = min(max(-period / 2, low), high - period)
            # Far out, rounding would eat the room that the period has been given.
            if abs(start) < 1e9 * period:
                shorter[name] = max(start, low), min(start + period, high)
    return shorter


def _period(expression: Expr, waves: list[Expr], variable: Symbol) -> float:
    """A little more than a period in the variable; infinite if none is plain, or if it holds too many waves."""
    rates = [terms_of(wave.args[0]).get(variable, Rational(0)) for wave in waves]
    phases = [wave.args[0] - rate * variable for wave, rate in zip(waves, rates, strict=True)]
    outside_waves = expression.xreplace({wave: sympy.Dummy() for wave in waves})
    if not waves or any(part.has(variable) for part in (outside_waves, *phases)):
        return math.inf
    common = Rational(math.gcd(*(rate.p for rate in rates)), math.lcm(*(rate.q for rate in rates)))
    # 6.4 is safely more than 2 pi.
    return float(6.4 / common) if 1000 * common > max(map(abs, rates)) else math.inf
