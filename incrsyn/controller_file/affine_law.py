"""The parts of a controller file that hold an affine law, and the certificate of its closed loop."""

from __future__ import annotations

from typing import Any

import numpy as np

from incrsyn.base import limits
from incrsyn.base.arrays import Array
from incrsyn.controller_file.json_file import JsonFile
from incrsyn.design import AffineLaw, objective_of
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.uncertain import keeps_steady_state
from incrsyn.errors import InputError
from incrsyn.intervals.taylor import exponents_up_to
from incrsyn.lmi.objectives import Objective
from incrsyn.proof.closed_loop import ClosedLoop
from incrsyn.proof.pieces import HIGHEST_DEGREE, MOST_PIECES, Piece, PiecewiseCertificate
from incrsyn.realization.closed_loop import affine_loop, model_for, schedulable
from incrsyn.robust.request import check_request, check_uncertainty
from incrsyn.spec.model import Spec

Entry = dict[str, Any]
_MOST_LAGS = 8


def entries(law: AffineLaw, objective: Objective) -> tuple[Entry, Entry, Entry]:
    """Return the law's entries in `scheduling` and `controller`, and the `certificate`."""
    loop = law.certificate.loop
    controller = {"order": loop.feedback.order, "gains": law.gains.tolist(), "anti_windup": law.factor.tolist()}
    pieces = [
        {
            "shares": np.column_stack([piece.low, piece.high]).tolist(),
            "degree": piece.degree,
            "coordinates": piece.coordinates.tolist(),
            "storage": piece.storage.tolist(),
        }
        | ({"scalings": piece.scalings.tolist()} if piece.scalings.size else {})
        | ({"lambda": piece.forgetting, "mu": piece.mu} if objective.has_multipliers else {})
        for piece in law.certificate.pieces
    ]
    certificate: Entry = {"states": loop.model.plant.states, "errors": loop.model.plant.errors}
    certificate |= {"lags": list(loop.lags), "pieces": pieces}
    return {"ranges": [list(ends) for ends in law.ranges], "used": list(law.scheduled)}, controller, certificate


def read(file: JsonFile, spec: Spec, form: AffineForm, kind: str) -> AffineLaw:
    """Read the law, and derive its uncertain plant from the spec. The certificate is not checked."""
    try:
        check_request(spec, kind, "auto")
        check_uncertainty(spec)
        model = model_for(spec, form)
    except InputError as error:
        raise file.mismatch(error.findings[0].cause) from None
    order, used = file.get("controller", "order"), file.get("scheduling", "used")
    if type(order) is not int or not 0 <= order <= limits.STATES:
        raise file.damaged("controller.order", f"is not a whole number up to {limits.STATES}")
    if spec.settings.order not in (None, order) or file.get("certificate", "states") != model.plant.states:
        raise file.mismatch("the controller's order or the plant's states are not what the spec in the file gives")
    if file.get("certificate", "errors") != model.plant.errors:
        raise file.mismatch("the certificate is not for the model errors that the spec in the file has")
    if used != schedulable(spec, form, model):
        raise file.mismatch("scheduling.used is not the variables that the controller can know exactly")
    shape = (1 + len(used), order + model.sizes["u"], order + model.sizes["y"])
    lags = file.numbers((None,), "certificate", "lags")
    if len(lags) > _MOST_LAGS:
        raise file.damaged("certificate.lags", "has more entries than any design")
    loop = affine_loop(
        model, form, schedulable(spec, form, model), file.numbers(shape, "controller", "gains"), tuple(lags)
    )
    if not isinstance(listed := file.get("certificate", "pieces"), list) or not 0 < len(listed) <= MOST_PIECES:
        raise file.damaged("certificate.pieces", f"is not a list of up to {MOST_PIECES} pieces")
    pieces = tuple(_piece(file, loop, objective_of(spec), index) for index in range(len(listed)))
    factor = file.numbers((len(form.plant.states) + order,) * 2, "controller", "anti_windup")
    if np.linalg.slogdet(factor)[0] == 0:
        raise file.damaged("controller.anti_windup", "is singular")
    certificate = PiecewiseCertificate(loop, file.number("gamma"), pieces, 0)
    ranges = file.ranges(len(form.psi), "scheduling", "ranges")
    return AffineLaw(ranges, tuple(map(int, used)), factor, certificate, keeps_steady_state(model.plant))


def _piece(file: JsonFile, loop: ClosedLoop, objective: Objective, index: int) -> Piece:
    where, count, errors = ("certificate", "pieces", index), len(loop.model.plant.parameters), loop.model.sizes["v"]
    if type(degree := file.get(*where, "degree")) is not int or not 0 <= degree <= HIGHEST_DEGREE:
        raise file.damaged(f"certificate.pieces.{index}.degree", f"is not a whole number up to {HIGHEST_DEGREE}")

    def symmetric(key: str, *shape: int) -> Array:
        shape = (len(exponents_up_to(count, degree)), *shape)
        matrices = file.numbers(shape, *where, key) if all(shape) else np.zeros(shape)
        if (matrices != matrices.mT).any():
            raise file.damaged(f"certificate.pieces.{index}.{key}", "is not symmetric")
        return matrices

    low, high = np.reshape(file.ranges(count, *where, "shares"), (-1, 2)).T
    n, side = loop.states, len(loop.lags) + 1
    multipliers = (float(file.numbers((), *where, key)) for key in ("lambda", "mu") if objective.has_multipliers)
    storage, scalings = symmetric("storage", n, n), symmetric("scalings", errors, side, side)
    coordinates = file.numbers((n, n), *where, "coordinates")
    return Piece(low, high, degree, coordinates, storage, scalings, loop.columns["unknowns"].T, *multipliers)
