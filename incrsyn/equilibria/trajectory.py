"""The bounded solution of the steady-state equations for inputs that vary.

All steps are solved for at once, with the first state free and the smoothest solution preferred. That needs
no relative degree and no split into stable and unstable zero dynamics, and the matrix is banded.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.equilibria.banded import BandBlock, solved_in_blocks
from incrsyn.equilibria.newton import backtracking
from incrsyn.equilibria.set_point import SteadyEquations

# Smoothness only chooses among exact solutions, so its weight is far below that of the equations.
_SMOOTHNESS, _SIZE, _REDUNDANCY = 1e-8, 1e-15, 1e-24
# Of the band, at one time.
_ENTRIES_AT_ONCE = 2_000_000
# The share of its range that a control keeps from its limits, and the factor on its unit that all but holds it.
_ROOM, _HELD = 0.1, 1e-3


def band_entries(equations: SteadyEquations, steps: int) -> int:
    """Estimate the number of entries in the banded system for this many steps."""
    return 3 * steps * sum(equations.shape) ** 2


def follow(equations: SteadyEquations, w: Array) -> tuple[Array, int | None]:
    """Solve for the steady-state trajectory (x*, u*) under the inputs w, one row a step.

    Returns the trajectory and None; or the last attempt, and the step at which it is worst.
    """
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
        elif worst is None:
            return _within_limits(equations, w, attempt), None
        elif stride < 0.1:
            return attempt, worst
        else:
            stride /= 4


def _within_limits(equations: SteadyEquations, w: Array, v: Array) -> Array:
    """A solution in which spare controls take over from those beyond their limits; or `v`, if none is found.

    The swing of such a control is shrunk into its limits. It is then all but held, and the others are solved for again.
    """
    shared, units = v, equations.units.copy()
    for _ in range(equations.shape[1] - equations.shape[0] if equations.has_spare_controls else 0):
        lowest, highest = shared.min(axis=0), shared.max(axis=0)
        excess = np.maximum(equations.least - lowest, highest - equations.most) / positive_or_one(highest - lowest)
        if not excess[equations.order :].max() > 0:
            break
        worst = equations.order + int(excess[equations.order :].argmax())
        low, high, swing = equations.least[worst], equations.most[worst], highest[worst] - lowest[worst]
        room = _ROOM * min(high - low, swing or units[worst])
        ends = np.clip([lowest[worst], highest[worst]], low + room, high - room)
        start, units[worst] = shared.copy(), units[worst] * _HELD
        start[:, worst] = np.interp(shared[:, worst], [lowest[worst], highest[worst]], ends)
        shared, failed = _newton(replace(equations, units=units), w, start)
        if failed is not None:
            return v
    return shared if equations.admits(shared) else v


def _residuals(equations: SteadyEquations, v: Array, w: Array) -> Array:
    n = equations.order
    residuals = equations.residual.rows(np.hstack([v, w]))
    residuals[:-1, :n] -= np.diff(v[:, :n], axis=0)
    residuals[-1, :n] = 0
    return residuals


def _blocks(equations: SteadyEquations, steps: int) -> list[range]:
    """The steps, in runs of about equal length whose band is small."""
    count = max(min(math.ceil(band_entries(equations, steps) / _ENTRIES_AT_ONCE), steps // 4), 1)
    ends = [steps * index // count for index in range(count + 1)]
    return list(map(range, ends, ends[1:]))


def _slopes(equations: SteadyEquations, v: Array, w: Array, steps: range) -> tuple[Array, Array]:
    """Return the equations' Jacobians at these steps, in the unknowns' units, and the size of each row."""
    n, units, own = equations.order, equations.units, slice(steps.start, steps.stop)
    slopes = equations.jacobian.rows(np.hstack([v[own], w[own]])).reshape(len(steps), *equations.shape) * units
    slopes[:, range(n), range(n)] += units[:n]
    lengths = np.abs(slopes).max(axis=2)
    lengths[:, :n] = np.maximum(lengths[:, :n], units[:n])
    return slopes, positive_or_one(lengths)


def _newton(equations: SteadyEquations, w: Array, v: Array) -> tuple[Array, int | None]:
    units, previous = equations.units, np.inf
    residuals, errors = _residuals(equations, v, w), np.zeros(len(v))
    for _ in range(20):
        is_finite = np.isfinite(residuals).all()
        for steps in _blocks(equations, len(v)):
            slopes, lengths = _slopes(equations, v, w, steps)
            errors[steps] = np.nan_to_num(np.abs(residuals[steps] / lengths), nan=np.inf).max(axis=1)
            is_finite &= np.isfinite(slopes).all()
        error = errors.max() / (np.abs(v / units).max() or 1.0)
        if error < 1e-15 or (previous / 4 < error < 1e-11):
            return v, None
        previous = error
        if not is_finite:
            break
        for trial in backtracking(v, units * _smoothest_step(equations, v, w, residuals)):
            if np.isfinite(at_trial := _residuals(equations, trial, w)).all():
                v, residuals = trial, at_trial
                break
        else:
            break
    return v, int(errors.argmax())


def _smoothest_step(equations: SteadyEquations, v: Array, w: Array, residuals: Array) -> Array:
    """Newton's step, in the unknowns' units. In the system, each step's multipliers follow its unknowns."""
    (rows, columns), n = equations.shape, equations.order
    size, blocks = rows + columns, _blocks(equations, len(v))

    def block_at(index: int) -> BandBlock:
        # It ends before its last step's multipliers, so that it is a problem with a free end, as the whole is.
        own = blocks[index]
        steps = range(max(own.start - 1, 0), min(own.stop + 1, len(v)))
        slopes, lengths = _slopes(equations, v, w, steps)
        if steps.stop == len(v):
            slopes[-1, :n] = 0
        neighbours = 2.0 - np.isin(steps, (0, len(v) - 1))
        band = _band(slopes / lengths[..., None], equations.units[:n] / lengths[:, :n], neighbours)
        right = np.hstack([np.zeros((len(steps), columns)), -residuals[steps] / lengths]).ravel()
        cut = slice(columns if own.start else 0, -size - rows if own.stop < len(v) else None)
        return BandBlock(band[cut], right[cut])

    try:
        solution = np.concatenate(solved_in_blocks(block_at, len(blocks)))
    except np.linalg.LinAlgError:
        return np.full(v.shape, np.nan)
    return solution.reshape(len(v), size)[:, :columns]


def _band(slopes: Array, onward: Array, neighbours: Array) -> Array:
    """The optimality system of the smoothest d with given values of slopes[k] d[k] - onward[k] * x-part of d[k + 1]."""
    steps, rows, columns = slopes.shape
    size, n = rows + columns, onward.shape[1]
    band = np.zeros((steps, size, 2 * size + 1))

    def put(row: int, column: int, values: Array | float) -> None:
        """A symmetric pair of entries in every step's block; a column past the block is in the next one."""
        band[column // size :, column % size, size + row - column] = values
        band[: steps - column // size, row, size + column - row] = values

    for j in range(columns):
        put(j, j, _SIZE + _SMOOTHNESS * neighbours)
        put(j, size + j, -_SMOOTHNESS)
        for i in range(rows):
            put(j, columns + i, slopes[:, i, j])
    for i in range(rows):
        put(columns + i, columns + i, -_REDUNDANCY)
    for i in range(n):
        put(columns + i, size + i, -onward[:-1, i])
    return band.reshape(steps * size, -1)
