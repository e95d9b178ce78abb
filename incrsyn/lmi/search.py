"""From LMIs to a proven result: find the least gamma, back off, centre the solution, and prove it.

Each solve is written in the frame of the one before, so its solution is near the identity. It carries
only the vertices that have been found to matter; the others are checked afterwards and added if violated.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from incrsyn.lmi.certificate import round_up
from incrsyn.lmi.conditions import Certified, Conditions
from incrsyn.lmi.objectives import Level
from incrsyn.lmi.passes import Optimum, Pass, centred, least_slack, moved, violated
from incrsyn.lmi.solvers import Solver

# A slight price on the storage's size keeps it bounded where the optimum leaves it free. Over the
# passes this minimizes log(gamma) + SIZE_PRICE * mean(log(eigenvalues)).
SIZE_PRICE = 5e-4
SETTLED = 1e-3
PASSES = 12
BACKOFF_STEPS = (0.005, 0.01, 0.02, 0.04, 0.1, 0.25, 1.0, 4.0, 30.0, 1000.0)
# A problem counts as having no solution if the duals show none within this multiple of the frame's guess.
EMPTY_RADIUS = 1e6


def start(conditions: Conditions, forgetting: float = 0.0) -> Optimum:
    count = len(conditions.vertices)
    first = range(count) if conditions.needs_all_vertices or count <= 4 else (0, count - 1)
    keys = tuple((vertex, side) for vertex in first for side in range(conditions.sides))
    return Optimum(conditions, np.inf, forgetting, keys)


def minimize(state: Optimum, solver: Solver) -> Optimum | None:
    """The least gamma, or None if the solver finds nothing that satisfies the LMIs."""
    return _search_forgetting(state, solver) if state.conditions.objective.has_multipliers else _settle(state, solver)


def _settle(state: Optimum, solver: Solver) -> Optimum | None:
    has_gain = state.conditions.objective.has_gain
    best, passes, failures, guess = None, 0, 0, state.conditions.frame.gamma
    while passes < PASSES and failures < 4:
        solver.progress(_status("minimizing", state))
        attempt = Pass(state, None, with_margin=False)
        attempt.require_shared()
        attempt.problem.require(attempt.level.gamma - (1e-3 if has_gain else 0.5))
        price = SIZE_PRICE if has_gain else SIZE_PRICE / 100
        solution = attempt.problem.minimize(attempt.level.gamma + price * attempt.size, solver)
        values, level = attempt.values(solution) if solution else ({}, Level(0.0))
        if (
            solution is None
            or level.gamma <= 0
            or least_slack(state, values, level) < -1e-3 * np.clip(level.gamma, 1, 100)
        ):
            state, failures = _nudged(state, solver), failures + 1
            continue
        gamma = level.gamma * state.conditions.frame.gamma
        # LMIs with no solution are met ever more nearly as gamma runs away.
        if gamma > 1e12 * guess or (passes == PASSES - 1 and has_gain and level.gamma > 1.5):
            return None
        added = violated(state, values, replace(level, gamma=level.gamma * (1 + SETTLED)))
        size = solution[attempt.size].item()
        # A small storage shows that the price on its size did not hold gamma up.
        settled = (abs(gamma / state.gamma - 1) < SETTLED and size < 3) or (size < 1.5 and 0.5 < level.gamma < 2)
        # Vertices that no longer raise gamma are left to the centring, where most of them hold unasked.
        if abs(gamma / state.gamma - 1) < SETTLED:
            added = ()
        state = moved(state, values, gamma if has_gain else 1.0, added)
        state = replace(state, gamma=gamma, binding=attempt.binding(solution))
        if added:
            best = None
            continue
        if best is not None and gamma < best.gamma / 3:
            state = replace(state, earlier=best)
        best, passes = state, passes + 1
        if settled or gamma < 1e-6 * guess:
            break
    return best


def _nudged(state: Optimum, solver: Solver) -> Optimum:
    """A frame nearer to the solutions, from a program that is feasible by construction."""
    found = centred(state, 10.0, 100.0, solver, widest=True)
    gamma = state.conditions.frame.gamma * (10.0 if state.conditions.objective.has_gain else 1.0)
    return state if found is None else moved(state, found[0], gamma, ())


def _search_forgetting(state: Optimum, solver: Solver) -> Optimum | None:
    """A line search over the logit of lambda, which enters the peak-to-peak LMIs as a product with the storage."""
    tried: dict[float, Optimum | None] = {}

    def gamma_at(logit: float) -> float:
        if logit not in tried:
            warm = min(filter(None, tried.values()), key=lambda found: found.gamma, default=state)
            tried[logit] = _settle(replace(warm, forgetting=1 / (1 + math.exp(-logit)), gamma=np.inf), solver)
        found = tried[logit]
        return found.gamma if found else np.inf

    centre, step = math.floor(math.log(state.forgetting / (1 - state.forgetting))), 1.0
    for _ in range(6):
        if gamma_at(centre) < np.inf:
            break
        centre -= 2
    else:
        return None
    best: float = centre
    while step > 0.03:
        neighbours = [logit for logit in (best - step, best + step) if abs(logit) < 20]
        better = next((logit for logit in neighbours if gamma_at(logit) < gamma_at(best) * (1 - SETTLED / 5)), None)
        if better is not None:
            best = better
        elif max(map(gamma_at, neighbours)) < gamma_at(best) * (1 + 2 * SETTLED):
            break
        else:
            step /= 2
    return tried[best]


def prove_near(state: Optimum, backoff: float, solver: Solver) -> tuple[Certified, float] | None:
    """A proven result at gamma `backoff` above the optimum, or at the first larger step that works; and the optimum."""
    has_gain, known = state.conditions.objective.has_gain, len(state.keys)
    steps = [backoff, *(step for step in BACKOFF_STEPS if step > backoff)]
    if state.earlier is not None:
        steps = [step for step in steps[:7] if state.gamma * (1 + step) < state.earlier.gamma]
    for gamma in [round_up(state.gamma * (1 + step), 5) for step in steps] if has_gain else [1.0, 1.0]:
        frame = replace(state.conditions.frame, gamma=gamma)
        state, tries = replace(state, conditions=replace(state.conditions, frame=frame)), 0
        while tries < 3:
            solver.progress(_status("centring", replace(state, gamma=gamma)))
            found = centred(state, 1.0, 4.0, solver, widest=tries > 0)
            inside = found is not None and least_slack(state, *found) > 0
            if not inside and len(state.keys) > known and (again := _settle(state, solver)):
                # The vertices added since may have raised the optimum.
                return prove_near(again, backoff, solver)
            if found is None or not (inside or tries):
                tries += 1
                continue
            values, level = found
            added = violated(state, values, level) if inside else ()
            if inside and not added:
                solver.progress(_status("proving", replace(state, gamma=gamma)))
                result = state.conditions.certified(values, level, Level(gamma, level.forgetting, level.mu * gamma))
                if result is not None:
                    return result, state.gamma
            state, tries = moved(state, values, gamma, added), tries + (not added)
    fallback = state.earlier and prove_near(state.earlier, backoff, solver)
    return (fallback[0], state.gamma) if fallback else None


def is_refuted(state: Optimum, solver: Solver, stability_only: bool) -> bool:
    """Whether dual solutions, checked here, show that the LMIs have no solution."""
    for _ in range(30):
        attempt = Pass(state, 1.0, with_margin=True)
        assert attempt.margin is not None
        if stability_only:
            # These LMIs are homogeneous, so a floor on the storage costs nothing and rules out zero.
            for name in state.conditions.storage:
                attempt.problem.require(attempt.unknowns[name] - np.eye(attempt.unknowns[name].shape[0]))
        else:
            attempt.require_shared()
        attempt.problem.require(1e-2 - attempt.margin)
        solution = attempt.problem.minimize(attempt.margin * -1.0, solver)
        if solution is None:
            return False
        if attempt.problem.empty_radius(solution, attempt.margin) > EMPTY_RADIUS:
            return True
        values, level = attempt.values(solution)
        added = violated(state, values, level)
        if solution[attempt.margin].item() > 0 and not added:
            return False
        state = moved(state, values, 1.0, added)
    return False


def _status(doing: str, state: Optimum) -> str:
    used = len({vertex for vertex, _ in state.keys})
    near = f", gamma near {state.gamma:.4g}" if state.conditions.objective.has_gain and state.gamma < np.inf else ""
    return f"{doing} on {used} of {len(state.conditions.vertices)} vertices{near}"
