"""How a frozen loop treats sensor noise, and how long it takes to settle. Frequencies are in radians a step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.lmi.frozen import angle_grid, frequency_response
from incrsyn.lmi.scaling import gramian
from incrsyn.margins.ports import PortLoop

# A loop's bandwidth ends where |T| last has this share of its peak.
_BAND_EDGE = 0.5
# A loop whose |T| stays below this plays no part, unless all are as weak.
_MINOR = 0.1


@dataclass(frozen=True)
class Responses:
    """A stable loop's frequency response. Gains from noise have a row for each actuator, a column for each sensor."""

    loop: PortLoop
    angles: Array
    values: Array

    @classmethod
    def of(cls, loop: PortLoop, count: int) -> Responses:
        """Compute a loop's response at `count` logarithmically spaced frequencies, and at its resonances."""
        angles = angle_grid(loop.A, count)
        return cls(loop, angles, frequency_response(*loop.matrices, angles))

    @property
    def sensitivity(self) -> Array:
        """The sensitivity S at the plant's input, at each frequency."""
        m = self.loop.actuators
        return self.values[:, :m, :m]

    @cached_property
    def noise(self) -> Array:
        """The gain |KS| from sensor noise to the actuators, at each frequency. The last is Nyquist's."""
        m = self.loop.actuators
        return np.abs(self.values[:, :m, m:])

    @property
    def load(self) -> Array:
        """The gain |GS| from input loads to the sensors, at each frequency, with a row for each sensor."""
        m = self.loop.actuators
        return np.abs(self.values[:, m:, :m])

    @cached_property
    def _complementary(self) -> Array:
        """|T| of the loop through each actuator, and then through each sensor."""
        is_actuator = np.arange(len(self.loop.D)) < self.loop.actuators
        return np.abs(np.diagonal(self.values, axis1=1, axis2=2) - is_actuator)

    @cached_property
    def bandwidths(self) -> Array:
        """The bandwidth of the loop through each actuator, and then through each sensor."""
        T = self._complementary
        return np.where(_BAND_EDGE * T.max(axis=0) <= T, self.angles[:, None], 0.0).max(axis=0)

    @property
    def least_bandwidth(self) -> float:
        """The lowest bandwidth among the loops whose |T| is large enough to matter."""
        peaks = self._complementary.max(axis=0)
        return float(self.bandwidths[peaks >= _MINOR * min(peaks.max(), 1.0)].min())

    def noise_in_band(self) -> Array:
        """Return the largest noise gain within each actuator's bandwidth, which is what the loop needs to work."""
        in_band = self.angles[:, None] <= self.bandwidths[: self.loop.actuators]
        return (self.noise * in_band[:, :, None]).max(axis=0)

    def white_noise(self) -> Array:
        """Return each actuator's standard deviation under white noise of unit variance on each sensor in turn."""
        (A, B, C, D), m = self.loop.matrices, self.loop.actuators
        variances = [np.diag(C[:m] @ gramian(A, np.outer(column, column)) @ C[:m].T) for column in B.T[m:]]
        return np.sqrt(np.maximum(np.transpose(variances), 0.0) + D[:m, m:] ** 2)

    def tail(self, steps: float) -> Array:
        """For each sensor, the share of a step response that is still to come after this many steps.

        The step is in an actuator or in that sensor's reading. Unlike a pole, this ignores a weight's own modes.
        """
        (A, B, C, _), m = self.loop.matrices, self.loop.actuators
        left = np.abs(C[m:] @ np.linalg.matrix_power(A, math.ceil(steps)) @ np.linalg.solve(np.eye(len(A)) - A, B))
        peaks = np.abs(self.values[:, m:]).max(axis=0)
        # Rounding leaves a trace between loops that are not coupled, which is no response.
        coupled = self.load.max(axis=0) * self.noise.max(axis=0).T > _MINOR
        counts = np.hstack([coupled, np.diag(self._complementary.max(axis=0)[m:] > _MINOR)])
        return np.where(counts, left / positive_or_one(peaks), 0.0).max(axis=1)
