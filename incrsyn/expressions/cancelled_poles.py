"""Removes the unstable poles that dead times cancel, as in the moving average (1 - exp(-2*s))/s.

Artstein's reduction moves all of an input's paths to one time. What they differ by is a finite sum over the input's
past samples, and what is left has no dead time between its paths, and so has a minimal realization.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from flint import arb_mat, ctx, fmpq, fmpq_mat, fmpq_poly
from sympy import Rational

from incrsyn.base import limits
from incrsyn.base.arrays import round_up
from incrsyn.expressions.dead_times import Delayed, Layout, Path, arranged, layout_of, split_at_pole
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.realization import Rows, StateSpace, restricted_to, unstable_factors
from incrsyn.expressions.transfer import exact

# Irrational constants are rounded to doubles, so terms that cancel to this share of their size cancel in truth.
_ROUNDING = fmpq(1, 10**12)
# Leaves the other half of the states to the poles and the weights.
_EASY_WINDOW = limits.STATES // 2


def without_cancelled_poles(
    paths: list[Path], sample_time: Rational | None, decay: Rational, is_euler: bool
) -> list[Layout]:
    """Realize delayed paths as systems whose outputs add up, without the unstable poles that dead times cancel.

    There is just one system if no such pole cancels. In z, `sample_time` is None.

    A pole that shrinks no faster than `decay` in a step counts as unstable.
    """
    continuous = sample_time is not None
    edge = Rational(math.log(decay)) / sample_time if continuous else decay
    whole, reduced = arranged(paths, continuous), []
    poles = _state_matrix(whole.system).charpoly()
    for factor in unstable_factors([path.ratio.bottom for path in paths], continuous, exact(edge)):
        # Euler's rule moves every other pole away from the zero that cancels it.
        if continuous and is_euler and factor != fmpq_poly([0, 1]):
            continue
        own, rest = split_at_pole(paths, factor)
        delayed = layout_of(own, continuous)
        aligned = _at_one_time(delayed, sample_time)
        if len(aligned.system.rows) < poles.gcd(factor ** poles.degree()).degree():
            reduced.append(_with_windows(aligned, delayed, sample_time))
            paths = rest
    return [*reduced, arranged(paths, continuous)] if reduced else [whole]


def _state_matrix(system: StateSpace) -> fmpq_mat:
    n = len(system.rows)
    return fmpq_mat(n, n, [entry for row in system.AB for entry in row[:n]])


def _columns(layout: Layout) -> list[fmpq_mat]:
    """Return the columns of the system's B."""
    n = len(layout.system.rows)
    return [fmpq_mat(n, 1, [row[n + j] for row in layout.system.AB]) for j in range(len(layout.inputs))]


def _at_one_time(delayed: Layout, sample_time: Rational | None) -> Layout:
    """The system with each input at its least whole delay, and with only the states that the inputs then move."""
    system, A, n = delayed.system, _state_matrix(delayed.system), len(delayed.system.rows)
    names = list(dict.fromkeys(name for name, _ in delayed.inputs))
    first = {name: Rational(min(int(steps) for each, steps in delayed.inputs if each == name)) for name in names}
    gains, sizes = ({name: fmpq_mat(n, 1) for name in names} for _ in range(2))
    for (name, steps), column in zip(delayed.inputs, _columns(delayed), strict=True):
        lag = steps - first[name]
        back = A.inv() ** int(lag) if sample_time is None else _flow(A, -lag * sample_time)[0]
        gains[name] += back * column
        # The second part is what the rounding of a dead time such as pi changes.
        sizes[name] += (_absolute(back) + _absolute(A * back * exact(lag * (sample_time or 0)))) * _absolute(column)
    B = [[_beyond_rounding(gains[name][i, 0], sizes[name][i, 0]) for i in range(n)] for name in names]
    moved = StateSpace(
        [row[:n] + [column[i] for column in B] for i, row in enumerate(system.AB)],
        [row[:n] + [fmpq(0)] * len(names) for row in system.CD],
        system.rows,
    )
    return Layout(list(first.items()), restricted_to(moved, _reachable(A.tolist(), B)), delayed.outputs)


def _with_windows(aligned: Layout, delayed: Layout, sample_time: Rational | None) -> Layout:
    """Add the past samples as further inputs, which take out of the outputs what has not arrived yet."""
    A, n, first = _state_matrix(delayed.system), len(delayed.system.rows), dict(aligned.inputs)
    C = fmpq_mat(len(delayed.outputs), n, [entry for row in delayed.system.CD for entry in row[:n]])
    count = sum(max(math.ceil(steps) for each, steps in delayed.inputs if each == name) - first[name] for name in first)
    if count > limits.STATES:
        slower = f"a sample_time of {round_up(float(sample_time * count / _EASY_WINDOW), 2):g}" if sample_time else ""
        raise ExpressionError(
            f"its dead times cancel a pole, which takes a state for each of the {count} steps between them,"
            f" past the limit of {limits.STATES} states",
            f"Use {slower or 'a longer step'}, or give those paths the same dead time.",
        )
    weights: dict[Delayed, fmpq_mat] = {}
    for (name, steps), column in zip(delayed.inputs, _columns(delayed), strict=True):
        for age in range(first[name] + 1, math.ceil(steps) + 1):
            if sample_time is None:
                share = A.inv() ** int(steps - age + 1)
            else:
                start, end = (_flow(A, (each - steps) * sample_time)[1] for each in (age - 1, min(age, steps)))
                share = end - start
            tap = name, Rational(age)
            weights[tap] = weights.get(tap, fmpq_mat(len(delayed.outputs), 1)) - C * share * column
    system = aligned.system
    AB = [row + [fmpq(0)] * len(weights) for row in system.AB]
    CD = [row + [weight[i, 0] for weight in weights.values()] for i, row in enumerate(system.CD)]
    return Layout([*aligned.inputs, *weights], StateSpace(AB, CD, system.rows), aligned.outputs)


def _flow(A: fmpq_mat, time: Rational) -> tuple[fmpq_mat, fmpq_mat]:
    """exp(A time), and its integral from 0. They are exact for integrators, and else have 40 digits."""
    n = A.nrows()
    rows = [row + [fmpq(int(i == j)) for j in range(n)] for i, row in enumerate(A.tolist())] + [[fmpq(0)] * 2 * n] * n
    joint = fmpq_mat(rows) * exact(time)
    if not any((A**n).entries()):
        whole = sum((joint**k / math.factorial(k) for k in range(1, n + 1)), joint**0).tolist()
    else:
        with ctx.workprec(512):
            balls = arb_mat(joint).exp().tolist()
            whole = [
                [exact(Rational(x.mid().str(40, radius=False))) if abs(x) > 1e-200 else 0 for x in row] for row in balls
            ]
    exponential = fmpq_mat(n, n, [x for row in whole[:n] for x in row[:n]])
    return exponential, fmpq_mat(n, n, [x for row in whole[:n] for x in row[n:]])


def _absolute(matrix: fmpq_mat) -> fmpq_mat:
    return fmpq_mat(matrix.nrows(), matrix.ncols(), [abs(entry) for entry in matrix.entries()])


def _beyond_rounding(value: fmpq, size: fmpq) -> fmpq:
    return value if abs(value) > _ROUNDING * size else fmpq(0)


def _sum(terms: Iterable[fmpq]) -> fmpq:
    """Add the terms, and return zero if they cancel to rounding."""
    parts = list(terms)
    return _beyond_rounding(sum(parts, fmpq(0)), sum(map(abs, parts), fmpq(0)))


def _reachable(A: Rows, columns: Rows) -> Rows:
    """A basis, in reduced echelon form, of the states that these columns of B reach by more than rounding."""

    def less(vector: Sequence[fmpq], other: Sequence[fmpq], pivot: int) -> list[fmpq]:
        return [_sum([own, -vector[pivot] * entry]) for own, entry in zip(vector, other, strict=True)]

    basis: dict[int, list[fmpq]] = {}
    pending = list(columns)
    while pending:
        vector = pending.pop(0)
        for pivot, other in basis.items():
            vector = less(vector, other, pivot)
        if any(vector):
            pivot = next(index for index, entry in enumerate(vector) if entry != 0)
            vector = [entry / vector[pivot] for entry in vector]
            basis = {own: less(other, vector, pivot) for own, other in basis.items()} | {pivot: vector}
            pending.append([_sum(a * b for a, b in zip(row, vector, strict=True)) for row in A])
    return [basis[pivot] for pivot in sorted(basis)]
