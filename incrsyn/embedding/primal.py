"""The primal form f(x) = A(x) x, which the standard design embeds."""

from __future__ import annotations

import sympy
from sympy import Expr

from incrsyn.embedding.smoothness import NotSmooth, derivative
from incrsyn.spec.algebra import substitute
from incrsyn.spec.functions import FRACTION, Quotient, call, is_call
from incrsyn.spec.model import Bounds, range_in
from incrsyn.spec.terms import monomials, nonlinear_terms, terms_of, total

Row = dict[Expr, Expr]
ZERO = sympy.S.Zero


def factorize(function: Expr, variables: list[Expr], region: Bounds, drives: list[Expr]) -> Row:
    """A coefficient for each variable, such that the function is the sum of coefficient * variable.

    `drives` are the variables through which the plant is driven.
    """
    ranges = {variable: range_in(region, variable.name) for variable in variables}
    nonzero = [variable for variable, (low, high) in ranges.items() if low > 0 or high < 0]
    row, offset = _affine(function, variables, nonzero, drives)
    if offset != 0:
        if not nonzero:
            raise NotSmooth(
                function,
                "the origin is not an equilibrium, so the standard (not incremental) gain is not defined",
                "Shift the states so that the origin is one, or use the incremental design, which needs none.",
            )
        divisor = next((variable for variable in nonzero if function.has(variable)), nonzero[0])
        row[divisor] = row.get(divisor, ZERO) + offset / divisor
    return row


def _affine(function: Expr, variables: list[Expr], nonzero: list[Expr], drives: list[Expr]) -> tuple[Row, Expr]:
    row: Row = {}
    offset = ZERO
    for term, coefficient in terms_of(function).items():
        parts, constant = _term(term, [variable for variable in variables if term.has(variable)], nonzero, drives)
        offset += coefficient * constant
        for variable, part in parts.items():
            row[variable] = row.get(variable, ZERO) + coefficient * part
    return row, offset


def _term(term: Expr, variables: list[Expr], nonzero: list[Expr], drives: list[Expr]) -> tuple[Row, Expr]:
    powers = term.as_powers_dict()
    divisors = sorted((v for v in variables if powers.get(v, 0) >= 1), key=powers.get)
    divisors += [v for v in variables if v in nonzero]
    # In u*x, the control must keep its column, or the model would say that it has no effect.
    driving = [v for v in variables if v in drives]
    if driving and not any(powers.get(v, 0) >= 1 for v in driving) and len(spread := monomials(term)) > 1:
        return _affine(total(spread), variables, nonzero, drives)
    if divisors:
        divisor = next((v for v in divisors if v in driving), divisors[0])
        return {divisor: term / divisor}, ZERO
    origin = dict.fromkeys(variables, ZERO)
    for factor in term.args if term.is_Mul else [term.base] if term.is_Pow and term.exp >= 1 else []:
        if substitute(factor, origin) == 0 and not is_call(factor, "abs") and not is_call(factor, "sign"):
            parts, _ = _affine(factor, variables, nonzero, drives)
            return {variable: part * term / factor for variable, part in parts.items()}, ZERO
    if is_call(term, "sin") and not nonlinear_terms(angle := term.args[0]) and substitute(angle, origin) == 0:
        return {variable: call("sinc", angle) * weight for variable, weight in terms_of(angle).items()}, ZERO
    # In general, set the variables to zero one by one; each difference is a multiple of that variable.
    row = {}
    for variable in reversed(variables):
        rest = substitute(term, {variable: ZERO})
        if rest != term:
            row[variable] = Quotient(
                term - rest, variable, derivative(term, variable).xreplace({variable: FRACTION * variable})
            )
        term = rest
    return row, term
