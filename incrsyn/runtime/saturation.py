"""The limits of the controls, and the anti-windup."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incrsyn.base.arrays import Array

# As a share of a range: how far past a limit a steady state may lie by rounding.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Saturation:
    """The controls' limits, and the anti-windup gains for a cut: the applied controls less the wanted ones."""

    # Of each control: its limits, and its least and greatest change in a step.
    low: Array
    high: Array
    falls: Array
    rises: Array
    # The range of each filter's state. It is finite for a filter that is inserted behind limited controls.
    filter_low: Array
    filter_high: Array
    # inv(G), where cut' G cut is by how much a cut disturbs the storage.
    coupling: Array
    # For each unit of a cut: what to add to the states of the filters, and to those of the gain.
    to_filters: Array
    to_controller: Array
    # The velocity realization uses only the changes of y, so it can take out what its integrators have summed up.
    # These give that from the filters' states, after a step without a cut and after one with a cut.
    summed: Array
    summed_at_limit: Array
    # The slopes of y in the filters' states.
    filters_to_y: Array

    @cached_property
    def limits_rates(self) -> bool:
        """Whether a control has a rate limit."""
        return bool(np.isfinite(np.r_[self.falls, self.rises]).any())

    @cached_property
    def is_active(self) -> bool:
        """Whether a control has a limit of either kind."""
        return self.limits_rates or bool(np.isfinite(np.r_[self.low, self.high]).any())

    @cached_property
    def room(self) -> Array:
        """The allowance for rounding in a steady state's controls."""
        return ROUNDING * np.nan_to_num(np.fmax(np.abs(self.low), np.abs(self.high)), posinf=0.0)

    def admits(self, controls: Array) -> bool:
        """Whether these controls lie within the limits, up to rounding."""
        return bool(((controls >= self.low - self.room) & (controls <= self.high + self.room)).all())

    def confined(self, filters: Array) -> Array:
        """The filters' states, moved into their ranges."""
        return np.minimum(np.maximum(filters, self.filter_low), self.filter_high)

    def applied(self, wanted: Array, last: Array, base: Array) -> Array:
        """The controls within the limits whose effect is nearest to that of the wanted ones.

        The control that is furthest out is put on its limit, and the free ones are held back toward `base` so that the
        effect keeps its direction. This repeats until none is out. Controls that do not interact are simply clipped.
        """
        low = np.minimum(np.maximum(last + self.falls, self.low), self.high)
        high = np.minimum(np.maximum(last + self.rises, self.low), self.high)
        if ((low <= wanted) & (wanted <= high)).all():
            return wanted
        low, high = np.clip(np.minimum(wanted, base), low, high), np.clip(np.maximum(wanted, base), low, high)
        u, coupling = wanted, self.coupling
        for _ in wanted:
            inside = np.minimum(np.maximum(u, low), high)
            out = np.flatnonzero(inside != u)
            if not len(out):
                break
            worst = out[np.argmax((inside - u)[out] ** 2 / coupling[out, out])]
            shares = coupling[:, worst] / coupling[worst, worst]
            u = u + shares * (inside - u)[worst]
            u[worst] = inside[worst]
            coupling = coupling - np.outer(shares, coupling[worst])
            coupling[worst] = coupling[:, worst] = 0
        return np.minimum(np.maximum(u, low), high)
