"""Finds the functions against which a step checks its mean of psi."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.embedding.form import AffineForm
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import ZERO, derivative
from incrsyn.expressions.terms import Span, terms_of, total
from incrsyn.intervals.smoothness import is_continuous
from incrsyn.runtime.path_mean import NODES, PathMean


def path_mean_of(form: AffineForm, ranges: Sequence[tuple[float, float]]) -> PathMean:
    """Build the quadrature of psi. `ranges` are those of the scheduling variables."""
    names, found = form.arguments, list(_potentials(form))
    slopes = np.array([slopes for _, slopes, _ in found]).reshape(len(found), len(form.psi) + 1, len(names))
    largest = np.r_[1.0, np.abs(np.reshape(ranges, (-1, 2))).max(axis=1)]
    return PathMean(
        psi=Program(form.psi, names),
        potentials=Program([potential for potential, _, _ in found], names),
        slopes=slopes,
        solves=[variable for _, _, variable in found],
        steepest=np.tensordot(largest, np.abs(slopes), (0, 1)),
        units=np.array([min(high - low, 1.0) for low, high in map(form.plant.range_of, names)]),
    )


def with_exact_means(form: AffineForm, places: Sequence[int]) -> list[int]:
    """Of these scheduling variables, keep those whose path mean a step can vouch for without the others' states.

    That is so if the quadrature is exact for it, or if a potential checks it.
    """
    part = form.only(places)
    checked = {place for _, slopes, _ in _potentials(part) for place in np.flatnonzero(slopes[1:].any(axis=1))}
    states = [Symbol(name) for name in part.scheduling_states]

    def is_polynomial(variable: Expr) -> bool:
        if not variable.has(*states):
            return True
        return bool(variable.is_polynomial(*states) and variable.as_poly(*states).total_degree() < 2 * len(NODES))

    kept = [place for index, place in enumerate(places) if index in checked or is_polynomial(form.psi[place])]
    return kept if len(kept) == len(places) else with_exact_means(form, kept)


def _potentials(form: AffineForm) -> Iterator[tuple[Expr, Array, int]]:
    """Yield the functions that check the path mean, each with its gradient and the variable it solves for, or -1.

    Those that give a variable in closed form come first, then the nonlinearities that are left to check.
    """
    span, symbols = Span(form.psi), [Symbol(name) for name in form.arguments]
    states, solved = symbols[: len(form.scheduling_states)], set[int]()
    # A state that is in no scheduling variable is merely multiplied by parameters, and adds nothing to check.
    absent = {Symbol(name): ZERO for name in form.plant.variables if name not in form.arguments}
    functions = [substitute(function, absent) for function in form.nonlinearities]

    @cache
    def gradient(function: Expr) -> tuple[Array, set[int]]:
        columns = [span.coordinates(derivative(function, each) if each in states else ZERO) for each in symbols]
        if any(column is None for column in columns):
            return np.zeros(0), set()
        slopes = np.array(columns, dtype=float).reshape(len(symbols), len(form.psi) + 1).T
        return slopes, set(np.flatnonzero(slopes[1:].any(axis=1)).tolist())

    for function in functions:
        terms = terms_of(function)
        by_state = [total({term: c for term, c in terms.items() if term.has(symbol)}) for symbol in states]
        for part in dict.fromkeys([*terms, *by_state]):
            slopes, variables = gradient(part)
            # A piece of a smooth function may jump, and its rise is then not the integral of its slope.
            if len(variables) == 1 and not variables & solved and is_continuous(part, form.plant.region):
                solved |= variables
                yield part, slopes, min(variables)
    for function in functions:
        slopes, variables = gradient(function)
        if variables - solved:
            yield function, slopes, -1
