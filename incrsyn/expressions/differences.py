"""The difference of a function at two points, as a multiple of their distance.

f(a) - f(b) is small when a is near b, but an enclosure of it is as wide as those of f(a) and f(b) together. With the
factor a - b drawn out, the enclosure is small too.
"""

from __future__ import annotations

from collections.abc import Mapping

import sympy
from sympy import Expr

from incrsyn.expressions.functions import call, is_call

_HIGHEST_POWER = 8


def difference(function: Expr, first: Mapping[Expr, Expr], second: Mapping[Expr, Expr]) -> Expr:
    """Return f(first) - f(second) exactly, where each mapping replaces some of the function's symbols.

    The distance is drawn out of sums, products, whole powers, sines and cosines. Any other part is simply subtracted.
    """

    def at_both(part: Expr) -> tuple[Expr, Expr]:
        return part.xreplace(first), part.xreplace(second)

    def of(part: Expr) -> Expr:
        if part.is_Atom:
            a, b = at_both(part)
            return sympy.expand(a - b)
        if part.is_Add:
            return sympy.Add(*map(of, part.args))
        if part.is_Mul:
            head, rest = part.args[0], sympy.Mul(*part.args[1:])
            return of(head) * rest.xreplace(first) + head.xreplace(second) * of(rest)
        if part.is_Pow and part.exp.is_Integer and 0 < part.exp <= _HIGHEST_POWER:
            a, b = at_both(part.base)
            return of(part.base) * sympy.Add(*(a**k * b ** (part.exp - 1 - k) for k in range(part.exp)))
        if is_call(part, "sin") or is_call(part, "cos"):
            middle, chord = sum(at_both(part.args[0])) / 2, 2 * call("sin", of(part.args[0]) / 2)
            return chord * (call("cos", middle) if is_call(part, "sin") else -call("sin", middle))
        a, b = at_both(part)
        return a - b

    return of(function)
