"""The limits of the controls, and the correction that keeps the controller from winding up at them."""

from __future__ import annotations

import numpy as np

from incrsyn.arrays import Array, positive_or_one
from incrsyn.design import Design
from incrsyn.intervals.region import Region
from incrsyn.spec.model import upstream

# As a share of a range: how far past a limit a steady state may lie by rounding.
ROUNDING = 1e-9


class Saturation:
    """What is cut off the controls reaches the plant through Bu. The correction offsets as much of that in the storage
    as the controller's own states can, so that the storage is disturbed least."""

    def __init__(self, design: Design, filters: list[str]) -> None:
        """`filters` are the states of the deployed filters that may be corrected too."""
        plant, spec, names = design.plant, design.spec, design.plant.written.channels.controls
        self.low, self.high = Region(spec.limits).ends(names)
        self.falls, self.rises = Region(spec.step_limits).ends(names)
        self.is_active = bool(np.isfinite(np.r_[self.low, self.high, self.falls, self.rises]).any())
        self.room = ROUNDING * np.nan_to_num(np.fmax(np.abs(self.low), np.abs(self.high)), posinf=0.0)
        # The weights on the tracking errors: a sensor's own filter must go on telling the truth.
        graph, owners = plant.diagram.sources_outside_plant(), plant.wiring.owners
        inserted = plant.diagram.filters.keys() - plant.written.filters.keys()
        self.weights = [
            name
            for name in filters
            if owners[name] not in inserted and upstream(graph, {owners[name]}) & set(plant.channels.tracking)
        ]
        n, H = len(plant.states), design.law.factor
        own = H[:, [*map(plant.states.index, self.weights), *range(n, 2 * n)]]
        lengths = positive_or_one(np.linalg.norm(own, axis=0))
        correction = -np.linalg.lstsq(own / lengths, H[:, :n] @ design.form.system.Bu[0])[0] / lengths[:, None]
        # For each unit by which a control is cut: what to add to those filters' states, and to the controller's.
        self.to_weights, self.to_controller = np.split(correction, [len(self.weights)])

    def applied(self, wanted: Array, last: Array) -> Array:
        return np.clip(np.clip(wanted, last + self.falls, last + self.rises), self.low, self.high)

    def admits(self, controls: Array) -> bool:
        return bool(((controls >= self.low - self.room) & (controls <= self.high + self.room)).all())
