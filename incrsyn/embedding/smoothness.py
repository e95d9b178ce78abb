"""Proves that an expression is defined and continuously differentiable on the region."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr, Symbol

from incrsyn.embedding.bounds import is_at_most
from incrsyn.embedding.intervals import extension
from incrsyn.spec.algebra import power, substitute, text
from incrsyn.spec.functions import DEFINITIONS, Call, ExpressionError, call, is_call
from incrsyn.spec.model import Bounds, names_of, range_in
from incrsyn.spec.terms import monomials, slope, terms_of


class NotSmooth(Exception):
    """The part of the expression at fault, the cause and the remedy."""


def without_idle_switches(expression: Expr, region: Bounds) -> Expr:
    """With abs, sign and step resolved wherever their argument plainly keeps its sign on the region."""

    def resolved(switch: Expr) -> Expr:
        argument = without_idle_switches(switch.args[0], region)
        names = sorted(names_of(argument))
        corners = np.array([range_in(region, name) for name in names]).reshape(1, -1, 2)
        low, high = (end.item() for end in extension([argument], names)(corners[..., 0], corners[..., 1]))
        if is_call(switch, "abs"):
            return argument if low >= 0 else -argument if high <= 0 else call("abs", argument)
        sign = sympy.S.One if low > 0 else -sympy.S.One if high < 0 else call("sign", argument)
        return sign if is_call(switch, "sign") else (1 + sign) / 2

    if not expression.args:
        return expression
    if any(is_call(expression, name) for name in ("abs", "sign", "step")):
        return resolved(expression)
    parts = tuple(without_idle_switches(part, region) for part in expression.args)
    return expression if parts == expression.args else (power if expression.is_Pow else expression.func)(*parts)


def derivative(expression: Expr, variable: Expr) -> Expr:
    """With u*sign(u) written as abs(u), so that the slope of v*abs(v) is 2*abs(v)."""

    def merged(product: Expr) -> Expr:
        for sign in product.args:
            if is_call(sign, "sign"):
                argument, size = sign.args[0], call("abs", sign.args[0])
                if product.as_powers_dict().get(argument, 0) >= 1:
                    return product / sign / argument * size
        return product

    result = slope(expression, variable)
    return result.replace(lambda part: part.is_Mul, merged) if result.has(Call) else result


def check_smooth(function: Expr, region: Bounds, kinks_allowed: bool = False) -> None:
    for part, condition, strictly, either_sign in _conditions(function, kinks_allowed):
        signs = (-1, 1) if either_sign else (-1,)
        if not any(is_at_most(sign * condition, 0.0, region, strictly) for sign in signs):
            fault = "has a pole" if either_sign or is_call(part, "tan") else "is undefined or infinitely steep"
            states = ", ".join(f"'{name}'" for name in sorted(names_of(condition)))
            raise NotSmooth(
                part,
                f"{text(part, 6)} {fault} inside the region",
                f"Give {states} a `region` in which {text(condition, 6)} stays"
                f" {'away from' if either_sign else 'above'} zero.",
            )
    variables = [] if kinks_allowed else sorted(function.free_symbols, key=str)
    slopes = [derivative(function, variable) for variable in variables]
    for fault, expressions in (("jump", [function]), ("kink", slopes)):
        for expression in expressions:
            for sign in sorted((part for part in expression.atoms(Call) if part.name == "sign"), key=str):
                argument = sign.args[0]
                if not _is_continuous(expression, sign) and not any(
                    is_at_most(side * argument, 0.0, region, strictly=True) for side in (1, -1)
                ):
                    part = sign if fault == "jump" else call("abs", argument)
                    raise NotSmooth(
                        part,
                        f"{text(part, 6)} has a {fault} inside the region, where {text(argument, 6)} = 0",
                        "Keep the `region` on one side of it, or smooth it: tanh(x/0.01) for sign(x),"
                        " sqrt(x^2 + 1e-4) for abs(x).",
                    )


def _conditions(function: Expr, kinks_allowed: bool) -> Iterator[tuple[Expr, Expr, bool, bool]]:
    """(part, what must be positive, whether strictly, whether negative will do too), the innermost first."""
    for part in dict.fromkeys(sympy.postorder_traversal(function)):
        if isinstance(part, Call):
            yield from ((part, condition, True, False) for condition in DEFINITIONS[part.name].domain(part.args[0]))
        elif part.is_Pow and (part.exp < 0 or not part.exp.is_Integer):
            # The slope of v*abs(v)^0.5 is finite at zero; that of abs(v)^0.5 is refused by its bound.
            steep_at_zero = part.exp < 1 and not kinks_allowed and not is_call(part.base, "abs")
            yield part, part.base, bool(part.exp < 0 or steep_at_zero), bool(part.exp.is_Integer)


def _is_continuous(expression: Expr, sign: Expr) -> bool:
    """Whether both one-sided forms and the value between agree where the sign switches, whatever other signs do."""
    argument = sign.args[0]
    others = {part: sympy.Dummy() for part in expression.atoms(Call) if part.name == "sign" and part != sign}
    surface: dict[Expr, Expr] = {argument: sympy.S.Zero, call("abs", argument): sympy.S.Zero}
    for term, coefficient in terms_of(argument).items():
        if isinstance(term, Symbol) and not (rest := argument - coefficient * term).has(term):
            surface[term] = -rest / coefficient
            break
    try:
        below, between, above = (substitute(expression, others | {sign: sympy.Integer(side)}) for side in (-1, 0, 1))
        return not any(monomials(substitute(side - between, surface)) for side in (below, above))
    except ExpressionError:
        return False
