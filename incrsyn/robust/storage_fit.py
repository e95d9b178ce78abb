"""Finds the storage of one piece of the parameters' ranges, by LMIs at sampled parameters and states."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance

from incrsyn.base import work
from incrsyn.base.arrays import Array, positive_or_one, spectral_radius, symmetric_power
from incrsyn.embedding.cuts import extreme_rows
from incrsyn.intervals.taylor import exponents_up_to
from incrsyn.lmi.affine import Affine, Matrix, block
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.lmi.objectives import Inequality, Level, Objective
from incrsyn.lmi.problem import Problem
from incrsyn.lmi.scaling import gramian
from incrsyn.lmi.solvers import Solver
from incrsyn.proof.closed_loop import ClosedLoop, Storage
from incrsyn.proof.pieces import HIGHEST_DEGREE, Piece, monomials_at

# One solve may move the storage and gamma by this factor from its guess.
_REACH = 1e3
# The price of violating the LMIs, beside a gamma near 1; and the violation below which they count as met.
_PENALTY, _MET = 1e3, 2e-7
# The storage's polynomial has the highest degree that keeps its unknowns within this number.
_UNKNOWNS, _MOST_UNKNOWNS = 260, 1200
_ROUNDS, _ADDED = 8, 6
_DRAWN, _EXTREMES = 40, 24
# About the seconds for each product that a solve takes.
_PER_PRODUCT = 2e-9

# A sample is a row of the parameters' pool, and one of the loop's vertices and states.
Sample = tuple[int, int]


@dataclass
class Analysis:
    """What all pieces of one loop share: the problem, the sampled states, and the work so far."""

    loop: ClosedLoop
    objective: Objective
    solver: Solver
    # The multiplier lambda of the `linf` objective.
    forgetting: float = 0.0
    spent: float = 0.0
    # Further points of the region, at which a proof has failed.
    added: list[Array] = field(default_factory=list)

    @cached_property
    def _extremes(self) -> tuple[Array, Array]:
        """The vertices and the points at which the loop lies farthest out."""
        loop, middle = self.loop, np.full(len(self.loop.model.plant.parameters), 0.5)
        stack, weights = loop.at(middle), loop.weights_at(loop.points, middle)
        points = extreme_rows(weights[:, 1:], 4 * _EXTREMES)
        pairs = np.array(list(itertools.product(range(len(stack)), points)))
        if len(pairs) > 2 * _EXTREMES:
            rows = np.hstack([weights[pairs[:, 1], 1:], stack[:, 0].reshape(len(stack), -1)[pairs[:, 0]]])
            pairs = pairs[extreme_rows(rows[:, np.ptp(rows, axis=0) > 0], 2 * _EXTREMES)]
        return pairs[:, 0], loop.points[pairs[:, 1]]

    def loops_at(self, shares: Array) -> Array:
        """Evaluate the loop at the extreme vertices and states, and then at those that were added."""
        (vertices, points), stack = self._extremes, self.loop.at(shares)
        for point in self.added:
            vertices, points = np.r_[vertices, : len(stack)], np.vstack([points, *[point] * len(stack)])
        return np.asarray(np.einsum("pf,pfij->pij", self.loop.weights_at(points, shares), stack[vertices]))

    def inequalities(self, gamma: Matrix | float, mu: Matrix | float) -> list[Inequality]:
        """The objective's inequalities at this level."""
        sizes = self.loop.model.sizes
        return self.objective.inequalities(Level(gamma, self.forgetting, mu), sizes["w"], sizes["z"])

    def lmi(self, inequality: Inequality, storage: Storage, loop: Array) -> Matrix:
        """The inequality at one loop or a stack of them, with Schur's complement taken where it is linear."""
        n, rows, T = self.loop.states, self.loop.rows, storage.coordinates
        inputs = np.eye(loop.shape[-1], loop.shape[-1] + len(inequality.T))
        inputs[:n, :n] = np.linalg.inv(T)
        ahead = -T @ loop[..., :n, :] @ inputs * inequality.steps
        outputs = np.eye(len(inequality.T), inputs.shape[1], loop.shape[-1])
        directions = block([[inputs], [ahead], [-rows["q"] @ loop @ inputs], [outputs]])
        return self.loop.condition(inequality, storage, np.asarray(directions)).matrix(loop)  # type: ignore[no-any-return]

    def spend(self, amount: float) -> None:
        """Count some work."""
        self.spent += amount
        work.spend(amount)


@dataclass(frozen=True)
class Guess:
    """A guess at the solution, which scales the LMIs: the storage |coordinates @ state|^2, each X's root, and gamma."""

    coordinates: Array
    roots: Array
    gamma: float


def pool_of(low: Array, high: Array) -> Array:
    """Parameters in a box, one a row: its centre, the middles of its faces, its corners, and drawn ones."""
    k, generator = len(low), np.random.default_rng(0)
    if not (low < high).any():
        return low[None]
    corners = (
        np.array(list(itertools.product((0.0, 1.0), repeat=k))) if k <= 7 else generator.integers(2, size=(128, k))
    )
    drawn = np.linspace(0, 1, 13)[:, None] if k == 1 else generator.uniform(-0.3, 1.3, (_DRAWN, k)).clip(0, 1)
    shares = np.vstack([np.full(k, 0.5), 0.5 + 0.5 * np.eye(k), 0.5 - 0.5 * np.eye(k), corners, drawn])
    return np.asarray(low + (high - low) * shares[np.sort(np.unique(shares, axis=0, return_index=True)[1])])


class StorageFit:
    """The search for the storage of one box of the parameters. A box that is a point has a constant storage."""

    def __init__(self, analysis: Analysis, low: Array, high: Array, guess: Guess | None = None) -> None:
        self.analysis, self.low, self.high, self.pool = analysis, low, high, pool_of(low, high)
        self.degree = _degree(int((low < high).sum()), analysis.loop.states)
        self._loops: dict[tuple[int, int], Array] = {}
        self.guess = guess or _first_guess(analysis, self._loops_at(0).mean(axis=0))
        # The storage is held within reach of the guess at these rows of the pool, which fix its polynomial.
        self.anchors = _unisolvent(np.array([self._weights(row) for row in range(len(self.pool))]))
        count = len(self._loops_at(0))
        self.active: list[Sample] = [(row, (row + k * count // 2) % count) for row in self.anchors for k in (0, 1)]
        self.active = list(dict.fromkeys(self.active))
        # The solver's estimate of the least gamma, its storage, and the parameters that weigh most in it.
        self.gamma, self.hardest = math.inf, self.pool[0]
        self.piece: Piece | None = None

    def minimize(self) -> float:
        """Estimate the least gamma, adding the samples that fail until none does. It is infinite if there is none."""
        violations: list[float] = []
        for _ in range(_ROUNDS):
            if (found := self._solve(None)) is None:
                break
            piece, gamma, violation = found
            has_moved = self._move_guess(piece, gamma)
            violations = [*violations, violation] if violation > _MET else []
            if violations:
                # Better scaling soon removes a violation that is due to the guess.
                if len(violations) > 2 or not has_moved:
                    break
                continue
            self.gamma, self.piece = gamma, piece
            is_met = not self.analysis.objective.has_gain and gamma < 0.5
            if not self._add_failing(piece, gamma * 1.004, -1e-4) and (is_met or not has_moved):
                return self.gamma
        if violations or self.piece is None:
            self.gamma, self.piece = math.inf, None
        return self.gamma

    def centred(self, gamma: float) -> Piece | None:
        """Find a storage well inside the LMIs at this gamma; None if there seems to be none."""
        for _ in range(_ROUNDS):
            if (found := self._solve(gamma)) is None or not self._margins(found[0], gamma, self.active).min() > 0:
                return None
            if not self._add_failing(found[0], gamma, 1e-4):
                return found[0]
        return None

    def add(self, shares: Array, point: Array) -> None:
        """Add parameters and a state at which a proof has failed."""
        before = len(self._loops_at(0))
        self.analysis.added.append(point)
        self.pool = np.vstack([self.pool, shares])
        self.active += [(len(self.pool) - 1, index) for index in range(before, len(self._loops_at(0)))][:_ADDED]

    def _loops_at(self, row: int) -> Array:
        if (key := (row, len(self.analysis.added))) not in self._loops:
            self._loops[key] = self.analysis.loops_at(self.pool[row])
        return self._loops[key]

    def _weights(self, row: int) -> Array:
        return monomials_at(self.low, self.high, self.degree, self.pool[row])

    def _solve(self, fixed: float | None) -> tuple[Piece, float, float] | None:
        """Minimize gamma on the active samples, or find their centre at a fixed one. Also return the violation."""
        analysis, loop, guess, problem = self.analysis, self.analysis.loop, self.guess, Problem()
        count, n, side = len(self._weights(0)), loop.states, len(loop.lags) + 1
        matrices = [problem.symmetric(n) for _ in range(count)]
        scalings = [[problem.symmetric(side) for _ in guess.roots] for _ in range(count)]
        to_inputs = np.eye(loop.columns["x"].shape[1])
        to_inputs[:n, :n] = guess.coordinates.T
        slack = problem.full(*loop.columns["unknowns"].T.shape) if loop.feedback.around else loop.columns["unknowns"].T
        mu: Matrix = problem.full() * guess.gamma if analysis.objective.has_multipliers else np.zeros((1, 1))
        share: Matrix = problem.full() if fixed is None else np.full((1, 1), fixed / guess.gamma)
        violation = problem.full() * (1 / _PENALTY) if fixed is None else None

        def blended(row: int, parts: list[Affine]) -> Affine:
            terms = [part * float(weight) for weight, part in zip(self._weights(row), parts, strict=True)]
            return sum(terms[1:], terms[0])

        def storage_at(row: int) -> Storage:
            scaling: Matrix = np.zeros((len(loop.rows["q"]),) * 2)
            for index, root in enumerate(guess.roots):
                spread = root @ np.eye(side, len(loop.rows["q"]), index * side)
                scaling = spread.T @ blended(row, [each[index] for each in scalings]) @ spread + scaling
            return Storage(guess.coordinates, blended(row, matrices), scaling, to_inputs @ slack)

        storages = {row: storage_at(row) for row in {row for row, _ in self.active}}
        inequalities = analysis.inequalities(share * guess.gamma, mu)
        relaxed = violation and violation * -1.0
        for (row, index), inequality in itertools.product(self.active, inequalities):
            problem.require(analysis.lmi(inequality, storages[row], self._loops_at(row)[index]), relaxed)
        for row, parts in itertools.product(self.anchors, [matrices, *map(list, zip(*scalings, strict=True))]):
            identity = np.eye(parts[0].shape[0])
            problem.require(blended(row, parts) - identity / _REACH)
            problem.require(np.full((1, 1), _REACH) - blended(row, parts).trace() * (1 / len(identity)))
        for row in storages.keys() - set(self.anchors):
            problem.require(storages[row].matrix)
        cost = matrices[0].trace() * 0.0
        if violation:
            for bound in (violation, share - 1 / _REACH, _REACH - share):
                problem.require(bound)
            cost = violation * _PENALTY + share
        unknowns, size = count * n * (n + 1) / 2 + math.prod(slack.shape), len(to_inputs) + len(loop.rows["z"])
        analysis.spend(_PER_PRODUCT * len(self.active) * len(inequalities) * unknowns * size**2 * (unknowns + 8 * size))
        if (solution := problem.minimize(cost, analysis.solver)) is None:
            return None

        if violation:
            weights = np.array(
                [np.linalg.norm(dual) for dual in solution.duals[: len(self.active) * len(inequalities)]]
            )
            self.hardest = self.pool[self.active[int(weights.argmax()) // len(inequalities)][0]]
        blocks = np.array([[solution[each] for each in row] for row in scalings]).reshape(count, -1, side, side)
        blocks = guess.roots.mT @ blocks @ guess.roots
        storage = np.array([solution[each] for each in matrices])
        piece = Piece(
            self.low, self.high, self.degree, guess.coordinates, (storage + storage.mT) / 2, (blocks + blocks.mT) / 2,
            to_inputs @ solution[slack], analysis.forgetting, solution[mu].item(),
        )  # fmt: skip
        return piece, solution[share].item() * guess.gamma, solution[violation].item() if violation else 0.0

    def _move_guess(self, piece: Piece, gamma: float) -> bool:
        """Take a solution as the next guess. Return whether it was so far from the last that it may have been held."""
        guess, inverse = self.guess, np.linalg.inv(self.guess.roots)
        blocks = [piece.storage[0], *(inverse.mT @ piece.scalings[0] @ inverse)]
        roots = [symmetric_power(each, 0.5, 1 / _REACH) for each in blocks]
        gamma = max(gamma, guess.gamma / _REACH) if self.analysis.objective.has_gain else 1.0
        self.guess = Guess(roots[0] @ guess.coordinates, np.reshape(roots[1:], inverse.shape) @ guess.roots, gamma)
        is_held = any(
            np.linalg.eigvalsh(each)[0] < 3 / _REACH or each.trace() > _REACH * len(each) / 3 for each in blocks
        )
        return (is_held and gamma < 0.99 * self.gamma) or not 1 / 30 < gamma / guess.gamma < 30

    def _margins(self, piece: Piece, gamma: float, samples: list[Sample] | None = None) -> Array:
        """The least eigenvalue at each sample, or on the whole pool, in units of the LMIs' mean size."""
        least = []
        for inequality in self.analysis.inequalities(gamma, piece.mu):
            storages = {row: piece.storage_at(self.pool[row]) for row in range(len(self.pool))}
            pairs = samples or [(row, slice(None)) for row in storages]
            lmis = np.array(
                [self.analysis.lmi(inequality, storages[row], self._loops_at(row)[at]) for row, at in pairs]
            )
            flat = lmis.reshape(-1, *lmis.shape[-2:])
            scale = np.diag(positive_or_one(np.abs(np.diagonal(flat, axis1=1, axis2=2)).mean(axis=0)) ** -0.5)
            scale = (
                symmetric_power(((scale @ flat @ scale) @ (scale @ flat @ scale)).mean(axis=0), -0.25, 1e-14) @ scale
            )
            least.append(np.linalg.eigvalsh(scale @ lmis @ scale.T)[..., 0])
        return np.asarray(np.min(least, axis=0))

    def _add_failing(self, piece: Piece, gamma: float, least: float) -> bool:
        """Make the samples active that fail most, one for each row of the pool. Return whether there were any."""
        margins = self._margins(piece, gamma)
        for sample in self.active:
            margins[sample] = math.inf
        failing: list[Sample] = []
        # With few rows, each may give several.
        for _ in range(_ADDED):
            row, index = np.unravel_index(margins.argmin(), margins.shape)
            if margins[row, index] < least:
                failing.append((int(row), int(index)))
                margins[row] *= 0.3
                margins[row, index] = math.inf
        self.active += failing
        return bool(failing)


def _degree(parameters: int, states: int) -> int:
    def unknowns(degree: int) -> int:
        return len(exponents_up_to(parameters, degree)) * states * (states + 1) // 2

    if not parameters or unknowns(1) > _MOST_UNKNOWNS:
        return 0
    return max(degree for degree in range(1, HIGHEST_DEGREE + 1) if degree == 1 or unknowns(degree) <= _UNKNOWNS)


def _unisolvent(weights: Array) -> list[int]:
    """Choose rows at which a polynomial's values fix it well, and the next few as well."""
    chosen, inverse = [], 1e6 * np.eye(weights.shape[1])
    for _ in range(min(len(weights), weights.shape[1] + weights.shape[1] // 2)):
        novelty = np.einsum("ij,jk,ik->i", weights, inverse, weights)
        novelty[chosen] = -1
        chosen.append(row := int(novelty.argmax()))
        inverse = inverse - np.outer(inverse @ weights[row], inverse @ weights[row]) / (1 + novelty[row])
    return chosen


def frozen_system(loop: ClosedLoop, matrix: Array) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of a frozen loop, from (v, w) to (Psi q, z), with the controller's unknowns solved for."""
    n, size = loop.states, matrix.shape[1] - len(loop.rows["unknowns"])
    rows = len(matrix) - len(loop.rows["unknowns"])
    solved = matrix[:rows, :size] - matrix[:rows, size:] @ np.linalg.solve(matrix[rows:, size:], matrix[rows:, :size])
    return np.eye(n) + solved[:n, :n], solved[:n, n:], solved[n:, :n], solved[n:, n:]


def _first_guess(analysis: Analysis, matrix: Array) -> Guess:
    """Balanced coordinates of a frozen loop, in which the identity lies midway between the storages that serve it."""
    loop, objective = analysis.loop, analysis.objective
    (A, B, C, D), errors, side = frozen_system(loop, matrix), loop.model.sizes["v"], len(loop.lags) + 1
    A, q = A / max(objective.decay, spectral_radius(A) * (1 + 1e-6) * (spectral_radius(A) >= 1)), errors * side
    gamma = frozen_gain(objective.kind, A, B[:, errors:], C[q:], D[q:, errors:]) if objective.has_gain else 1.0
    sizes = np.ones(errors)
    for index in range(errors):
        own = slice(index * side, (index + 1) * side)
        into = frozen_gain("l2", A, B[:, errors:], C[own].sum(axis=0)[None], D[own, errors:].sum(axis=0)[None])
        out_of = frozen_gain("l2", A, B[:, index : index + 1], C[q:], D[q:, index : index + 1])
        sizes[index], gamma = np.sqrt(out_of / into) if out_of * into > 0 else 1.0, max(gamma, 1e-9)
    gamma = gamma if 0 < gamma < math.inf else 1.0
    root = np.full(1, gamma**-0.5)
    B = B * np.r_[1 / sizes, root.repeat(B.shape[1] - errors)]
    C = (
        np.vstack([C, loop.filtered_v[:, : len(A)]])
        * np.r_[sizes.repeat(side), root.repeat(len(C) - q), sizes.repeat(side)][:, None]
    )
    units = matrix_balance(np.abs(A - np.diag(np.diag(A))), permute=False, separate=True)[1][0]
    reached, seen = (np.diag(each) for each in (gramian(A, B @ B.T), gramian(A.T, C.T @ C)))
    units = np.where((reached > 0) & (seen > 0), (positive_or_one(reached) / positive_or_one(seen)) ** 0.25, units)
    A, B, C = A * units / units[:, None], B / units[:, None], C * units
    # A little more on every state, so that hidden ones have coordinates too.
    speed = np.abs(A - np.eye(len(A))).max(axis=1).clip(1e-12, 1)
    R, S = (
        symmetric_power(gramian(M, W + 1e-4 * np.diag(speed)), 0.5, 1e-14) for M, W in ((A, B @ B.T), (A.T, C.T @ C))
    )
    left, values, _ = np.linalg.svd(S @ R)
    coordinates = (S @ left / np.sqrt(values)).T / units
    return Guess(coordinates, sizes[:, None, None] * np.eye(side), gamma)
