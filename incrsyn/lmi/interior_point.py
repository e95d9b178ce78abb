"""A primal-dual interior-point method for many dense LMIs in few unknowns (Nesterov-Todd scaling, Mehrotra's step).

General solvers factorize one system with a row for every entry of every LMI. Here the LMIs are eliminated first,
by matrix products, which leaves a system of the size of the unknowns. docs/performance.md compares the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.lmi.cones import Cone, layout, pack, unpack

ITERATIONS = 50
# On the gap and the residuals, for a cost near one.
TOLERANCE = 3e-6
# The share of the way to the cone's boundary that a step may go.
STEP_SHARE = 0.95
# Steps this short, several in a row, show that the LMIs have no solution or that rounding has taken over.
STALLED, PATIENCE = 0.02, 4
# Without a cost, a point counts as central once its eigenvalues of slack times dual lie within this of one.
CENTRAL = 0.5
# Numbers that are worked on together: few enough to stay in the cache.
_CACHED = 50_000


@dataclass
class _Group:
    """LMIs of one size in the same unknowns, stacked along the first axis.

    The slack is inv(scale) diag(spectrum) inv(scale)', and the dual is scale' diag(spectrum) scale.
    """

    members: list[int]
    columns: Array
    constant: Array
    # Of shape (LMIs, size, size, unknowns), in which scaling from either side is a plain matrix product.
    coefficients: Array
    scale: Array
    spectrum: Array

    @classmethod
    def of(cls, members: list[int], columns: Array, cones: Sequence[Cone]) -> _Group:
        """Stack these cones, in the unknowns `columns`, with the identity as each slack and dual."""
        size = cones[members[0]].size
        constant = unpack(np.array([cones[i].constant for i in members]), size)
        _, weights, places = layout(size)
        coefficients = np.array([(cones[i].coefficients[:, columns] / weights[:, None])[places] for i in members])
        scale = np.tile(np.eye(size), (len(members), 1, 1))
        return cls(members, columns, constant, coefficients, scale, np.ones((len(members), size)))

    def diagonal(self, values: Array) -> Array:
        """Return a diagonal matrix for each row of values."""
        return values[..., None] * np.eye(values.shape[-1])

    def scaled_coefficients(self) -> Array:
        """Return the scaled coefficients: one column for each unknown, holding the packed triangles of all LMIs."""
        count, size, _, unknowns = self.coefficients.shape
        entries, weights, _ = layout(size)
        result, at_once = np.empty((count, len(entries), unknowns)), max(_CACHED // self.coefficients[0].size, 1)
        for first in range(0, count, at_once):
            part, scale = slice(first, first + at_once), self.scale[first : first + at_once]
            half = (scale @ self.coefficients[part].reshape(len(scale), size, -1)).reshape(-1, size, size, unknowns)
            both = (scale[:, None] @ half).reshape(len(scale), size * size, unknowns)
            np.multiply(both[:, entries], weights[:, None], out=result[part])
        return result.reshape(-1, unknowns)

    def longest_step(self, change: Array) -> float:
        """Return the longest step along this scaled change that stays in the semidefinite cone."""
        root = self.spectrum**-0.5
        least = np.linalg.eigvalsh(change * root[:, None] * root[..., None])[:, 0].min()
        return float(-1 / least) if least < 0 else np.inf

    def advance(self, slack_change: Array, dual_change: Array) -> None:
        """Apply a step to the slacks and duals, and update the Nesterov-Todd scaling."""
        slack, dual = (np.linalg.cholesky(self.diagonal(self.spectrum) + part) for part in (slack_change, dual_change))
        left, self.spectrum, _ = np.linalg.svd(dual.mT @ slack)
        self.scale = (dual @ left).mT @ self.scale / np.sqrt(self.spectrum)[..., None]

    def duals(self) -> Array:
        """Return each LMI's dual matrix, packed."""
        return pack(self.scale.mT @ (self.spectrum[..., None] * self.scale))


class _Newton:
    """The linearized optimality conditions at one iterate."""

    def __init__(self, groups: list[_Group], cost: Array, x: Array) -> None:
        self.groups, self.rows = groups, [group.scaled_coefficients() for group in groups]
        self.residuals, self.dual_residual, schur = [], cost.copy(), np.zeros((len(x), len(x)))
        for group, rows in zip(groups, self.rows, strict=True):
            present = group.diagonal(group.spectrum)
            value = group.scale @ group.constant @ group.scale.mT + self._change(group, rows, x)
            self.residuals.append(value - present)
            self.dual_residual[group.columns] -= pack(present).ravel() @ rows
            schur[np.ix_(group.columns, group.columns)] += rows.T @ rows
        # Unknowns that no LMI holds would make it singular.
        schur[np.diag_indices(len(x))] *= 1 + 1e-13
        schur[np.diag_indices(len(x))] += 1e-30
        self.factor = cho_factor(schur, check_finite=False)

    @staticmethod
    def _change(group: _Group, rows: Array, x: Array) -> Array:
        return unpack((rows @ x[group.columns]).reshape(len(group.members), -1), group.constant.shape[-1])

    def direction(self, sums: list[Array]) -> tuple[Array, list[Array], list[Array]]:
        """The steps of x, the slacks and the duals that remove the residuals and have these `sums`."""
        right = -self.dual_residual
        for group, rows, total, residual in zip(self.groups, self.rows, sums, self.residuals, strict=True):
            right[group.columns] += pack(total - residual).ravel() @ rows
        step = cho_solve(self.factor, right, check_finite=False)
        parts = zip(self.groups, self.rows, self.residuals, strict=True)
        slacks = [residual + self._change(group, rows, step) for group, rows, residual in parts]
        return step, slacks, [total - slack for total, slack in zip(sums, slacks, strict=True)]

    def length(self, changes: list[Array], share: float) -> float:
        """Return the step length: this share of the way to the cone's boundary, and at most 1."""
        longest = min(group.longest_step(change) for group, change in zip(self.groups, changes, strict=True))
        return min(share * longest, 1.0)

    def toward(self, gap: float, corrected: bool) -> tuple[Array, list[Array], list[Array]]:
        """The step to the central point of this mean gap; if `corrected`, of as small a share of it as is in reach."""
        seconds: list[Array] = [np.zeros(1) for _ in self.groups]
        if corrected:
            _, slacks, duals = self.direction([-group.diagonal(group.spectrum) for group in self.groups])
            gap *= max(1 - min(self.length(slacks, 1.0), self.length(duals, 1.0)), 0.1) ** 2
            seconds = [(slack @ dual + dual @ slack) / 2 for slack, dual in zip(slacks, duals, strict=True)]
        sums = []
        for group, second in zip(self.groups, seconds, strict=True):
            means = (group.spectrum[:, None] + group.spectrum[..., None]) / 2
            sums.append((group.diagonal(gap - group.spectrum**2) - second) / means)
        return self.direction(sums)


def minimize(cost: Array, cones: Sequence[Cone]) -> tuple[Array, list[Array]]:
    """Minimize cost @ x subject to the cones, and return the last iterate and its duals, solved or not.

    With no cost it heads for the analytic centre.
    """
    groups, x, has_cost = _grouped(cones), np.zeros(len(cost)), bool(cost.any())
    # The share of the first primal residual that is left, since each step removes its own length's share.
    infeasibility, short_steps = 1.0, 0
    for _ in range(ITERATIONS):
        deadline.check()
        products = np.concatenate([group.spectrum.ravel() ** 2 for group in groups])
        try:
            newton = _Newton(groups, cost, x)
            errors = products.sum(), infeasibility * 100, np.abs(newton.dual_residual) @ (1 + np.abs(x))
            is_central = infeasibility == 0 and np.abs(products - 1).max() < CENTRAL and errors[2] < 1
            if max(errors) < TOLERANCE if has_cost else is_central:
                break
            step, slacks, duals = newton.toward(products.mean() if has_cost else 1.0, corrected=has_cost)
            primal, dual = newton.length(slacks, STEP_SHARE), newton.length(duals, STEP_SHARE)
            for group, slack_change, dual_change in zip(groups, slacks, duals, strict=True):
                group.advance(primal * slack_change, dual * dual_change)
        except np.linalg.LinAlgError:
            break
        x, infeasibility = x + primal * step, infeasibility * (1 - primal)
        short_steps = short_steps + 1 if min(primal, dual) < STALLED else 0
        if short_steps == PATIENCE:
            break
    found = {index: dual for group in groups for index, dual in zip(group.members, group.duals(), strict=True)}
    return x, [found[index] for index in range(len(cones))]


def _grouped(cones: Sequence[Cone]) -> list[_Group]:
    alike: dict[tuple[int, tuple[int, ...]], list[int]] = {}
    for index, cone in enumerate(cones):
        used = np.flatnonzero(cone.coefficients.any(axis=0))
        alike.setdefault((cone.size, tuple(used.tolist()) or (0,)), []).append(index)
    return [_Group.of(members, np.array(columns), cones) for (_, columns), members in alike.items()]
