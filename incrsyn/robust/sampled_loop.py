"""A closed loop at sampled parameters and states, in floating point."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from incrsyn.base import work
from incrsyn.base.arrays import Array
from incrsyn.embedding.cuts import extreme_rows
from incrsyn.lmi.affine import Matrix, block
from incrsyn.lmi.objectives import Inequality, Level, Objective
from incrsyn.lmi.solvers import Solver
from incrsyn.proof.closed_loop import ClosedLoop, Storage

_DRAWN, _EXTREMES = 40, 24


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

    def lmi(self, inequality: Inequality, storage: Storage, loop: Array, frame: Array) -> Any:
        """The inequality at one loop or a stack of them, for the state in the coordinates `frame`.

        Schur's complement is taken wherever the result is still linear in the storage.
        """
        n, rows, T = self.loop.states, self.loop.rows, storage.coordinates
        inputs = np.eye(loop.shape[-1], loop.shape[-1] + len(inequality.T))
        inputs[:n, :n] = np.linalg.inv(frame)
        ahead = -T @ loop[..., :n, :] @ inputs * inequality.steps
        outputs = np.eye(len(inequality.T), inputs.shape[1], loop.shape[-1])
        directions = block([[inputs], [ahead], [-rows["q"] @ loop @ inputs], [outputs]])
        return self.loop.condition(inequality, storage, np.asarray(directions)).matrix(loop)

    def spend(self, amount: float) -> None:
        """Count some work."""
        self.spent += amount
        work.spend(amount)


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


def frozen_system(loop: ClosedLoop, matrix: Array) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of a frozen loop, from (v, w) to (Psi q, z), with the controller's unknowns solved for."""
    n, size = loop.states, matrix.shape[1] - len(loop.rows["unknowns"])
    rows = len(matrix) - len(loop.rows["unknowns"])
    solved = matrix[:rows, :size] - matrix[:rows, size:] @ np.linalg.solve(matrix[rows:, size:], matrix[rows:, :size])
    return np.eye(n) + solved[:n, :n], solved[:n, n:], solved[n:, :n], solved[n:, n:]
