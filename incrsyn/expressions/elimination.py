"""Solves equations that are linear in their unknowns, with coefficients that need not be constant."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import sympy
from sympy import Expr, Rational, Symbol

from incrsyn.base import limits
from incrsyn.expressions.algebra import measure, power, substitute, with_short_coefficients, within_limits
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.terms import ONE, linear_in, monomials, names_of, total

# Up to this size Cramer's rule is as short as any other, and treats all unknowns alike.
_SMALL = 3
# Its work doubles with each further unknown.
_LARGEST = 8


@dataclass(frozen=True)
class Block:
    """Equations, by index, that must be solved together for these unknowns."""

    equations: tuple[int, ...]
    unknowns: tuple[str, ...]


def matching(uses: Sequence[Sequence[str]]) -> dict[str, int]:
    """Match as many unknowns as possible to an equation of their own, given the unknowns that each one uses."""
    owner: dict[str, int] = {}

    def place(equation: int, tried: set[str]) -> bool:
        for unknown in uses[equation]:
            if unknown not in tried:
                tried.add(unknown)
                if unknown not in owner or place(owner[unknown], tried):
                    owner[unknown] = equation
                    return True
        return False

    for equation in range(len(uses)):
        place(equation, set())
    return owner


def blocks(uses: Sequence[Sequence[str]], owner: dict[str, int]) -> Iterator[Block]:
    """The block-triangular form: each block needs only the unknowns of those before it."""
    needs = {unknown: set(uses[equation]) for unknown, equation in owner.items()}
    for through in owner:
        for needed in needs.values():
            needed |= needs[through] if through in needed else set()
    for reach in dict.fromkeys(frozenset(needs[name]) for name in sorted(owner, key=lambda name: len(needs[name]))):
        together = tuple(sorted(name for name in reach if needs[name] == reach))
        yield Block(tuple(sorted(owner[name] for name in together)), together)


def solve(residuals: Sequence[Expr], unknowns: Sequence[str]) -> tuple[dict[Expr, Expr], list[Expr]]:
    """Solve residuals = 0 for unknowns in which they are linear. Return the solution, and what it divides by.

    The solution is over one determinant. The divisors, which must not be zero, are kept apart, since a common
    factor may cancel from the solution: x*x' = x*u gives x' = u.
    """
    rows = [linear_in(residual, unknowns) for residual in residuals]
    if any(row is None for row in rows):
        remedy = "Make them so: a derivative may be multiplied by states, but not stand in a power or a function."
        raise ExpressionError("they are not linear in these derivatives", remedy)
    left: list[Expr] = [Symbol(name) for name in unknowns]
    table = [[row.get(name, Rational(0)) for name in (*left, ONE)] for row in rows if row is not None]
    divisors = [part.base for row in table for entry in row[:-1] for part in entry.atoms(sympy.Pow) if part.exp < 0]
    eliminated = []
    while len(left) > _SMALL and (pivot := _constant_pivot(table)):
        row, column = table.pop(pivot[0]), pivot[1]
        weight, unknown = row.pop(column), left.pop(column)
        shares = [other.pop(column) / weight for other in table]
        table = [
            [_checked(entry - share * own) for entry, own in zip(other, row, strict=True)]
            for other, share in zip(table, shares, strict=True)
        ]
        terms = (-own / weight * name for own, name in zip(row, (*left, ONE), strict=True))
        eliminated.append((unknown, sympy.Add(*terms)))
    determinant, values = _by_cramers_rule(table)
    solution = dict(zip(left, values, strict=True))
    for unknown, value in reversed(eliminated):
        solution[unknown] = substitute(value, solution)
    nonzero = [determinant, *sorted(set(divisors), key=sympy.default_sort_key)]
    return solution, [each for each in nonzero if names_of(each)]


def _checked(expression: Expr) -> Expr:
    return within_limits(with_short_coefficients(expression))


def _constant_pivot(table: list[list[Expr]]) -> tuple[int, int] | None:
    """Find a constant pivot, in the row with the simplest coefficients, since these spread to the other rows."""
    order = sorted(range(len(table)), key=lambda i: sum(measure(entry)[0] for entry in table[i][:-1] if entry != 0))
    places = ((i, j) for i in order for j, entry in enumerate(table[i][:-1]) if entry.is_Rational and entry != 0)
    return next(places, None)


def _by_cramers_rule(table: list[list[Expr]]) -> tuple[Expr, list[Expr]]:
    """The determinant of M, and the x with M x + b = 0, for the table [M b]."""
    indices = tuple(range(len(table)))
    if len(table) > _LARGEST:
        raise ExpressionError(
            f"written out in full, their solution is past the limit of {limits.EXPRESSION_NODES:,} operations",
            "Drop the weakest couplings between the derivatives.",
        )

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Expr:
        parts = (
            (-1) ** place * table[rows[0]][column] * minor(rows[1:], _without(columns, column))
            for place, column in enumerate(columns)
            if table[rows[0]][column] != 0
        )
        return _shortest(_checked(sympy.Add(*parts))) if rows else ONE

    determinant = minor(indices, indices)
    if determinant == 0:
        remedy = "One of them follows from the others, or contradicts them. Check the coefficients of the derivatives."
        raise ExpressionError("their matrix is singular everywhere", remedy)
    numerators = (
        sympy.Add(
            *((-1) ** (i + j + 1) * minor(_without(indices, i), _without(indices, j)) * table[i][-1] for i in indices)
        )
        for j in indices
    )
    return determinant, [_checked(numerator * power(determinant, Rational(-1))) for numerator in numerators]


def _without(indices: tuple[int, ...], gone: int) -> tuple[int, ...]:
    return tuple(index for index in indices if index != gone)


def _shortest(expression: Expr) -> Expr:
    """Multiply the expression out if that shortens it: the determinant of a rotation is 1."""
    return min(expression, with_short_coefficients(total(monomials(expression))), key=lambda form: measure(form)[0])
