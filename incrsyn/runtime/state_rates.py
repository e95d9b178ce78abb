"""The states that the storage function depends on, and the test that a step keeps to their rates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.runtime.varying import ROUNDING


@dataclass(frozen=True)
class StateRates:
    """The scheduling states that the storage function depends on. Most designs have none."""

    names: list[str]
    # Their places among the scheduling states, their ranges, and the greatest change of each in a step.
    places: list[int]
    low: Array
    high: Array
    steps: Array

    def is_too_fast(self, before: Array, now: Array) -> Array:
        """For each of these states, whether its change over one step breaks its rate by more than rounding."""
        room = ROUNDING * np.maximum(np.abs(before), np.abs(now))
        return np.asarray(np.abs(now - before) - room > self.steps)

    def confined(self, states: Array) -> Array:
        """Pick these states from the scheduling states, and move them into their ranges."""
        return np.minimum(np.maximum(states[self.places], self.low), self.high)
