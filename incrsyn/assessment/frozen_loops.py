"""The linear loops that result when the scheduling variables are held at true states of the region."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from incrsyn.arrays import Array
from incrsyn.embedding.cuts import extreme_rows
from incrsyn.embedding.model import evaluated
from incrsyn.embedding.system import System
from incrsyn.runtime.feedback import Feedback


@dataclass(frozen=True)
class FrozenLoop:
    # The scheduling states and the varying parameters, by name.
    point: dict[str, float]
    plant: System
    # [[A, B], [C, D]], from y to u.
    controller: Array

    @property
    def closed(self) -> tuple[Array, Array, Array, Array]:
        """From w to z."""
        return self.plant.closed_loop(self.controller)


def in_words(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in point.items())


def frozen_loops(feedback: Feedback, count: int) -> list[FrozenLoop]:
    """At most `count` at extreme and other states, and then the one nearest to the middle. A linear plant has one."""
    form = feedback.design.form
    names = [*form.scheduling_states, *form.plant.varying]
    points, values = evaluated(form.psi, names, form.plant.region.sample(names, 1000 if form.psi else 1))
    spread = np.ptp(values, axis=0)
    middle = int(np.argmin((np.abs(values - feedback.gain.centre) / np.where(spread > 0, spread, 1.0)).sum(axis=1)))
    extremes = np.random.default_rng(0).permutation(extreme_rows(values, count))
    rows = [row for row in dict.fromkeys([*extremes.tolist(), *range(len(points))]) if row != middle][:count]
    return [
        FrozenLoop(
            dict(zip(names, points[row].tolist(), strict=True)),
            form.system.at(values[row]),
            feedback.gain_at(values[row], points[row, len(form.scheduling_states) :]),
        )
        for row in [*rows, middle]
    ]
