"""The bounded solution of the steady-state equations for inputs that vary.

All steps are solved for at once, with the first state free and the smoothest solution preferred. That needs
no relative degree and no split into stable and unstable zero dynamics, and the matrix is banded.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_banded

from incrsyn.arrays import Array, positive_or_one
from incrsyn.equilibria.set_point import SteadyEquations

# Smoothness only chooses among exact solutions, so its weight is far below that of the equations.
_SMOOTHNESS, _SIZE, _REDUNDANCY = 1e-8, 1e-15, 1e-24


def band_entries(equations: SteadyEquations, steps: int) -> int:
    return 3 * steps * sum(equations.shape) ** 2


def follow(equations: SteadyEquations, w: Array) -> tuple[Array, int | None]:
    """(x*, u*) at each step, and None; or the last attempt, and the step at which it is worst."""
    typical = w.mean(axis=0)
    rest, found = equations.set_point(typical, equations.nominal)
    v = np.tile(rest if found else equations.nominal, (len(w), 1))
    # If the full input is too far for Newton's method, it is approached from its mean.
    reached, stride = 0.0, 1.0
    while True:
        share = min(reached + stride, 1.0)
        attempt, worst = _newton(equations, w if share == 1 else typical + share * (w - typical), v)
        if worst is None and share < 1:
            v, reached = attempt, share
        elif worst is None or stride < 0.1:
            return attempt, worst
        else:
            stride /= 4


def _residuals(equations: SteadyEquations, v: Array, w: Array) -> Array:
    n = equations.order
    residuals = equations.residual.rows(np.hstack([v, w]))
    residuals[:-1, :n] -= np.diff(v[:, :n], axis=0)
    residuals[-1, :n] = 0
    return residuals


def _newton(equations: SteadyEquations, w: Array, v: Array) -> tuple[Array, int | None]:
    n, units, previous = equations.order, equations.units, np.inf
    residuals = _residuals(equations, v, w)
    for _ in range(20):
        slopes = equations.jacobian.rows(np.hstack([v, w])).reshape(len(v), *equations.shape) * units
        slopes[:, range(n), range(n)] += units[:n]
        lengths = np.abs(slopes).max(axis=2)
        lengths[:, :n] = np.maximum(lengths[:, :n], units[:n])
        lengths = positive_or_one(lengths)
        errors = np.nan_to_num(np.abs(residuals / lengths), nan=np.inf).max(axis=1)
        error = errors.max() / (np.abs(v / units).max() or 1.0)
        if error < 1e-15 or (previous / 4 < error < 1e-11):
            return v, None
        previous = error
        if not (np.isfinite(slopes).all() and np.isfinite(residuals).all()):
            break
        step = units * _smoothest_step(slopes / lengths[..., None], units[:n] / lengths[:, :n], -residuals / lengths)
        for halving in range(12):
            trial = _residuals(equations, v + step / 2**halving, w)
            if np.isfinite(trial).all():
                v, residuals = v + step / 2**halving, trial
                break
        else:
            break
    return v, int(errors.argmax())


def _smoothest_step(slopes: Array, onward: Array, targets: Array) -> Array:
    """The smoothest d with slopes[k] d[k] - onward[k] * x-part of d[k + 1] = targets[k], from its optimality system."""
    steps, rows, columns = slopes.shape
    size, n = rows + columns, onward.shape[1]
    band = np.zeros((steps, size, 2 * size + 1))

    def put(row: int, column: int, values: Array | float) -> None:
        """A symmetric pair of entries in every step's block; a column past the block is in the next one."""
        band[column // size :, column % size, size + row - column] = values
        band[: steps - column // size, row, size + column - row] = values

    slopes[-1, :n] = 0
    for j in range(columns):
        put(j, j, _SIZE + _SMOOTHNESS * np.r_[1.0, np.full(steps - 2, 2.0), 1.0])
        put(j, size + j, -_SMOOTHNESS)
        for i in range(rows):
            put(j, columns + i, slopes[:, i, j])
    for i in range(rows):
        put(columns + i, columns + i, -_REDUNDANCY)
    for i in range(n):
        put(columns + i, size + i, -onward[:-1, i])
    right = np.hstack([np.zeros((steps, columns)), targets]).ravel()
    try:
        solution = solve_banded((size, size), band.reshape(steps * size, -1).T, right, check_finite=False)
    except np.linalg.LinAlgError:
        return np.full((steps, columns), np.nan)
    return np.asarray(solution.reshape(steps, size)[:, :columns])
