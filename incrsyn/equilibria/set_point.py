"""The steady state for constant inputs, inside the region and the limits. The C export finds it the same way."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.equilibria.newton import Equations


@dataclass(frozen=True)
class SteadyEquations(Equations):
    """The equilibrium equations in v = (x, u), for the exogenous inputs and varying parameters w.

    The first `order` rows are the change of each state in a step. The others are the signals named in `zeros`.
    """

    order: int
    zeros: tuple[str, ...]
    # The region's box, and a point inside it.
    low: Array
    high: Array
    nominal: Array
    # The same with the limits of the controls.
    least: Array
    most: Array
    middle: Array
    # Steady states on the branch that the region lies around, one a row; their w; and a weight for distances in w.
    anchors: Array
    anchor_inputs: Array
    anchor_weights: Array

    @cached_property
    def has_spare_controls(self) -> bool:
        """Whether the tracking signals leave some controls free, and there are bounds to share them within."""
        return self.shape[1] > self.shape[0] and bool(np.isfinite(np.r_[self.least, self.most]).any())

    @cached_property
    def well_inside(self) -> tuple[Array, Array]:
        """Bounds for the start of an interior search, which could hardly move an unknown that starts on its limit."""
        return 0.99 * self.least + 0.01 * self.middle, 0.99 * self.most + 0.01 * self.middle

    def admits(self, v: Array) -> bool:
        """Whether this lies inside the region's box and the limits."""
        return bool(((self.least <= v) & (v <= self.most)).all())

    def first_iterate(self, w: Array, start: Array) -> Array:
        """Where Newton's method begins: at the nearest point of the region's own branch, or else at `start`."""
        if not len(self.anchors):
            return start
        return np.asarray(self.anchors[np.argmin(np.abs(self.anchor_inputs - w) @ self.anchor_weights)])

    def set_point(self, w: Array, start: Array) -> tuple[Array, bool]:
        """The steady state near `start`, or on the region's own branch; and whether one was found.

        It lies beyond the limits only if none was found within them.
        """
        start = self.first_iterate(w, start)
        steady, is_found = self.solve(w, start, self.low, self.high)
        if self.has_spare_controls and not (is_found and self.admits(steady)):
            above, below = self.well_inside
            inner = np.where((above < start) & (start < below), start, self.middle)
            shared, is_shared = self.solve(w, inner, self.least, self.most, interior=True)
            if is_shared:
                return shared, True
        return steady, is_found

    def nearest_set_point(self, w: Array, start: Array, retries: bool = True) -> tuple[Array, bool]:
        """Find the equilibrium as the step does: from `start`, or else, with `retries`, from the nominal point.

        Failing that, it looks for one outside the region. The flag says whether one was found.
        """
        steady, is_found = self.set_point(w, start)
        if retries and not is_found and start is not self.nominal:
            steady, is_found = self.set_point(w, self.nominal)
        return (steady, True) if is_found else self.solve(w, steady)


def inner_point(low: Array, high: Array) -> Array:
    """Return the middle of each range; for one that is open, zero or a point well inside."""
    return np.array([_inside(*ends) for ends in zip(low.tolist(), high.tolist(), strict=True)])


def _inside(low: float, high: float) -> float:
    if math.isfinite(high - low):
        return (low + high) / 2
    return low + max(low, 1.0) if low >= 0 else high - max(-high, 1.0) if high <= 0 else 0.0
