"""Finds named terms again in an expression that they were substituted into. Only messages use it."""

from __future__ import annotations

from collections.abc import Mapping

import sympy
from sympy import Expr, Rational, Symbol

from incrsyn.expressions.terms import ONE, names_of, terms_of, total


def abbreviated(expression: Expr, terms: Mapping[str, Expr]) -> Expr:
    """An equal expression, with a term's name wherever that is shorter than what it stands for."""
    present = names_of(expression)
    # A later term may hold an earlier one, and would not be found once that had been taken out.
    candidates = [
        (Symbol(name), value)
        for name, value in reversed(list(terms.items()))
        if not value.as_coeff_Mul()[1].is_Atom and names_of(value) <= present
    ]
    exact = {value: name for name, value in candidates}
    sums = [(name, terms_of(value)) for name, value in candidates if value.is_Add]
    products = [(name, *value.as_coeff_Mul()) for name, value in candidates if not value.is_Add]
    done: dict[Expr, Expr] = {}

    def named(part: Expr) -> Expr:
        if part not in done:
            rest = exact.get(part, part)
            if rest.is_Add:
                rest = _with_named_sums(terms_of(rest), sums)
            elif not rest.is_Atom:
                rest = _with_named_products(rest, products)
            arguments = tuple(map(named, rest.args))
            done[part] = rest if arguments == rest.args else rest.func(*arguments)
        return done[part]

    return named(expression) if candidates else expression


def _with_named_sums(found: dict[Expr, Rational], sums: list[tuple[Symbol, dict[Expr, Rational]]]) -> Expr:
    """Put names in for sums, allowing that sympy flattens nested sums and multiplies a constant factor in."""
    for name, wanted in sums:
        parts = [part for part in wanted if part != ONE]
        if not all(part in found for part in parts):
            continue
        ratio = found[parts[0]] / wanted[parts[0]]
        rest = {part: value - ratio * wanted.get(part, 0) for part, value in ({ONE: Rational(0)} | found).items()}
        rest = {part: value for part, value in rest.items() if value != 0}
        if len(rest) + 1 < len(found) and not rest.keys() & set(parts):
            found = rest | {name: ratio}
    return total(found)


def _with_named_products(product: Expr, products: list[tuple[Symbol, Rational, Expr]]) -> Expr:
    """Put names in for products, which sympy flattens too, and which may have been raised to a power."""
    for name, coefficient, value in products:
        found, wanted = product.as_powers_dict(), value.as_powers_dict()
        powers = {Rational(found.get(base, 0), exponent) for base, exponent in wanted.items()}
        power = powers.pop() if len(powers) == 1 else Rational(0)
        # x^2 is no better written as a power of a term that is 1/x.
        if power == 1 or (power.is_Integer and power != 0 and len(wanted) > 1):
            kept = (base**exponent for base, exponent in found.items() if base not in wanted)
            product = sympy.Mul(*kept, (name / coefficient) ** power)
    return product
