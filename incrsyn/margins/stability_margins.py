"""Stability margins of a frozen loop at the plant's input. Frequencies are in radians a step, and delays in steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.lmi.frozen import angle_grid, frequency_response, frozen_gain
from incrsyn.margins.ports import Matrices, PortLoop

# Frequencies on a logarithmic scale, and evenly spaced ones, between which a dead time's phase turns only a little.
_LOGARITHMIC, _EVEN, _ON_A_PEAK = 200, 100, 24
# Steps of the secant rule on each crossing.
_REFINEMENTS = 4
# A loop that fails only at a gain factor beyond this, or below its inverse, has a pole or zero on the unit circle.
_ENDLESS = 1e9


@dataclass(frozen=True)
class LoopMargins:
    """The disk, gain, phase and delay margins at one actuator, with the other loops closed.

    An unstable loop has no margin.
    """

    disk: float
    # The loop stays stable for gain factors between these two.
    gain_down: float
    gain_up: float
    # In degrees, either way.
    phase: float
    delay: float
    # The highest frequency at which the loop's gain is 1.
    crossover: float | None


def disk_margin(sensitivity: Matrices) -> float:
    """Return the disk margin 1 / ||S - I/2||: zero for an unstable loop, and 2 for one without feedback."""
    A, B, C, D = sensitivity
    return 1 / frozen_gain("l2", A, B, C, D - np.eye(len(D)) / 2)


def loop_margins(loop: PortLoop) -> list[LoopMargins]:
    """Compute the loop-at-a-time margins at each actuator."""
    if not loop.is_stable:
        return [LoopMargins(0.0, 1.0, 1.0, 0.0, 0.0, None)] * loop.actuators
    A, B, C, D = loop.sensitivity
    angles = np.unique(np.r_[angle_grid(A, _LOGARITHMIC), np.linspace(0, np.pi, _EVEN), _around_resonances(A)])
    responses = frequency_response(A, B, C, D, angles)
    return [
        _one_loop((A, B[:, [i]], C[[i]], D[np.ix_([i], [i])]), angles, responses[:, i, i])
        for i in range(loop.actuators)
    ]


def _around_resonances(A: Array) -> Array:
    """Frequencies across each sharp peak, within which the response goes round a whole circle."""
    poles = np.linalg.eigvals(A)
    sharp = poles[(poles.imag > 0) & (1 - np.abs(poles) < 0.2 * np.angle(poles))]
    angles = np.angle(sharp) + np.outer(np.tan(np.linspace(-1.45, 1.45, _ON_A_PEAK)), 1 - np.abs(sharp))
    return np.asarray(angles[(angles > 0) & (angles < np.pi)])


def _one_loop(sensitivity: Matrices, angles: Array, S: Array) -> LoopMargins:
    """Read one loop's margins off S = 1/(1 + L), which unlike L is finite at every frequency."""
    # A gain factor k puts a pole on the unit circle where k L = -1. L is real also at both ends of the grid.
    real = np.r_[S[0], _crossings(sensitivity, angles[1:-1], S[1:-1], np.imag)[1], S[-1]].real
    with np.errstate(divide="ignore"):
        factors = real / (real - 1)
    down = factors[(factors > 1 / _ENDLESS) & (factors < 1)].max(initial=0.0)
    up = factors[(factors > 1) & (factors < _ENDLESS)].min(initial=math.inf)

    # |L| = 1 where the real part of S is 1/2.
    crossovers, there = _crossings(sensitivity, angles, S, lambda values: values.real - 0.5)
    lag = np.angle(1 - 1 / there)
    phase = np.degrees(np.abs(lag)).min(initial=math.inf)
    delay = min((lag % (2 * np.pi) / crossovers).min(initial=math.inf), _within_a_step(sensitivity, angles, S))
    highest = float(crossovers.max()) if len(crossovers) else None
    return LoopMargins(disk_margin(sensitivity), float(down), float(up), float(phase), float(delay), highest)


def _within_a_step(sensitivity: Matrices, angles: Array, S: Array) -> float:
    """Return the least delay of up to one step that makes the loop unstable; infinite if none does.

    Under a delay f the plant gets the last input for that share of the step, which is about (1 - f) u + f u / z. Near
    Nyquist that is no mere lag. It puts a pole on the unit circle where W = (1 - S)(1 - 1/z) equals 1/f.
    """
    (A, B, C, D), W = sensitivity, (1 - S) * (1 - np.exp(-1j * angles))
    system = np.c_[np.vstack([A, -C]), np.zeros(len(A) + 1)], np.vstack([B, 1 - D]), np.c_[-C, -1.0], 1 - D
    largest = np.r_[_crossings(system, angles[1:-1], W[1:-1], np.imag)[1], W[-1]].real.max()
    return float(1 / largest) if largest >= 1 else math.inf


def _crossings(system: Matrices, angles: Array, values: Array, level: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The angles at which `level` of the response changes its sign, and the response there."""
    levels = level(values)
    before = np.flatnonzero((levels[:-1] > 0) != (levels[1:] > 0))
    low, high, at_low, at_high = angles[before], angles[before + 1], levels[before], levels[before + 1]
    for _ in range(_REFINEMENTS):
        root = low + (high - low) * at_low / (at_low - at_high)
        response = frequency_response(*system, root)[:, 0, 0]
        is_before = (level(response) > 0) == (at_low > 0)
        low, at_low = np.where(is_before, (root, level(response)), (low, at_low))
        high, at_high = np.where(is_before, (high, at_high), (root, level(response)))
    return root, response
