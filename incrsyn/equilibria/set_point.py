"""The steady-state equations, and their solution for constant inputs. The C export runs the same iteration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr, Symbol

from incrsyn.arrays import Array, positive_or_one
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import derivative
from incrsyn.intervals.region import Region

ITERATIONS, HALVINGS = 40, 12
DEPENDENT, CONVERGED, SOLVED = 1e-11, 1e-10, 1e-9


@dataclass(frozen=True)
class SteadyEquations:
    """Equations residual(v, w) = 0 in the unknowns v = (x, u), for the outside inputs and varying parameters w.

    The first `order` rows are the change of each state in a step. The others are the signals named in `zeros`.
    """

    unknowns: list[str]
    order: int
    zeros: tuple[str, ...]
    residual: Program
    # The slopes of the residual in v, row by row.
    jacobian: Program
    # Typical sizes of the unknowns, their ranges, and a point inside those.
    units: Array
    low: Array
    high: Array
    nominal: Array

    @classmethod
    def of(
        cls,
        rows: Sequence[Expr],
        unknowns: list[str],
        inputs: Sequence[str],
        zeros: tuple[str, ...],
        region: Region,
        units: Array,
    ) -> SteadyEquations:
        """Compile the rows and their Jacobian."""
        names = [*unknowns, *inputs]
        slopes = [derivative(row, Symbol(name)) for row in rows for name in unknowns]
        nominal = np.array([_inside(*region.range_of(name)) for name in unknowns])
        programs = Program(rows, names), Program(slopes, names)
        return cls(unknowns, len(rows) - len(zeros), zeros, *programs, units, *region.ends(unknowns), nominal)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of equations and of unknowns."""
        return len(self.residual.expressions), len(self.unknowns)

    def set_point(self, w: Array, start: Array, within_region: bool = True) -> tuple[Array, bool]:
        """Damped Newton steps of least norm, so that what the equations leave free stays where it starts."""
        v = start
        with np.errstate(all="ignore"):
            for _ in range(ITERATIONS):
                rows = self.jacobian(np.concatenate([v, w])).reshape(self.shape) * self.units
                lengths = positive_or_one(np.linalg.norm(rows, axis=1))
                residual = self.residual(np.concatenate([v, w])) / lengths
                error, step = np.linalg.norm(residual), _least_norm(rows / lengths[:, None], -residual)
                for halving in range(HALVINGS):
                    trial = v + step * self.units / 2**halving
                    trial = np.clip(trial, self.low, self.high) if within_region else trial
                    trial_error = np.linalg.norm(self.residual(np.concatenate([trial, w])) / lengths)
                    if trial_error < error:
                        v, error = trial, trial_error
                        break
                else:
                    break
                if np.linalg.norm(step) <= CONVERGED * np.linalg.norm(v / self.units):
                    break
        size = np.linalg.norm(v / self.units) + np.linalg.norm(start / self.units)
        return v, bool(error <= SOLVED * size)


def _inside(low: float, high: float) -> float:
    if math.isfinite(high - low):
        return (low + high) / 2
    return low + max(low, 1.0) if low >= 0 else high - max(-high, 1.0) if high <= 0 else 0.0


def _least_norm(rows: Array, targets: Array) -> Array:
    """Gram-Schmidt on rows of unit length. A row that repeats the others, as an integrator's does, is skipped."""
    step, basis = np.zeros(rows.shape[1]), np.zeros((0, rows.shape[1]))
    for row, target in zip(rows, targets, strict=True):
        rest = row - (basis @ row) @ basis
        rest -= (basis @ rest) @ basis
        if (length := math.sqrt(rest @ rest)) > DEPENDENT:
            basis = np.concatenate([basis, rest[None] / length])
            step += basis[-1] * (target - row @ step) / length
    return step
