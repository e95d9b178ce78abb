"""The controller computed from the storage at each step, by Parrott's theorem.

In coordinates where the storage and the supply are squared norms, the closed loop is a matrix [M11 M12; M21 M22] of
which the controller reaches only M22. If [M11 M12] and [M11; M21] have norms below one, so has the whole with
M22 = -M21 inv(I - M11' M11) M11' M12. The step tests those two norms, and so knows whether the guarantee holds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array, blend
from incrsyn.expressions.program import Program

# Where the conditions fail, rho is drawn toward that of the anchor state, keeping these shares of the distance in turn.
SHARES = (1.0, 0.9, 0.7, 0.4, 0.0)


@dataclass(frozen=True)
class Metric:
    """The storage's weight on the rows or the columns of the closed loop M, as it varies with the parameters.

    base + direct X direct' + inverse inv(Y) inverse' is the identity, for X and Y of the storage's constant term.
    """

    base: Array
    direct: Array
    inverse: Array

    def factor(self, X_root: Array, Y_root: Array) -> Array:
        """Return the metric's Cholesky factor, from those of X and Y."""
        first, second = self.direct @ X_root, np.linalg.solve(Y_root, self.inverse.T)
        return np.linalg.cholesky(self.base + first @ first.T + second.T @ second)


@dataclass(frozen=True)
class PointwiseGain:
    """A `Gain` that is computed at each step."""

    order: int
    # Scheduling states well inside the region, one point a row. There are several only if the storage depends on
    # states: `rated` are the places of those, and `nearness` weighs their distances.
    anchors: Array
    rated: list[int]
    nearness: Array
    # The storage's arguments and rho, at a point near the middle of the region.
    usual: Array
    centre: Array
    psi: Program
    # A part of the gain that is always applied. M is the loop that this part has closed.
    constant: Array
    # M's constant term and its coefficient of each scheduling variable. M11 has the two fixed sizes.
    loops: Array
    fixed_rows: int
    fixed_columns: int
    # From (xc, y) to M22's columns, and from its rows to (xc+, u).
    into: Array
    out_of: Array
    # The storage's matrices, as a constant and a coefficient of each function in `basis`.
    basis: Program
    R: Array
    S: Array
    # The inverse of the next storage in the rows' coordinates, and the present storage in the columns'.
    row_metric: Metric
    column_metric: Metric

    template = "pointwise_gain.c"

    @property
    def programs(self) -> dict[str, Program]:
        """The programs that the C template calls: the storage's basis, if that depends on the parameters."""
        return {"basis": self.basis} if self.basis.expressions else {}

    def apply(self, rho: Array, before: Array, now: Array, fed: Array) -> tuple[Array, bool]:
        """Return [[A, B], [C, D]] @ fed at this rho, and whether the guarantee holds for this step.

        `before` and `now` are the storage's arguments at the previous step and at this one.
        """
        if (result := self._central(rho, before, now, fed)) is not None:
            return result, True
        anchor = self._anchor(now)
        attempts = [(anchor + share * (rho - anchor), now) for share in SHARES] + [(self.centre, self.usual)]
        for drawn, parameters in attempts:
            if (result := self._central(drawn, parameters, parameters, fed)) is not None:
                return result, False
        return np.full((len(self.out_of), *fed.shape[1:]), np.nan), False

    def _anchor(self, now: Array) -> Array:
        """Return rho well inside the region, where the storage has these arguments."""
        varying, states = np.split(now, [len(now) - len(self.rated)])
        point = self.anchors[np.argmin(np.abs(self.anchors[:, self.rated] - states) @ self.nearness)].copy()
        point[self.rated] = states
        return self.psi(np.concatenate([point, varying]))

    def _central(self, rho: Array, before: Array, now: Array, fed: Array) -> Array | None:
        """Apply the central solution of Parrott's theorem to `fed`; None if one of the two norms is not below one."""
        i, j = self.fixed_rows, self.fixed_columns
        M, reading = self.loops[0] + blend(rho, self.loops[1:]), self.into @ fed
        try:
            if self.basis.expressions:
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
        change = row_factor[i:, i:] @ change if self.basis.expressions else change
        return np.asarray(self.constant @ fed + self.out_of @ change)

    def _roots(self, parameters: Array) -> tuple[Array, Array]:
        """The Cholesky factors of R and of S - inv(R)."""
        weights = np.r_[1.0, self.basis(parameters)]
        R_root = np.linalg.cholesky(blend(weights, self.R))
        inverse = np.linalg.inv(R_root)
        return R_root, np.linalg.cholesky(blend(weights, self.S) - inverse.T @ inverse)
