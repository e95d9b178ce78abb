"""Moves uncertain parameters out of divisors and exponentials, as far as an exact identity can.

The robust proof lets a parameter inside a function of the state vary apart from itself elsewhere. So the function's
value at the region's centre is taken out as a factor, and what is left inside depends on the parameter far less.
For example, 1/(M + m*sin(x)^2) becomes 1/M - m/M^2 * sin(x)^2/(1 + m/M*sin(x)^2).
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

from sympy import Add, Expr, Mul

from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.functions import ExpressionError, call, is_call
from incrsyn.expressions.terms import Terms, monomials, names_of, split_off, terms_of, total

Point = Mapping[Expr, Expr]


def relative_to(centre: Point, terms: Terms, parameters: Collection[str]) -> Terms:
    """Rewrite a sum of products. The result is equal to it wherever no divisor is zero at the centre."""
    parts = (weight * part for term, weight in terms.items() for part in _rewritten(centre, term, {*parameters}))
    return terms_of(Add(*parts))


def _rewritten(centre: Point, term: Expr, parameters: set[str]) -> list[Expr]:
    """Return products that add up to this one."""
    factors, divisors = [], []
    for factor in Mul.make_args(term):
        base, exponent = factor.as_base_exp()
        is_mixed = exponent.is_Integer and names_of(base) & parameters and names_of(base) - parameters
        if is_mixed and is_call(base, "exp") and (parts := _about(centre, base.args[0], parameters)):
            value, changes = parts
            factor = (call("exp", value) * call("exp", Add(*changes))) ** exponent
        elif is_mixed and base.is_Add and exponent < 0:
            # So that divisors which differ by a number give one function.
            number, plain = total(monomials(base)).primitive()
            if parts := _about(centre, plain, parameters):
                value, changes = parts
                factor = number**exponent * value**exponent
                divisors.append(([change / value for change in changes], -int(exponent)))
        factors.append(factor)
    rest = Mul(*factors)
    # A term that vanishes at the centre is small, and is not worth further terms.
    if len(divisors) != 1 or _at(centre, rest) == 0:
        return [Mul(rest, *((1 + Add(*changes)) ** -count for changes, count in divisors))]
    # 1/(1 + r)^k = 1 - r/(1 + r) - ... - r/(1 + r)^k
    ((changes, count),) = divisors
    divisor = 1 + Add(*changes)
    return [rest, *(-Mul(rest, change, divisor**-power) for power in range(1, count + 1) for change in changes)]


def _about(centre: Point, expression: Expr, parameters: set[str]) -> tuple[Expr, list[Expr]] | None:
    """Split a sum into its value at the centre and each term's change; None unless parameters alone set that value.

    The parts add up to the sum exactly, even where a function's value at the centre has been rounded.
    """
    values, changes = [], []
    for term, weight in monomials(expression).items():
        coefficient, moving = split_off(term, parameters)
        if (at_centre := _at(centre, moving)) is None:
            return None
        values.append(weight * coefficient * at_centre)
        changes += [weight * coefficient * (moving - at_centre)] * (moving != at_centre)
    names = names_of(value := Add(*values))
    return (value, changes) if names and names <= parameters else None


def _at(centre: Point, expression: Expr) -> Expr | None:
    try:
        return substitute(expression, centre)
    except ExpressionError:
        return None
