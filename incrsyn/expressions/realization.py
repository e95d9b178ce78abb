"""A minimal state space of a matrix of transfer functions, in rational arithmetic and so the same on every machine.

Each row is a chain of small sections, one for each factor of its denominator, with the slowest at the output. That
avoids the large coefficients of a companion form and the large residues of a modal one, whether the poles are close,
repeated or decades apart. The chains are observable by construction, so their controllable part is minimal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flint import fmpq, fmpq_mat, fmpq_poly
from sympy import Expr, Rational, Symbol

from incrsyn.base import limits
from incrsyn.expressions.algebra import with_short_coefficients
from incrsyn.expressions.transfer import Ratio, rational, too_large

Rows = list[list[fmpq]]
_X, _ONE = fmpq_poly([0, 1]), fmpq_poly([1])
# Of all chains together, before what they share is removed.
_MOST_STATES = 6 * limits.STATES


@dataclass(frozen=True)
class StateSpace:
    """A state-space system [A B; C D] with exact rational entries.

    `rows` has, for each state, the row of the transfer matrix whose chain it comes from.
    """

    AB: Rows
    CD: Rows
    rows: list[int]

    def equations(self, states: Sequence[str], inputs: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
        """Return the expressions A x + B u and C x + D u."""
        values = [*map(Symbol, states), *inputs]

        def times(row: list[fmpq]) -> Expr:
            terms = (rational(weight) * value for weight, value in zip(row, values, strict=True) if weight != 0)
            return with_short_coefficients(sum(terms, Rational(0)))

        return [times(row) for row in self.AB], [times(row) for row in self.CD]

    def at_rest(self) -> list[fmpq]:
        """Return the equilibrium state of a system in z with one input, for a constant input of 1."""
        n = len(self.rows)
        change = fmpq_mat([[int(i == j) - row[j] for j in range(n)] for i, row in enumerate(self.AB)])
        return list(change.solve(fmpq_mat([row[n:] for row in self.AB])).entries())


def realize(matrix: Sequence[Sequence[Ratio]], continuous: bool) -> StateSpace:
    """Return a minimal realization of a matrix of proper transfer functions, in s or else in z."""
    # In z - 1, poles that fast sampling crowds toward 1 are as well apart as those in s.
    variable = _X if continuous else _X + 1
    chains = [_chain([Ratio(entry.top(variable), entry.bottom(variable)) for entry in row]) for row in matrix]
    n = sum(len(A) for A, _, _ in chains)
    if n > _MOST_STATES:
        raise too_large()
    AB, CD = [], []
    rows: list[int] = []
    for index, (A, B, D) in enumerate(chains):
        before, after = [fmpq(0)] * len(rows), [fmpq(0)] * (n - len(rows) - len(A))
        AB += [before + own + after + gains for own, gains in zip(A, B, strict=True)]
        CD.append(before + [fmpq(int(i == 0)) for i in range(len(A))] + after + D)
        rows += [index] * len(A)
    # A chain alone is minimal, and chains can only have too much where they have a pole in common.
    poles = [common_denominator(row) for row in matrix]
    shared = any(first.gcd(second).degree() > 0 for i, first in enumerate(poles) for second in poles[:i])
    system = _controllable_part(StateSpace(AB, CD, rows)) if shared else StateSpace(AB, CD, rows)
    for i, row in enumerate(system.AB):
        row[i] += int(not continuous)
    return system


def common_denominator(ratios: Sequence[Ratio]) -> fmpq_poly:
    """Return the least common multiple of the denominators, and refuse one of too high a degree."""
    result = _ONE
    for ratio in ratios:
        result *= ratio.bottom // result.gcd(ratio.bottom)
        if result.degree() > limits.STATES:
            raise too_large()
    return result


def factors_of(polynomial: fmpq_poly) -> list[fmpq_poly]:
    """Factorize a polynomial over the rationals into monic factors, with repeats, the slowest first."""
    found = [factor / factor[factor.degree()] for factor, count in polynomial.factor()[1] for _ in range(count)]
    return sorted(found, key=lambda factor: (_speed(factor), factor.coeffs()))


def _speed(factor: fmpq_poly) -> fmpq:
    """Estimate the size of a factor's roots."""
    return abs(factor[0]) if factor.degree() == 1 else _root(abs(factor[0]), factor.degree())


def _root(value: fmpq, degree: int) -> fmpq:
    """A power of two near that root, which keeps the numbers short."""
    return fmpq(2) ** ((int(value.p).bit_length() - int(value.q).bit_length() + degree // 2) // degree)


def _ladder(factor: fmpq_poly) -> list[fmpq] | None:
    """The continued fraction of Routh's test. None unless all roots lie in the left half-plane."""
    n = factor.degree()
    upper = fmpq_poly([value * ((n - degree + 1) % 2) for degree, value in enumerate(factor.coeffs())])
    lower, rungs = factor - upper, []
    for degree in range(n - 1, -1, -1):
        if lower[degree] <= 0:
            return None
        rungs.append(lower[degree])
        upper, lower = lower / rungs[-1], upper - _X * lower / rungs[-1]
    return rungs


def is_stable(factor: fmpq_poly, continuous: bool) -> bool:
    """Whether all roots lie in the open left half-plane, or for discrete time inside the unit circle."""
    if continuous:
        return _ladder(factor) is not None
    # z = (1 + s)/(1 - s) maps the left half-plane onto the unit disc.
    n = factor.degree()
    mapped = sum(((1 + _X) ** i * (1 - _X) ** (n - i) * factor[i] for i in range(n + 1)), fmpq_poly())
    return mapped.degree() == n and _ladder(mapped / mapped[n]) is not None


def unstable_factors(polynomials: Sequence[fmpq_poly], continuous: bool, edge: fmpq | None = None) -> list[fmpq_poly]:
    """The irreducible factors with a root that is not stable. Stable roots lie left of `edge` in s, within it in z."""
    factors = {str(factor): factor for polynomial in polynomials for factor in factors_of(polynomial)}
    moved = _X if edge is None else _X + edge if continuous else _X * edge
    return [factor for factor in factors.values() if not is_stable(factor(moved), continuous)]


def _section(factor: fmpq_poly) -> Rows:
    """A matrix with these eigenvalues and nothing above its superdiagonal, which has no zero."""
    n, rungs = factor.degree(), _ladder(factor)
    A = [[fmpq(0)] * n for _ in range(n)]
    if rungs is None:
        # The companion form, scaled to the size of the roots.
        speed = _speed(factor)
        for i in range(n):
            A[i][0] = -factor[n - 1 - i] / speed**i
            A[i][i + 1 : i + 2] = [speed] * (i + 1 < n)
        return A
    # Schwarz's form, whose observability Gramian is diagonal and, with this scaling, near a multiple of the identity.
    A[0][0] = -rungs[0]
    for i in range(1, n):
        A[i - 1][i] = _root(rungs[i], 2)
        A[i][i - 1] = -rungs[i] / A[i - 1][i]
    return A


def _chain(row: Sequence[Ratio]) -> tuple[Rows, Rows, list[fmpq]]:
    """A, B and D of one row. The output is the first state, plus D u."""
    poles = common_denominator(row)
    n, factors = poles.degree(), factors_of(poles)
    A, start = [[fmpq(0)] * n for _ in range(n)], 0
    # An integrator has no speed of its own, and takes that of the slowest pole.
    slowest = next(filter(None, map(_speed, factors)), fmpq(1))
    for factor in factors:
        for i, entries in enumerate(_section(factor)):
            A[start + i][start : start + len(entries)] = entries
        start += factor.degree()
        if start < n:
            A[start - 1][start] = _speed(factor) or slowest
    # `paths[i]/poles` leads from the rate of state i to the output: the row vector e1 adj(sI - A), from its end.
    paths = [_ONE] * n
    for j in range(n - 1, 0, -1):
        paths[j - 1] = (_X * paths[j] - sum((paths[i] * A[i][j] for i in range(j, n)), fmpq_poly())) / A[j - 1][j]
    paths = [path / paths[0][n - 1] for path in paths]
    B, D = [[fmpq(0)] * len(row) for _ in range(n)], []
    for column, ratio in enumerate(row):
        rest = ratio.top * (poles // ratio.bottom)
        D.append(rest[n])
        rest -= poles * rest[n]
        for i, path in enumerate(paths):
            B[i][column] = rest[path.degree()] / path[path.degree()]
            rest -= path * B[i][column]
    return A, B, D


def _controllable_part(system: StateSpace) -> StateSpace:
    n = len(system.rows)
    transposed = fmpq_mat([row[:n] for row in system.AB]).transpose()
    basis = _reduced([list(column) for column in zip(*(row[n:] for row in system.AB), strict=True)])
    while len(wider := _reduced(basis + (fmpq_mat(basis) * transposed).tolist())) > len(basis):
        basis = wider
        if len(basis) > limits.STATES:
            raise too_large()
    return restricted_to(system, basis)


def restricted_to(system: StateSpace, basis: Rows) -> StateSpace:
    """Restrict a system to the invariant subspace with this basis, which is in reduced echelon form.

    It keeps some of the states, of which the others are combinations with small weights on that subspace.
    """
    n = len(system.rows)
    if not basis:
        return StateSpace([], [row[n:] for row in system.CD], [])
    kept = [next(j for j, entry in enumerate(vector) if entry != 0) for vector in basis]
    # Each exchange at least doubles a determinant, so this ends.
    while (largest := max((abs(basis[i][j]), i, j) for i in range(len(kept)) for j in range(n)))[0] > 2:
        _, i, j = largest
        kept[i] = j
        pivot = [entry / basis[i][kept[i]] for entry in basis[i]]
        basis = [[entry - vector[kept[i]] * own for entry, own in zip(vector, pivot, strict=True)] for vector in basis]
        basis[i] = pivot
    embedding = fmpq_mat([basis[kept.index(j)] for j in sorted(kept)]).transpose()

    def restricted(rows: Rows) -> Rows:
        states = (fmpq_mat([row[:n] for row in rows]) * embedding).tolist()
        return [own + row[n:] for own, row in zip(states, rows, strict=True)]

    kept.sort()
    return StateSpace(restricted([system.AB[j] for j in kept]), restricted(system.CD), [system.rows[j] for j in kept])


def _reduced(vectors: Rows) -> Rows:
    echelon, rank = fmpq_mat(vectors).rref()
    return echelon.tolist()[:rank]
