"""The controller as an affine function of the scheduling variables that it knows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array, blend
from incrsyn.expressions.program import Program
from incrsyn.runtime.vertex_gain import POLYTOPE_TOLERANCE


@dataclass(frozen=True)
class AffineGain:
    """A `Gain` that is a constant, plus a slope for each scheduling variable."""

    order: int
    usual: Array
    # [[A, B], [C, D]] at rho = 0, and then its slopes.
    gains: Array
    # The proven range of rho.
    low: Array
    high: Array

    template = "affine_gain.c"

    @property
    def centre(self) -> Array:
        """The middle of the ranges."""
        return (self.low + self.high) / 2

    @property
    def programs(self) -> dict[str, Program]:
        """The programs that the C template calls: none, since it needs only matrices."""
        return {}

    def apply(self, rho: Array, before: Array, now: Array, fed: Array) -> tuple[Array, bool]:
        """Return [[A, B], [C, D]] @ fed, and whether rho is within its ranges. The parameters act through rho alone."""
        # A path mean leaves the ranges only if its segment leaves a region that is no box.
        inside = np.minimum(np.maximum(rho, self.low), self.high)
        is_inside = bool((np.abs(rho - inside) <= POLYTOPE_TOLERANCE * (self.high - self.low)).all())
        return (self.gains[0] + blend(inside, self.gains[1:])) @ fed, is_inside
