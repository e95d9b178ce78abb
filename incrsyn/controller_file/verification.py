"""Proves a stored design again, from the spec inside it. No solver is called and no rounding is trusted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from incrsyn.base.wording import in_words
from incrsyn.controller import Controller
from incrsyn.controller_file.document import read_design
from incrsyn.crosscheck.loop import check_design
from incrsyn.design import AffineLaw, Design, Law, ObserverGain, PointwiseLaw, VertexLaw
from incrsyn.embedding.estimation import estimation_region
from incrsyn.embedding.form import check_as_written, check_smoothness
from incrsyn.embedding.model import check_named
from incrsyn.embedding.rates import derived_rate, exactly_known
from incrsyn.embedding.schedule import Schedule
from incrsyn.errors import Finding, GuaranteeError, InputError
from incrsyn.expressions.terms import names_of
from incrsyn.guarantee import sentences
from incrsyn.guarantee.assumptions import assumptions_of
from incrsyn.intervals.region import Region
from incrsyn.intervals.smoothness import check_continuous
from incrsyn.margins.true_loops import true_loop_cautions
from incrsyn.planning.safe_start import SafeStart, safe_start
from incrsyn.proof.boxes import MAX_BUDGET, BoxProof
from incrsyn.proof.coverage import out_of_range, uncovered
from incrsyn.proof.piece_proof import READING_BUDGET, PieceProof
from incrsyn.proof.pieces import are_a_partition
from incrsyn.proof.pointwise import prove
from incrsyn.proof.vertices import certify_contraction, estimated_margins
from incrsyn.realization.gains import vertex_weights
from incrsyn.realization.realized import Realized


@dataclass(frozen=True)
class Verification:
    """What `verify` proved. A scenario's start is None if its reference cannot be followed in the region."""

    gamma: float | None
    margin: float
    # Zero for a pointwise controller.
    vertices: int
    starts: dict[str, SafeStart | None]
    # In words, how the certificate was proven.
    proof: str = ""
    # What it assumes of the deployed loop, as data; and in sentences, what it says and what it assumes.
    assumptions: dict[str, Any] = field(default_factory=dict)
    statement: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    # What was measured on the exactly sampled plant, if that is worse than the proven model.
    warnings: tuple[Finding, ...] = ()


def load_controller(path: str | Path) -> Controller:
    """Read a controller file and prove its claims, as `verify` does; raises GuaranteeError if one fails."""
    return Controller(_proven(Path(path)))


def verify(path: str | Path) -> Verification:
    """Prove every claim of a controller file; raises GuaranteeError that names the step which fails."""
    design = _proven(Path(path))
    check_design(design)
    realized, law = Realized(design, "velocity" if design.is_velocity_only else "trajectory"), design.law
    # Safe starts are proven for the trajectory realization alone, and from a storage that does not depend on anything.
    has_safe_starts = design.is_incremental and not design.rates and not isinstance(law, AffineLaw)
    scenarios = design.spec.scenarios if has_safe_starts else {}
    starts = {name: safe_start(realized, scenario) for name, scenario in scenarios.items()}
    assumptions = assumptions_of(Realized(design))
    statement = (
        f"The bound is on {sentences.bounded_signals(design, assumptions)}.",
        sentences.convergence(design, assumptions),
    )
    conditions = (*sentences.of_the_model(design, assumptions), *sentences.of_the_loop(design, assumptions))
    warnings = tuple(true_loop_cautions(realized))
    return Verification(
        Controller(design).gamma,
        law.margin,
        law.vertices,
        starts,
        law.proof,
        assumptions.record(),
        statement,
        conditions,
        warnings,
    )


class _Unproven(Exception):
    def __init__(self, step: str, cause: str) -> None:
        super().__init__(f"the step '{step}' failed: {cause}")


def _proven(path: Path) -> Design:
    design = read_design(path)
    try:
        with np.errstate(all="ignore"):
            _prove_plant(design, design.plant.region)
            _prove_rates(design)
            law = _prove_law(design)
            if design.observer:
                _prove_observer(design, design.observer)
    except _Unproven as error:
        raise GuaranteeError(
            str(error), "Do not use this file; synthesize it again from its spec.", str(path)
        ) from None
    return replace(design, law=law)


def _prove_plant(design: Design, region: Region) -> None:
    try:
        check_as_written(design.plant, region)
        check_smoothness(design.form, region)
        for variable in design.form.psi if design.is_incremental else ():
            check_named(design.plant, variable)
    except InputError as error:
        raise _Unproven("embedding", error.findings[0].cause) from None


def _prove_rates(design: Design) -> None:
    """Prove that the step knows each state that the storage depends on, and each rate that is said to be proven."""
    known = exactly_known(design.plant, design.observer is not None) if design.rates else set()
    for name, rate in design.rates.items():
        if name not in known:
            raise _Unproven("rates", f"the storage depends on '{name}', which the controller does not know exactly")
        if rate.is_proven and not derived_rate(design.plant, name) <= rate.per_time:
            raise _Unproven("rates", f"the region does not keep the rate of '{name}' within {rate.per_time:g}")


def _inequality(design: Design) -> str:
    level = f" with gamma = {design.law.gamma:g}" if design.objective.has_gain else ""
    return f"the {design.objective.kind} inequality{level}"


def _prove_law(design: Design) -> Law:
    law = design.law
    if isinstance(law, VertexLaw):
        proven: Law = _prove_vertices(design, law)
    elif gap := out_of_range(design.form.psi, law.ranges, design.plant.region):
        raise _Unproven("embedding", f"the scheduling ranges do not cover the region: {gap}")
    else:
        proven = _prove_closed_loop(design, law) if isinstance(law, AffineLaw) else _prove_pointwise(design, law)
    return proven


def _prove_closed_loop(design: Design, law: AffineLaw) -> AffineLaw:
    certificate, boxes = law.certificate, 0
    if not are_a_partition(certificate.pieces):
        raise _Unproven("certificate", "its pieces do not fill the ranges of the uncertain parameters")
    loop, proof = certificate.loop, PieceProof(certificate.loop, design.objective)
    for piece in certificate.pieces:
        outcome = proof.run(piece, certificate.gamma, READING_BUDGET)
        if not outcome.is_proven:
            shares, point = outcome.failure or (np.zeros(0), np.zeros(0))
            values = dict(zip(loop.arguments, point, strict=False)) | (
                loop.model.values_at(shares) if len(shares) else {}
            )
            where = f" at {in_words(values)}" * bool(values)
            raise _Unproven("certificate", f"{_inequality(design)} cannot be proven{where}")
        boxes += outcome.boxes
    return replace(law, certificate=replace(certificate, boxes=boxes))


def _prove_vertices(design: Design, law: VertexLaw) -> VertexLaw:
    objective, vertices = design.objective, law.polytope.vertices
    if gap := uncovered(design.form, law.polytope):
        raise _Unproven("embedding", f"the scheduling set does not cover the region: {gap}")
    # Weights that are exact at the vertices are exact in between; those of a damaged set are not.
    weights = vertex_weights(law.polytope)
    if not np.allclose([weights(vertex) for vertex in vertices], np.eye(len(vertices)), rtol=0, atol=1e-6):
        raise _Unproven("embedding", "the scheduling set's vertices do not lie on its facets")
    if (proven := law.certified(objective, design.form)) is None:
        plants = design.form.system.at(vertices)
        worst = int(np.argmin(estimated_margins(objective, law.certificate.level, law.factor, plants, law.gains)))
        raise _Unproven("certificate", f"{_inequality(design)} does not hold at vertex {worst + 1}")
    return proven


def _prove_pointwise(design: Design, law: PointwiseLaw) -> PointwiseLaw:
    form, basis, steps = design.form, law.claim.storage.basis, design.steps
    if jumping := sorted(names_of(*basis) - steps.keys()):
        raise _Unproven("certificate", f"the storage depends on '{jumping[0]}', which has no rate")
    schedule = Schedule.of(form, basis, steps)
    try:
        for function in schedule.expressions[len(form.psi) :]:
            check_continuous(function, schedule.region)
    except InputError as error:
        raise _Unproven("certificate", error.findings[0].cause) from None
    boxes = None if law.claim.multipliers else BoxProof(schedule, len(basis))
    verdict = prove(law.claim, design.objective, form, law.ranges, boxes, MAX_BUDGET)
    if verdict.margin is None:
        where = " on the region"
        if verdict.is_refuted and verdict.weakest.size:
            where = f" at {in_words(zip(schedule.names, verdict.weakest[0], strict=True))}"
        raise _Unproven("certificate", f"{_inequality(design)} cannot be proven{where}")
    return replace(law, margin=verdict.margin, boxes=verdict.boxes)


def _prove_observer(design: Design, observer: ObserverGain) -> None:
    errors, region, request = observer.errors, estimation_region(design.form), design.spec.observer
    if region is not design.plant.region:
        _prove_plant(design, region)
    if observer.ranges is not None and (gap := out_of_range(design.form.psi, observer.ranges, region)):
        raise _Unproven("observer", f"its ranges do not cover the region: {gap}")
    contracts = certify_contraction(errors.system, errors.vertices, observer.gain, observer.factor, observer.decay)
    if not (0 < observer.decay < 1 and contracts):
        raise _Unproven("observer", f"its error does not contract at decay {observer.decay:g}")
    if request and request.decay and observer.decay > request.decay:
        raise _Unproven("observer", f"its decay is {observer.decay:g}, but the spec asks for {request.decay:g}")
