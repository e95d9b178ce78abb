"""The programs that the search solves, and the checks of their solutions at the vertices left out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from incrsyn.arrays import positive_or_one
from incrsyn.lmi.affine import Matrix
from incrsyn.lmi.conditions import Conditions, Unknowns
from incrsyn.lmi.objectives import Level
from incrsyn.lmi.problem import Problem, Solution
from incrsyn.lmi.solvers import Solver

Key = tuple[int, int]
ADDED_AT_ONCE = 4


@dataclass(frozen=True)
class Optimum:
    """Where the search stands. Its gamma is a solver's estimate, never a result."""

    conditions: Conditions
    gamma: float
    forgetting: float
    keys: tuple[Key, ...]
    binding: tuple[int, ...] = ()
    # Where gamma was still several times larger; an optimum of zero cannot be approached in floating point.
    earlier: Optimum | None = None


class Pass:
    """One semidefinite program on the vertices in `state.keys`, at a fixed scaled gamma or with gamma free."""

    def __init__(self, state: Optimum, gamma: float | None, with_margin: bool) -> None:
        self.state, self.problem = state, Problem()
        conditions = state.conditions
        self.unknowns = conditions.unknowns(self.problem)
        self.margin = self.problem.full() if with_margin else None
        mu = self.problem.full() if conditions.objective.has_multipliers else 0.0
        self.level = Level(self.problem.full() if gamma is None else gamma, state.forgetting, mu)
        self.duals = {
            key: [
                self.problem.require(lmi, self.margin) for lmi in conditions.at_vertex(self.unknowns, self.level, *key)
            ]
            for key in state.keys
        }
        storage = [self.unknowns[name] for name in conditions.storage]
        self.size: Matrix = sum(part.trace() for part in storage) * (1 / sum(part.shape[0] for part in storage))

    def require_shared(self) -> None:
        for lmi in self.state.conditions.shared(self.unknowns):
            self.problem.require(lmi, self.margin)

    def values(self, solution: Solution) -> tuple[Unknowns, Level]:
        level = Level(solution[self.level.gamma].item(), self.level.forgetting, solution[self.level.mu].item())
        return {name: solution[unknown] for name, unknown in self.unknowns.items()}, level

    def binding(self, solution: Solution) -> tuple[int, ...]:
        """The vertices that hold the solution back, the most binding first."""
        weights: dict[int, float] = {}
        for (vertex, _), indices in self.duals.items():
            weights[vertex] = weights.get(vertex, 0.0) + sum(float(np.linalg.norm(solution.duals[i])) for i in indices)
        ranked = sorted(weights, key=lambda vertex: -weights[vertex])
        return tuple(vertex for vertex in ranked if weights[vertex] > 0.01 * weights[ranked[0]])


def centred(state: Optimum, gamma: float, size: float, solver: Solver, widest: bool) -> tuple[Unknowns, Level] | None:
    """At a fixed scaled gamma, the point of widest margin, or else any point inside.

    For the latter an interior-point solver stops early and near the analytic centre, where the
    vertices left out are far more likely to hold.
    """
    attempt = Pass(state, gamma, with_margin=True)
    assert attempt.margin is not None
    attempt.require_shared()
    attempt.problem.require(size - attempt.size)
    if not widest:
        attempt.problem.require(attempt.margin)
    solution = attempt.problem.minimize(attempt.margin * (-10.0 if widest else 0.0), solver)
    return None if solution is None else attempt.values(solution)


def moved(state: Optimum, values: Unknowns, gamma: float, added: tuple[Key, ...]) -> Optimum:
    frame = replace(state.conditions.frame_at(values), gamma=gamma)
    return replace(state, conditions=replace(state.conditions, frame=frame), keys=state.keys + added)


def _least_eigenvalue(lmis: list[Matrix]) -> float:
    return min((float(np.linalg.eigvalsh(lmi)[0]) for lmi in lmis if lmi.size), default=np.inf)


def least_slack(state: Optimum, values: Unknowns, level: Level) -> float:
    """The least eigenvalue of the LMIs solved for: it tells a solution from what a solver leaves when it gives up."""
    conditions = state.conditions
    lmis = [lmi for key in state.keys for lmi in conditions.at_vertex(values, level, *key)]
    return _least_eigenvalue(conditions.shared(values) + lmis)


def violated(state: Optimum, values: Unknowns, level: Level) -> tuple[Key, ...]:
    """A few of the vertices that were left out and fare worse than those solved for."""
    conditions = state.conditions
    spread = conditions.vertices / positive_or_one(np.ptp(conditions.vertices, axis=0))
    added: list[Key] = []
    for side in range(conditions.sides):
        slack = np.array(
            [_least_eigenvalue(conditions.at_vertex(values, level, vertex, side)) for vertex in range(len(spread))]
        )
        taken = [vertex for vertex, other in state.keys if other == side]
        solved = slack[taken].min()
        if solved == np.inf:
            continue
        shortfall = min(solved / 100, 2 * solved) - 1e-12 - slack
        for _ in range(ADDED_AT_ONCE):
            # Neighbours tend to fail for one reason, so those far from the vertices taken come first.
            score = shortfall * np.abs(spread[:, None] - spread[taken]).sum(axis=2).min(axis=1) ** 3
            if score.max() > 0:
                taken.append(int(score.argmax()))
                added.append((taken[-1], side))
    return tuple(added)
