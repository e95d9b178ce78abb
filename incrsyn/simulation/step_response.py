"""How the tracking errors answer the set-point steps of a run."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from incrsyn.arrays import Array
from incrsyn.simulation.loop import Loop

# An error has stepped if it jumps by this share of its peak, and it had settled if it was below this share of the jump.
_SHARE = 0.1


def _responses(loop: Loop) -> Iterator[tuple[Array | None, Array]]:
    """For each step: the errors just before it, if the run had begun, and from then until any input changes again."""
    values, world = loop.values.copy(), loop.world
    values[:, loop.references] = loop.wanted
    tracked = [world.signal_names.index(name) for name in world.plant.channels.tracking]
    errors, channels = world.signals.rows(values)[:, tracked], world.plant.channels
    changes = np.diff(loop.inputs.values[: len(values), : len(channels.outside)], axis=0).any(axis=1)
    starts = np.r_[0, np.flatnonzero(changes) + 1, len(values)]
    is_step = np.r_[True, np.diff(loop.wanted, axis=0).any(axis=1)]
    least = 1e-3 * np.abs(loop.wanted).max(initial=0.0)
    for first, end in itertools.pairwise(starts):
        if end - first > 2 and is_step[first]:
            sizes = np.abs(errors[first:end])
            peak = sizes.max(axis=0)
            # An error that starts near zero belongs to a set-point that did not step.
            stepped = (sizes[0] > _SHARE * peak) & (peak > 1e-6 * sizes.max(initial=least))
            yield errors[first - 1, stepped] if first else None, errors[first:end, stepped]


def overshoot(loop: Loop) -> float | None:
    """How far an error crosses zero, as a share of where it began."""
    shares = [share for _, errors in _responses(loop) for share in (-errors / errors[0]).max(axis=0)]
    return max(float(max(shares)), 0.0) + 0.0 if shares and np.isfinite(shares).all() else None


def wrong_way(loop: Loop) -> float:
    """How far a settled error grows beyond its jump before it first crosses zero, as a share of the jump."""
    worst = 0.0
    for before, errors in _responses(loop):
        if before is not None:
            shares = (errors / errors[0])[:, np.abs(before) < _SHARE * np.abs(errors[0])]
            uncrossed = np.logical_and.accumulate(shares > 0)
            worst = max(worst, float(shares.max(initial=1.0, where=uncrossed)) - 1)
    return worst
