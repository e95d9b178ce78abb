"""How the tracking errors answer the set-point steps of a run."""

from __future__ import annotations

import itertools

import numpy as np

from incrsyn.arrays import Array
from incrsyn.simulation.loop import Loop

# An error has stepped if it jumps by this share of its peak, and it had settled if it was below this share of the jump.
_SHARE = 0.1
# Of the largest reference: an error below this is rounding.
_ROUNDING = 1e-9


def _errors(loop: Loop) -> Array:
    """From the references as they were given, before any ramp. One column for each tracking signal."""
    values, world = loop.values.copy(), loop.world
    values[:, loop.references] = loop.wanted
    return world.signals.rows(values)[:, [world.signal_names.index(name) for name in world.plant.channels.tracking]]


def _outside(loop: Loop) -> Array:
    return loop.inputs.values[: len(loop.values), : len(loop.world.plant.written.channels.outside)]


def _stretches(loop: Loop) -> list[tuple[int, int]]:
    """The first step and the end of each stretch in which no outside input changes."""
    changes = np.diff(_outside(loop), axis=0).any(axis=1)
    return list(itertools.pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(loop.values)]))


def overshoot(loop: Loop) -> float | None:
    """How far an error crosses zero after a step, as a share of where it began."""
    errors, least = _errors(loop), 1e-3 * np.abs(loop.wanted).max(initial=0.0)
    is_step, shares = np.r_[True, np.diff(loop.wanted, axis=0).any(axis=1)], []
    for first, end in _stretches(loop):
        if end - first > 2 and is_step[first]:
            held = errors[first:end]
            peak = np.abs(held).max(axis=0)
            # An error that starts near zero belongs to a set-point that did not step.
            stepped = (np.abs(held[0]) > _SHARE * peak) & (peak > 1e-6 * peak.max(initial=least))
            shares += np.maximum((-held[:, stepped] / held[0, stepped]).max(axis=0), 0.0).tolist()
    return max(shares) + 0.0 if shares and np.isfinite(shares).all() else None


def wrong_way(loop: Loop) -> float:
    """How far an error grows beyond its jump before it first crosses zero, as a share of the jump.

    Only for a step of one reference alone, in a loop that had settled: a load, noise or another loop can do the same.
    """
    errors, worst = _errors(loop), 0.0
    if loop.scenario.noise or not errors.size:
        return worst
    inputs = loop.inputs.values[: len(errors)]
    moved = np.diff(inputs, axis=0, prepend=0 * inputs[:1]) != 0
    is_step = (np.diff(loop.wanted, axis=0, prepend=0) != 0).any(axis=1) & (moved.sum(axis=1) == 1)
    is_step[0] &= loop.feedback.rests_at_zero and not loop.values[0, : loop.n].any()
    for (earlier, _), (first, end) in itertools.pairwise([(0, 0), *_stretches(loop)]):
        if is_step[first] and (first == 0 or first - earlier > 2):
            before = errors[(earlier + first) // 2 : first]
            error = errors[:, np.abs(errors[first] - (before[-1] if first else 0)).argmax()]
            if np.abs(before).max(initial=0.0) < _SHARE * abs(error[first]):
                shares = error[first:end] / error[first]
                worst = max(worst, float(shares[np.logical_and.accumulate(shares > 0)].max()) - 1)
    return worst


def lasting_error(loop: Loop) -> float:
    """The share of its peak that an error keeps at the end, if the inputs were constant for the run's second half."""
    errors, steps = np.abs(_errors(loop)), len(loop.values)
    varies = np.ptp(loop.inputs.values[steps // 2 : steps], axis=0).any()
    is_rounding = errors.max(initial=0.0) <= _ROUNDING * np.abs(loop.wanted).max(initial=1e-3)
    if loop.scenario.noise or varies or is_rounding:
        return 0.0
    return float(errors[-max(steps // 20, 1) :].max() / errors.max())
