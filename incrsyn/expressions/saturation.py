"""clip(x, low, high), which a design takes as x and a run applies."""

from __future__ import annotations

from functools import lru_cache

import sympy
from sympy import Expr, Rational

from incrsyn.expressions.functions import Clip, ExpressionError
from incrsyn.expressions.switches import rewritten


def clip(value: Expr, low: Expr, high: Expr) -> Expr:
    """Build clip(value, low, high), and refuse ends that are plainly out of order."""
    if (width := high - low).is_Rational and width <= 0:
        raise ExpressionError("the ends of clip are not in order", "Write clip(x, low, high), with low below high.")
    return Clip(value, low, high)


@lru_cache(maxsize=1 << 16)
def _clips(expression: Expr) -> frozenset[Expr]:
    return frozenset([expression] if isinstance(expression, Clip) else []).union(*map(_clips, expression.args))


def clips_in(*expressions: Expr) -> list[Expr]:
    """List the distinct clips in these expressions, in a fixed order."""
    return sorted(frozenset().union(*map(_clips, expressions)), key=sympy.default_sort_key)


def unclipped(expression: Expr) -> Expr:
    """Replace each clip by the value that it clips, as a design does."""
    if not _clips(expression):
        return expression
    return rewritten(expression, lambda part: part.args[0] if isinstance(part, Clip) else part)


def constant_ends(saturation: Expr) -> tuple[Rational, Rational] | None:
    """Return a clip's low and high end if both are constant, and otherwise None."""
    _, low, high = saturation.args
    return (low, high) if low.is_Rational and high.is_Rational else None
