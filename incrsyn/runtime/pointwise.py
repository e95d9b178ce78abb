"""The controller computed from the storage at each step, by Parrott's theorem.

In coordinates where the storage and the supply are squared norms, the closed loop is a matrix [M11 M12; M21 M22] of
which the controller reaches only M22. If [M11 M12] and [M11; M21] have norms below one, so has the whole with
M22 = -M21 inv(I - M11' M11) M11' M12. The step tests those two norms, and so knows whether the guarantee holds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from incrsyn.arrays import Array, blend, positive_or_one
from incrsyn.design import PointwiseLaw
from incrsyn.embedding.form import AffineForm
from incrsyn.expressions.program import Program
from incrsyn.lmi.objectives import Objective
from incrsyn.proof.elimination import DEPENDENT

# Where the conditions fail, rho is drawn toward that of the anchor state, keeping these shares of the distance in turn.
SHARES = (1.0, 0.9, 0.7, 0.4, 0.0)


@dataclass(frozen=True)
class Metric:
    """base + direct X direct' + inverse inv(Y) inverse' is the identity, for X and Y of the storage's constant term."""

    base: Array
    direct: Array
    inverse: Array

    def factor(self, X_root: Array, Y_root: Array) -> Array:
        """Its Cholesky factor, from those of X and Y."""
        first, second = self.direct @ X_root, np.linalg.solve(Y_root, self.inverse.T)
        return np.linalg.cholesky(self.base + first @ first.T + second.T @ second)


class PointwiseGain:
    def __init__(self, law: PointwiseLaw, form: AffineForm, objective: Objective) -> None:
        self.storage, norm_form = law.claim.storage, law.claim.norm_form(objective, form)
        n = len(form.plant.states)
        back = np.linalg.inv(self.storage.coordinates)
        system = law.claim.systems(form)[0].in_coordinates(back, self.storage.coordinates)
        # `in_coordinates` keeps an identity in every coefficient, where only the constant one should have it.
        system.A[1:] = self.storage.coordinates @ form.system.A[1:] @ back
        H = law.factor @ block_diag(back, np.eye(n))
        H_inverse = np.linalg.inv(H)
        left, right = block_diag(H, norm_form.outputs), block_diag(H_inverse / objective.decay, norm_form.inputs)
        loops = np.array([left @ system[index].augmented(n)[0] @ right for index in range(len(system))])
        loops[0, 2 * n :, 2 * n :] -= norm_form.cross @ norm_form.inputs
        _, L, R = system[0].augmented(n)
        (rows, self.out_of), (columns, into) = _split(left @ L), _split((R @ right).T)
        # The coefficients of M, the last rows and columns of which are those that the controller reaches.
        self.loops, self.into = rows.T @ loops @ columns, into.T
        self.fixed_rows, self.fixed_columns = len(rows) - self.out_of.shape[1], len(columns) - len(self.into)
        identity, zeros = np.eye(n), np.zeros((n, n))
        ahead, behind = rows[: 2 * n].T @ H, columns[: 2 * n].T @ H_inverse.T
        # The inverse of the next storage in the rows' coordinates, and the present storage in the columns'.
        self.row_metric = Metric(
            rows[2 * n :].T @ rows[2 * n :], ahead @ np.vstack([identity, -identity]), ahead[:, n:]
        )
        self.column_metric = Metric(
            columns[2 * n :].T @ columns[2 * n :],
            behind @ np.vstack([identity, identity]),
            behind @ np.vstack([identity, zeros]),
        )
        self.basis = Program(self.storage.basis, form.plant.varying)
        self.psi = Program(form.psi, [*form.scheduling_states, *form.plant.varying])
        points = form.plant.region.sample(self.psi.names, 500)
        spread = np.abs(points - np.median(points, axis=0))
        # A point near the middle of the region: the scheduling states, then the varying parameters.
        self.anchor = points[np.argmin((spread / positive_or_one(np.median(spread, axis=0))).sum(axis=1))]
        self.centre = self.psi(self.anchor)

    def apply(self, rho: Array, before: Array, now: Array, fed: Array) -> tuple[Array, bool]:
        """[[A, B], [C, D]] @ fed, and whether the guarantee holds for this step.

        `before` and `now` are the varying parameters of the previous step and of this one.
        """
        if (result := self._central(rho, before, now, fed)) is not None:
            return result, True
        states, usual = np.split(self.anchor, [len(self.anchor) - len(now)])
        anchor = self.psi(np.concatenate([states, now]))
        attempts = [(anchor + share * (rho - anchor), now) for share in SHARES] + [(self.centre, usual)]
        for drawn, parameters in attempts:
            if (result := self._central(drawn, parameters, parameters, fed)) is not None:
                return result, False
        return np.full((len(self.out_of), *fed.shape[1:]), np.nan), False

    def _central(self, rho: Array, before: Array, now: Array, fed: Array) -> Array | None:
        """None if one of the two norms is not below one."""
        i, j = self.fixed_rows, self.fixed_columns
        M, reading = self.loops[0] + blend(rho, self.loops[1:]), self.into @ fed
        try:
            if self.storage.basis:
                row_factor = self.row_metric.factor(*self._roots(now))
                column_factor = self.column_metric.factor(*self._roots(before)[::-1])
                # Triangular factors keep the controller's reach inside M22.
                M = np.linalg.solve(row_factor, np.linalg.solve(column_factor, M.T).T)
                reading = column_factor[j:, j:].T @ reading
            unreached = np.eye(j) - M[:i, :j].T @ M[:i, :j]
            np.linalg.cholesky(np.eye(i) - M[:i] @ M[:i].T)
            np.linalg.cholesky(unreached - M[i:, :j].T @ M[i:, :j])
            change = -M[i:, j:] @ reading - M[i:, :j] @ np.linalg.solve(unreached, M[:i, :j].T @ (M[:i, j:] @ reading))
        except np.linalg.LinAlgError:
            return None
        return np.asarray(self.out_of @ (row_factor[i:, i:] @ change if self.storage.basis else change))

    def _roots(self, parameters: Array) -> tuple[Array, Array]:
        """The Cholesky factors of R and of S - inv(R)."""
        assert self.storage.R is not None
        weights = np.r_[1.0, self.basis(parameters)]
        R_root = np.linalg.cholesky(blend(weights, self.storage.R))
        inverse = np.linalg.inv(R_root)
        return R_root, np.linalg.cholesky(blend(weights, self.storage.S) - inverse.T @ inverse)


def _split(columns: Array) -> tuple[Array, Array]:
    """An orthogonal basis whose last vectors span the columns, and the combinations of columns that give those."""
    lengths = positive_or_one(np.linalg.norm(columns, axis=0))
    left, values, right = np.linalg.svd(columns / lengths)
    rank = int(np.sum(values > DEPENDENT / 100))
    return np.hstack([left[:, rank:], left[:, :rank]]), right[:rank].T / values[:rank] / lengths[:, None]
