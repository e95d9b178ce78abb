"""The least gamma on true states of the region: the floor, which no proof on the whole region can beat."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.embedding.cuts import extreme_rows, extreme_samples
from incrsyn.embedding.model import SAMPLES, evaluated
from incrsyn.embedding.schedule import Schedule, span_of
from incrsyn.lmi import refutation, search
from incrsyn.lmi.objectives import Objective
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate
from incrsyn.synthesis.task import Task

# The directions along which extreme states are picked; fewer where each one is a block of unknowns.
DIRECTIONS, FEW_DIRECTIONS = 400, 30
# A storage that depends on parameters can fail between extremes, so this many other states are taken too.
INNER_STATES = 300
# Combinations of frozen parameters that are tried.
_MOST_FROZEN = 9


@dataclass(frozen=True)
class TrueStates:
    """Points of the region, one a row, and the schedule's values there."""

    basis: tuple[Expr, ...]
    schedule: Schedule
    points: Array
    values: Array

    @classmethod
    def of(cls, task: Task, basis: tuple[Expr, ...] = ()) -> TrueStates:
        """Sample the region, and keep the extreme points of the schedule; with a storage basis, some others too."""
        model = task.model
        schedule = Schedule.of(model.form, basis, task.steps)
        points, values = model.points, model.samples
        if basis:
            drawn = schedule.region.sample(schedule.names, SAMPLES)
            # The conditions are nearly affine in a change and in the place on a step, so only their extremes matter.
            first = len(model.form.arguments)
            drawn[:, first:] = np.copysign(schedule.region.ends(schedule.names[first:])[1], drawn[:, first:])
            points, values = evaluated(schedule.expressions, schedule.names, drawn)
        rows = extreme_rows(values, DIRECTIONS if task.objective.is_one_inequality else FEW_DIRECTIONS)
        rows = np.union1d(rows, np.arange(min(INNER_STATES, len(points)) if basis else 0))
        return cls(basis, schedule, points[rows], values[rows])


def least_gamma(task: Task, vertices: Array, solver: Solver, near: Iterate | None = None) -> Iterate | None:
    """Minimize gamma on these vertices; None if no solution is found.

    `near` is a solution for other rows of the same model, whose frame is a good start.
    """
    if near is None:
        found = search.minimize(task.start(vertices), solver)
        return found and search.past_plateau(found, solver)
    return search.minimize_on(vertices, near, solver)


def refuting(task: Task, vertices: Array, solver: Solver, stability_only: bool) -> tuple[int, ...] | None:
    """Return the rows of `vertices` that show that no solution exists, largest duals first; None if they do not."""
    conditions = task.start(vertices).conditions
    if stability_only:
        objective, frame = Objective("l2", task.objective.decay), replace(conditions.frame, gamma=1.0)
        conditions = replace(conditions, objective=objective, model=conditions.model.without_performance(), frame=frame)
    return refutation.evidence(search.start(conditions), solver, stability_only)


def frozen_gamma(task: Task, parameters: Sequence[str], solver: Solver, near: Iterate | None) -> float | None:
    """The worst floor with these parameters or states held at their ends and middle; None if one has no solution."""
    worst = 0.0
    for floor in frozen_floors(task, parameters, solver, near):
        if floor is None:
            return None
        worst = max(worst, floor)
    return worst or None


def frozen_floors(
    task: Task, parameters: Sequence[str], solver: Solver, near: Iterate | None
) -> Iterator[float | None]:
    """Yield the floor at each combination of held values that meets the region; None where it has no solution."""
    form = task.model.form
    columns, samples = [form.arguments.index(name) for name in parameters], task.model.points[:1000]
    choices = [np.linspace(*span_of(form, name), 3) for name in parameters]
    combinations = np.array(list(itertools.islice(itertools.product(*choices), _MOST_FROZEN)))
    if not (form.plant.region.is_box or set(parameters) <= set(form.plant.varying)):
        # A thin region misses most combinations of states, so the nearest samples stand in for them.
        offsets = (samples[:, None, columns] - combinations) / positive_or_one(np.ptp(choices, axis=1))
        combinations = samples[np.unique(np.abs(offsets).sum(axis=2).argmin(axis=0))][:, columns]
    for held in combinations:
        points = samples.copy()
        points[:, columns] = held
        values = evaluated(form.psi, form.arguments, points[form.plant.region.contains(form.arguments, points)])[1]
        if len(values):
            floor = least_gamma(task, extreme_samples(values, 100), solver, near)
            yield floor.gamma if floor else None
