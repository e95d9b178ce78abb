"""A parameter that the search may change, and its coordinate there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

# A unit of the search changes a parameter by at most this factor, and by at most this share of its range.
_FACTOR, _SHARE = 3.0, 0.3


@dataclass(frozen=True)
class Knob:
    """A parameter with its range and its first value. A positive range is searched on a logarithmic scale."""

    name: str
    low: float
    high: float
    start: float
    # Whether it stays at its first value until the others alone have stalled.
    is_reserve: bool = False

    def _warped(self, value: float) -> float:
        return math.log(value) if self.low > 0 else value

    @property
    def _unit(self) -> float:
        width = _SHARE * (self._warped(self.high) - self._warped(self.low))
        return min(width, math.log(_FACTOR)) if self.low > 0 else width

    def coordinate(self, value: float) -> float:
        """The search's coordinate of a value: zero at the start."""
        return (self._warped(value) - self._warped(self.start)) / self._unit

    def value(self, coordinate: float) -> float:
        """The value at a coordinate, cut to a few digits, since people will read and edit it."""
        if coordinate == 0:
            return self.start
        warped = self._warped(self.start) + coordinate * self._unit
        size = max(abs(self.low), abs(self.high))
        digits = 3 + max(math.floor(math.log10(size / (self.high - self.low))), 0)
        return float(np.clip(float(f"{math.exp(warped) if self.low > 0 else warped:.{digits}g}"), self.low, self.high))
