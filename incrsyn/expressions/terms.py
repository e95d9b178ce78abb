"""Expressions as sums of terms with exact coefficients."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import lru_cache

import sympy
from sympy import Expr, Rational

from incrsyn.base import deadline
from incrsyn.expressions.functions import call, is_call

Terms = dict[Expr, Rational]
ONE = sympy.S.One
# Products that would multiply out to more terms than this are kept whole.
_MOST_TERMS = 300


def names_of(*expressions: Expr) -> set[str]:
    """Return the names of all symbols in these expressions."""
    return set().union(*map(_names, expressions))


@lru_cache(maxsize=1 << 16)
def _names(expression: Expr) -> frozenset[str]:
    """Collect the symbols' names. Shared parts are visited once, unlike in sympy's free_symbols."""
    return frozenset([expression.name]) if expression.is_Symbol else frozenset().union(*map(_names, expression.args))


def linear_in(expression: Expr, names: Collection[str]) -> dict[Expr, Expr] | None:
    """The factor of each of these names, and that of 1; None if the expression, as written, is not linear in them."""
    if _names(expression).isdisjoint(names):
        return {ONE: expression}
    if expression.is_Symbol:
        return {expression: ONE}
    inner = [part for part in expression.args if not _names(part).isdisjoint(names)]
    if not (expression.is_Add or (expression.is_Mul and len(inner) == 1)):
        return None
    others = expression.func(*(part for part in expression.args if _names(part).isdisjoint(names)))
    parts: dict[Expr, list[Expr]] = {ONE: [others]} if expression.is_Add else {}
    for part in inner:
        if (factors := linear_in(part, names)) is None:
            return None
        for name, factor in factors.items():
            parts.setdefault(name, []).append(factor if expression.is_Add else others * factor)
    return {name: sympy.Add(*factors) for name, factors in parts.items()}


def terms_of(expression: Expr) -> Terms:
    """Split a sum into its terms as written, each with its coefficient. The constant is the coefficient of 1."""
    terms: Terms = {}
    for term in sympy.Add.make_args(expression):
        coefficient, rest = term.as_coeff_Mul()
        _add(terms, terms_of(rest) if rest.is_Add else {rest: ONE}, coefficient)
    return terms


def split_off(term: Expr, names: Collection[str]) -> tuple[Expr, Expr]:
    """Split a product into its factors that depend on these names alone, and the others."""
    factors = sympy.Mul.make_args(term)
    own = [factor for factor in factors if _names(factor) <= set(names)]
    return (sympy.Mul(*own), sympy.Mul(*(each for each in factors if each not in own))) if own else (ONE, term)


def nonlinear_terms(expression: Expr) -> Terms:
    """Return the terms that are neither a constant nor a single name, each with its coefficient."""
    return {term: coefficient for term, coefficient in terms_of(expression).items() if not term.is_Atom}


def total(terms: Terms) -> Expr:
    """Add up terms times their coefficients: the inverse of `terms_of`."""
    return sympy.Add(*(coefficient * term for term, coefficient in terms.items()))


@lru_cache(maxsize=1 << 10)
def _terms_by_name(expression: Expr) -> dict[str, list[Expr]]:
    """The terms of a sum that hold each name. A table is a long sum, with a name for each term's switch."""
    found: dict[str, list[Expr]] = {}
    for term in expression.args:
        for name in _names(term):
            found.setdefault(name, []).append(term)
    return found


@lru_cache(maxsize=1 << 14)
def slope(expression: Expr, variable: Expr) -> Expr:
    """Differentiate an expression. Shared parts are done once, which is many times quicker than sympy's diff."""
    if expression.is_Atom:
        return ONE if expression == variable else sympy.S.Zero
    if variable.name not in _names(expression):
        return sympy.S.Zero
    deadline.check()
    if expression.is_Add:
        return sympy.Add(*(slope(part, variable) for part in _terms_by_name(expression)[variable.name]))
    parts, slopes = expression.args, [slope(part, variable) for part in expression.args]
    if not any(part != 0 for part in slopes):
        return sympy.S.Zero
    if expression.is_Mul:
        return sympy.Add(
            *(sympy.Mul(*parts[:i], inner, *parts[i + 1 :]) for i, inner in enumerate(slopes) if inner != 0)
        )
    return (parts[1] * parts[0] ** (parts[1] - 1) if expression.is_Pow else expression.fdiff()) * slopes[0]


def monomials(expression: Expr) -> Terms:
    """The terms with products of sums multiplied out, so that equal functions tend to have equal terms."""
    deadline.check()
    result: Terms = {}
    for term, coefficient in terms_of(expression).items():
        _add(result, _multiplied_out(term), coefficient)
    return result


def _multiplied_out(term: Expr) -> Terms:
    product = {ONE: ONE}
    for factor in sympy.Mul.make_args(term):
        base, exponent = factor.as_base_exp()
        if is_call(base, "cos") and exponent.is_Integer and exponent > 1:
            parts = [terms_of(1 - call("sin", base.args[0]) ** 2)] * (exponent // 2) + [{base: ONE}] * (exponent % 2)
        elif base.is_Add and exponent.is_Integer and exponent > 0:
            parts = [monomials(base)] * exponent
        else:
            product = _times(product, {factor: ONE})
            continue
        for part in parts:
            if len(product) * len(part) > _MOST_TERMS or len(parts) > 20:
                return {term: ONE}
            product = _times(product, part)
    # New products may hold sums or squared cosines again, or a number: sympy leaves that of sqrt(-x)^2 nested.
    return product if product == {term: ONE} else monomials(total(product))


def _times(first: Terms, second: Terms) -> Terms:
    """Multiply two sums. Different terms can give one product: sqrt(a*x) and a*x/sqrt(a*x) do, times sqrt(a*x)."""
    product: Terms = {}
    for known, coefficient in first.items():
        for other, value in second.items():
            _add(product, {known * other: value}, coefficient)
    return product


def _add(terms: Terms, more: Terms, factor: Rational) -> None:
    for term, coefficient in more.items():
        terms[term] = terms.get(term, 0) + factor * coefficient
        if terms[term] == 0:
            del terms[term]


class Span:
    """The affine combinations of some expressions, found by exact elimination on their monomials."""

    def __init__(self, members: Sequence[Expr] = ()) -> None:
        self.members: list[Expr] = []
        self._rows: list[tuple[Expr, Terms, Terms]] = []
        for member in members:
            self.add(member)

    def _reduced(self, expression: Expr) -> tuple[Terms, Terms]:
        """What the members cannot account for, and the combination (by index, 0 for the constant) that they can."""
        rest = monomials(expression)
        combination: Terms = {0: rest.pop(ONE, Rational(0))}
        for pivot, row, origin in self._rows:
            if pivot in rest:
                factor = rest[pivot] / row[pivot]
                _add(rest, row, -factor)
                _add(combination, origin, factor)
        return rest, combination

    def add(self, expression: Expr) -> bool:
        """Add an expression as a member unless it is in the span already, and return whether it was added."""
        rest, combination = self._reduced(expression)
        if rest:
            self.members.append(expression)
            origin = {index: -value for index, value in combination.items()} | {len(self.members): ONE}
            self._rows.append((next(iter(rest)), rest, origin))
        return bool(rest)

    def coordinates(self, expression: Expr) -> list[Rational] | None:
        """Write an expression in the members: the constant, then each coefficient; None if it lies outside."""
        rest, combination = self._reduced(expression)
        return None if rest else [combination.get(index, Rational(0)) for index in range(len(self.members) + 1)]
