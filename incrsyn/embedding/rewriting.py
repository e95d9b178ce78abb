"""Equal forms of an expression, and equivalent boxes, on which interval arithmetic loses less."""

from __future__ import annotations

import itertools
import math
from functools import lru_cache

import sympy
from sympy import Expr, Rational, Symbol

from incrsyn.spec.algebra import measure
from incrsyn.spec.functions import FRACTION, call, is_call
from incrsyn.spec.model import Bounds, names_of
from incrsyn.spec.terms import slope, terms_of


class Meet(sympy.Function):
    """Two forms of one value; the enclosure is the intersection of theirs."""

    is_commutative = True


class Signed(sympy.Function):
    """Signed(size, model) has the magnitude of the first argument and the sign of the second."""

    is_commutative = True


@lru_cache(maxsize=1 << 12)
def sharpened(expression: Expr) -> Expr:
    """Each u^a / D^b also as 1 / (D / u^(a/b))^b, which stays bounded where u and D grow together."""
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


def one_period(expression: Expr, box: Bounds) -> Bounds:
    """The box, with each side along which the expression repeats cut to one period."""
    waves = [part for part in expression.atoms(sympy.Function) if is_call(part, "sin") or is_call(part, "cos")]
    shorter = {}
    for name, (low, high) in box.items():
        rates = {wave: slope(wave.args[0], Symbol(name)) for wave in waves if name in names_of(wave)}
        if rates and all(rate.is_Rational and rate != 0 for rate in rates.values()):
            hidden = expression.xreplace({wave: sympy.Dummy() for wave in rates})
            common = float(abs(sympy.gcd_list(list(rates.values()))))
            # 3.2 is safely more than pi.
            if (
                name not in names_of(hidden)
                and common > 1e-3 * float(max(map(abs, rates.values())))
                and (high - low) * common > 2 * math.pi
            ):
                shorter[name] = -3.2 / common, 3.2 / common
    return box | shorter
