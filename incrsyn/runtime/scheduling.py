"""From the scheduling states to rho, and the test that they lie in the region."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.expressions.program import Program
from incrsyn.intervals.region import Region
from incrsyn.runtime.path_mean import PathMean
from incrsyn.runtime.state import Status


@dataclass(frozen=True)
class Scheduling:
    """The scheduling map psi. Its arguments are the scheduling states, and then some of the varying parameters."""

    psi: Program
    # None in the standard design, which schedules on psi at the present state.
    path_mean: PathMean | None
    # The places of its arguments among the plant's states, and among the varying parameters.
    states: list[int]
    parameters: list[int]
    # The region as far as psi's arguments can test it, and the ends of its box for the scheduling states.
    region: Region
    low: Array
    high: Array

    @property
    def cell_columns(self) -> list[int]:
        """The places among psi's arguments of the names that the region's cells bound."""
        return [self.psi.names.index(name) for name in self.region.cells.names] if self.region.cells else []

    def __call__(self, origin: Array, x: Array, varying: Array) -> tuple[Array, Status]:
        """The mean of psi from `origin` to `x`, both moved into the region's box."""
        ends, status = [], Status.OK
        for states in (origin, x) if self.path_mean else (x,):
            inside = np.minimum(np.maximum(states, self.low), self.high)
            ends.append(np.concatenate([inside, varying[self.parameters]]))
            if (inside != states).any():
                status = Status.OUTSIDE_REGION
        if not self.region.is_box and not self.region.contains(self.psi.names, np.array(ends)).all():
            status = Status.OUTSIDE_REGION
        rho, is_accurate = self.path_mean(*ends) if self.path_mean else (self.psi(ends[0]), True)
        return rho, status if is_accurate else status | Status.INEXACT
