"""Writes expressions as polynomials in as many names as possible, and encloses the coefficients finely.

A long rational function of an angle loses much in interval arithmetic. As a coefficient it depends on that angle
alone, so that it can be enclosed piece by piece, once for all the boxes that share the side.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.expressions.functions import Call
from incrsyn.expressions.program import operations
from incrsyn.expressions.terms import ONE, names_of
from incrsyn.intervals.arithmetic import extension

Polynomial = dict[Expr, Expr]
_MOST_TERMS = 100
# Into how many pieces each side is cut, by the number of sides that a coefficient has.
_PIECES = {1: 64, 2: 6}


class _TooLong(Exception):
    pass


class Separated:
    """Expressions as polynomials in some of their names, with a symbol for each coefficient.

    `expressions` equal the given ones, in the `names` and the `symbols` that stand for their coefficients.
    """

    def __init__(self, expressions: Sequence[Expr], names: Sequence[str]) -> None:
        inner = [
            part.args[0] for each in expressions for part in each.atoms(Call, sympy.Pow) if not _is_whole_power(part)
        ]
        self._polynomial, self._done = set(names) - names_of(*inner), dict[Expr, Polynomial]()
        self._coefficients: dict[Expr, Symbol] = {}
        self.expressions = [self._with_symbols(expression) for expression in expressions]
        self.symbols = [symbol.name for symbol in self._coefficients.values()]
        groups: dict[tuple[str, ...], list[int]] = {}
        coefficients = list(self._coefficients)
        for index, coefficient in enumerate(coefficients):
            groups.setdefault(tuple(sorted(names_of(coefficient))), []).append(index)
        self._groups = [
            ([list(names).index(name) for name in own], members, extension([coefficients[i] for i in members], own))
            for own, members in groups.items()
        ]
        # Whether a coefficient has too many sides to be enclosed piece by piece.
        self.is_coarse = any(len(own) > max(_PIECES) for own in groups)
        self.cost = operations([*coefficients, *self.expressions])

    def with_coefficients(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Extend the boxes by a side for each coefficient, which encloses its values there."""
        least, most = np.empty((2, len(low), len(self.symbols)))
        for sides, members, enclosure in self._groups:
            boxes, places = np.unique(np.hstack([low[:, sides], high[:, sides]]), axis=0, return_inverse=True)
            starts, ends = pieces(boxes[:, : len(sides)], boxes[:, len(sides) :], _PIECES.get(len(sides), 1))
            floors, ceilings = (end.reshape(len(boxes), -1, len(members)) for end in enclosure(starts, ends))
            least[:, members] = floors.min(axis=1)[places.ravel()]
            most[:, members] = ceilings.max(axis=1)[places.ravel()]
        return np.hstack([low, least]), np.hstack([high, most])

    def _with_symbols(self, expression: Expr) -> Expr:
        try:
            terms = self._as_polynomial(expression)
        except _TooLong:
            return expression
        return sympy.Add(*(monomial * self._symbol_for(coefficient) for monomial, coefficient in terms.items()))

    def _symbol_for(self, coefficient: Expr) -> Expr:
        if coefficient.is_Atom:
            return coefficient
        return self._coefficients.setdefault(coefficient, Symbol(f"(coefficient {len(self._coefficients)})"))

    def _as_polynomial(self, part: Expr) -> Polynomial:
        if part not in self._done:
            if not names_of(part) & self._polynomial:
                result = {ONE: part}
            elif part.is_Symbol:
                result = {part: ONE}
            elif part.is_Add:
                result = _collected([pair for term in part.args for pair in self._as_polynomial(term).items()])
            else:
                result = {ONE: ONE}
                for factor in part.args if part.is_Mul else [part.base] * int(part.exp):
                    terms = self._as_polynomial(factor).items()
                    result = _collected([(a * b, c * d) for a, c in result.items() for b, d in terms])
            self._done[part] = result
        return self._done[part]


def _is_whole_power(part: Expr) -> bool:
    return bool(part.is_Pow and part.exp.is_Integer and 0 < part.exp <= 8)


def _collected(terms: list[tuple[Expr, Expr]]) -> Polynomial:
    gathered: dict[Expr, list[Expr]] = {}
    for monomial, coefficient in terms:
        gathered.setdefault(monomial, []).append(coefficient)
    if len(gathered) > _MOST_TERMS:
        raise _TooLong
    return {monomial: sympy.Add(*parts) for monomial, parts in gathered.items()}


def pieces(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Cover each box by a grid with `count` pieces a side, one piece a row. An infinite side is left whole."""
    sides = low.shape[1]
    steps = np.indices([count] * sides).reshape(sides, -1).T
    low, high = low[:, None], high[:, None]

    def edge(index: Array, otherwise: Array) -> Array:
        inner = np.clip(low + (high - low) * (index / count), low, high)
        return np.where(np.isfinite(high - low), np.where(index == count, high, inner), otherwise).reshape(-1, sides)

    return edge(steps, low), edge(steps + 1, high)
