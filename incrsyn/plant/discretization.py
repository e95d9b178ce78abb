"""The sampled form of a plant given by its derivatives."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache

import sympy
from flint import arb_mat, ctx
from sympy import Expr, Rational, Symbol

from incrsyn.expressions.algebra import power, substitute, with_short_coefficients, within_limits
from incrsyn.expressions.functions import Clip, ExpressionError, Quotient, ball, clipped
from incrsyn.expressions.saturation import constant_ends
from incrsyn.expressions.terms import ONE, names_of, slope, split_off, terms_of
from incrsyn.intervals.region import Bounds
from incrsyn.spec.model import Delays, Diagram


@dataclass(frozen=True)
class Sampling:
    """The discretization of a diagram: its sample time, and the point and the implicit states of its hold."""

    sample_time: Rational
    # Where a zero-order hold is exact. A nonlinear term counts in it only if all its names have a value here.
    centre: dict[str, float]
    # Names that a filter's state must not take.
    reserved: frozenset[str] = frozenset()
    # Fast states whose slopes change across the region. Their step follows those slopes.
    implicit: tuple[str, ...] = ()


def centre_of(ranges: Bounds) -> dict[str, float]:
    """The middle of each range that has one."""
    return {name: (low + high) / 2 for name, (low, high) in ranges.items() if math.isfinite(high - low)}


def next_states(diagram: Diagram, sampling: Sampling, saturating: bool = False) -> dict[str, Expr]:
    """Discretize the plant: return x+ = x + Gamma f(x, inputs) for each state, then for the dead times' states.

    Every rule keeps the equilibria of the differential equation. Gamma is the same with and without the clips, so a
    run is the design's model for as long as none is active.
    """
    delays, saturated = diagram.delays, diagram.saturated if saturating else {}
    following = {name: saturated.get(name, value) for name, value in (diagram.dynamics | delays.next).items()}
    if diagram.discretization is None:
        return following
    names, sample_time = list(diagram.dynamics), sampling.sample_time
    slopes = linear_part(diagram, sampling.centre)

    @cache
    def hold(share: Rational) -> list[list[Rational]]:
        if diagram.discretization == "euler" or not names:
            return [[share * sample_time * int(row == column) for column in names] for row in names]
        return _hold_matrix(slopes, share * sample_time)

    rates = [_with_full_rate(following[name], hold(ONE)[i][i] / sample_time) for i, name in enumerate(names)]
    if sampling.implicit and diagram.discretization == "zoh":
        rates = _with_implicit_states(diagram, sampling, slopes, rates)

    def states_after(share: Rational) -> dict[Expr, Expr]:
        """Return the states after this share of a step.

        Each arrival of a delayed input changes the rates for what is left of the time.
        """
        moves, before = [[Symbol(name)] for name in names], [Rational(0)] * len(names)
        for start in sorted({Rational(0), *(each.at for each in delays.arrivals.values() if each.at < share)}):
            now = [arrived(rate, delays, start) for rate in rates]
            for terms, row in zip(moves, hold(share - start), strict=True):
                terms += [weight * (new - old) for weight, new, old in zip(row, now, before, strict=True)]
            before = now
        return {
            Symbol(name): with_short_coefficients(sympy.Add(*terms)) for name, terms in zip(names, moves, strict=True)
        }

    for name, value in following.items():
        if name in delays.next:
            share = delays.read_at.get(name, Rational(0))
            following[name] = substitute(arrived(value, delays, share), states_after(share) if share else {})
    return following | {state.name: value for state, value in states_after(ONE).items()}


def arrived(expression: Expr, delays: Delays, share: Rational) -> Expr:
    """Replace each input with a fractional delay by the sample that acts after this share of a step."""
    inputs = {
        Symbol(name): Symbol(each.new if each.at <= share else each.old) for name, each in delays.arrivals.items()
    }
    return substitute(expression, inputs) if inputs else expression


def _with_full_rate(rate: Expr, damping: Rational) -> Expr:
    """Widen the ends of a rate that is one clip, so that the state moves at the full rate while it is active.

    Gamma allows for the state's own decay within the step, by the factor `damping`. At its limit it has none.
    """
    gain, saturation = rate.as_coeff_Mul()
    ends = constant_ends(saturation) if isinstance(saturation, Clip) else None
    if not (ends and ends[0] <= 0 <= ends[1] and 0 < damping < 1):
        return rate
    return gain * clipped(saturation.args[0], (float(ends[0] / damping), float(ends[1] / damping)))


def _with_implicit_states(
    diagram: Diagram, sampling: Sampling, A0: list[list[Rational]], rates: list[Expr]
) -> list[Expr]:
    """Correct the rates for a linearly implicit step in the fast states.

    f + (J(x) - A0) d, where d is how far the fast states lie from x on average over the step.

    d solves (C - J(x)) d = f on the fast states: a linearly implicit step, as in Rosenbrock's methods. The diagonal C
    makes d exact for a state alone at the centre. The result is zero exactly where f is.
    """
    names, T = list(diagram.dynamics), sampling.sample_time
    fast = [index for index, name in enumerate(names) if name in sampling.implicit]
    J = [{j: slope(rate, Symbol(names[j])) for j in fast} for rate in diagram.dynamics.values()]
    C = {i: _implicit_weight(-A0[i][i] * T) / T for i in fast}
    matrix = [[(C[i] if i == j else 0) - J[i][j] for j in fast] for i in fast]
    d = dict(zip(fast, _solved(matrix, [rates[i] for i in fast]), strict=True))
    return [
        within_limits(
            C[i] * d[i] - sympy.Add(*(A0[i][j] * d[j] for j in fast))
            if i in fast
            else rate + sympy.Add(*((J[i][j] - A0[i][j]) * d[j] for j in fast))
        )
        for i, rate in enumerate(rates)
    ]


def _implicit_weight(decay: Rational) -> Rational:
    """Return c such that a state which decays by z in a step lies T f/(c + z) from its start on average."""
    if abs(decay) < Rational(1, 10**4):
        return Rational(2)
    ((share,),) = _hold_matrix([[-decay]], ONE)
    return Rational(round(10**6 * decay * share / (1 - share)), 10**6)


def _solved(matrix: list[list[Expr]], right: list[Expr]) -> list[Expr]:
    """Solve a symbolic linear system without pivoting. The embedding proves that no pivot is zero on the region."""
    if not right:
        return []
    (pivot, *first), others = matrix[0], matrix[1:]
    inverse = power(pivot, -ONE)
    rest = _solved(
        [[entry - lead * inverse * top for entry, top in zip(row, first, strict=True)] for lead, *row in others],
        [value - row[0] * inverse * right[0] for value, row in zip(right[1:], others, strict=True)],
    )
    return [inverse * (right[0] - sympy.Add(*(top * value for top, value in zip(first, rest, strict=True)))), *rest]


def linear_part(diagram: Diagram, centre: dict[str, float], constants: Collection[str] = ()) -> list[list[Expr]]:
    """Return A0, the state matrix for which the rule of sampling is exact. That of Euler's rule is zero.

    Its entries are numbers, or expressions in `constants`: the uncertain parameters that stand as symbols.
    """
    names = list(diagram.dynamics)
    if diagram.discretization == "euler":
        return [[Rational(0)] * len(names) for _ in names]
    point = {Symbol(name): Rational(repr(value)) for name, value in centre.items()}
    return [
        [_slope_at(point, rate, name, diagram.varying, set(constants)) for name in names]
        for rate in diagram.dynamics.values()
    ]


def _terms_over(rate: Expr, constants: set[str]) -> Iterator[tuple[Expr, Expr]]:
    """Yield each term and its coefficient, as they would be with a number in the place of each of the constants."""
    for term, coefficient in terms_of(rate).items():
        factor, rest = split_off(term, constants)
        parts = _terms_over(rest, constants) if rest.is_Add and factor != ONE else [(rest, ONE)]
        yield from ((part, coefficient * factor * weight) for part, weight in parts)


def _slope_at(point: dict[Expr, Expr], rate: Expr, state: str, varying: tuple[str, ...], constants: set[str]) -> Expr:
    """The coefficient of the state, plus the slopes of the nonlinear terms whose names all have a value."""
    known = {name.name for name in point} | constants
    total = Rational(0)

    def is_scheduled(term: Expr) -> bool:
        """The state is merely multiplied by varying parameters, and so needs no centre of its own."""
        return bool(names_of(term) & set(varying)) and names_of(slope(term, Symbol(state))) <= {*varying, *constants}

    for term, coefficient in _terms_over(rate, constants):
        if term == Symbol(state):
            total += coefficient
        elif not term.is_Atom and state in names_of(term) and (names_of(term) <= known or is_scheduled(term)):
            try:
                parts = sympy.Add.make_args(substitute(slope(term, Symbol(state)), point))
                # The slope of sinc stays a quotient, which is no number. The hold leaves it out.
                kept = (part for part in parts if names_of(part) <= constants and not part.has(Quotient))
                total += coefficient * sympy.Add(*kept)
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
