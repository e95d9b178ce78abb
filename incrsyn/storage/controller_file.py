"""The controller file."""

from __future__ import annotations

import json
import re
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from incrsyn import limits
from incrsyn.arrays import Array
from incrsyn.embedding.estimation import error_dynamics
from incrsyn.embedding.form import AffineForm, affine_form
from incrsyn.embedding.polytope import Polytope
from incrsyn.embedding.system import System, quarters
from incrsyn.errors import GuaranteeError, InputError
from incrsyn.expressions.algebra import text
from incrsyn.files import decode, design_stem, read_bytes, write_files
from incrsyn.lmi.objectives import Certificate, Level
from incrsyn.plant.generalized import plant_for_synthesis
from incrsyn.runtime.controller import Controller, design_of
from incrsyn.spec.document import Source
from incrsyn.spec.loader import resolve
from incrsyn.spec.model import Settings, Spec
from incrsyn.spec.places import located
from incrsyn.synthesis.design import Design, ObserverGain, objective_of

FORMAT, VERSION = "incrsyn-controller", 1
_AGAIN = "Restore the file, or synthesize it again from its spec."


def file_name(name: str, kind: str) -> str:
    return f"{design_stem(name, kind)}.controller.json"


def save_controller(controller: Controller, path: str | Path) -> None:
    """Write the controller file; it appears whole or not at all."""
    write_files({Path(path): serialized(controller)})


def serialized(controller: Controller) -> str:
    return _json(_document(controller)) + "\n"


def _plant_entry(form: AffineForm) -> dict[str, Any]:
    matrices = {part.name: getattr(form.system, part.name) for part in fields(System)}
    return {"states": form.plant.states} | {
        key: (m if key in ("A", "Cz") else m[0]).tolist() for key, m in matrices.items()
    }


def _document(controller: Controller) -> dict[str, Any]:
    design, spec = design_of(controller), controller.spec
    certificate, channels, n = design.certificate, spec.diagram.channels, len(design.plant.states)
    multipliers = {"lambda": certificate.level.forgetting, "mu": certificate.level.mu}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "design": design.kind,
        "objective": _objective_entry(spec.settings),
        "gamma": controller.gamma,
        "sample_time": controller.sample_time,
        "origin": design.origin,
        "spec": spec.document,
        "scheduling": {
            "map": [text(variable) for variable in design.form.psi],
            "vertices": design.polytope.vertices.tolist(),
            "normals": design.polytope.normals.tolist(),
        },
        "plant": _plant_entry(design.form),
        "controller": {
            "inputs": list(channels.measurements),
            "outputs": list(channels.controls),
            "vertices": [
                dict(zip("ABCD", (m.tolist() for m in quarters(gain, n)), strict=True)) for gain in design.gains
            ],
        },
        "certificate": {"factor": certificate.factor.tolist(), "margin": certificate.margin}
        | (multipliers if design.objective.has_multipliers else {}),
    }
    if observer := design.observer:
        document["observer"] = {
            "states": observer.errors.states,
            "decay": observer.decay,
            "gain": observer.gain.tolist(),
            "factor": observer.factor.tolist(),
        }
    return document


def _objective_entry(settings: Settings) -> Any:
    if settings.objective == "qsr" and settings.qsr:
        return {key: matrix.tolist() for key, matrix in zip("QSR", settings.qsr, strict=True)}
    return settings.objective


def _json(value: Any, indent: str = "") -> str:
    """Indented, but with each row of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = (f"{inner}{json.dumps(key)}: {_json(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        return "[\n" + ",\n".join(inner + _json(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def read_design(path: Path) -> Design:
    """The design in a file, its plant derived again from the spec inside. The certificate is not checked here."""
    file = _File(path)
    kind = file.get("design")
    if kind not in ("incremental", "standard"):
        raise file.damaged("design", "is neither incremental nor standard")
    spec = resolve(file.get("spec"), Source(f"{path} (spec)"))
    texts = file.get("scheduling", "map")
    if not isinstance(texts, list) or not all(isinstance(entry, str) for entry in texts):
        raise file.damaged("scheduling.map", "is not a list of expressions")
    try:
        form = affine_form(plant_for_synthesis(spec), kind, texts)
    except InputError as error:
        raise file.mismatch(
            f"the scheduling map does not fit the plant in the spec: {error.findings[0].cause}"
        ) from None
    _check_against_spec(file, spec, form)
    n, p, (nu, ny) = len(form.plant.states), len(texts), (form.system.Bu.shape[2], form.system.Cy.shape[1])
    vertices = file.numbers((None, p), "scheduling", "vertices")
    box = Polytope.box([(0.0, 1.0)] * p).normals
    normals = file.numbers((None, p), "scheduling", "normals") if p and "normals" in file.get("scheduling") else box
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
    objective, polytope = objective_of(spec), Polytope(normals, vertices)
    multipliers = [file.number("certificate", key) for key in ("lambda", "mu") if objective.has_multipliers]
    level = Level(file.number("gamma") if objective.has_gain else 1.0, *multipliers)
    certificate = Certificate(file.numbers((2 * n, 2 * n), "certificate", "factor"), level, 0.0)
    observer = None
    if spec.observer and kind == "incremental":
        with located(spec):
            errors = error_dynamics(form, polytope, spec.observer.disturbances)
        if file.get("observer", "states") != errors.states:
            raise file.mismatch("observer.states is not what the spec in the file gives")
        readings, size = errors.system.Cy.shape[1:]
        gain, factor = (
            file.numbers((size, readings), "observer", "gain"),
            file.numbers((size, size), "observer", "factor"),
        )
        observer = ObserverGain(errors, gain, factor, file.number("observer", "decay"))
    return Design(spec, kind, form, polytope, np.array(gains), certificate, observer, file.origin())


def _check_against_spec(file: _File, spec: Spec, form: AffineForm) -> None:
    derived = _plant_entry(form)
    stated = {
        ("plant", "states"): derived.pop("states"),
        ("sample_time",): float(spec.sample_time),
        ("objective",): _objective_entry(spec.settings),
        ("controller", "inputs"): list(spec.diagram.channels.measurements),
        ("controller", "outputs"): list(spec.diagram.channels.controls),
    }
    if not objective_of(spec).has_gain:
        stated["gamma",] = None
    for where, value in stated.items():
        if file.get(*where) != value:
            raise file.mismatch(f"{'.'.join(where)} is not what the spec in the file gives")
    for key, matrix in derived.items():
        written = file.numbers(None, "plant", key)
        if written.shape != np.shape(matrix) or not np.allclose(written, matrix, rtol=1e-14, atol=0):
            raise file.mismatch(f"plant.{key} is not what the spec in the file gives")


class _File:
    def __init__(self, path: Path) -> None:
        self.place = str(path)
        content = decode(read_bytes(path, limits.CONTROLLER_BYTES), path)
        # A bracket takes far more memory parsed than written, and a real file has a number for each.
        if content.count("[") + content.count("{") > limits.CONTROLLER_ROWS:
            raise InputError(f"the file has more rows than the limit of {limits.CONTROLLER_ROWS:,}", _AGAIN, self.place)
        try:
            self.data = json.loads(content)
        except json.JSONDecodeError as error:
            if not content.lstrip().startswith("{") and content.strip():
                raise InputError(
                    "this is not a controller file", "Make one with `incrsyn synthesize`.", self.place
                ) from None
            fault = (
                "is cut short"
                if error.pos >= len(content.rstrip()) - 30 or "Unterminated" in error.msg
                else "is damaged"
            )
            raise InputError(f"the file {fault}: {error.msg}", _AGAIN, f"{path}:{error.lineno}") from None
        except (RecursionError, ValueError):
            raise InputError("the file is nested too deeply, or holds an overlong number", _AGAIN, self.place) from None
        if not isinstance(self.data, dict) or self.data.get("format") != FORMAT:
            raise InputError("this is not a controller file", "Make one with `incrsyn synthesize`.", self.place)
        version = self.get("version")
        if type(version) is not int or version < 1:
            raise self.damaged("version", "is not a positive whole number")
        if version > VERSION:
            cause = f"the file has format version {version}, newer than the {VERSION} that this incrsyn reads"
            raise InputError(cause, "Upgrade incrsyn.", self.place)
        if _depth(self.data.get("spec"), limits.NESTING) > limits.NESTING:
            raise self.damaged("spec", f"is nested deeper than the limit of {limits.NESTING}")
        if re.search("[\ud800-\udfff]", json.dumps(self.data.get("spec"), ensure_ascii=False)):
            raise self.damaged("spec", "holds text that is not valid Unicode")

    def damaged(self, label: str, fault: str) -> InputError:
        return InputError(f"the file is damaged: {label} {fault}", _AGAIN, self.place)

    def mismatch(self, cause: str) -> GuaranteeError:
        return GuaranteeError(
            f"the step 'plant' failed: {cause}", "The file was changed after synthesis. " + _AGAIN, self.place
        )

    def get(self, *where: str | int) -> Any:
        value = self.data
        try:
            for key in where:
                value = value[key]
        except (LookupError, TypeError):
            raise self.damaged(".".join(map(str, where)), "is missing") from None
        return value

    def numbers(self, shape: tuple[int | None, ...] | None, *where: str | int) -> Array:
        """None in the shape stands for any length."""
        label, given = ".".join(map(str, where)), self.get(*where)
        try:
            values = np.array(given, dtype=float)
        except (ValueError, TypeError, OverflowError):
            raise self.damaged(label, "is not an array of numbers") from None
        if not (np.abs(values) < 1e150).all():
            raise self.damaged(label, "holds a value that is not finite")
        fits = shape is None or (
            values.ndim == len(shape)
            and all(want in (None, have) for want, have in zip(shape, values.shape, strict=True))
        )
        if not fits:
            raise self.damaged(label, f"has the shape {values.shape}, which does not fit the spec")
        return values

    def number(self, *where: str) -> float:
        return float(self.numbers((), *where))

    def origin(self) -> dict[str, Any]:
        origin = self.data.get("origin")
        return origin if isinstance(origin, dict) and _depth(origin, 1) == 1 else {}


def _depth(value: Any, limit: int) -> int:
    """The nesting of JSON data, counted no further than one past the limit."""
    if not isinstance(value, dict | list):
        return 0
    if limit == 0:
        return 1
    return 1 + max(
        (_depth(item, limit - 1) for item in (value.values() if isinstance(value, dict) else value)), default=0
    )
