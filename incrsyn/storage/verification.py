"""Proves a stored design again, from the spec inside it. No solver is called and no rounding is trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from incrsyn.crosscheck.loop import check_design
from incrsyn.embedding.form import check_as_written, check_smoothness
from incrsyn.embedding.model import check_named
from incrsyn.errors import GuaranteeError, InputError
from incrsyn.planning.safe_start import SafeStart, safe_start
from incrsyn.proof.coverage import uncovered
from incrsyn.proof.vertices import certify, certify_contraction, estimated_margins
from incrsyn.runtime.controller import Controller
from incrsyn.runtime.feedback import Feedback
from incrsyn.runtime.weights import VertexWeights
from incrsyn.storage.controller_file import read_design
from incrsyn.synthesis.design import Design


@dataclass(frozen=True)
class Verification:
    """What `verify` proved. A scenario's start is None if its reference cannot be followed in the region."""

    gamma: float | None
    margin: float
    vertices: int
    starts: dict[str, SafeStart | None]


def load_controller(path: str | Path) -> Controller:
    """Read a controller file and prove its claims, as `verify` does; raises GuaranteeError if one fails."""
    return Controller(_proven(read_design(Path(path)), str(path)))


def verify(path: str | Path) -> Verification:
    """Prove every claim of a controller file; raises GuaranteeError that names the step which fails."""
    design = _proven(read_design(Path(path)), str(path))
    check_design(design)
    feedback = Feedback(design)
    scenarios = design.spec.scenarios if design.is_incremental else {}
    starts = {name: safe_start(feedback, scenario) for name, scenario in scenarios.items()}
    return Verification(Controller(design).gamma, design.certificate.margin, len(design.gains), starts)


def _failed(step: str, cause: str, place: str) -> GuaranteeError:
    return GuaranteeError(
        f"the step '{step}' failed: {cause}", "Do not use this file; synthesize it again from its spec.", place
    )


def _proven(design: Design, place: str) -> Design:
    try:
        check_as_written(design.plant)
        check_smoothness(design.form)
        for variable in design.form.psi if design.is_incremental else ():
            check_named(design.plant, variable)
    except InputError as error:
        raise _failed("embedding", error.findings[0].cause, place) from None
    if gap := uncovered(design.form, design.polytope):
        raise _failed("embedding", f"the scheduling set does not cover the region: {gap}", place)
    return _with_proven_vertices(design, place)


def _with_proven_vertices(design: Design, place: str) -> Design:
    objective, claim = design.objective, design.certificate
    system, vertices = design.form.system, design.polytope.vertices
    with np.errstate(all="ignore"):
        # Weights that are exact at the vertices are exact in between; those of a damaged set are not.
        weights = VertexWeights(design.polytope)
        if not np.allclose([weights(vertex) for vertex in vertices], np.eye(len(vertices)), rtol=0, atol=1e-6):
            raise _failed("embedding", "the scheduling set's vertices do not lie on its facets", place)
        proven = certify(objective, claim.level, claim.factor, system, vertices, design.gains, design.form.remainder)
        if proven is None:
            worst = int(
                np.argmin(estimated_margins(objective, claim.level, claim.factor, system.at(vertices), design.gains))
            )
            level = f" with gamma = {claim.level.gamma:g}" if objective.has_gain else ""
            raise _failed(
                "certificate", f"the {objective.kind} inequality{level} does not hold at vertex {worst + 1}", place
            )
        if observer := design.observer:
            errors = observer.errors
            contracts = certify_contraction(
                errors.system, errors.vertices, observer.gain, observer.factor, observer.decay
            )
            if not (0 < observer.decay < 1 and contracts):
                raise _failed("observer", f"its error does not contract at decay {observer.decay:g}", place)
            request = design.spec.observer
            if request and request.decay and observer.decay > request.decay:
                cause = f"its decay is {observer.decay:g}, but the spec asks for {request.decay:g}"
                raise _failed("observer", cause, place)
    return replace(design, certificate=proven)
