"""The conditions on the whole box of psi's ranges at once, by the S-procedure.

With A = A0 + B D C for a diagonal |D| <= 1, each of the two projected LMIs gets a diagonal scaling of its own. That
is exact for one term, and tight for terms of rank one that move apart from each other, such as springs and neurons.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from incrsyn.base import limits
from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.embedding.model import LpvModel
from incrsyn.lmi import search
from incrsyn.lmi.affine import Matrix, symmetric
from incrsyn.lmi.conditions import Conditions, Unknowns, Values, Variables, Vertex
from incrsyn.lmi.objectives import Inequality, Level
from incrsyn.lmi.problem import Problem
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate
from incrsyn.proof.storage_function import Multipliers
from incrsyn.synthesis.analysis import Dissipativity
from incrsyn.synthesis.projection import MEASUREMENT_SIDE, Projection
from incrsyn.synthesis.task import Task

# What is left of a matrix counts as rounding below this share of each entry's own size.
_ROUNDING = 1e-13


def factors_of(model: LpvModel) -> Multipliers | None:
    """Split each scheduling variable's matrix into rank-one terms, with no weights yet.

    Returns None if there are none or too many, or if they act on w.
    """
    system, owners, columns, rows = model.form.system, [], [], []
    if system.Bw[1:].any() or system.Dzw[1:].any():
        return None
    for index, (low, high) in enumerate(model.ranges):
        rest = np.vstack([system.A[index + 1], system.Cz[index + 1]]) * (high - low) / 2
        sizes = np.abs(rest)
        # Elimination with pivots, which unlike a singular value decomposition does not depend on the units.
        while rest.any():
            row, column = np.unravel_index(np.abs(rest / positive_or_one(sizes)).argmax(), rest.shape)
            owners.append(index)
            columns.append(rest[:, column] / rest[row, column])
            rows.append(rest[row])
            sizes = sizes + np.abs(term := np.outer(columns[-1], rows[-1]))
            rest = np.where(np.abs(rest - term) > _ROUNDING * sizes, rest - term, 0.0)
    if not 0 < len(owners) <= limits.SCHEDULING_VARIABLES:
        return None
    return Multipliers(np.array(owners), np.array(columns).T, np.array(rows), np.zeros((0, len(owners))))


@dataclass(frozen=True)
class Scaled(Conditions):
    """LMIs that cover the whole box of psi's ranges by diagonal multipliers. The one vertex is the box's centre."""

    factors: Multipliers | None = None

    @cached_property
    def in_frame(self) -> tuple[Array, Array, Array, Array]:
        """The factors in the frame: B for x+, B for z, C, and the scale of B that gives both factors one length."""
        assert self.factors is not None
        frame = self.frame
        to_states, to_outputs = np.split(self.factors.columns, [len(frame.sizes)])
        to_states, to_outputs = frame.inverse @ to_states, to_outputs / np.sqrt(frame.gamma)
        rows = self.factors.rows @ frame.basis
        balance = np.sqrt(np.linalg.norm(rows, axis=1) / np.linalg.norm(np.vstack([to_states, to_outputs]), axis=0))
        return to_states * balance, to_outputs * balance, rows / balance[:, None], balance

    def on_measurements(self, step: Inequality, S: Matrix, unseen: Array, weights: Matrix) -> Matrix:
        """Return the LMI on the measurements' side, with the S-procedure's diagonal `weights`."""
        plant, (to_states, to_outputs, rows, _) = self.plants[0], self.in_frame
        now = step.storage_form(S, plant)
        sensed = np.pad(rows, ((0, 0), (0, len(unseen) - rows.shape[1]))) @ unseen
        direct = np.vstack([0 * to_states, step.output_rows(to_outputs)])
        cross = unseen.T @ (direct - step.step_map(plant).T @ S @ to_states)
        first = unseen.T @ now @ unseen - sensed.T @ weights @ sensed
        return symmetric([first, cross], [weights - to_states.T @ S @ to_states])

    def multipliers(self, values: Values) -> Multipliers:
        """Return this solution's multipliers, in the plant's own units and in the order of the proof's conditions."""
        assert self.factors is not None
        squares = self.in_frame[3] ** 2
        weights = [np.diag(values["on u"]) * squares] if "on u" in values else []
        return replace(self.factors, weights=np.array([*weights, np.diag(values["on y"]) / squares]))


@dataclass(frozen=True)
class ScaledProjection(Scaled, Projection):
    """The synthesis LMIs on the whole box of psi's ranges, by the S-procedure."""

    def unknowns(self, problem: Problem) -> Unknowns:
        """Declare R and S, and a diagonal multiplier for each of the two projected LMIs."""
        count = len(self.in_frame[3])
        return {**super().unknowns(problem), "on u": problem.diagonal(count), "on y": problem.diagonal(count)}

    def at_vertex(self, unknowns: Variables, level: Level, vertex: Vertex, side: int) -> list[Matrix]:
        """Return the projected LMI of one side, which covers the whole box."""
        step, plant, (to_states, to_outputs, rows, _) = self.inequalities(level)[0], self.plants[0], self.in_frame
        if side == MEASUREMENT_SIDE:
            return [self.on_measurements(step, self.sized(unknowns["S"]), self.unseen, unknowns["on y"])]
        (nominal,) = super().at_vertex(unknowns, level, 0, side)
        weights, R = unknowns["on u"], self.sized(unknowns["R"])
        pushed, through = self.reach(step, to_states, to_outputs), R @ rows.T * (1 / step.keep)
        cross = self.reach(step, plant.A, plant.Cz) @ through
        return [symmetric([nominal - pushed @ weights @ pushed.T, cross], [weights - rows @ through])]


@dataclass(frozen=True)
class ScaledDissipativity(Scaled, Dissipativity):
    """The analysis LMI on the whole box of psi's ranges, by the S-procedure."""

    def unknowns(self, problem: Problem) -> Unknowns:
        """Declare P and a diagonal multiplier."""
        return {**super().unknowns(problem), "on y": problem.diagonal(len(self.in_frame[3]))}

    def at_vertex(self, unknowns: Variables, level: Level, vertex: Vertex, side: int) -> list[Matrix]:
        """Return the dissipation LMI that covers the whole box."""
        step = self.inequalities(level)[0]
        everything = np.eye(step.step_map(self.plants[0]).shape[1])
        return [self.on_measurements(step, unknowns["P"], everything, unknowns["on y"])]


def scaled_optimum(task: Task, solver: Solver, near: Iterate | None) -> Iterate | None:
    """The least gamma by multipliers. `near` is a solution of the same model, whose frame is a good start."""
    if (factors := factors_of(task.model)) is None:
        return None
    form, ranges = task.model.form, np.array(task.model.ranges)
    frame = (near or task.start(ranges.T)).conditions.frame
    family = ScaledDissipativity if task.is_analysis else ScaledProjection
    conditions = family(task.objective, form.system, ranges.mean(axis=1)[None], frame, form.remainder, factors)
    return search.minimize(search.start(conditions), solver)
