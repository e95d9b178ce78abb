"""What the certificate of a pointwise controller consists of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import arb
from sympy import Expr

from incrsyn.base.arrays import Array
from incrsyn.lmi.objectives import Objective
from incrsyn.proof.balls import balls, entries, is_positive

# The weights of a norm form err toward the safe side by this share, which is far above their rounding.
_SAFETY = 1e-11


@dataclass(frozen=True)
class Storage:
    """The quadratic storage (Lyapunov) function V of a pointwise certificate.

    V = s' inv(R) s + (s + xc)' (S - inv(R)) (s + xc), with s = coordinates @ x and the controller's state xc.

    R and S have the shape (1 + len(basis), n, n): a constant, and a coefficient of each function of the varying
    parameters and slow states, which are taken at the step before. An analysis has no R, and V = s' S s.
    """

    coordinates: Array
    basis: tuple[Expr, ...]
    R: Array | None
    S: Array

    @property
    def factor(self) -> Array:
        """The matrix H with V = |H @ (x, xc)|^2; that of the constant term, if V depends on varying parameters."""
        if self.R is None:
            return np.linalg.cholesky(self.S[0]).T @ self.coordinates
        known = np.linalg.inv(np.linalg.cholesky(self.R[0]))
        unknown = np.linalg.cholesky(self.S[0] - known.T @ known).T
        return np.block([[known @ self.coordinates, 0 * known], [unknown @ self.coordinates, unknown]])


@dataclass(frozen=True)
class Multipliers:
    """S-procedure multipliers: each variable's matrix as rank-one terms, and each term's weight in each condition."""

    # The scheduling variable of each of the k terms.
    owners: Array
    # (states + performance signals, k) and (k, states), for a change of the variable by half its range.
    columns: Array
    rows: Array
    # (conditions, k)
    weights: Array


@dataclass(frozen=True)
class NormForm:
    """A supply rate rewritten as a norm bound, so that a gain below one proves the objective.

    With w = inputs @ a, the form |a|^2 - |outputs @ z - cross @ w|^2 is below the supply.
    """

    inputs: Array
    outputs: Array
    cross: Array

    @classmethod
    def of(cls, objective: Objective, gamma: float, strictness: float, nw: int, nz: int) -> NormForm:
        """Build the norm form of an objective, for `nw` disturbances and `nz` performance outputs.

        A supply (Q, S, R) gives up `strictness` |z|^2 to have this form. Raises LinAlgError if it has none.
        """
        if objective.qsr is None:
            assert objective.kind == "l2", "no other gain has a norm form"
            scale = gamma**-0.5 * (1 + _SAFETY)
            return cls(scale * np.eye(nw), scale * np.eye(nz), np.zeros((nz, nw)))
        Q, S, R = objective.qsr
        outputs = np.linalg.cholesky(strictness * np.eye(nz) - R).T
        cross = np.linalg.solve(outputs.T, S.T)
        return cls(np.linalg.inv(np.linalg.cholesky(Q + cross.T @ cross)).T * (1 + _SAFETY), outputs, cross)

    def implies(self, objective: Objective, gamma: float) -> bool:
        """Prove, in ball arithmetic, that this form is below the objective's supply at this gamma."""
        nz, nw = self.cross.shape
        if objective.qsr is None:
            supply = np.diag(np.array([arb(gamma)] * nw + [-1 / arb(gamma)] * nz, dtype=object))
        else:
            Q, S, R = objective.qsr
            supply = np.block([[Q, S], [S.T, R]])
        a = balls(self.inputs).inv(nonstop=True) * balls(np.eye(nw, nw + nz))
        b = balls(np.hstack([-self.cross, self.outputs]))
        return is_positive(entries(balls(supply) - a.transpose() * a + b.transpose() * b), 0.0)
