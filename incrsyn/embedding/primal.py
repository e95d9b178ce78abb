"""The primal form f(x) = A(x) x, which the standard design embeds."""

from __future__ import annotations

from sympy import Expr, Pow, Rational

from incrsyn.errors import InputError
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.functions import FRACTION, Call, Quotient, call, is_call
from incrsyn.expressions.switches import ZERO, derivative, jumps_in
from incrsyn.expressions.terms import ONE, monomials, nonlinear_terms, terms_of, total
from incrsyn.intervals.region import Region
from incrsyn.intervals.smoothness import is_continuous

Row = dict[Expr, Expr]


def factorize(function: Expr, variables: list[Expr], region: Region, drives: list[Expr]) -> Row:
    """Write a function as the sum of coefficient * variable, and return each variable's coefficient.

    `drives` are the variables through which the plant is driven.
    """
    ranges = {variable: region.range_of(variable.name) for variable in variables}
    nonzero = [variable for variable, (low, high) in ranges.items() if low > 0 or high < 0]
    row, offset = _affine(function, variables, nonzero, drives)
    # A quotient is a mean slope only if its term is continuous. The pieces of a function may be so only together.
    if not all(is_continuous(part.args[0], region) for entry in row.values() for part in entry.atoms(Quotient)):
        pieces = total({term: weight for term, weight in terms_of(function).items() if jumps_in(term)})
        row, offset = _affine(function - pieces, variables, nonzero, drives)
        used = [variable for variable in variables if pieces.has(variable)]
        divisor = next((variable for variable in used if variable in nonzero), None)
        parts, constant = _quotients(pieces, used) if divisor is None else ({divisor: pieces / divisor}, ZERO)
        row, offset = row | {v: row.get(v, ZERO) + part for v, part in parts.items()}, offset + constant
    if offset != 0:
        if not nonzero:
            raise InputError(
                "the origin is not an equilibrium, so the standard (not incremental) gain is not defined",
                "Shift the states so that the origin is one, or use the incremental design, which needs none.",
                term=function,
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
    return _quotients(term, variables)


def _quotients(term: Expr, variables: list[Expr]) -> tuple[Row, Expr]:
    """Factorize a term by difference quotients, and return them with its value at the origin.

    Sets the variables to zero one by one; each difference is a multiple of that variable.
    """
    row = {}
    for variable in reversed(variables):
        rest = substitute(term, {variable: ZERO})
        if rest != term:
            along = derivative(term, variable).xreplace({variable: FRACTION * variable})
            row[variable] = Quotient(term - rest, variable, along, _unit(term, variable))
        term = rest
    return row, term


def _unit(term: Expr, variable: Expr) -> Rational:
    """The change of the variable that moves the fastest argument by about one, and at most one."""
    units = [Rational(1)]
    for part in term.atoms(Call, Pow):
        terms = terms_of(part.args[0])
        size = abs(terms.get(ONE, ONE)) if part.is_Pow or is_call(part, "log") else ONE
        for inner, weight in terms.items():
            if (degree := inner.as_powers_dict().get(variable, 0)) >= 1:
                units.append(Rational(float(size / abs(weight)) ** (1 / float(degree))))
    return min(units)
