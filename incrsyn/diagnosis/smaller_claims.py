"""Looks for a smaller region, or a rate bound, on which true states show a solution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from incrsyn.base.arrays import Array, round_down
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.embedding.model import evaluated
from incrsyn.embedding.schedule import storage_basis
from incrsyn.intervals.region import Bounds
from incrsyn.lmi.solvers import Solver
from incrsyn.synthesis.task import Task
from incrsyn.synthesis.true_states import TrueStates, refuting

_HALVINGS = 5
# At the edge of feasibility gamma grows without bound, so the advice stays inside it by these factors in turn.
_ROOM = (0.85, 0.5)
# A state with no range is first given this one, to either side.
_SPAN = 10.0
# Changes in one step that are tried, as shares of a parameter's range.
_STEPS = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5)


def _seems_feasible(task: Task, vertices: Array, solver: Solver) -> bool:
    try:
        return bool(len(vertices)) and refuting(task, vertices, solver, task.objective.has_gain) is None
    except np.linalg.LinAlgError:
        return False


def smaller_regions(task: Task, solver: Solver, wanted: tuple[Array, Array]) -> Iterator[Bounds]:
    """Propose narrower ranges of the scheduling states, on which sampled states show a solution.

    All ranges shrink toward an anchor, and then each that can gets its own range back. The first anchors are the
    boxes around each set of `wanted` states, and the others are points.
    """
    form = task.model.form
    region, names = form.plant.region, form.scheduling_states
    chart = region.chart(form.psi)
    sides = dict(zip(chart.names, zip(chart.low.min(axis=0), chart.high.max(axis=0), strict=True), strict=True))
    low, high = np.array([sides.get(name, region.range_of(name)) for name in names]).reshape(-1, 2).T
    middle = np.where(np.isfinite(high - low), (low + high) / 2, np.clip(0.0, low, high))
    low, high = np.where(np.isfinite(low), low, middle - _SPAN), np.where(np.isfinite(high), high, middle + _SPAN)

    def ranges(anchor: Array, shares: Array) -> Bounds:
        ends = zip(*(anchor + shares * (np.array([low, high]) - anchor)), strict=True)
        return {name: _tidy(*pair) for name, pair, share in zip(names, ends, shares, strict=True) if share < 1}

    def fits(anchor: Array, shares: Array) -> bool:
        points = region.narrowed(ranges(anchor, shares)).sample(form.arguments, 1000)
        return _seems_feasible(task, extreme_samples(evaluated(form.psi, form.arguments, points)[1], 60), solver)

    # Most plants are run around zero if their region holds it; else the middle is the best guess, or one of the halves.
    zero = np.where((low <= 0) & (high >= 0), 0.0, middle)
    anchors = [zero, middle, (middle + high) / 2, (middle + low) / 2] if names else []
    anchors[:0] = [np.clip([each.min(axis=0), each.max(axis=0)], low, high) for each in wanted if each.size]
    ones = np.ones(len(names))
    anchor = next((each for each in anchors if fits(each, ones / 2**_HALVINGS)), None)
    if anchor is None:
        return
    works, fails = 1 / 2**_HALVINGS, 1.0
    for _ in range(_HALVINGS):
        share = (works + fails) / 2
        works, fails = (share, fails) if fits(anchor, share * ones) else (works, share)
    is_narrowed = np.ones(len(names), dtype=bool)
    for own in np.eye(len(names), dtype=bool) if len(names) > 1 else ():
        if fits(anchor, np.where(is_narrowed & ~own, works * (1 + _ROOM[0]) / 2, 1.0)):
            is_narrowed &= ~own
    yield ranges(anchor, np.where(is_narrowed, works * _ROOM[0], 1.0))
    yield ranges(anchor, works * _ROOM[1] * ones)


def _tidy(low: float, high: float) -> tuple[float, float]:
    """Round the ends of a range to two or three digits of its width."""
    digits = 1 - int(np.floor(np.log10((high - low) / 3)))
    return round(float(low), digits) + 0.0, round(float(high), digits) + 0.0


def slower_steps(task: Task, solver: Solver) -> Iterator[dict[str, float]]:
    """Propose rate bounds with which sampled states show a solution: each varying parameter's greatest step."""
    form = task.model.form
    widths = {name: float(np.ptp(form.plant.range_of(name))) for name in form.arguments if name in form.plant.varying}
    if not (widths and task.objective.is_one_inequality):
        return
    basis = storage_basis(form, list(widths), 1)

    def fits(steps: dict[str, float]) -> bool:
        slowed = replace(task, varying_steps=steps)
        return _seems_feasible(slowed, TrueStates.of(slowed, basis).values, solver)

    tried = [
        {name: min(round_down(share * width, 1), task.steps.get(name, width)) for name, width in widths.items()}
        for share in _STEPS
    ]
    if tried[-1] != task.varying_steps and fits(tried[-1]):
        first = next(index for index, steps in enumerate(tried) if steps != task.varying_steps and fits(steps))
        yield from tried[first : first + 2]
