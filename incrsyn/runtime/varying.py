"""The varying parameters' ranges and rates, and how far a step's values keep to them."""

from __future__ import annotations

import numpy as np

from incrsyn.arrays import Array
from incrsyn.design import Design
from incrsyn.runtime.memory import Memory, Status

# As a share of a parameter's size: by how much it may pass its range or its rate through rounding.
ROUNDING = 1e-12


class Varying:
    def __init__(self, design: Design) -> None:
        names = design.plant.varying
        self.low, self.high = design.plant.region.ends(names)
        self.usual = (self.low + self.high) / 2
        # The greatest change in a step.
        self.steps = np.array([design.spec.varying_steps.get(name, np.inf) for name in names])
        self.room = ROUNDING * np.maximum(-self.low, self.high)
        # The places of those that psi depends on.
        self.scheduling = [index for index, name in enumerate(names) if name in design.form.arguments]

    def is_inside(self, values: Array) -> bool:
        return bool((np.abs(np.clip(values, self.low, self.high) - values) <= self.room).all())

    def is_too_fast(self, changes: Array) -> Array:
        return np.asarray(np.abs(changes) > self.steps + self.room)

    def covered(self, memory: Memory, values: Array) -> tuple[Array, Array, Status]:
        """The values of the previous step and of this one, as far as the certificate covers them."""
        if not len(values):
            return values, values, Status.OK
        now = np.clip(values, self.low, self.high)
        jumps = memory.started and self.is_too_fast(now - memory.varying).any()
        before = memory.varying if memory.started and not jumps else now
        return before, now, Status.VARYING if jumps or not self.is_inside(values) else Status.OK
