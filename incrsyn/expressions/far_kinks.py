"""Rewrites sums with a far kink, such as that of a table's end point at 1e12, so that floats keep their digits."""

from __future__ import annotations

from functools import lru_cache

import sympy
from sympy import Expr, Rational

from incrsyn.expressions.functions import call, is_call
from incrsyn.expressions.terms import monomials, terms_of, total

# A kink is far from this distance on, and a sum is rewritten if its numbers shrink by this factor.
_FAR = 10_000


@lru_cache(maxsize=1 << 16)
def without_cancellation(expression: Expr) -> Expr:
    """The same function, in which the large numbers of far kinks have cancelled exactly."""
    if expression.is_Atom:
        return expression
    parts = tuple(map(without_cancellation, expression.args))
    expression = expression if parts == expression.args else expression.func(*parts)
    if not expression.is_Add:
        return expression
    kinks = {part for term in expression.args for part in sympy.Mul.make_args(term) if _is_far(part)}
    if not kinks:
        return expression
    near: dict[Expr, Expr] = {}
    beyond: dict[Expr, Expr] = {}
    for kink in kinks:
        # On the origin's side of the kink it is this straight line. What the other side adds is zero there.
        line = kink.args[0] * sympy.sign(_distance(kink))
        near[kink] = line + (rest := sympy.Dummy())
        beyond[rest] = 2 * kink * call("step", -line)
    terms = [sympy.Mul(*(near.get(part, part) for part in sympy.Mul.make_args(term))) for term in expression.args]
    before = max(abs(weight) for term in terms for weight in monomials(term).values())
    after = monomials(sympy.Add(*terms))
    if any(abs(weight) * _FAR > before for weight in after.values()):
        return expression
    return total(after).xreplace(beyond)


def _distance(kink: Expr) -> Rational:
    return terms_of(kink.args[0]).get(sympy.S.One, sympy.S.Zero)


def _is_far(part: Expr) -> bool:
    return is_call(part, "abs") and bool(abs(_distance(part)) >= _FAR)
