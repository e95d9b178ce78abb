"""abs, sign and step. Each has one meaning everywhere: sign(0) = 0 and step(0) = 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import sympy
from sympy import Expr, Rational

from incrsyn.expressions.algebra import rebuilt, substitute
from incrsyn.expressions.functions import Call, ExpressionError, call, is_call
from incrsyn.expressions.terms import ONE, monomials, slope, terms_of, total

ZERO = sympy.S.Zero
# A weight or a switching point beyond this, or below its inverse, would not fit a C float.
_FARTHEST = 10**38
_LARGEST_WHOLE_WEIGHT = 10**12
# Of the numbers in a switch's argument: beyond this share, rounding cannot pick its side.
_APART = 1e-6


def is_jump(part: Expr) -> bool:
    """Whether this is a call of sign or step."""
    return is_call(part, "sign") or is_call(part, "step")


def jumps_in(*expressions: Expr) -> list[Expr]:
    """The calls of sign and step, each after those in its argument."""
    return list(_in_order(frozenset().union(*map(_jumps, expressions))))


@lru_cache(maxsize=1 << 16)
def _jumps(expression: Expr) -> frozenset[Expr]:
    """Collect the calls of sign and step. It is cached, so shared parts are visited once."""
    return frozenset([expression] * is_jump(expression)).union(*map(_jumps, expression.args))


@lru_cache(maxsize=1 << 8)
def _in_order(jumps: frozenset[Expr]) -> tuple[Expr, ...]:
    """Sort jumps, the innermost first. It is cached, since sorting those of a long table takes seconds."""
    if len(jumps) < 2:
        return tuple(jumps)
    return tuple(sorted(jumps, key=lambda jump: (len(jump.atoms(Call)), sympy.default_sort_key(jump))))


def rewritten(expression: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply a rule to every part of an expression, from the inside out."""
    return rebuilt(expression, {}, lambda part, _: rule(part))


def in_signs(expression: Expr) -> Expr:
    """Rewrite step(u) as (1 + sign(u))/2 and sign(u)^2 as 1, so that equal slopes get equal terms.

    This changes the value at u = 0. It stands for the expression only once both are proven continuous.
    """

    def plain(part: Expr) -> Expr:
        if is_call(part, "step"):
            return (1 + call("sign", part.args[0])) / 2
        if part.is_Pow and is_call(part.base, "sign") and part.exp.is_Integer:
            return part.base if part.exp % 2 else ONE
        return part

    return rewritten(expression, plain) if _jumps(expression) else expression


def derivative(expression: Expr, variable: Expr) -> Expr:
    """Differentiate off the switching points, with u*sign(u) as abs(u): the slope of v*abs(v) is 2*abs(v)."""

    def merged(product: Expr) -> Expr:
        for sign in product.args if product.is_Mul else ():
            if is_call(sign, "sign") and product.as_powers_dict().get(sign.args[0], 0) >= 1:
                # In one product, since sympy would multiply a lone constant into a sum that is left.
                return sympy.Mul(*product.args, sign**-1, sign.args[0] ** -1, call("abs", sign.args[0]))
        return product

    result = slope(expression, variable)
    return rewritten(in_signs(result), merged) if _jumps(result) else result


def gradients(expressions: Sequence[Expr], names: Sequence[str]) -> list[Expr]:
    """Return the entries of the expressions' Jacobian in the named variables, row by row."""
    return [derivative(expression, sympy.Symbol(name)) for expression in expressions for name in names]


def is_continuous_across(expression: Expr, jump: Expr) -> bool:
    """Whether the forms below, at and above this switching surface agree on it, whatever other switches do.

    The expression is continuous if that holds for each of its switches, and their arguments are continuous.
    """
    argument, jumps = jump.args[0], jumps_in(expression)
    ratios = {own: ratio for own in jumps if (ratio := constant_ratio(own.args[0], argument)) is not None}
    unknown = {other: sympy.Dummy() for other in jumps if other not in ratios}

    def agree_on(zero: Expr) -> bool:
        try:
            surface = _surface(substitute(zero, unknown))
            known = {other: value for other in unknown if (value := _value_near(other, surface)) is not None}
            below, at, above = (
                substitute(expression, unknown | known | {own: own.func(side * ratios[own]) for own in ratios})
                for side in (-1, 0, 1)
            )
            return not any(monomials(substitute(side - at, surface)) for side in (below, above))
        except ExpressionError:
            return False

    halves = _halves(argument)
    return agree_on(argument) or (bool(halves) and all(map(agree_on, halves)))


def _value_near(jump: Expr, surface: dict[Expr, Expr]) -> Expr | None:
    """The value that a jump keeps around another's surface, as step(x - 0.3) is 1 around x = 0.8."""
    argument = jump.args[0]
    if jumps_in(argument):
        return None
    try:
        there = substitute(argument, surface)
    except ExpressionError:
        return None
    is_apart = there.is_Rational and abs(there) > _APART * largest_number(argument)
    return jump.func(there) if is_apart else None


def largest_number(expression: Expr) -> float:
    """Return the largest magnitude among the expression's constants; 1 if it has none."""
    return float(max(map(abs, expression.atoms(Rational)), default=1))


def constant_ratio(first: Expr, second: Expr) -> Rational | None:
    """The constant first / second, if it is one."""
    ours, theirs = terms_of(first), terms_of(second)
    ratios = {ours[term] / theirs[term] for term in ours} if ours.keys() == theirs.keys() else set()
    return ratios.pop() if len(ratios) == 1 else None


@lru_cache(maxsize=1 << 12)
def common_argument(argument: Expr) -> tuple[Expr, bool]:
    """Return one form for all multiples of a jump's argument, and whether its sign is the opposite.

    Pieces that meet rely on their jumps switching together, but x - 0.3 and 3*x - 0.9 round to zero at different x.
    Its weights are whole numbers where they can be, so that step(0.1*k - 0.3) switches at k = 3 exactly.
    """
    terms = terms_of(argument)
    weights = [abs(weight) for term, weight in terms.items() if term != ONE] or [ONE]
    scale = Rational(math.gcd(*(weight.p for weight in weights)), math.lcm(*(weight.q for weight in weights)))
    if max(weights) > _LARGEST_WHOLE_WEIGHT * scale:
        scale = max(weights)
    if abs(terms.get(ONE, ZERO)) > _FARTHEST * scale or min(weights) * _FARTHEST < scale:
        return argument, False
    common = total({term: weight / scale for term, weight in terms.items()})
    is_opposite = common.could_extract_minus_sign()
    return -common if is_opposite else common, is_opposite


def _halves(argument: Expr) -> list[Expr]:
    """x - 0.3 and x + 0.3 for abs(x) - 0.3: one of them is zero wherever it is. Empty for other forms."""
    constant, rest = argument.as_coeff_Add()
    weight, term = rest.as_coeff_Mul()
    return [term.args[0] + side * constant / weight for side in (-1, 1)] if is_call(term, "abs") else []


def _surface(argument: Expr) -> dict[Expr, Expr]:
    """Replacements that hold wherever the argument is zero."""
    surface = {argument: ZERO, call("abs", argument): ZERO}
    terms = terms_of(argument)
    # A variable is tried first, since its replacement reaches into every other term.
    for term in sorted(terms, key=lambda each: not each.is_Symbol):
        rest = term - argument / terms[term]
        if term != ONE and not (term.is_Symbol and rest.has(term)):
            return surface | {term: rest}
    return surface
