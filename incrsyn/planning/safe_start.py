"""The starts from which a run provably stays in the region."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat, ctx

from incrsyn.arrays import Array, round_down
from incrsyn.errors import InputError
from incrsyn.planning.steady_state import SteadyState
from incrsyn.proof.balls import balls, precision_for
from incrsyn.runtime.feedback import Feedback
from incrsyn.spec.model import Scenario
from incrsyn.synthesis.design import Design


@dataclass(frozen=True)
class SafeStart:
    """How far from a scenario's steady state a run may start and provably stay in the region.

    `offsets` holds, for each plant state, how far it alone may lie from x*; infinite if the region is unbounded.
    Several may move at once if the shares of their offsets sum to at most one. This assumes no disturbance,
    noise, saturation or estimation error; `covers_initial` says that the scenario has none and starts near enough.
    """

    offsets: dict[str, float]
    covers_initial: bool


def safe_start(feedback: Feedback, scenario: Scenario) -> SafeStart | None:
    """With w = w* the storage never grows, so a run stays in a level set that fits the region throughout."""
    design, equations = feedback.design, feedback.equations
    plant, factor, n = design.plant, design.certificate.factor, len(design.plant.states)
    try:
        plan = SteadyState(equations, design.spec, scenario, [])
    except InputError:
        return None
    steady = plan.targets[:, :n]
    room = np.maximum(np.minimum(steady - equations.low[:n], equations.high[:n] - steady).min(axis=0), 0.0)
    initial = np.array([scenario.initial.get(name, 0.0) for name in plant.states])
    with ctx.workprec(precision_for(factor)):
        H = balls(factor)
        inverse = H.inv()
        reach, metric = inverse * inverse.transpose(), H.transpose() * H

        def size(offset: Array) -> arb:
            column = arb_mat(2 * n, 1, [*offset.tolist(), *[0] * n])
            return (column.transpose() * metric * column)[0, 0].abs_upper().sqrt()

        limits = [arb(float(room[i])) / reach[i, i].sqrt() for i in range(n) if math.isfinite(room[i])]
        if not limits:
            return SafeStart(dict.fromkeys(plant.diagram.dynamics, math.inf), True)
        # A change of set-point moves the steady state under the run, which uses up some of the level set.
        jumps = [size(_advanced(feedback, plan, piece.start - 1) - steady[piece.start]) for piece in plan.pieces[1:]]
        radius = min(limit.lower() for limit in limits) - sum(jumps, arb(0))
        offsets = {name: float((radius / metric[i, i].sqrt()).lower()) for i, name in enumerate(plant.diagram.dynamics)}
        covered = bool(size(initial - steady[0]) < radius) and _is_ideal(design, scenario)
    return SafeStart(
        {name: round_down(0.9999 * offset, 3) if offset > 1e-300 else 0.0 for name, offset in offsets.items()}, covered
    )


def _is_ideal(design: Design, scenario: Scenario) -> bool:
    loads = set(design.plant.written.channels.disturbances)
    disturbed = any(scenario.inputs.get(name, 0) != 0 or name in scenario.samples for name in loads)
    return not (disturbed or scenario.noise or scenario.limits or design.observer)


def _advanced(feedback: Feedback, plan: SteadyState, step: int) -> Array:
    """Where the steady state of this step leads."""
    n, v = len(feedback.design.plant.states), plan.targets[step]
    w = plan.with_disturbances(plan.references.values[step : step + 1], np.zeros(0))[0]
    return np.asarray(v[:n] + feedback.equations.residual(np.r_[v, w])[:n])
