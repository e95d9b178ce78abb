"""rho-bar: the mean of psi along the segment from x* to x, which the paper's path integrals reduce to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.expressions.program import Program

_points, _weights = np.polynomial.legendre.leggauss(6)
NODES, WEIGHTS = (_points + 1) / 2, _weights / 2
# These bound the time of a step.
MOST_SPLITS, DEEPEST = 256, 40
# The error in the identity that counts as rounding, and the multiple of that which still counts as accurate.
ROUNDINGS, ACCURATE = 64, 10_000


@dataclass(frozen=True)
class PathMean:
    """The mean of psi along a segment, by Gauss quadrature that is checked against the guarantee's identity.

    That identity is g(b) - g(a) = gradient(rho-bar) (b - a).

    The `potentials` g are parts of the plant's nonlinearity. Where the identity fails by more than rounding, and
    g's gradient holds one variable only, it is solved for that variable; this is the closed form, which is thus
    used only where it does not cancel. Otherwise the segment is halved. A narrow peak cannot slip through either.
    """

    psi: Program
    potentials: Program
    # Each potential's gradient, affine in rho: shape (potentials, 1 + scheduling variables, arguments).
    slopes: Array
    # The variable that each potential gives in closed form, or -1.
    solves: list[int]
    # For the tolerance: a bound on each gradient, and the least size to count for each argument.
    steepest: Array
    units: Array

    def __call__(self, start: Array, end: Array) -> tuple[Array, bool]:
        """The mean, and whether it is accurate. The ends hold the form's arguments, with equal parameters."""
        mean, accurate, splits = np.zeros(len(self.psi.expressions)), True, 0
        panels = [(0.0, 1.0)] if len(mean) else []
        while panels:
            left, width = panels.pop()
            rho, excess = self._panel(start + left * (end - start), start + (left + width) * (end - start))
            if excess > 1 and splits < MOST_SPLITS and len(panels) < DEEPEST:
                panels += [(left + width / 2, width / 2), (left, width / 2)]
                splits += 1
            else:
                mean += width * rho
                accurate &= excess < ACCURATE
        return mean, accurate

    def _panel(self, a: Array, b: Array) -> tuple[Array, float]:
        """The mean from a to b, and the identity's error as a multiple of rounding."""
        step = b - a
        rho = WEIGHTS @ np.array([self.psi(point) for point in a + NODES[:, None] * step])
        before, after, rises = self.potentials(a), self.potentials(b), self.slopes @ step
        sizes = np.maximum(np.maximum(np.abs(a), np.abs(b)), self.units)
        tolerances = ROUNDINGS * 2.0**-52 * (np.abs(before) + np.abs(after) + self.steepest @ sizes)
        excess = 0.0
        for index, variable in enumerate(self.solves):
            error = after[index] - before[index] - rises[index, 0] - rises[index, 1:] @ rho
            if abs(error) > tolerances[index]:
                if variable >= 0 and rises[index, variable + 1]:
                    rho[variable] += error / rises[index, variable + 1]
                else:
                    excess = max(excess, abs(error) / tolerances[index])
        return rho, excess
