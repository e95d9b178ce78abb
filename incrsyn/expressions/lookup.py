"""interp(x, points, values): a lookup table, written as a sum of kinks."""

from __future__ import annotations

import itertools

import sympy
from sympy import Expr

from incrsyn.expressions.algebra import text, with_short_coefficients
from incrsyn.expressions.functions import ExpressionError, call


def interpolated(x: Expr, points: list[Expr], values: list[Expr]) -> Expr:
    """Write a lookup table as a piecewise linear expression in x.

    Straight lines, held beyond the ends. The values may be expressions, such as tables in a second variable.
    """
    if len(points) != len(values) or len(points) < 2:
        raise ExpressionError(
            f"interp has {len(points)} points and {len(values)} values",
            "Give as many of each, two at least, with decimal points and no decimal commas.",
        )
    if not all(point.is_Rational for point in points):
        raise ExpressionError("the points of interp are not constant", "Use numbers and parameters in its first list.")
    direction = 1 if points[0] < points[-1] else -1
    for first, second in itertools.pairwise(points):
        if direction * (second - first) <= 0:
            raise ExpressionError(
                f"the points of interp are not in order: {text(second, 6)} follows {text(first, 6)}",
                "Sort them, each once. A table cannot jump: move one of two equal points a little.",
            )
    points, values = points[::direction], values[::direction]
    slopes = [(values[i + 1] - values[i]) / (points[i + 1] - points[i]) for i in range(len(points) - 1)]
    bends = [after - before for before, after in itertools.pairwise([0, *slopes, 0])]
    kinks = (bend / 2 * call("abs", x - point) for bend, point in zip(bends, points, strict=True))
    return with_short_coefficients(sympy.Add((values[0] + values[-1]) / 2, *kinks))
