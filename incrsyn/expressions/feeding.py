"""Solves transfer functions whose outputs feed each other, in series or in loops."""

from __future__ import annotations

from collections.abc import Mapping

from flint import fmpq_poly
from sympy import Rational

from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.transfer import UNITY, Ratio, Transfer, inverse, product, summed

# The transfer function from each source of one output.
Row = dict[str, Transfer]
_MINUS = {Rational(0): Ratio(fmpq_poly([-1]), fmpq_poly([1]))}


def in_inputs_alone(rows: Mapping[str, Row], late: Mapping[str, Transfer]) -> dict[str, Row]:
    """Eliminate the outputs from the rows' sources. `late` has each output that feeds one, with its dead time."""
    # Each equation says that a sum is zero, so that any of them can be solved for any output in it.
    equations = {
        name: _plus(
            {source: product([value, late[source]]) if source in late else value for source, value in row.items()},
            {name: _MINUS},
        )
        for name, row in rows.items()
    }
    solved: dict[str, str] = {}
    for name in rows:
        holders = [each for each in (name, *rows) if each not in solved.values() and name in equations[each]]
        if not holders:
            raise ExpressionError(
                f"the loop through '{name}' has a gain of exactly 1, so it does not determine '{name}'",
                "Check the signs in that loop, and give each output an equation of its own.",
            )
        own = solved[name] = next((each for each in holders if len(equations[each][name]) == 1), holders[0])
        if len(equations[own][name]) > 1:
            raise ExpressionError(
                f"the loop through '{name}' holds a dead time, so it is no ratio of polynomials",
                f"Close it outside plant.tf: use an input {name}_past in place of {name}, give that the dead time"
                f" under plant.delays, and add `{name}_past: {name}` to signals.",
            )
        equations[own] = _times(equations[own], product([_MINUS, inverse(equations[own][name])]))
        for other in (each for each in rows if each != own and name in equations[each]):
            equations[other] = _plus(equations[other], _times(equations[own], equations[other][name]))
    return {name: _plus(equations[solved[name]], {name: {Rational(0): UNITY}}) for name in rows}


def _times(row: Row, factor: Transfer) -> Row:
    return {source: product([value, factor]) for source, value in row.items()}


def _plus(first: Row, second: Row) -> Row:
    sums = {name: summed([*first.get(name, {}).items(), *second.get(name, {}).items()]) for name in first | second}
    return {name: value for name, value in sums.items() if value}
