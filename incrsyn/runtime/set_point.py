"""The steady-state equations, and their solution for constant inputs. The C export runs the same iteration."""

from __future__ import annotations

import math

import numpy as np
from sympy import Symbol

from incrsyn.arrays import Array, positive_or_one
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import derivative
from incrsyn.plant.generalized import GeneralizedPlant

ITERATIONS, HALVINGS = 40, 12
DEPENDENT, CONVERGED, SOLVED = 1e-11, 1e-10, 1e-9


class SteadyEquations:
    """In the unknowns v = (x, u): the change f(x, w, u) - x of each state, then the signals that must be zero."""

    def __init__(self, plant: GeneralizedPlant, units: Array) -> None:
        """`units` are typical sizes of the unknowns."""
        channels = plant.channels
        self.plant, self.unknowns = plant, [*plant.states, *channels.controls]
        self.zeros = channels.tracking or channels.controls
        rows = plant.steady_rows
        # The inputs of a steady state, called w here, are the outside inputs and then the varying parameters.
        names = [*self.unknowns, *channels.outside, *plant.varying]
        self.residual = Program(rows, names)
        self.jacobian = Program([derivative(row, Symbol(name)) for row in rows for name in self.unknowns], names)
        self.shape = len(rows), len(self.unknowns)
        self.units = units
        self.low, self.high = np.array([plant.range_of(name) for name in self.unknowns]).T
        self.nominal = np.array([_inside(*plant.range_of(name)) for name in self.unknowns])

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
