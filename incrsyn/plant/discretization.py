"""The sampled form of a plant given by its derivatives."""

from __future__ import annotations

import math
from functools import cache

import sympy
from flint import arb_mat, ctx
from sympy import Expr, Rational, Symbol

from incrsyn.expressions.algebra import substitute, tamed
from incrsyn.expressions.functions import Clip, ExpressionError, ball, clipped
from incrsyn.expressions.saturation import constant_ends
from incrsyn.expressions.terms import ONE, names_of, slope, terms_of
from incrsyn.intervals.region import Bounds
from incrsyn.spec.model import Delays, Diagram


def next_states(diagram: Diagram, sample_time: Rational, region: Bounds, saturating: bool = False) -> dict[str, Expr]:
    """x+ = x + Gamma f(x, inputs), then the dead times. Either rule keeps the equilibria of the differential equation.

    Gamma is the same with and without the clips, so a run is the design's model for as long as none is active.
    """
    delays, saturated = diagram.delays, diagram.saturated if saturating else {}
    following = {name: saturated.get(name, value) for name, value in (diagram.dynamics | delays.next).items()}
    if diagram.discretization is None:
        return following
    names = list(diagram.dynamics)

    @cache
    def hold(share: Rational) -> list[list[Rational]]:
        if diagram.discretization == "euler" or not names:
            return [[share * sample_time * int(row == column) for column in names] for row in names]
        slopes = [
            [_linear_part(rate, name, region, diagram.varying) for name in names] for rate in diagram.dynamics.values()
        ]
        return _hold_matrix(slopes, share * sample_time)

    rates = [_with_full_rate(following[name], hold(ONE)[i][i] / sample_time) for i, name in enumerate(names)]

    def states_after(share: Rational) -> dict[Expr, Expr]:
        """Each arrival of a delayed input changes the rates for what is left of the time."""
        moves, before = [[Symbol(name)] for name in names], [Rational(0)] * len(names)
        for start in sorted({Rational(0), *(each.at for each in delays.arrivals.values() if each.at < share)}):
            now = [arrived(rate, delays, start) for rate in rates]
            for terms, row in zip(moves, hold(share - start), strict=True):
                terms += [weight * (new - old) for weight, new, old in zip(row, now, before, strict=True)]
            before = now
        return {Symbol(name): tamed(sympy.Add(*terms)) for name, terms in zip(names, moves, strict=True)}

    for name, value in following.items():
        if name in delays.next:
            share = delays.read_at.get(name, Rational(0))
            following[name] = substitute(arrived(value, delays, share), states_after(share) if share else {})
    return following | {state.name: value for state, value in states_after(ONE).items()}


def arrived(expression: Expr, delays: Delays, share: Rational) -> Expr:
    """With each input whose delay is no whole number of steps as it is after this share of a step."""
    inputs = {
        Symbol(name): Symbol(each.new if each.at <= share else each.old) for name, each in delays.arrivals.items()
    }
    return substitute(expression, inputs) if inputs else expression


def _with_full_rate(rate: Expr, damping: Rational) -> Expr:
    """A rate that is one clip, with its ends widened so that the state moves at the full rate while it is active.

    Gamma allows for the state's own decay within the step, by the factor `damping`. At its limit it has none.
    """
    gain, saturation = rate.as_coeff_Mul()
    ends = constant_ends(saturation) if isinstance(saturation, Clip) else None
    if not (ends and ends[0] <= 0 <= ends[1] and 0 < damping < 1):
        return rate
    return gain * clipped(saturation.args[0], (float(ends[0] / damping), float(ends[1] / damping)))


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
