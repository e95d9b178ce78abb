"""Spends the room between the optimum and the proven gamma on a stricter problem, whose controllers are tamer.

The stricter problem has further disturbances: noise on the measurements, or loads on the controls. Its solution serves
the spec's own problem too, and is proven for that. Made-up noise lowers a controller's gain as it does in loop transfer
recovery (Doyle and Stein, "Robustness with observers", 1979).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.design import Law, PointwiseLaw, VertexLaw
from incrsyn.embedding.schedule import Schedule
from incrsyn.lmi import search
from incrsyn.lmi.backoff import well_inside
from incrsyn.lmi.conditions import Conditions
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate
from incrsyn.proof.boxes import BoxProof
from incrsyn.synthesis.pointwise_route import budget_at, prove_and_refine
from incrsyn.synthesis.task import ProvenLaw, Task

# The share of the room that the stricter problem may take. The rest is the proof's.
_TAKEN = 0.75
# With less room, a proof by boxes may take this many times the budget.
_BUDGET_FACTOR = 3
# Solves in the search for the disturbances' size, and the share of the room that it aims at.
_TRIES, _AIM = 4, 0.7


@dataclass(frozen=True)
class Disturbances:
    """The sizes of added sensor noise and input loads, in the frame's units, where the spec's own are about 1."""

    # Below this share of their sizes they are too small to matter.
    least_share: float
    noise: float = 0.0
    load: float = 0.0
    # Whether each is first sized alone, so that a sensor that the design hardly needs gets much noise.
    one_by_one: bool = False

    def columns(self, conditions: Conditions) -> Array:
        """Return the columns through which these disturbances act on x+ and on y."""
        _, controls, measurements = conditions.scaled
        both = block_diag(self.load * conditions.model.Bu[0] * controls, self.noise * np.diag(measurements))
        return np.asarray(np.sqrt(conditions.frame.gamma) * both[:, both.any(axis=0)])


def at_same_gamma(task: Task, found: ProvenLaw, disturbances: Disturbances) -> Law | None:
    """Design again at the same gamma, with as much of these disturbances as the backoff has room for.

    Returns None if the room is too small to matter, or the new controller cannot be proven.
    """
    solver, gamma, least = Solver(found.solver), found.law.gamma, found.optimum.gamma
    room, own = _TAKEN * (gamma - least), found.optimum.conditions
    columns = disturbances.columns(own)

    def stricter(further: Array) -> Iterate:
        conditions = replace(own, model=own.model.with_disturbances(further), remainder=None)
        return replace(found.optimum, conditions=conditions, gamma=np.inf, fallback=None)

    def share_of(further: Array) -> float | None:
        def cost(share: float) -> float:
            deadline.stage("looking for a tamer controller")
            return ((search.lower_bound(stricter(share * further), solver) or np.inf) - least) / room

        return _largest_share(cost, disturbances.least_share) if room > 0 else None

    if disturbances.one_by_one:
        columns = columns * [share_of(column[:, None]) or disturbances.least_share for column in columns.T]
    share = share_of(columns)
    if share is None:
        return None
    optimum = search.descend(stricter(share * columns), solver)
    if optimum is None or optimum.gamma >= gamma:
        return None
    if isinstance(found.law, VertexLaw):
        return _at_vertices(task, found.law, optimum.aimed_at(gamma), solver)
    assert isinstance(found.law, PointwiseLaw)
    basis, budget = found.law.claim.storage.basis, _BUDGET_FACTOR * budget_at(gamma / least - 1)
    boxes = (
        None if found.law.claim.multipliers else BoxProof(Schedule.of(task.model.form, basis, task.steps), len(basis))
    )
    # The claim keeps the disturbances: a step that computed its gain without them would trust the sensors again.
    return prove_and_refine(task, optimum.aimed_at(gamma), basis, boxes, budget, solver, share * columns).law


def _largest_share(cost_of: Callable[[float], float], least: float) -> float | None:
    """Find the largest noise level in (0, 1] that keeps gamma within the backoff, which is a cost of 1.

    The cost grows about as a power of the level, so this is a secant method in logarithms.
    """
    share, works, fails = 1.0, None, None
    for _ in range(_TRIES):
        cost = float(np.clip(cost_of(share), 1e-2, 1e3))
        works, fails = ((share, cost), fails) if cost <= 1 else (works, (share, cost))
        if fails is None or _AIM / 2 < cost <= 1:
            break
        power = np.log(fails[1] / works[1]) / np.log(fails[0] / works[0]) if works else 1.0
        if (share := fails[0] * (_AIM / fails[1]) ** (1 / power)) < least:
            break
    return works[0] if works else None


def _at_vertices(task: Task, law: VertexLaw, iterate: Iterate, solver: Solver) -> VertexLaw | None:
    _, inner = well_inside(iterate, solver)
    result = inner and inner.iterate.conditions.certified(inner.values, inner.scaled_level, inner.level)
    if not result or result.gains is None:
        return None
    return VertexLaw(law.polytope, result.gains, result.certificate).certified(task.objective, task.model.form)
