"""One semidefinite program of the search, and the checks of its solution at the vertices left out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base.arrays import positive_or_one
from incrsyn.lmi.affine import Affine
from incrsyn.lmi.conditions import Conditions, Unknowns, Values, least_eigenvalue
from incrsyn.lmi.objectives import Level
from incrsyn.lmi.problem import Problem, Solution
from incrsyn.lmi.solvers import Solver

# A vertex and a side: the LMIs that enter or stay out of the active set together.
Constraint = tuple[int, int]
# More would swell the program with neighbours that hold once the first do.
ADDED_AT_ONCE = 4
# A vertex counts as binding if its duals weigh this share of the heaviest vertex's.
BINDING_SHARE = 0.01
# A constraint counts as inactive below this share.
INACTIVE_SHARE = 1e-3
# A vertex left out may have this share of the least slack among the active ones, and no less.
SLACK_SHARE = 0.01


@dataclass(frozen=True)
class Iterate:
    """The state of the search: the scaled LMIs and the active set. Its gamma is a solver's estimate, never a result."""

    # The LMIs, in the frame where the last solution is the identity.
    conditions: Conditions
    gamma: float
    # Lambda of the peak-to-peak objective: the share of the storage that must fade in a step.
    forgetting: float
    active: tuple[Constraint, ...]
    # The vertices that held the last solution back, the most binding first.
    binding: tuple[int, ...] = ()
    # An iterate whose gamma was still several times larger: an optimum of zero cannot be proven in floating point.
    fallback: Iterate | None = None

    def rescaled(self, values: Values, gamma: float, added: tuple[Constraint, ...] = ()) -> Iterate:
        """Move to the frame where this solution is the identity and this gamma is 1, and activate `added`."""
        frame = replace(self.conditions.frame_at(values), gamma=gamma)
        return replace(self, conditions=replace(self.conditions, frame=frame), active=self.active + added)

    def aimed_at(self, gamma: float) -> Iterate:
        """Return the iterate with w and z scaled so that this gamma is 1."""
        return replace(self, conditions=replace(self.conditions, frame=replace(self.conditions.frame, gamma=gamma)))


class Subproblem:
    """The LMIs of the active set, at a fixed scaled gamma or with gamma free."""

    def __init__(self, iterate: Iterate, gamma: float | None, with_margin: bool) -> None:
        self.conditions, self.problem = iterate.conditions, Problem()
        conditions, problem = self.conditions, self.problem
        self.unknowns: Unknowns = conditions.unknowns(problem)
        self.margin = problem.full() if with_margin else None
        mu = problem.full() if conditions.objective.has_multipliers else 0.0
        self.level = Level(problem.full() if gamma is None else gamma, iterate.forgetting, mu)
        self.duals = {
            each: [problem.require(lmi, self.margin) for lmi in conditions.at_vertex(self.unknowns, self.level, *each)]
            for each in iterate.active
        }
        self.storage = conditions.storage(self.unknowns)
        first, *others = (part.trace() for part in self.storage)
        # The storage's mean eigenvalue.
        self.size: Affine = sum(others, first) * (1 / sum(part.shape[0] for part in self.storage))

    def require_shared(self) -> None:
        """Add the LMIs that belong to no vertex."""
        for lmi in self.conditions.shared(self.unknowns):
            self.problem.require(lmi, self.margin)

    def values(self, solution: Solution) -> tuple[Values, Level]:
        """Return the solution's value of each unknown, and its scaled level."""
        level = Level(solution[self.level.gamma].item(), self.level.forgetting, solution[self.level.mu].item())
        return {name: solution[unknown] for name, unknown in self.unknowns.items()}, level

    def inactive(self, solution: Solution) -> set[Constraint]:
        """Return the constraints whose duals are negligible beside the others of their side."""
        weights = {each: sum(float(np.linalg.norm(solution.duals[i])) for i in own) for each, own in self.duals.items()}
        most = {side: max(weight for each, weight in weights.items() if each[1] == side) for _, side in weights}
        return {each for each, weight in weights.items() if weight < INACTIVE_SHARE * most[each[1]]}

    def binding(self, solution: Solution) -> tuple[int, ...]:
        """Return the vertices that limit the solution, those with the largest duals first."""
        weights: dict[int, float] = {}
        for (vertex, _), indices in self.duals.items():
            weights[vertex] = weights.get(vertex, 0.0) + sum(float(np.linalg.norm(solution.duals[i])) for i in indices)
        ranked = sorted(weights, key=lambda vertex: -weights[vertex])
        return tuple(vertex for vertex in ranked if weights[vertex] > BINDING_SHARE * weights[ranked[0]])


def centred(iterate: Iterate, gamma: float, size: float, solver: Solver, widest: bool) -> tuple[Values, Level] | None:
    """Find a point inside the active LMIs, at a fixed scaled gamma and a bounded size of the storage.

    With `widest` it is the point of widest margin. Otherwise an interior-point solver stops early and near the
    analytic centre, where the vertices left out are far more likely to hold.
    """
    program = Subproblem(iterate, gamma, with_margin=True)
    assert program.margin is not None
    program.require_shared()
    program.problem.require(size - program.size)
    if not widest:
        program.problem.require(program.margin)
    solution = program.problem.minimize(program.margin * (-10.0 if widest else 0.0), solver)
    return None if solution is None else program.values(solution)


def least_slack(iterate: Iterate, values: Values, level: Level) -> float:
    """The least eigenvalue of the active LMIs: it tells a solution from what a solver leaves when it gives up."""
    conditions = iterate.conditions
    lmis = [lmi for each in iterate.active for lmi in conditions.at_vertex(values, level, *each)]
    return least_eigenvalue(conditions.shared(values) + lmis)


def violated(iterate: Iterate, values: Values, level: Level) -> tuple[Constraint, ...]:
    """Pick a few inactive constraints that this solution violates, or meets with far less slack than the rest."""
    conditions = iterate.conditions
    if len(iterate.active) == len(conditions.vertices) * conditions.sides:
        return ()
    spread = conditions.vertices / positive_or_one(np.ptp(conditions.vertices, axis=0))
    added: list[Constraint] = []
    for side in range(conditions.sides):
        slack = conditions.slacks(values, level, side)
        taken = [vertex for vertex, other in iterate.active if other == side]
        solved = slack[taken].min()
        if solved == np.inf:
            continue
        # At an optimum the active ones are slightly negative, by the solver's tolerance.
        least_allowed = SLACK_SHARE * solved if solved > 0 else 2 * solved
        shortfall = least_allowed - 1e-12 - slack
        for _ in range(ADDED_AT_ONCE):
            # Neighbours tend to fail for one reason, so distance from those taken outweighs the shortfall.
            score = shortfall * np.abs(spread[:, None] - spread[taken]).sum(axis=2).min(axis=1) ** 3
            if score.max() > 0:
                taken.append(int(score.argmax()))
                added.append((taken[-1], side))
    return tuple(added)


def weakest_of(iterate: Iterate, values: Values, level: Level, vertices: range) -> tuple[Constraint, ...]:
    """Pick constraints to activate: on each side the worst of these vertices, and those that `violated` picks.

    The worst one is taken only if it has less slack than the active ones.
    """
    added = []
    for side in range(iterate.conditions.sides) if vertices else ():
        slack = iterate.conditions.slacks(values, level, side)
        worst = min(vertices, key=slack.__getitem__)
        if slack[worst] < min(slack[vertex] for vertex, other in iterate.active if other == side):
            added.append((worst, side))
    return tuple(dict.fromkeys([*added, *violated(iterate, values, level)]))
