"""The sampled form of a plant given by its derivatives."""

from __future__ import annotations

import math

import sympy
from flint import arb_mat, ctx
from sympy import Expr, Rational, Symbol

from incrsyn.expressions.algebra import substitute, tamed
from incrsyn.expressions.functions import ExpressionError, ball
from incrsyn.expressions.terms import names_of, slope, terms_of
from incrsyn.intervals.region import Bounds
from incrsyn.spec.model import Diagram


def next_states(diagram: Diagram, sample_time: Rational, region: Bounds) -> dict[str, Expr]:
    """x+ = x + Gamma f(x, inputs). Either rule keeps the equilibria of the differential equation."""
    if diagram.discretization is None:
        return diagram.dynamics
    names, rates = list(diagram.dynamics), list(diagram.dynamics.values())
    if diagram.discretization == "euler":
        return {name: Symbol(name) + sample_time * rate for name, rate in diagram.dynamics.items()}
    hold = _hold_matrix(
        [[_linear_part(rate, name, region, diagram.varying) for name in names] for rate in rates], sample_time
    )
    return {
        name: tamed(sympy.Add(Symbol(name), *(weight * rate for weight, rate in zip(row, rates, strict=True))))
        for name, row in zip(names, hold, strict=True)
    }


def _linear_part(rate: Expr, state: str, region: Bounds, varying: tuple[str, ...]) -> Rational:
    """The coefficient of the state, plus the slope at the region's centre of the terms that have such a centre."""
    centre = {name: (low + high) / 2 for name, (low, high) in region.items() if math.isfinite(high - low)}
    point = {Symbol(name): Rational(repr(value)) for name, value in centre.items()}
    total = Rational(0)

    def is_scheduled(term: Expr) -> bool:
        """The state is merely multiplied by varying parameters, and so needs no centre of its own."""
        return bool(names_of(term) & set(varying)) and names_of(slope(term, Symbol(state))) <= set(varying)

    for term, coefficient in terms_of(rate).items():
        if term == Symbol(state):
            total += coefficient
        elif not term.is_Atom and state in names_of(term) and (names_of(term) <= centre.keys() or is_scheduled(term)):
            try:
                total += coefficient * substitute(slope(term, Symbol(state)), point).as_coeff_Add()[0]
            except ExpressionError:
                # The embedding reports the pole, by name.
                continue
    return total


def _hold_matrix(A: list[list[Rational]], sample_time: Rational) -> list[list[Rational]]:
    """The integral of exp(A t) over one step. It has 30 digits, since I + Gamma A cancels on a stiff plant."""
    n = len(A)
    with ctx.workprec(512):
        rows = [
            [ball(value * sample_time) for value in row] + [ball(sample_time) * (i == j) for j in range(n)]
            for i, row in enumerate(A)
        ]
        exponential = arb_mat(rows + [[0] * 2 * n] * n).exp()
        hold = [[exponential[i, n + j] for j in range(n)] for i in range(n)]
        if not all(abs(value) < 1e100 for row in hold for value in row):
            raise ExpressionError("the plant grows past 1e100 within one step", "Use a shorter sample_time.")
        return [
            [Rational(value.mid().str(30, radius=False)) if abs(value) > 1e-100 else Rational(0) for value in row]
            for row in hold
        ]
