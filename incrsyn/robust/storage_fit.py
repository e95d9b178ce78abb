"""Finds the storage of one piece of the parameters' ranges, by LMIs at sampled parameters and states."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one, symmetric_power
from incrsyn.intervals.taylor import exponents_up_to
from incrsyn.lmi.affine import Affine, Matrix
from incrsyn.lmi.problem import Problem, Solution
from incrsyn.proof.closed_loop import Storage
from incrsyn.proof.pieces import HIGHEST_DEGREE, Piece, monomials_at
from incrsyn.robust.guess import Guess, first_guess
from incrsyn.robust.sampled_loop import Analysis, pool_of

# One solve may move the storage and gamma by this factor from its guess.
_REACH = 1e3
# The price of violating the LMIs, beside a gamma near 1; and the violation below which they count as met.
_PENALTY, _MET = 1e3, 2e-7
# The storage's polynomial may have a degree above 1 while its unknowns stay few, and is constant if they are too many.
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 260, 1200
# The share of gamma that is given for a storage that varies less, and the margin beyond which a proof gains nothing.
_PER_VARIATION, _ENOUGH_MARGIN = 2e-3, 0.04
_ROUNDS, _ADDED = 10, 12
# How far from the weakest samples further ones are tried, as shares of the box.
_PROBES = (0.15, 0.05)
# About the seconds for each product that a solve takes.
_PER_PRODUCT = 1.3e-9

# A sample is a row of the parameters' pool, and one of the loop's vertices and states.
Sample = tuple[int, int]


def degrees_for(parameters: int, states: int) -> list[int]:
    """Return the degrees that a storage's polynomial may have, in the order in which to try them."""
    unknowns = [len(exponents_up_to(parameters, d)) * states * (states + 1) // 2 for d in range(HIGHEST_DEGREE + 1)]
    highest = max(degree for degree, count in enumerate(unknowns) if count <= _FEW_UNKNOWNS or not degree)
    return sorted({0, int(unknowns[1] <= _MOST_UNKNOWNS), highest})


class _Unknowns:
    """The unknowns of one solve. Each is near the identity if the guess is good."""

    def __init__(self, fit: StorageFit, problem: Problem) -> None:
        self.fit, loop, count = fit, fit.analysis.loop, len(fit.weights(0))
        self.matrices = [problem.symmetric(loop.states) for _ in range(count)]
        self.scalings = [[problem.symmetric(len(root)) for _ in range(count)] for root in fit.guess.roots]
        to_inputs, no_slack = np.eye(loop.columns["x"].shape[1]), loop.columns["unknowns"].T
        to_inputs[: loop.states, : loop.states] = fit.guess.coordinates.T
        self.slack: Matrix = to_inputs @ problem.full(*no_slack.shape) if no_slack.size else no_slack
        has_mu = fit.analysis.objective.has_multipliers
        self.mu: Matrix = problem.full() * fit.guess.gamma if has_mu else np.zeros((1, 1))
        self.count = count * loop.states * (loop.states + 1) // 2 + no_slack.size
        # A storage that varies more than it must tends to fail between the samples.
        self.variation = problem.full() if count > 1 else self.matrices[0].trace() * 0.0
        for part, side in itertools.product(self.matrices[1:], (1.0, -1.0)):
            problem.require(self.variation * np.eye(loop.states) + part * side)
        # At rows that fix the polynomials, they stay within reach of the guess.
        for row, parts in itertools.product(fit.anchors, [self.matrices, *self.scalings]):
            value = self._blended(row, parts)
            problem.require(value - np.eye(value.shape[0]) / _REACH)
            problem.require(np.full((1, 1), _REACH) - value.trace() * (1 / value.shape[0]))

    def _blended(self, row: int, parts: list[Affine]) -> Affine:
        terms = [part * float(weight) for weight, part in zip(self.fit.weights(row), parts, strict=True)]
        return sum(terms[1:], terms[0])

    def storage_at(self, row: int) -> Storage:
        """The storage and the multipliers at a row of the pool."""
        guess, size = self.fit.guess, len(self.fit.analysis.loop.rows["q"])
        scaling: Matrix = np.zeros((size, size))
        for index, (root, parts) in enumerate(zip(guess.roots, self.scalings, strict=True)):
            spread = root @ np.eye(len(root), size, index * len(root))
            scaling = spread.T @ self._blended(row, parts) @ spread + scaling
        return Storage(guess.coordinates, self._blended(row, self.matrices), scaling, self.slack)

    def piece(self, solution: Solution) -> Piece:
        """Read the piece off a solution."""
        fit, roots = self.fit, self.fit.guess.roots
        storage = np.array([solution[each] for each in self.matrices])
        blocks = np.array([[solution[each] for each in parts] for parts in self.scalings])
        blocks = roots.mT @ blocks.reshape(len(roots), len(storage), *roots.shape[1:]).swapaxes(0, 1) @ roots
        matrices = (storage + storage.mT) / 2, (blocks + blocks.mT) / 2, solution[self.slack]
        multipliers = fit.analysis.forgetting, solution[self.mu].item()
        return Piece(fit.low, fit.high, fit.degree, fit.guess.coordinates, *matrices, *multipliers)


class StorageFit:
    """The search for the storage of one box of the parameters, as a polynomial of this degree."""

    def __init__(self, analysis: Analysis, low: Array, high: Array, degree: int, guess: Guess | None = None) -> None:
        self.analysis, self.low, self.high, self.degree, self.pool = analysis, low, high, degree, pool_of(low, high)
        self._loops: dict[tuple[bytes, int], Array] = {}
        self.guess = guess or first_guess(analysis, self._loops_at(0).mean(axis=0))
        self.anchors = _unisolvent(np.array([self.weights(row) for row in range(len(self.pool))]))
        count, corners = (
            len(self._loops_at(0)),
            range(2 * len(low) + 1 if len(low) > 1 else 1, len(self.pool))[: _ADDED // 2],
        )
        rows = [*self.anchors, *(corners if not degree else ())]
        self.active = list(dict.fromkeys((row, (row + k * count // 2) % count) for row in rows for k in (0, 1)))
        self._dropped: set[Sample] = set()
        # The solver's estimate of the least gamma, its storage, and the parameters that weigh most in it.
        self.gamma, self.hardest = math.inf, self.pool[0]
        self.piece: Piece | None = None
        # Whether `minimize` has stopped early, so that gamma may be too low.
        self.is_cut_short = False

    def weights(self, row: int) -> Array:
        """The polynomial's monomials at a row of the pool."""
        return monomials_at(self.low, self.high, self.degree, self.pool[row])

    def minimize(self, worth: float = math.inf) -> float:
        """Estimate the least gamma, adding the samples that fail until none does. It is infinite if there is none.

        Once gamma is seen to be above `worth`, the search stops with the estimate that it has.
        """
        violations = stills = 0
        for _ in range(_ROUNDS):
            if (found := self._least_gamma()) is None:
                break
            piece, gamma, violation = found
            may_be_held = self._move_guess(piece, gamma)
            violations = violations + 1 if violation > _MET else 0
            # Better scaling soon removes a violation that is due to the guess.
            if violations > 2 or (violations > 1 and not may_be_held):
                break
            if not violations:
                # While gamma stands still, further samples only move the storage about within its freedom.
                stills = stills + 1 if abs(gamma - self.gamma) < 1e-3 * abs(gamma) else 0
                self.gamma, self.piece = gamma, piece
                is_final = not may_be_held or (not self.analysis.objective.has_gain and gamma < 0.5)
                margins = self._margins(piece, gamma * 1.003, self._sizes(piece, gamma * 1.003))
                has_added = self._exchange(margins, -1e-4)
                self.is_cut_short = has_added and is_final and gamma > worth
                if self.is_cut_short or (is_final and (not has_added or stills == 2)):
                    break
        if violations or self.piece is None:
            self.gamma, self.piece, self.is_cut_short = math.inf, None, False
        return self.gamma

    def with_margin(self, gamma: float) -> Piece | None:
        """Find a storage well inside the LMIs at this gamma; None if there seems to be none."""
        assert self.piece
        sizes = self._sizes(self.piece, gamma)
        for _ in range(_ROUNDS):
            problem = Problem()
            unknowns, margin = _Unknowns(self, problem), problem.full() * _ENOUGH_MARGIN
            self._require(problem, unknowns, np.full((1, 1), gamma), [margin * size for size in sizes], None)
            problem.require(_ENOUGH_MARGIN - margin)
            if (
                solution := problem.minimize(
                    unknowns.variation * 0.02 - margin * (1 / _ENOUGH_MARGIN), self.analysis.solver
                )
            ) is None:
                return None
            margins = self._margins(piece := unknowns.piece(solution), gamma, sizes)
            if not (least := min(margins[sample] for sample in self.active)) > 0:
                return None
            # The LMIs are not convex in the parameters, so look around the samples that have the least margin.
            spreads = iter(_PROBES if (self.low < self.high).any() else ())
            while not self._exchange(margins, least / 3):
                if (spread := next(spreads, None)) is None:
                    return piece
                margins = self._with_probes(margins, spread, piece, gamma, sizes)
        return None

    def _with_probes(self, margins: Array, spread: float, piece: Piece, gamma: float, sizes: list[Array]) -> Array:
        """Try neighbours of the weakest rows, and keep the weakest of those in the pool. Return its margins."""
        first, generator = len(self.pool), np.random.default_rng(len(self.pool))
        weakest = self.pool[np.argsort(margins.min(axis=1), kind="stable")[:_ADDED]].repeat(4, axis=0)
        # Along some axes only, so that a point on an edge may stay on it.
        moves = generator.normal(size=weakest.shape) * (generator.random(weakest.shape) < 0.6) * spread
        self.pool = np.vstack([self.pool, np.clip(weakest + moves * (self.high - self.low), self.low, self.high)])
        found = self._margins(piece, gamma, sizes, first)
        kept = np.argsort(found.min(axis=1), kind="stable")[: _ADDED // 2]
        self.pool = np.vstack([self.pool[:first], self.pool[first + kept]])
        return np.vstack([margins, found[kept]])

    def add(self, shares: Array, point: Array) -> None:
        """Add parameters and a state at which a proof has failed."""
        before = len(self._loops_at(0))
        self.analysis.added.append(point)
        self.pool = np.vstack([self.pool, shares])
        self.active += [(len(self.pool) - 1, index) for index in range(before, len(self._loops_at(0)))][:_ADDED]

    def _loops_at(self, row: int) -> Array:
        if (key := (self.pool[row].tobytes(), len(self.analysis.added))) not in self._loops:
            self._loops[key] = self.analysis.loops_at(self.pool[row])
        return self._loops[key]

    def _least_gamma(self) -> tuple[Piece, float, float] | None:
        """Minimize gamma on the active samples. The LMIs may be violated at a high price: also return by how much."""
        problem = Problem()
        unknowns, share, violation = _Unknowns(self, problem), problem.full(), problem.full() * (1 / _PENALTY)
        places = self._require(problem, unknowns, share * self.guess.gamma, None, violation * -1.0)
        for bound in (violation, share - 1 / _REACH, _REACH - share):
            problem.require(bound)
        if (
            solution := problem.minimize(
                violation * _PENALTY + share + unknowns.variation * _PER_VARIATION, self.analysis.solver
            )
        ) is None:
            return None
        self.hardest = self.pool[places[max(places, key=lambda place: np.linalg.norm(solution.duals[place]))]]
        return unknowns.piece(solution), solution[share].item() * self.guess.gamma, solution[violation].item()

    def _require(
        self, problem: Problem, unknowns: _Unknowns, gamma: Matrix, less: list[Affine] | None, margin: Affine | None
    ) -> dict[int, int]:
        """Ask for the LMIs at the active samples. Return the row of the pool for the place of each dual."""
        analysis, places = self.analysis, {}
        storages = {row: unknowns.storage_at(row) for row in dict.fromkeys(row for row, _ in self.active)}
        for number, inequality in enumerate(analysis.inequalities(gamma, unknowns.mu)):
            for row, index in self.active:
                lmi = analysis.lmi(inequality, storages[row], self._loops_at(row)[index], self.guess.coordinates)
                places[problem.require(lmi - less[number] if less else lmi, margin)] = row
                side = lmi.shape[0]
                analysis.spend(_PER_PRODUCT * unknowns.count * side**2 * (unknowns.count + 8 * side))
        for row in (row for row in storages if row not in self.anchors):
            problem.require(storages[row].matrix - np.eye(analysis.loop.states) / _REACH)
        return places

    def _move_guess(self, piece: Piece, gamma: float) -> bool:
        """Take a solution as the next guess. Return whether it was so far from the last that it may have been held."""
        guess, inverse = self.guess, np.linalg.inv(self.guess.roots)
        blocks = [piece.storage[0], *(inverse.mT @ piece.scalings[0] @ inverse)]
        roots = [symmetric_power(each, 0.5, 1 / _REACH) for each in blocks]
        gamma = max(gamma, guess.gamma / _REACH) if self.analysis.objective.has_gain else 1.0
        self.guess = Guess(roots[0] @ guess.coordinates, np.reshape(roots[1:], inverse.shape) @ guess.roots, gamma)
        is_at_reach = any(
            np.linalg.eigvalsh(each)[0] < 3 / _REACH or each.trace() > _REACH * len(each) / 3 for each in blocks
        )
        return (is_at_reach and gamma < 0.99 * self.gamma) or not 1 / 30 < gamma / guess.gamma < 30

    def _lmis(self, piece: Piece, gamma: float, first: int = 0) -> Iterator[Array]:
        """Yield each inequality on the pool from its row `first` on, with the shape (rows, loops, side, side)."""
        analysis, storages = self.analysis, [piece.storage_at(shares) for shares in self.pool[first:]]
        for inequality in analysis.inequalities(gamma, piece.mu):
            pairs = enumerate(storages, first)
            yield np.array(
                [analysis.lmi(inequality, s, self._loops_at(row), self.guess.coordinates) for row, s in pairs]
            )

    def _sizes(self, piece: Piece, gamma: float) -> list[Array]:
        """The mean size of each inequality in each direction."""
        sizes = []
        for lmis in self._lmis(piece, gamma):
            mean = lmis.mean(axis=(0, 1))
            scale = np.sqrt(positive_or_one(np.abs(np.diagonal(lmis, axis1=2, axis2=3)).mean(axis=(0, 1))))
            values, vectors = np.linalg.eigh(mean / np.outer(scale, scale))
            sizes.append((vectors * (np.abs(values) + 1e-7)) @ vectors.T * np.outer(scale, scale))
        return sizes

    def _margins(self, piece: Piece, gamma: float, sizes: list[Array], first: int = 0) -> Array:
        """The least eigenvalue at each sample of the pool, as a share of these sizes."""
        scales = [np.linalg.inv(np.linalg.cholesky(size)) for size in sizes]
        pairs = zip(scales, self._lmis(piece, gamma, first), strict=True)
        return np.asarray(np.min([np.linalg.eigvalsh(W @ lmis @ W.T)[..., 0] for W, lmis in pairs], axis=0))

    def _exchange(self, margins: Array, least: float) -> bool:
        """Make the samples active that are farthest below this margin, in place of slack ones. Return if any are."""
        shortfalls, failing = least - margins, list[Sample]()
        for sample in self.active:
            shortfalls[sample] = 0
        while len(failing) < _ADDED and shortfalls.max() > 0:
            row, index = map(int, np.unravel_index(shortfalls.argmax(), shortfalls.shape))
            failing.append((row, index))
            # Its neighbours are likely to be mended with it.
            shortfalls[row] *= 0.5
            shortfalls[:, index] *= 0.5
            shortfalls[row, index] = 0
        # A sample is dropped only once, so that the exchange cannot go round in circles.
        slack = [each for each in self.active if margins[each] > 10 * abs(least) + 0.01 and each not in self._dropped]
        gone = sorted(slack, key=lambda each: -margins[each])[: len(failing)] if len(self.active) > 2 * _ADDED else []
        self._dropped.update(gone)
        self.active = [each for each in self.active if each not in gone] + failing
        return bool(failing)


def _unisolvent(weights: Array) -> list[int]:
    """Choose rows at which a polynomial's values fix it well, and the next few as well."""
    chosen, inverse = list[int](), 1e6 * np.eye(weights.shape[1])
    for _ in range(min(len(weights), weights.shape[1] + weights.shape[1] // 2)):
        novelty = np.einsum("ij,jk,ik->i", weights, inverse, weights)
        novelty[chosen] = -1
        chosen.append(row := int(novelty.argmax()))
        inverse = inverse - np.outer(inverse @ weights[row], inverse @ weights[row]) / (1 + novelty[row])
    return chosen
