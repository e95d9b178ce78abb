"""The linear loops that result when the scheduling variables are held at true states of the region."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.embedding.cuts import extreme_rows
from incrsyn.embedding.model import evaluated
from incrsyn.embedding.system import System
from incrsyn.realization.realized import Realized

# The frozen points across the region at which margins are stated.
POINTS = 40


@dataclass(frozen=True)
class FrozenLoop:
    """The linear plant and controller that result from holding the scheduling variables at one point."""

    # The scheduling states and the varying parameters, by name.
    point: dict[str, float]
    plant: System
    # [[A, B], [C, D]], from y to u.
    controller: Array

    @property
    def closed(self) -> tuple[Array, Array, Array, Array]:
        """The closed loop's A, B, C and D, from w to z."""
        return self.plant.closed_loop(self.controller)


def frozen_loops(realized: Realized, count: int) -> list[FrozenLoop]:
    """Freeze the loop at up to `count` extreme and other states, and last at the one nearest the centre of rho.

    A linear plant has one loop.
    """
    form = realized.design.form
    names = [*form.scheduling_states, *form.plant.varying]
    points, values = evaluated(form.psi, names, form.plant.region.sample(names, 1000 if form.psi else 1))
    spread = positive_or_one(np.ptp(values, axis=0))
    middle = int(np.argmin((np.abs(values - realized.centre) / spread).sum(axis=1)))
    extremes = np.random.default_rng(0).permutation(extreme_rows(values, count))
    rows = [row for row in dict.fromkeys([*extremes.tolist(), *range(len(points))]) if row != middle][:count]
    return [_frozen(realized, points[row], values[row]) for row in [*rows, middle]]


def loops_for_margins(realized: Realized) -> list[FrozenLoop]:
    """The frozen loops on which margins are stated: some across the region, and last the one at its centre."""
    return [*frozen_loops(realized, POINTS)[:-1], loop_at_centre(realized)]


def loop_at_centre(realized: Realized) -> FrozenLoop:
    """Freeze the loop at the middle of each range, and at zero for a state that has none.

    If that is no point of the region, the nearest sampled one stands in.
    """
    form, equations = realized.design.form, realized.equations
    names, region = [*form.scheduling_states, *form.plant.varying], form.plant.region
    states = [form.plant.states.index(name) for name in form.scheduling_states]
    centre = np.r_[equations.nominal[states], np.mean(region.ends(form.plant.varying), axis=0)][None]
    candidates = np.vstack([centre[region.contains(names, centre)], region.sample(names, 1000)])
    points, values = evaluated(form.psi, names, candidates)
    nearest = int((np.abs(points - centre) / positive_or_one(np.ptp(points, axis=0))).sum(axis=1).argmin())
    return _frozen(realized, points[nearest], values[nearest])


def _frozen(realized: Realized, point: Array, rho: Array) -> FrozenLoop:
    form = realized.design.form
    named = dict(zip([*form.scheduling_states, *form.plant.varying], point.tolist(), strict=True))
    return FrozenLoop(named, form.system.at(rho), realized.gain_at_point(rho, named))
