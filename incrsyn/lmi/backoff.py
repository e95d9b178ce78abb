"""From the least gamma to a proven result: back off, take a point well inside the LMIs, and hand it to the proof."""

from __future__ import annotations

from dataclasses import replace

from incrsyn.arrays import round_up
from incrsyn.lmi import search
from incrsyn.lmi.conditions import Certified
from incrsyn.lmi.objectives import Level
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate, centred, least_slack, violated

# Shares above the optimum, tried in turn.
BACKOFF_STEPS = (0.005, 0.01, 0.02, 0.04, 0.1, 0.25, 1.0, 4.0, 30.0, 1000.0)
# With a fallback at hand, only this many are worth their time.
STEPS_BEFORE_FALLBACK = 7
# At one gamma: any point inside, then the widest margin, and that again in the frame that it gave.
TRIES = 3
# The storage may grow to this multiple of the optimum's.
SIZE = 4.0
# Of gamma as it is printed.
DIGITS = 5


def prove_near(iterate: Iterate, backoff: float, solver: Solver) -> tuple[Certified, float] | None:
    """A proven result at gamma `backoff` above the optimum, or at the first larger step that works; and the optimum."""
    active_at_optimum = len(iterate.active)
    for gamma in _gammas_to_try(iterate, backoff):
        iterate, tries = iterate.aimed_at(gamma), 0
        while tries < TRIES:
            solver.progress(search.status("centring", replace(iterate, gamma=gamma)))
            found = centred(iterate, 1.0, SIZE, solver, widest=tries > 0)
            inside = found is not None and least_slack(iterate, *found) > 0
            if not inside and len(iterate.active) > active_at_optimum and (raised := search.descend(iterate, solver)):
                # The vertices added since may have raised the optimum.
                return prove_near(raised, backoff, solver)
            if found is None or not (inside or tries):
                tries += 1
                continue
            values, level = found
            added = violated(iterate, values, level) if inside else ()
            if inside and not added:
                solver.progress(search.status("proving", replace(iterate, gamma=gamma)))
                result = iterate.conditions.certified(values, level, Level(gamma, level.forgetting, level.mu * gamma))
                if result is not None:
                    return result, iterate.gamma
            iterate, tries = iterate.rescaled(values, gamma, added), tries + (not added)
    fallback = iterate.fallback and prove_near(iterate.fallback, backoff, solver)
    return (fallback[0], iterate.gamma) if fallback else None


def _gammas_to_try(iterate: Iterate, backoff: float) -> list[float]:
    if not iterate.conditions.objective.has_gain:
        # The supply is what it is; the second round starts from a better frame.
        return [1.0, 1.0]
    gammas = [iterate.gamma * (1 + step) for step in (backoff, *(step for step in BACKOFF_STEPS if step > backoff))]
    if iterate.fallback is not None:
        gammas = [gamma for gamma in gammas[:STEPS_BEFORE_FALLBACK] if gamma < iterate.fallback.gamma]
    return [round_up(gamma, DIGITS) for gamma in gammas]
