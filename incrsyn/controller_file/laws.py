"""The parts of a controller file that differ between the kinds of control law."""

from __future__ import annotations

from typing import Any

import numpy as np

from incrsyn.base import limits
from incrsyn.base.arrays import Array
from incrsyn.controller_file import affine_law
from incrsyn.controller_file.json_file import JsonFile
from incrsyn.design import AffineLaw, Design, Law, PointwiseLaw, VertexLaw
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.polytope import Polytope
from incrsyn.embedding.system import quarters
from incrsyn.expressions.algebra import text
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.parser import parse
from incrsyn.expressions.saturation import clips_in
from incrsyn.expressions.switches import jumps_in
from incrsyn.expressions.terms import names_of
from incrsyn.lmi.objectives import Certificate, Level, Objective
from incrsyn.proof.pointwise import Claim
from incrsyn.proof.storage_function import Multipliers, Storage

Entry = dict[str, Any]
# Each varying parameter or state has at most four.
_MOST_BASIS = 4 * limits.BOX_SIDES


def entries(design: Design) -> tuple[Entry, Entry, Entry]:
    """Return the law's parts of the file: its entries in `scheduling` and `controller`, and the `certificate`."""
    law, objective = design.law, design.objective
    if isinstance(law, AffineLaw):
        return affine_law.entries(law, objective)
    if isinstance(law, VertexLaw):
        level, n = law.certificate.level, design.order
        gains = [dict(zip("ABCD", (m.tolist() for m in quarters(gain, n)), strict=True)) for gain in law.gains]
        certificate = {"factor": law.factor.tolist(), "margin": law.margin}
        certificate |= {"lambda": level.forgetting, "mu": level.mu} if objective.has_multipliers else {}
        polytope = {"vertices": law.polytope.vertices.tolist(), "normals": law.polytope.normals.tolist()}
        return polytope, {"vertices": gains}, certificate
    storage, multipliers = law.claim.storage, law.claim.multipliers
    assert storage.R is not None
    certificate = {
        "coordinates": storage.coordinates.tolist(),
        "basis": [text(function) for function in storage.basis],
        "R": storage.R.tolist(),
        "S": storage.S.tolist(),
        "margin": law.margin,
    }
    certificate |= {} if objective.has_gain else {"strictness": law.claim.strictness}
    certificate |= (
        {"multipliers": {key: value.tolist() for key, value in vars(multipliers).items()}} if multipliers else {}
    )
    certificate |= {} if law.claim.disturbances is None else {"disturbances": law.claim.disturbances.tolist()}
    return {"ranges": [list(ends) for ends in law.ranges]}, {}, certificate


def read(file: JsonFile, form: AffineForm, objective: Objective, is_pointwise: bool) -> Law:
    """Read the control law from a file. Its margin is zero until it has been proven."""
    gamma = file.number("gamma") if objective.has_gain else 1.0
    return (_pointwise if is_pointwise else _vertices)(file, form, objective, gamma)


def _vertices(file: JsonFile, form: AffineForm, objective: Objective, gamma: float) -> VertexLaw:
    n, p, nu, ny = len(form.plant.states), len(form.psi), form.system.Bu.shape[2], form.system.Cy.shape[1]
    vertices, normals = file.numbers((None, p), "scheduling", "vertices"), np.vstack([np.eye(p), 0.0 - np.eye(p)])
    if p and "normals" in file.get("scheduling"):
        normals = file.numbers((None, p), "scheduling", "normals")
    if not isinstance(listed := file.get("controller", "vertices"), list) or len(listed) != len(vertices):
        raise file.damaged("controller.vertices", "does not have one entry for each scheduling vertex")
    if len(vertices) > limits.VERTICES or len(normals) > limits.VERTICES // 4:
        raise file.damaged("scheduling", "has more vertices or facets than any design")
    shapes = {"A": (n, n), "B": (n, ny), "C": (nu, n), "D": (nu, ny)}
    gains = [
        np.block(
            [[file.numbers(shapes[key], "controller", "vertices", index, key) for key in row] for row in ("AB", "CD")]
        )
        for index in range(len(vertices))
    ]
    level = Level(gamma, *(file.number("certificate", key) for key in ("lambda", "mu") if objective.has_multipliers))
    certificate = Certificate(file.numbers((2 * n, 2 * n), "certificate", "factor"), level, 0.0)
    return VertexLaw(Polytope(normals, vertices), np.array(gains), certificate)


def _pointwise(file: JsonFile, form: AffineForm, objective: Objective, gamma: float) -> PointwiseLaw:
    n = len(form.plant.states)
    if not objective.is_one_inequality:
        raise file.damaged("controller.vertices", "is missing")
    try:
        basis = tuple(map(parse, file.texts("certificate", "basis")))
    except ExpressionError:
        raise file.damaged("certificate.basis", "is not a list of expressions") from None
    allowed = {*form.plant.varying, *(form.scheduling_states if file.get("version") > 2 else ())}
    if len(basis) > _MOST_BASIS or not names_of(*basis) <= allowed or jumps_in(*basis) or clips_in(*basis):
        fault = "is not a short list of continuous functions of varying parameters and scheduling states"
        raise file.damaged("certificate.basis", fault)
    R, S = (file.numbers((1 + len(basis), n, n), "certificate", key) for key in "RS")
    if (R.mT != R).any() or (S.mT != S).any():
        raise file.damaged("certificate", "has an R or S that is not symmetric")
    storage = Storage(file.numbers((n, n), "certificate", "coordinates"), basis, R, S)
    multipliers = _multipliers(file, form) if "multipliers" in file.section("certificate") else None
    strictness = 0.0 if objective.has_gain else file.number("certificate", "strictness")
    is_tamed = objective.has_gain and "disturbances" in file.section("certificate")
    claim = Claim(storage, gamma, strictness, multipliers, _disturbances(file, form) if is_tamed else None)
    return PointwiseLaw(file.ranges(len(form.psi), "scheduling", "ranges"), claim, 0.0, 0)


def _disturbances(file: JsonFile, form: AffineForm) -> Array:
    channels = form.plant.channels
    columns = file.numbers((len(form.plant.states) + len(channels.measurements), None), "certificate", "disturbances")
    if columns.shape[1] > len(channels.controls) + len(channels.measurements):
        raise file.damaged("certificate.disturbances", "has more columns than any design")
    return columns


def _multipliers(file: JsonFile, form: AffineForm) -> Multipliers:
    where, n, nz = ("certificate", "multipliers"), len(form.plant.states), len(form.plant.channels.performance)
    owners = file.numbers((None,), *where, "owners")
    if len(owners) > limits.SCHEDULING_VARIABLES:
        raise file.damaged("certificate.multipliers", "has more terms than any design")
    shapes = {"columns": (n + nz, len(owners)), "rows": (len(owners), n), "weights": (2, len(owners))}
    return Multipliers(owners.astype(int), *(file.numbers(shape, *where, key) for key, shape in shapes.items()))
