"""The least gamma that can be proven for a closed loop, for all its parameters and model errors.

The ranges are halved where one polynomial storage does clearly worse than a storage for single parameter values.
"""

from __future__ import annotations

import math

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import Array, positive_or_one, round_up, spectral_radius, symmetric_power
from incrsyn.lmi.objectives import Objective
from incrsyn.lmi.solvers import Solver
from incrsyn.proof.closed_loop import ClosedLoop
from incrsyn.proof.piece_proof import DESIGN_BUDGET, PieceProof
from incrsyn.proof.pieces import MOST_PIECES, Piece, PiecewiseCertificate
from incrsyn.robust.guess import Guess
from incrsyn.robust.sampled_loop import Analysis, frozen_system
from incrsyn.robust.storage_fit import StorageFit, degrees_for

# The pieces are fine enough once their gamma is within this factor of that at a single value of the parameters.
_NEAR = 1.02
# In units of work, which are about seconds: for halving the ranges, and for the proofs near the estimate.
_FOR_HALVING, _FOR_TIGHT_PROOFS = 10.0, 14.0
# If the proof fails at the spec's backoff, these are tried in turn.
_BACKOFFS = (0.015, 0.04, 0.1, 0.25, 1.0)
# Each time that the work for tight proofs has gone into ones that failed, the least backoff left is the next of these.
_EASY_BACKOFFS = (0.0, 0.1, 0.25)
_REPAIRS = 6


class Estimate:
    """A solver's estimate of the least gamma that can be proven. It proves nothing until it is `certified`."""

    def __init__(self, loop: ClosedLoop, objective: Objective, solver: Solver) -> None:
        self.analysis, count = Analysis(loop, objective, solver), len(loop.model.plant.parameters)
        self.fits: list[StorageFit] = []
        # The largest gamma that a single value of the parameters needs, and that value as shares of the ranges.
        self.floor, self.worst = 0.0, np.full(count, 0.5)
        self._tried: set[tuple[float, ...]] = set()
        # From the storage at the worst single value.
        self._guess: Guess | None = None
        if objective.has_multipliers:
            self._choose_forgetting()

    @property
    def gamma(self) -> float:
        """The estimate for all pieces, or for single values while there are none."""
        return max([self.floor, *(fit.gamma for fit in self.fits)])

    def at(self, shares: Array, near: StorageFit | None = None) -> float:
        """Raise the floor to what these parameters need, and return the floor."""
        if math.isfinite(self.floor) and (key := tuple(shares.tolist())) not in self._tried:
            self._tried.add(key)
            fit = StorageFit(self.analysis, shares, shares, 0, near.guess if near and near.piece else None)
            if fit.minimize() > self.floor:
                self.floor, self.worst = fit.gamma, shares
            self._guess = fit.guess if fit.piece and (self._guess is None or shares is self.worst) else self._guess
            self.fits = self.fits if len(shares) else [fit]
        return self.floor

    def refine(self) -> float:
        """Cover the ranges by pieces, improve the worst for as long as that is worth it, and return the estimate."""
        analysis, count = self.analysis, len(self.worst)
        if not math.isfinite(self.at(self.worst)) or self.fits:
            return self.gamma
        degrees, last = degrees_for(count, analysis.loop.states), analysis.spent + _FOR_HALVING
        fresh = [StorageFit(analysis, np.zeros(count), np.ones(count), 0, self._guess)]
        while True:
            deadline.stage(f"fitting a storage function to {len(self.fits) + len(fresh)} pieces of the ranges")
            for fit in fresh:
                # A higher degree will follow if this one is not enough.
                fit.minimize(self._enough if fit.degree < degrees[-1] else math.inf)
            self.fits += fresh
            worst = max(self.fits, key=lambda fit: fit.gamma)
            if worst.gamma > self._enough and self.at(worst.hardest, worst) == math.inf:
                return math.inf
            # A floor that has risen may make a fit worth finishing.
            fresh = [fit for fit in self.fits if fit.is_cut_short and fit.gamma <= self._enough]
            # Without any bound yet, more work is worth it.
            is_spent = analysis.spent > last + _FOR_HALVING * (worst.gamma == math.inf) or len(self.fits) == MOST_PIECES
            if not fresh and (worst.gamma <= self._enough or (worst.degree == degrees[-1] and is_spent)):
                return self.gamma
            self.fits = [fit for fit in self.fits if fit not in (fresh or [worst])]
            if fresh:
                continue
            if worst.degree < degrees[-1]:
                degree, guess = degrees[degrees.index(worst.degree) + 1], worst.guess if worst.piece else self._guess
                fresh = [StorageFit(analysis, worst.low, worst.high, degree, guess)]
            else:
                fresh = _halves(worst)

    @property
    def _enough(self) -> float:
        """The gamma below which a piece needs no more work. A supply is met below 1."""
        return max(_NEAR * self.floor, 0.0 if self.analysis.objective.has_gain else 0.98)

    def certified(self, backoff: float) -> PiecewiseCertificate | None:
        """Prove a gamma about this far above the estimate, or further if that fails."""
        objective, loop = self.analysis.objective, self.analysis.loop
        if not self.fits or not self.gamma < (math.inf if objective.has_gain else 1):
            return None
        proof, proven = PieceProof(loop, objective), dict[int, tuple[Piece, int]]()
        before = self.analysis.spent
        for share in [backoff, *(each for each in _BACKOFFS if each > backoff and objective.has_gain)]:
            times = int((self.analysis.spent - before) / _FOR_TIGHT_PROOFS)
            if share < _EASY_BACKOFFS[min(times, len(_EASY_BACKOFFS) - 1)]:
                continue
            gamma = round_up(self.gamma * (1 + share), 5) if objective.has_gain else 1.0
            for index, fit in sorted(enumerate(self.fits), key=lambda each: -each[1].gamma):
                # What held at a lower gamma is proven again, exactly as `verify` will.
                if (found := _proven(fit, gamma, proof, proven.get(index))) is None:
                    break
                proven[index] = found
            else:
                pieces, boxes = zip(*(proven[index] for index in range(len(self.fits))), strict=True)
                return PiecewiseCertificate(loop, gamma, pieces, sum(boxes))
        return None

    def _choose_forgetting(self) -> None:
        """The storage cannot forget faster than the slowest frozen pole. Take the best of a few shares of that."""
        analysis = self.analysis
        radius = max(spectral_radius(frozen_system(analysis.loop, each)[0]) for each in analysis.loops_at(self.worst))
        gammas = {}
        for share in (0.1, 0.25, 0.5, 0.7):
            analysis.forgetting = share * max(1 - radius**2, 1e-9)
            gammas[analysis.forgetting] = StorageFit(analysis, self.worst, self.worst, 0).minimize()
        analysis.forgetting = min(gammas, key=gammas.__getitem__)


def _proven(
    fit: StorageFit, gamma: float, proof: PieceProof, earlier: tuple[Piece, int] | None
) -> tuple[Piece, int] | None:
    """Find a storage for this piece and prove it, adding the points at which it fails."""
    deadline.stage("centring the storage function")
    piece = earlier[0] if earlier else fit.with_margin(gamma)
    for _ in range(_REPAIRS):
        if piece is None:
            break
        outcome = proof.run(piece, gamma, DESIGN_BUDGET)
        fit.analysis.spent += outcome.spent
        if outcome.is_proven:
            return piece, outcome.boxes
        if outcome.failure is None:
            break
        fit.add(*outcome.failure)
        piece = fit.with_margin(gamma)
    return None


def _halves(fit: StorageFit) -> list[StorageFit]:
    """Halve a piece along the parameter that changes the loop most, as the storage's coordinates see it."""
    analysis, low, high, n = fit.analysis, fit.low, fit.high, fit.analysis.loop.states
    middle, T = (low + high) / 2, fit.guess.coordinates
    if fit.piece and fit.degree:
        centre = symmetric_power(fit.piece.storage[0], -0.5, 1e-9)
        changes = np.linalg.norm(centre @ fit.piece.storage[1 : 1 + len(low)] @ centre, 2, axis=(1, 2))
    else:
        steps = np.diag(high - low) / 2
        differences = np.array([analysis.loops_at(middle + step) - analysis.loops_at(middle - step) for step in steps])
        changes = np.linalg.norm(T @ differences[..., :n, :n] @ np.linalg.inv(T), axis=(2, 3)).max(axis=1)
    axis = int((changes / positive_or_one(changes.max()) + 0.2 * (high - low)).argmax())
    cut = np.where(np.arange(len(low)) == axis, middle, np.nan)
    guess = fit.guess if fit.piece else None
    halves = (low, np.fmin(high, cut)), (np.fmax(low, cut), high)
    return [StorageFit(analysis, *corners, fit.degree, guess) for corners in halves]
