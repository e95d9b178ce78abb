"""Runs the descent from several starts, on those values of the parameters that matter."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.robust.channels import Channels
from incrsyn.robust.descent import Candidate, Descent, Key
from incrsyn.robust.sampled_loop import pool_of

# Each stage is the sharpness of the smooth maximum, and the iterations.
Stages = Sequence[tuple[float, int]]
ROUGH: Stages = ((4, 25), (8, 40), (15, 50), (30, 60))
FINE: Stages = ((60, 100), (120, 100))
LAST: Stages = ((250, 100),)
_MOST_SAMPLES, _MOST_IN_POOL = 6, 45
# The last stage is repeated while it lowers gamma by this share, and at most so often.
_WORTH_MORE, _REPEATS = 0.004, 6
# With a larger tolerance than this, the last stage gains nothing that counts.
_WORTH_FINISHING = 0.02
# The work that even a search without a budget spends on finding a start of use.
_FOR_ANY_START = 3.0


class Search:
    """The search for a controller of one order."""

    def __init__(self, channels: Channels, order: int, decay: float, reach: float) -> None:
        """`reach` is the share of their ranges by which the slopes are taken to move."""
        self.channels, self.order, count = channels, order, len(channels.model.plant.parameters)
        self.sample_at = cache(lambda key: channels.sample(np.array(key), order, reach))
        self.descent = Descent(self.sample_at, channels.free_entries(order), decay)
        pool = pool_of(np.zeros(count), np.ones(count))
        # With many parameters, the middles of the faces show which corner is worst.
        self.pool: list[Key] = [tuple(row) for row in pool[:_MOST_IN_POOL].tolist()]

    def best_of(self, starts: Iterable[Callable[[], Array]], budget: float, tolerance: float) -> Candidate | None:
        """Try the starts roughly, refine the best few, and return the best of those.

        It takes about the `budget`, in units of work. With none, it takes the first start that is of use. That one is
        also preferred to any that is better by less than the share `tolerance`.
        """
        found, first = list[Candidate](), self.descent.spent

        def has_spent(share: float) -> bool:
            return self.descent.spent > first + share * budget

        for number, start in enumerate(starts, 1):
            deadline.stage(f"searching for a controller with {self.order} states, from start {number}")
            with suppress(np.linalg.LinAlgError):
                found.append(self.advanced(Candidate(start() * self.descent.is_free), ROUGH))
            has_use = any(each.is_of_use for each in found)
            if has_spent(0.45) if has_use else self.descent.spent > first + max(0.8 * budget, _FOR_ANY_START):
                break
        favourite = next((place for place, each in enumerate(found) if each.is_of_use), None)

        def rank(place: int) -> tuple[float, float]:
            return found[place].cost - math.log1p(tolerance) * (place == favourite), found[place].radius

        deadline.stage(f"refining the best controllers with {self.order} states")
        refined: list[int] = []
        for place in sorted(range(len(found)), key=rank)[:3]:
            if not refined or not has_spent(0.7):
                found[place] = self.advanced(found[place], FINE)
                refined.append(place)
        best = found[min(refined, key=rank)] if refined else None
        return self.finished(best, first + budget) if best and tolerance < _WORTH_FINISHING else best

    def finished(self, candidate: Candidate, until: float) -> Candidate:
        """Repeat the last stage for as long as it helps, and the work is not spent."""
        for _ in range(_REPEATS):
            before, candidate = candidate, self.advanced(candidate, LAST)
            is_same_cost = (
                before.sharpness == candidate.sharpness and before.scalings.keys() == candidate.scalings.keys()
            )
            if self.descent.spent > until or (is_same_cost and not candidate.cost < before.cost - _WORTH_MORE):
                break
        return candidate

    def advanced(self, candidate: Candidate, stages: Stages) -> Candidate:
        """Run these stages. Before each, the parameters at which the controller does worst become samples."""
        for sharpness, iterations in stages:
            candidate = self.descent.improved(candidate, self._samples(candidate), sharpness, iterations)
            candidate = replace(candidate, sharpness=sharpness)
            if not math.isfinite(candidate.cost):
                break
        return candidate

    def _samples(self, candidate: Candidate) -> list[Key]:
        own = list(candidate.scalings)
        if len(self.pool) == 1 or not own:
            return self.pool[:1]
        peaks = self._peaks(candidate, self.pool)
        if len(self.pool[0]) > 3 and (corner := self._worst_corner(peaks)) not in self.pool:
            self.pool.append(corner)
            peaks |= self._peaks(candidate, [corner])
        highest = max(peaks[key] for key in own)
        worse = sorted((key for key in peaks if peaks[key] > 1.005 * highest), key=lambda key: -peaks[key])
        # Neighbours of the worst one tend to fail for the same reason.
        added = [*worse[:1], *[key for key in worse if math.dist(key, worse[0]) > 0.45][:1]]
        kept = sorted(own, key=lambda key: -peaks[key])[: _MOST_SAMPLES - len(added)]
        return [key for place, key in enumerate(kept) if place < 2 or peaks[key] > 0.75 * highest] + added

    def _peaks(self, candidate: Candidate, keys: list[Key]) -> dict[Key, float]:
        return dict(zip(keys, self.descent.peaks(candidate, keys).tolist(), strict=True))

    def _worst_corner(self, peaks: dict[Key, float]) -> Key:
        count = len(self.pool[0])
        above, below = self.pool[1 : 1 + count], self.pool[1 + count : 1 + 2 * count]
        return tuple(float(peaks[high] > peaks[low]) for high, low in zip(above, below, strict=True))
