"""Newton's method for equations with any number of unknowns. The C export runs the same iteration."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import gradients

ITERATIONS, HALVINGS = 40, 12
DEPENDENT, CONVERGED, SOLVED = 1e-11, 1e-10, 1e-9
# An interior step goes at most this share of the way to a bound.
TO_BOUND = 0.8
# A bound that is further away than this counts as none. C has the largest number in place of infinity.
UNBOUNDED = 1e30


@dataclass(frozen=True)
class Equations:
    """The equations residual(v, w) = 0, in the unknowns v for given w."""

    unknowns: list[str]
    residual: Program
    # The slopes of the residual in v, row by row.
    jacobian: Program
    # Typical sizes of the unknowns.
    units: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of equations and of unknowns."""
        return len(self.residual.expressions), len(self.unknowns)

    def solve(
        self, w: Array, start: Array, low: Array | float = -np.inf, high: Array | float = np.inf, interior: bool = False
    ) -> tuple[Array, bool]:
        """Solve by Newton's method, and return the last iterate and whether it is a solution.

        What the equations leave free stays near its start.

        The steps are damped, of least norm, and clipped to the bounds. With `interior` they are not clipped: each
        unknown moves in proportion to its distance from its bounds, so those with room take over from those without.
        That is Dikin's affine scaling, and it needs a start strictly inside.
        """
        v, units = start, self.units
        with np.errstate(all="ignore"):
            for _ in range(ITERATIONS):
                if interior:
                    room = np.minimum(v - low, high - v)
                    units = np.where(room <= UNBOUNDED, room, self.units)
                rows = self.jacobian(np.concatenate([v, w])).reshape(self.shape) * units
                lengths = positive_or_one(np.linalg.norm(rows, axis=1))
                residual = self.residual(np.concatenate([v, w])) / lengths
                error, step = np.linalg.norm(residual), _least_norm(rows / lengths[:, None], -residual) * units
                if interior:
                    step /= max(1.0, np.max(np.abs(step) / np.where(step > 0, high - v, v - low)) / TO_BOUND)
                for trial in backtracking(v, step, low, high):
                    trial_error = np.linalg.norm(self.residual(np.concatenate([trial, w])) / lengths)
                    if trial_error < error:
                        v, error = trial, trial_error
                        break
                else:
                    break
                if np.linalg.norm(step / self.units) <= CONVERGED * np.linalg.norm(v / self.units):
                    break
        size = 1.0 if interior else np.linalg.norm(v / units) + np.linalg.norm(start / units)
        return v, bool(error <= SOLVED * size)


def backtracking(v: Array, step: Array, low: Array | float = -np.inf, high: Array | float = np.inf) -> Iterator[Array]:
    """Yield the points that a damped Newton step tries: the whole step and then each half, clipped to the bounds."""
    return (np.minimum(np.maximum(v + step / 2**halving, low), high) for halving in range(HALVINGS))


def compiled(rows: Sequence[Expr], unknowns: Sequence[str], inputs: Sequence[str]) -> tuple[Program, Program]:
    """The residual and its Jacobian, as programs of the unknowns and then the inputs."""
    return Program(rows, [*unknowns, *inputs]), Program(gradients(rows, unknowns), [*unknowns, *inputs])


def _least_norm(rows: Array, targets: Array) -> Array:
    """Return the least-norm solution of rows @ step = targets, by Gram-Schmidt on rows of unit length.

    A row that repeats the others, as an integrator's does, is skipped.
    """
    step, basis = np.zeros(rows.shape[1]), np.zeros((0, rows.shape[1]))
    for row, target in zip(rows, targets, strict=True):
        rest = row - (basis @ row) @ basis
        rest -= (basis @ rest) @ basis
        if (length := math.sqrt(rest @ rest)) > DEPENDENT:
            basis = np.concatenate([basis, rest[None] / length])
            step += basis[-1] * (target - row @ step) / length
    return step
