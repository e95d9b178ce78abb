"""The search for the least gamma: an active-set method whose every solve is rescaled by the one before.

    solve for the least gamma on the active vertices
    change coordinates, so that this solution's unknowns are the identity and its gamma is 1
    activate the vertices at which it fails
    repeat until none does and gamma has settled

The solver is thus always asked for a solution near the identity, whatever the plant's units. A `Level` that
comes from a solve has the scaled gamma, in units of the frame's; an `Iterate` has the plant's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.lmi.conditions import Conditions, Values
from incrsyn.lmi.objectives import Level
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Constraint, Iterate, Subproblem, centred, least_slack, violated

# A slight price on the storage's size keeps it bounded where the optimum leaves it free. Over the
# iterations this minimizes log(gamma) + SIZE_PRICE * mean(log(eigenvalues)).
SIZE_PRICE = 5e-4
# The price with which a plateau is probed, and the share of gamma that leaving it must gain.
PROBE_PRICE, WORTH_A_PROBE = 5e-6, 0.01
# A relative change of gamma that is small beside the default backoff.
SETTLED = 1e-3
# Each iteration can move gamma by a factor of 1000 or so; failures cost a solve to recover from.
ITERATIONS, FAILURES = 12, 4
# Up to this many vertices are all active from the start.
FEW_VERTICES = 4
# Beyond this many active constraints, the inactive ones cost enough to be dropped.
MANY_ACTIVE = 20
# The least scaled gamma of one solve. A supply has no gain to minimize, and needs only some room below 1.
LEAST_GAIN, LEAST_RELAXATION = 1e-3, 0.5
# A solution may violate its LMIs by this much, in a frame where their entries are near one.
SOLVER_ERROR = 1e-3
# Against the first guess: a gamma that has run away, and one that is as good as zero.
RUNAWAY, VANISHED = 1e12, 1e-6
# The thresholds below were chosen by trial on linear benchmark plants.
# A scaled gamma or a size up to NEAR is near the frame's guess of 1; up to LOOSE it is if gamma has stopped moving.
NEAR, LOOSE = 1.5, 3.0
# A factor on gamma that one solve can be trusted with.
SMALL_MOVE = 2.0
# After a failed solve: how far above the frame's guess gamma and the storage are let go.
RECOVERY_GAMMA, RECOVERY_SIZE = 10.0, 100.0


@dataclass(frozen=True)
class _Step:
    """The result of one solve, in the frame that it was written in."""

    values: Values
    level: Level
    size: float
    binding: tuple[int, ...]
    inactive: set[Constraint]


def start(conditions: Conditions, forgetting: float = 0.0) -> Iterate:
    """Return the search's first iterate. Its active vertices are the first and the last, or all if few or needed."""
    count = len(conditions.vertices)
    first = range(count) if conditions.needs_all_vertices or count <= FEW_VERTICES else (0, count - 1)
    active = tuple((vertex, side) for vertex in first for side in range(conditions.sides))
    return Iterate(conditions, np.inf, forgetting, active)


def minimize(iterate: Iterate, solver: Solver) -> Iterate | None:
    """The least gamma, or None if the solver finds nothing that satisfies the LMIs."""
    has_multipliers = iterate.conditions.objective.has_multipliers
    return _search_forgetting(iterate, solver) if has_multipliers else descend(iterate, solver)


def minimize_on(vertices: Array, near: Iterate, solver: Solver) -> Iterate | None:
    """Minimize gamma on these vertices; None if no solution is found.

    `near` is a solution for other vertices of the same model, whose frame is a good start.
    """
    return minimize(start(replace(near.conditions, vertices=vertices), near.forgetting), solver)


def descend(iterate: Iterate, solver: Solver) -> Iterate | None:
    """Minimize gamma at a fixed lambda: solve, rescale and activate failing vertices until gamma settles."""
    has_gain, guess = iterate.conditions.objective.has_gain, iterate.conditions.frame.gamma
    best, iterations, failures = None, 0, 0
    dropped: set[Constraint] = set()
    while iterations < ITERATIONS and failures < FAILURES:
        deadline.stage(status("minimizing", iterate))
        step = _least_gamma(iterate, solver)
        if step is None:
            iterate, failures = _rescaled_toward_feasibility(iterate, solver), failures + 1
            continue
        gamma = step.level.gamma * iterate.conditions.frame.gamma
        if _runs_away(gamma / guess, step, is_last=has_gain and iterations == ITERATIONS - 1):
            return None
        unchanged = abs(gamma / iterate.gamma - 1) < SETTLED
        # Vertices that no longer raise gamma are left to the centring, where most of them hold unasked.
        relaxed = replace(step.level, gamma=step.level.gamma * (1 + SETTLED))
        added = () if unchanged else violated(iterate, step.values, relaxed)
        iterate = iterate.rescaled(step.values, gamma if has_gain else 1.0, added)
        iterate = replace(iterate, gamma=gamma, binding=step.binding)
        if added:
            # Each is dropped once at most, so the active set cannot go round in a circle.
            inactive = step.inactive - dropped if len(iterate.active) > MANY_ACTIVE else set()
            iterate = replace(iterate, active=tuple(each for each in iterate.active if each not in inactive))
            dropped |= inactive
            best = None
            continue
        if best is not None and _falls_steeply(best.gamma, gamma):
            iterate = replace(iterate, fallback=best)
        best, iterations = iterate, iterations + 1
        if _has_settled(step, unchanged) or gamma < VANISHED * guess:
            break
    return best


def lower_bound(iterate: Iterate, solver: Solver) -> float:
    """Estimate the least gamma on the active vertices alone, by one solve in a good frame; 0 if that fails."""
    step = _least_gamma(iterate, solver, PROBE_PRICE)
    return step.level.gamma * iterate.conditions.frame.gamma if step else 0.0


def past_plateau(optimum: Iterate, solver: Solver) -> Iterate:
    """Return a lower optimum if a smaller penalty on the storage's size leads to one, and otherwise this one.

    The price on size can hold gamma on a plateau that only a far larger storage leaves. One cheap solve shows it.
    """
    objective = optimum.conditions.objective
    if not objective.has_gain or objective.has_multipliers:
        return optimum
    deadline.stage(status("minimizing", optimum))
    step = _least_gamma(optimum, solver, PROBE_PRICE)
    if step is None or step.level.gamma > 1 - WORTH_A_PROBE:
        return optimum
    gamma = step.level.gamma * optimum.conditions.frame.gamma
    lower = descend(replace(optimum.rescaled(step.values, gamma), gamma=np.inf), solver)
    if lower is None or lower.gamma > optimum.gamma * (1 - WORTH_A_PROBE):
        return optimum
    return replace(lower, fallback=optimum)


def _least_gamma(iterate: Iterate, solver: Solver, price: float = SIZE_PRICE) -> _Step | None:
    """Solve once for the least gamma on the active set; None if the result is infeasible, whatever its status."""
    has_gain = iterate.conditions.objective.has_gain
    program = Subproblem(iterate, None, with_margin=False)
    program.require_shared()
    program.problem.require(program.level.gamma - (LEAST_GAIN if has_gain else LEAST_RELAXATION))
    price = price if has_gain else price / 100
    solution = program.problem.minimize(program.level.gamma + price * program.size, solver)
    if solution is None:
        return None
    values, level = program.values(solution)
    if level.gamma <= 0 or least_slack(iterate, values, level) < -SOLVER_ERROR * np.clip(level.gamma, 1, 100):
        return None
    return _Step(values, level, solution[program.size].item(), program.binding(solution), program.inactive(solution))


def _runs_away(growth: float, step: _Step, is_last: bool) -> bool:
    """Whether gamma diverges, which is a sign of infeasible LMIs.

    LMIs with no solution are met ever more nearly as gamma grows: without bound, or still at the last iteration.
    """
    return growth > RUNAWAY or (is_last and step.level.gamma > NEAR)


def _has_settled(step: _Step, unchanged: bool) -> bool:
    """Whether the search has converged.

    A storage near the identity shows that the price on its size did not hold gamma up. It must be nearer if gamma
    has still changed, and that change must be small.
    """
    return (unchanged and step.size < LOOSE) or (step.size < NEAR and 1 / SMALL_MOVE < step.level.gamma < SMALL_MOVE)


def _falls_steeply(before: float, after: float) -> bool:
    """Whether gamma fell by more than a factor of 3, as it does on the way to an optimum of zero."""
    return after < before / 3


def _rescaled_toward_feasibility(iterate: Iterate, solver: Solver) -> Iterate:
    """Recover from a failed solve: rescale by the widest margin at a far larger gamma, which is always feasible."""
    found = centred(iterate, RECOVERY_GAMMA, RECOVERY_SIZE, solver, widest=True)
    gamma = iterate.conditions.frame.gamma * (RECOVERY_GAMMA if iterate.conditions.objective.has_gain else 1.0)
    return iterate if found is None else iterate.rescaled(found[0], gamma)


# The line search's steps in the logit of lambda: the first, the finest, and the farthest from zero.
_FIRST_STEP, _FINEST_STEP, _FARTHEST = 1.0, 0.03, 20


def _search_forgetting(iterate: Iterate, solver: Solver) -> Iterate | None:
    """A line search over the logit of lambda, which enters the peak-to-peak LMIs as a product with the storage."""
    tried: dict[float, Iterate | None] = {}

    def gamma_at(logit: float) -> float:
        if logit not in tried:
            warm = min(filter(None, tried.values()), key=lambda found: found.gamma, default=iterate)
            tried[logit] = descend(replace(warm, forgetting=1 / (1 + math.exp(-logit)), gamma=np.inf), solver)
        found = tried[logit]
        return found.gamma if found else np.inf

    # A smaller lambda asks for less decay, so the first feasible one is looked for downward.
    guess = math.floor(math.log(iterate.forgetting / (1 - iterate.forgetting)))
    best: float | None = next((logit for logit in range(guess, guess - 12, -2) if gamma_at(logit) < np.inf), None)
    if best is None:
        return None
    step = _FIRST_STEP
    while step > _FINEST_STEP:
        neighbours = [logit for logit in (best - step, best + step) if abs(logit) < _FARTHEST]
        better = next((logit for logit in neighbours if gamma_at(logit) < gamma_at(best) * (1 - SETTLED / 5)), None)
        if better is not None:
            best = better
        elif max(map(gamma_at, neighbours)) < gamma_at(best) * (1 + 2 * SETTLED):
            break
        else:
            step /= 2
    return tried[best]


def status(doing: str, iterate: Iterate) -> str:
    """Return a line of progress: what is being done, on how many vertices, and the present gamma."""
    used, has_gain = len({vertex for vertex, _ in iterate.active}), iterate.conditions.objective.has_gain
    near = f", gamma near {iterate.gamma:.4g}" if has_gain and iterate.gamma < np.inf else ""
    return f"{doing} on {used} of {len(iterate.conditions.vertices)} vertices{near}"
