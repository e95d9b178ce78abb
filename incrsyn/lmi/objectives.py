"""Each objective, defined once as dissipation inequalities. Analysis, synthesis and the proof all read these."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.embedding.system import System
from incrsyn.lmi.affine import Matrix, SameMatrix, Scalar, block, symmetric


@dataclass(frozen=True)
class Inequality:
    """One dissipation inequality for the storage V.

    V(x+) < keep V(x) + w'Q w + 2 w'S z - |T z|^2 / divisor, for all x and w.

    Without `steps`, V(x+) is left out: the inequality then bounds z by the storage.
    """

    steps: bool
    keep: Scalar
    Q: Matrix
    S: Array
    T: Array
    divisor: Scalar

    def output_rows(self, C: SameMatrix) -> SameMatrix:
        """Return [S; T] C: the rows through which a map into z enters the LMI."""
        return cast(SameMatrix, np.vstack([self.S, self.T]) @ C)

    def supply(self, D: Matrix) -> Matrix:
        """Return the LMI's supply block for the feedthrough D: [Q + S D + D'S', D'T'; T D, divisor I]."""
        SD = self.S @ D
        return symmetric([self.Q + SD + SD.mT, (self.T @ D).mT], [self.divisor * np.eye(len(self.T))])

    def input_columns(self, B: SameMatrix) -> SameMatrix:
        """Pad a map from w with zero columns, to the width of the supply block."""
        return cast(SameMatrix, block([[B, np.zeros((B.shape[-2], len(self.T)))]]))

    def matrix(self, P: Matrix, G: Matrix, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Matrix:
        """Build the paper's synthesis LMI, for any supply. The inequality holds if it is positive definite."""
        lower = [[self.keep * G, self.output_rows(C).mT], [self.supply(D)]]
        return symmetric([P, A, self.input_columns(B)], *lower) if self.steps else symmetric(*lower)

    def storage_form(self, P: Matrix, system: System, P_next: Matrix | None = None) -> Matrix:
        """The paper's analysis LMI for V = x'P x, with its first block row removed by a Schur complement."""
        now = symmetric([self.keep * P, self.output_rows(system.Cz).mT], [self.supply(system.Dzw)])
        step = self.step_map(system)
        return now - step.mT @ (P if P_next is None else P_next) @ step if self.steps else now

    def step_map(self, system: System) -> Array:
        """Return [A, Bw, 0], the map from the variables of `storage_form` to x+."""
        return np.concatenate([system.A, self.input_columns(system.Bw)], axis=-1)


@dataclass(frozen=True)
class Objective:
    """A performance objective, with the decay rate that the loop must have.

    `kind` is l2, h2, linf, passivity or qsr. The last two have no gain to minimize, only the supply (Q, S, R).
    """

    kind: str
    decay: float = 1.0
    qsr: tuple[Array, Array, Array] | None = None

    @property
    def has_gain(self) -> bool:
        """Whether there is a gain gamma to minimize, and not just a supply to meet."""
        return self.qsr is None

    @property
    def is_one_inequality(self) -> bool:
        """Whether the objective is a single dissipation inequality, as `l2` and the supplies are.

        Only then can the whole controller be eliminated, and be found again at each point.
        """
        return self.kind == "l2" or self.qsr is not None

    @property
    def has_multipliers(self) -> bool:
        """Whether the objective has the multipliers lambda and mu, as the peak-to-peak one does."""
        return self.kind == "linf"

    def inequalities(self, level: Level, nw: int, nz: int) -> list[Inequality]:
        """Return the dissipation inequalities at this level, for `nw` disturbances and `nz` performance outputs."""
        gamma, keep = level.gamma, level.one * self.decay * self.decay
        Iw, Iz, no_cross, no_output = np.eye(nw), np.eye(nz), np.zeros((nw, nz)), np.zeros((0, nz))
        if self.qsr is not None:
            Q, S, R = self.qsr
            # The supply as given is the level gamma = 1. Other levels relax it, which gives the search a slope.
            relaxation = (gamma - 1.0) * (max(np.abs(part).max() for part in self.qsr) * Iw)
            return [Inequality(True, keep, Q + relaxation, S, output_factor(R), 1.0)]
        if self.kind == "l2":
            return [Inequality(True, keep, gamma * Iw, no_cross, Iz, gamma)]
        if self.kind == "h2":
            return [
                Inequality(True, keep, gamma * Iw, no_cross, no_output, 1.0),
                Inequality(False, 1.0, gamma * Iw, no_cross, Iz, gamma),
            ]
        forget = level.one * level.forgetting
        return [
            Inequality(True, min(1 - forget, keep), level.mu * Iw, no_cross, no_output, 1.0),
            Inequality(False, forget, (gamma - level.mu) * Iw, no_cross, Iz, gamma),
        ]


@dataclass(frozen=True)
class Level:
    """A performance level: gamma, and the multipliers lambda (`forgetting`) and mu of the peak-to-peak objective."""

    gamma: Scalar
    forgetting: float = 0.0
    mu: Scalar = 0.0
    # The proof passes the ball 1 here, so that no arithmetic on these numbers rounds unseen.
    one: Scalar = 1.0


@dataclass(frozen=True)
class Certificate:
    """A storage |factor @ state|^2 that provably meets the objective at this level, by at least `margin`."""

    factor: Array
    level: Level
    margin: float


def output_factor(R: Array) -> Array:
    """Return T with T'T just above -R, so that rounding in the factorization only makes the inequality stricter."""
    if not R.any():
        return np.zeros((0, len(R)))
    return np.linalg.cholesky(-R + 1e-12 * np.abs(R).max() * np.eye(len(R))).T
