"""From the least gamma to a proven result: back off, take a point well inside the LMIs, and hand it to the proof."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import Array, round_up
from incrsyn.lmi import search
from incrsyn.lmi.conditions import Certified, Values
from incrsyn.lmi.objectives import Level
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate, centred, least_slack, violated

# Shares above the optimum, tried in turn.
BACKOFF_STEPS = (0.005, 0.01, 0.02, 0.04, 0.1, 0.25, 1.0, 4.0, 30.0, 1000.0)
# With a fallback at hand, only this many are worth their time.
STEPS_BEFORE_FALLBACK = 7
# At one gamma: any point inside, then the widest margin, and that again in the frame that it gave.
ATTEMPTS = (False, True, True)
# The storage may grow to this multiple of the optimum's.
SIZE = 4.0
# Of gamma as it is printed.
DIGITS = 5


@dataclass(frozen=True)
class InnerPoint:
    """A solution that holds at every vertex, in the frame of `iterate`, where its gamma is 1."""

    iterate: Iterate
    values: Values
    scaled_level: Level

    @property
    def level(self) -> Level:
        """Gamma and the multipliers in the plant's own units."""
        gamma = self.iterate.conditions.frame.gamma
        return Level(gamma, self.scaled_level.forgetting, self.scaled_level.mu * gamma)


def prove_near(iterate: Iterate, backoff: float, solver: Solver) -> tuple[Certified, Iterate] | None:
    """Prove a result at `backoff` above the optimal gamma, or at the first larger step that works.

    Returns the result and the optimum, or None.
    """
    active_at_optimum = len(iterate.active)
    for gamma in _gammas_to_try(iterate, backoff):
        iterate = iterate.aimed_at(gamma)
        for widest in ATTEMPTS:
            iterate, inner = inner_point(iterate, solver, widest)
            if inner is not None:
                deadline.stage(search.status("proving", replace(iterate, gamma=gamma)))
                if result := iterate.conditions.certified(inner.values, inner.scaled_level, inner.level):
                    return result, iterate
                iterate = iterate.rescaled(inner.values, gamma)
            elif len(iterate.active) > active_at_optimum and (raised := search.descend(iterate, solver)):
                # The vertices added since may have raised the optimum. This ends, since the active set has grown.
                return prove_near(raised, backoff, solver)
    fallback = iterate.fallback and prove_near(iterate.fallback, backoff, solver)
    return (fallback[0], replace(fallback[1], gamma=iterate.gamma)) if fallback else None


def inner_point(iterate: Iterate, solver: Solver, widest: bool) -> tuple[Iterate, InnerPoint | None]:
    """Find a point inside the LMIs of all vertices at the frame's gamma, activating vertices as they fail.

    With `widest` it is the point of widest margin. Returns the new iterate, and the point or None.
    """
    gamma = iterate.conditions.frame.gamma
    while True:
        deadline.stage(search.status("centring", replace(iterate, gamma=gamma)))
        found = centred(iterate, 1.0, SIZE, solver, widest)
        if found is None:
            return iterate, None
        if least_slack(iterate, *found) <= 0:
            # The widest margin, though negative, shows a better frame for the next attempt.
            return iterate.rescaled(found[0], gamma) if widest else iterate, None
        if not (added := violated(iterate, *found)):
            return iterate, InnerPoint(iterate, *found)
        iterate = iterate.rescaled(found[0], gamma, added)


def well_inside(iterate: Iterate, solver: Solver) -> tuple[Iterate, InnerPoint | None]:
    """Find a point inside the LMIs: near the analytic centre if possible, and otherwise that of widest margin.

    The analytic centre leaves every margin in proportion, but a solver may miss it in a thin set.
    """
    iterate, inner = inner_point(iterate, solver, widest=False)
    return (iterate, inner) if inner else inner_point(iterate, solver, widest=True)


def seems_feasible(gamma: float, optimum: Iterate, vertices: Array, solver: Solver) -> bool:
    """Whether a storage near this optimum's holds at these other vertices too. A no comes after a solve or two."""
    own = optimum.conditions.vertices[[vertex for vertex, _ in optimum.active]]
    active = tuple((index, side) for index, (_, side) in enumerate(optimum.active))
    wider = replace(optimum, conditions=replace(optimum.conditions, vertices=np.vstack([own, vertices])), active=active)
    return inner_point(wider.aimed_at(gamma), solver, widest=True)[1] is not None


def _gammas_to_try(iterate: Iterate, backoff: float) -> list[float]:
    if not iterate.conditions.objective.has_gain:
        # The supply is what it is; the second round starts from a better frame.
        return [1.0, 1.0]
    gammas = [iterate.gamma * (1 + step) for step in (backoff, *(step for step in BACKOFF_STEPS if step > backoff))]
    if iterate.fallback is not None:
        gammas = [gamma for gamma in gammas[:STEPS_BEFORE_FALLBACK] if gamma < iterate.fallback.gamma]
    return [round_up(gamma, DIGITS) for gamma in gammas]
