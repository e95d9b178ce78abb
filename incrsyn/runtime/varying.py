"""The varying parameters' ranges and rates, and how far a step's values keep to them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.runtime.state import State, Status

# As a share of a parameter's size: by how much it may pass its range or its rate through rounding.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Varying:
    """The range of each varying parameter, and its greatest change in a step."""

    low: Array
    high: Array
    steps: Array

    @property
    def usual(self) -> Array:
        """The middle of each range."""
        return (self.low + self.high) / 2

    @cached_property
    def room(self) -> Array:
        """The allowance for rounding in each parameter's range and rate."""
        return ROUNDING * np.maximum(-self.low, self.high)

    def is_inside(self, values: Array) -> bool:
        """Whether all values lie in their ranges."""
        return bool((np.abs(np.clip(values, self.low, self.high) - values) <= self.room).all())

    def is_too_fast(self, changes: Array) -> Array:
        """For each change over one step, whether it breaks the rate."""
        return np.asarray(np.abs(changes) > self.steps + self.room)

    def covered(self, state: State, values: Array) -> tuple[Array, Array, Status]:
        """The values of the previous step and of this one, as far as the certificate covers them."""
        if not len(values):
            return values, values, Status.OK
        now = np.clip(values, self.low, self.high)
        jumps = state.started and self.is_too_fast(now - state.varying).any()
        before = state.varying if state.started and not jumps else now
        return before, now, Status.VARYING if jumps or not self.is_inside(values) else Status.OK
