"""rho-bar: the mean of psi along the segment from x* to x, which the paper's path integrals reduce to."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from sympy import Expr, Symbol

from incrsyn.arrays import Array
from incrsyn.embedding.form import AffineForm
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import ZERO, derivative
from incrsyn.expressions.terms import Span, terms_of, total
from incrsyn.intervals.smoothness import is_continuous

_points, _weights = np.polynomial.legendre.leggauss(6)
NODES, WEIGHTS = (_points + 1) / 2, _weights / 2
# These bound the time of a step.
MOST_SPLITS, DEEPEST = 256, 40
# The error in the identity that counts as rounding, and the multiple of that which still counts as accurate.
ROUNDINGS, ACCURATE = 64, 10_000


class PathMean:
    """Gauss quadrature, checked by the identity that the guarantee rests on: g(b) - g(a) = gradient(rho-bar) (b - a).

    The `potentials` g are parts of the plant's nonlinearity. Where the identity fails by more than rounding, and
    g's gradient holds one variable only, it is solved for that variable; this is the closed form, which is thus
    used only where it does not cancel. Otherwise the segment is halved. A narrow peak cannot slip through either.
    """

    def __init__(self, form: AffineForm, ranges: Sequence[tuple[float, float]]) -> None:
        names = form.arguments
        found = list(_potentials(form))
        self.psi, self.potentials = Program(form.psi, names), Program([g for g, _, _ in found], names)
        self.slopes = np.array([slopes for _, slopes, _ in found]).reshape(len(found), len(form.psi) + 1, len(names))
        # The variable that each potential gives in closed form, or -1.
        self.solves = [variable for _, _, variable in found]
        self.steepest = np.tensordot(
            np.r_[1.0, np.abs(np.reshape(ranges, (-1, 2))).max(axis=1)], np.abs(self.slopes), (0, 1)
        )
        self.units = np.array([min(high - low, 1.0) for low, high in map(form.plant.range_of, names)])

    def __call__(self, start: Array, end: Array) -> tuple[Array, bool]:
        """The mean, and whether it is accurate. The ends hold the form's arguments, with equal parameters."""
        mean, accurate, splits = np.zeros(len(self.psi.expressions)), True, 0
        panels = [(0.0, 1.0)] if len(mean) else []
        while panels:
            left, width = panels.pop()
            rho, excess = self._panel(start + left * (end - start), start + (left + width) * (end - start))
            if excess > 1 and splits < MOST_SPLITS and len(panels) < DEEPEST:
                panels += [(left + width / 2, width / 2), (left, width / 2)]
                splits += 1
            else:
                mean += width * rho
                accurate &= excess < ACCURATE
        return mean, accurate

    def _panel(self, a: Array, b: Array) -> tuple[Array, float]:
        """The mean from a to b, and the identity's error as a multiple of rounding."""
        step = b - a
        rho = WEIGHTS @ np.array([self.psi(point) for point in a + NODES[:, None] * step])
        before, after, rises = self.potentials(a), self.potentials(b), self.slopes @ step
        sizes = np.maximum(np.maximum(np.abs(a), np.abs(b)), self.units)
        tolerances = ROUNDINGS * 2.0**-52 * (np.abs(before) + np.abs(after) + self.steepest @ sizes)
        excess = 0.0
        for index, variable in enumerate(self.solves):
            error = after[index] - before[index] - rises[index, 0] - rises[index, 1:] @ rho
            if abs(error) > tolerances[index]:
                if variable >= 0 and rises[index, variable + 1]:
                    rho[variable] += error / rises[index, variable + 1]
                else:
                    excess = max(excess, abs(error) / tolerances[index])
        return rho, excess


def _potentials(form: AffineForm) -> Iterator[tuple[Expr, Array, int]]:
    """Those that give a variable in closed form come first, then the nonlinearities that are left to check."""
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
