"""Proves a stored design again, from the spec inside it. No solver is called and no rounding is trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from flint import arb, arb_mat, ctx

from incrsyn.embedding.coverage import uncovered
from incrsyn.embedding.estimation import error_dynamics
from incrsyn.embedding.form import check_smoothness
from incrsyn.embedding.model import check_named
from incrsyn.errors import GuaranteeError, InputError
from incrsyn.lmi.certificate import PRECISION, balls, certify, certify_contraction, estimated_margins, round_down
from incrsyn.realization.controller import Controller
from incrsyn.realization.design import Design
from incrsyn.realization.feedback import Feedback
from incrsyn.realization.steady_state import SteadyState
from incrsyn.realization.weights import VertexWeights
from incrsyn.spec.model import Scenario
from incrsyn.storage import read_design


@dataclass(frozen=True)
class SafeStart:
    """How far from a scenario's steady state a run may start and provably stay in the region.

    `offsets` holds, for each plant state, how far it alone may lie from x*; infinite if the region is unbounded.
    Several may move at once if the shares of their offsets sum to at most one. This assumes no disturbance,
    noise, saturation or estimation error; `covers_initial` says that the scenario has none and starts near enough.
    """

    offsets: dict[str, float]
    covers_initial: bool


@dataclass(frozen=True)
class Verification:
    """What `verify` proved. A scenario's start is None if its reference cannot be followed in the region."""

    gamma: float | None
    margin: float
    vertices: int
    starts: dict[str, SafeStart | None]


def load_controller(path: str | Path) -> Controller:
    """Read a controller file, and prove its certificate at the vertices. `verify` also proves the scheduling set."""
    return Controller(_with_proven_vertices(read_design(Path(path)), str(path)))


def verify(path: str | Path) -> Verification:
    """Prove every claim of a controller file; raises GuaranteeError that names the step which fails."""
    design = read_design(Path(path))
    try:
        check_smoothness(design.form)
        for variable in design.form.psi:
            check_named(design.plant, variable)
    except InputError as error:
        raise _failed("embedding", error.findings[0].cause, str(path)) from None
    if gap := uncovered(design.form, design.polytope):
        raise _failed("embedding", f"the scheduling set does not cover the region: {gap}", str(path))
    design = _with_proven_vertices(design, str(path))
    feedback = Feedback(design)
    scenarios = design.plant.spec.scenarios if design.is_incremental else {}
    starts = {name: _safe_start(feedback, scenario) for name, scenario in scenarios.items()}
    return Verification(Controller(design).gamma, design.certificate.margin, len(design.gains), starts)


def _failed(step: str, cause: str, place: str) -> GuaranteeError:
    return GuaranteeError(
        f"the step '{step}' failed: {cause}", "Do not use this file; synthesize it again from its spec.", place
    )


def _with_proven_vertices(design: Design, place: str) -> Design:
    objective, claim, system, vertices = (
        design.objective,
        design.certificate,
        design.form.system,
        design.polytope.vertices,
    )
    with np.errstate(all="ignore"):
        # Weights that are exact at the vertices are exact in between; those of a damaged set are not.
        weights = VertexWeights(design.polytope)
        if not np.allclose([weights(vertex) for vertex in vertices], np.eye(len(vertices)), rtol=0, atol=1e-6):
            raise _failed("embedding", "the scheduling set's vertices do not lie on its facets", place)
        proven = certify(objective, claim.level, claim.factor, system, vertices, design.gains)
        if proven is None:
            worst = int(
                np.argmin(estimated_margins(objective, claim.level, claim.factor, system.at(vertices), design.gains))
            )
            level = f" with gamma = {claim.level.gamma:g}" if objective.has_gain else ""
            raise _failed(
                "certificate", f"the {objective.kind} inequality{level} does not hold at vertex {worst + 1}", place
            )
        if observer := design.observer:
            errors = error_dynamics(design.form, design.polytope)
            contracts = certify_contraction(
                errors.system, errors.vertices, observer.gain, observer.factor, observer.decay
            )
            if not (0 < observer.decay < 1 and contracts):
                raise _failed("observer", f"its error does not contract at decay {observer.decay:g}", place)
    return replace(design, certificate=proven)


def _safe_start(feedback: Feedback, scenario: Scenario) -> SafeStart | None:
    """With w = w* the storage never grows, so a run stays in a level set that fits the region throughout."""
    design, equations = feedback.design, feedback.equations
    plant, factor, n = design.plant, design.certificate.factor, len(design.plant.states)
    try:
        plan = SteadyState(equations, plant.spec, scenario, [])
    except InputError:
        return None
    steady = plan.targets[:, :n]
    room = np.maximum(np.minimum(steady - equations.low[:n], equations.high[:n] - steady).min(axis=0), 0.0)
    initial = np.array([scenario.initial.get(name, 0.0) for name in plant.states])
    with ctx.workprec(PRECISION):
        H = balls(factor)
        inverse = H.inv()
        reach, metric = inverse * inverse.transpose(), H.transpose() * H

        def size(offset: np.ndarray) -> arb:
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
    loads = set(design.plant.spec.diagram.channels.disturbances)
    disturbed = any(scenario.inputs.get(name, 0) != 0 or name in scenario.samples for name in loads)
    return not (disturbed or scenario.noise or scenario.limits or design.observer)


def _advanced(feedback: Feedback, plan: SteadyState, step: int) -> np.ndarray:
    """Where the steady state of this step leads."""
    n, v = len(feedback.design.plant.states), plan.targets[step]
    w = plan.with_disturbances(plan.references.values[step : step + 1], np.zeros(0))[0]
    return np.asarray(v[:n] + feedback.equations.residual(np.r_[v, w])[:n])
