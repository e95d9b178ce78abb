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
    """V(x+) < keep V(x) + w'Q w + 2 w'S z - |T z|^2 / divisor, for all x and w.

    Without `steps`, V(x+) is left out: the inequality then bounds z by the storage.
    """

    steps: bool
    keep: Scalar
    Q: Matrix
    S: Array
    T: Array
    divisor: Scalar

    def output_rows(self, C: SameMatrix) -> SameMatrix:
        return cast(SameMatrix, np.vstack([self.S, self.T]) @ C)

    def supply(self, D: Matrix) -> Matrix:
        SD = self.S @ D
        return symmetric([self.Q + SD + SD.mT, (self.T @ D).mT], [self.divisor * np.eye(len(self.T))])

    def input_columns(self, B: SameMatrix) -> SameMatrix:
        return cast(SameMatrix, block([[B, np.zeros((B.shape[-2], len(self.T)))]]))

    def matrix(self, P: Matrix, G: Matrix, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Matrix:
        """Positive definite if the inequality holds: the paper's synthesis LMI, for any supply."""
        lower = [[self.keep * G, self.output_rows(C).mT], [self.supply(D)]]
        return symmetric([P, A, self.input_columns(B)], *lower) if self.steps else symmetric(*lower)

    def storage_form(self, P: Matrix, system: System, P_next: Matrix | None = None) -> Matrix:
        """The paper's analysis LMI for V = x'P x, with its first block row removed by a Schur complement."""
        now = symmetric([self.keep * P, self.output_rows(system.Cz).mT], [self.supply(system.Dzw)])
        step = self.step_map(system)
        return now - step.mT @ (P if P_next is None else P_next) @ step if self.steps else now

    def step_map(self, system: System) -> Array:
        """From the variables of `storage_form` to x+."""
        return np.concatenate([system.A, self.input_columns(system.Bw)], axis=-1)


@dataclass(frozen=True)
class Objective:
    """`kind` is l2, h2, linf, passivity or qsr. The last two have no gain to minimize, only the supply (Q, S, R)."""

    kind: str
    decay: float = 1.0
    qsr: tuple[Array, Array, Array] | None = None

    @property
    def has_gain(self) -> bool:
        return self.qsr is None

    @property
    def is_one_inequality(self) -> bool:
        """Only then can the whole controller be eliminated, and be found again at each point."""
        return self.kind not in ("h2", "linf")

    @property
    def has_multipliers(self) -> bool:
        """Lambda and mu, of the peak-to-peak objective."""
        return self.kind == "linf"

    def inequalities(self, level: Level, nw: int, nz: int) -> list[Inequality]:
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
    """Gamma, and the multipliers lambda and mu of the peak-to-peak objective."""

    gamma: Scalar
    forgetting: float = 0.0
    mu: Scalar = 0.0
    # The proof passes the ball 1 here, so that no arithmetic on these numbers rounds unseen.
    one: Scalar = 1.0


@dataclass(frozen=True)
class Certificate:
    """The storage |factor @ state|^2 meets the objective at this level. `margin` is a proven lower bound."""

    factor: Array
    level: Level
    margin: float


def output_factor(R: Array) -> Array:
    """T with T'T just above -R, so that rounding in the factorization only makes the inequality stricter."""
    if not R.any():
        return np.zeros((0, len(R)))
    return np.linalg.cholesky(-R + 1e-12 * np.abs(R).max() * np.eye(len(R))).T
