"""The controller file. docs/controller-file.md has its layout."""

from __future__ import annotations

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from incrsyn.base.files import design_stem, write_files
from incrsyn.controller import Controller, design_of
from incrsyn.controller_file import affine_law, laws, rates
from incrsyn.controller_file.json_file import FORMAT, JsonFile, as_json
from incrsyn.design import Design, Law, ObserverGain, VertexLaw, objective_of
from incrsyn.embedding.estimation import ErrorDynamics, corners_of, error_dynamics, estimation_region, unknown_variables
from incrsyn.embedding.form import AffineForm, affine_form
from incrsyn.embedding.system import System
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import text
from incrsyn.expressions.switches import is_continuous_across, jumps_in
from incrsyn.plant.boundary import filtered_loads
from incrsyn.plant.discretization import Sampling
from incrsyn.plant.generalized import plant_for_synthesis, written_sampling
from incrsyn.plant.mismatch import MOST_IMPLICIT
from incrsyn.spec.document import Source
from incrsyn.spec.loader import resolve
from incrsyn.spec.model import Settings, Spec
from incrsyn.spec.places import located

# The latest rules by which a plant is derived from its spec. A file names its own; before version 3 all are the first.
RULES = {"states": 1, "filters": 1, "sampling": 2, "region": 2}
_FIRST_RULES = dict.fromkeys(RULES, 1)
# The plant's matrices that a file has a coefficient of for each scheduling variable, by version.
_SCHEDULED = {1: ("A", "Cz"), 2: ("A", "Bw", "Cz", "Dzw"), 3: ("A", "Bw", "Cz", "Dzw")}


def file_name(name: str, kind: str) -> str:
    """Return the name of the controller file for this spec name and kind of design."""
    return f"{design_stem(name, kind)}.controller.json"


def save_controller(controller: Controller, path: str | Path) -> None:
    """Write the controller file; it appears whole or not at all."""
    write_files({Path(path): serialized(controller)})


def serialized(controller: Controller) -> str:
    """Return the controller file's JSON text."""
    return as_json(_document(controller)) + "\n"


def _rules(design: Design) -> dict[str, int]:
    """Return the version of each rule that derives the design's plant: the first, wherever that gives it."""
    plant = design.plant
    is_written, is_plain = plant.sampling == written_sampling(design.spec), not plant.branch or plant.branch.is_plain
    return _FIRST_RULES | {"sampling": 1 if is_written else 2, "region": 1 if is_plain else 2}


def _version(design: Design) -> int:
    """Return the earliest format version that can hold the design. The first had vertex controllers and no kinks."""
    follows_known = design.observer and design.observer.errors.followed
    if _rules(design) != _FIRST_RULES or follows_known or design.rates or design.spec.has_version_3_forms:
        return 3
    has_kinks = any(
        not is_continuous_across(variable, jump) for variable in design.form.psi for jump in jumps_in(variable)
    )
    is_new = has_kinks or (design.observer and _sensed_loads(design.observer.errors))
    return 1 if isinstance(design.law, VertexLaw) and design.spec.is_version_1 and not is_new else 2


def _sensed_loads(errors: ErrorDynamics) -> set[str]:
    """The filtered disturbances that an observer reads. One of version 1 estimates them instead."""
    return set(filtered_loads(errors.plant)) & set(errors.known)


def _spec_entry(spec: Spec, version: int) -> dict[str, Any]:
    """Return the spec as the file stores it. Version 1 leaves out two defaults that it has no words for."""
    synthesis = spec.document.get("synthesis")
    if version > 1 or not isinstance(synthesis, dict):
        return spec.document
    newer = {"realization", *["method"] * (spec.settings.method in ("auto", "pointwise"))}
    return spec.document | {"synthesis": {key: value for key, value in synthesis.items() if key not in newer}}


def _plant_entry(form: AffineForm, version: int) -> dict[str, Any]:
    matrices = {part.name: getattr(form.system, part.name) for part in fields(System)}
    return {"states": form.plant.states} | {
        key: (m if key in _SCHEDULED[version] else m[0]).tolist() for key, m in matrices.items()
    }


def _document(controller: Controller) -> dict[str, Any]:
    design, spec = design_of(controller), controller.spec
    version, rules, channels = _version(design), _rules(design), spec.diagram.channels
    scheduling, gains, certificate = laws.entries(design)
    document: dict[str, Any] = {"format": FORMAT, "version": version} | ({"rules": rules} if version > 1 else {})
    if rules["sampling"] > 1:
        document["sampling"] = {
            "centre": design.plant.sampling.centre,
            "implicit": list(design.plant.sampling.implicit),
        }
    document |= {
        "design": design.kind,
        "objective": _objective_entry(spec.settings),
        "gamma": controller.gamma,
        "sample_time": controller.sample_time,
        "origin": design.origin,
        "spec": _spec_entry(spec, version),
        "scheduling": {"map": [text(variable) for variable in design.form.psi]} | scheduling,
        "plant": _plant_entry(design.form, version),
        "controller": {"inputs": list(channels.measurements), "outputs": list(channels.controls)} | gains,
        "certificate": rates.entry(design) | certificate,
    }
    if observer := design.observer:
        document["observer"] = {
            "states": observer.errors.states,
            "decay": observer.decay,
            "gain": observer.gain.tolist(),
            "factor": observer.factor.tolist(),
        } | ({} if observer.ranges is None else {"ranges": [list(ends) for ends in observer.ranges]})
        document["observer"] |= {"follows_known": True} if observer.errors.followed else {}
    return document


def _objective_entry(settings: Settings) -> Any:
    if settings.objective == "qsr" and settings.qsr:
        return {key: matrix.tolist() for key, matrix in zip("QSR", settings.qsr, strict=True)}
    return settings.objective


def read_design(path: Path) -> Design:
    """Read the design in a file, and derive its plant again from the spec inside. The certificate is not checked."""
    file = JsonFile(path)
    kind, version = file.get("design"), file.get("version")
    if kind not in ("incremental", "standard"):
        raise file.damaged("design", "is neither incremental nor standard")
    rules, latest = file.section("rules") if version > 1 else _FIRST_RULES, RULES if version > 2 else _FIRST_RULES
    if rules.keys() != latest.keys() or any(rules[name] not in range(1, latest[name] + 1) for name in latest):
        raise InputError(
            "the file's plant was derived by rules that this incrsyn does not have", "Upgrade incrsyn.", file.place
        )
    spec, texts = resolve(file.get("spec"), Source(f"{path} (spec)")), file.texts("scheduling", "map")
    sampling = written_sampling(spec) if rules["sampling"] == 1 else _read_sampling(file, spec)
    try:
        form = affine_form(plant_for_synthesis(spec, sampling, follows_branch=rules["region"] > 1), kind, texts)
    except InputError as error:
        raise file.mismatch(
            f"the scheduling map does not fit the plant in the spec: {error.findings[0].cause}"
        ) from None
    _check_against_spec(file, spec, form, version)
    law: Law
    if version > 2 and "gains" in file.section("controller"):
        law = affine_law.read(file, spec, form, kind)
    elif spec.settings.robust or spec.settings.order is not None:
        raise file.mismatch("the spec in the file asks for a robust design or an order, which the controller is not")
    else:
        is_pointwise = version > 1 and "vertices" not in file.section("controller")
        law = laws.read(file, form, objective_of(spec), is_pointwise)
    request = spec.observer if kind == "incremental" else None
    with located(spec):
        observer = _read_observer(file, form, law, request.disturbances) if request else None
    return Design(spec, kind, form, law, observer, file.origin(), rates.read(file, spec, form, law))


def _read_sampling(file: JsonFile, spec: Spec) -> Sampling:
    centre = {name: file.number("sampling", "centre", name) for name in file.section("sampling", "centre")}
    implicit = file.texts("sampling", "implicit")
    if not set(implicit) <= spec.diagram.dynamics.keys() or len(implicit) > MOST_IMPLICIT:
        raise file.damaged("sampling.implicit", f"is not a list of up to {MOST_IMPLICIT} of the plant's states")
    return replace(written_sampling(spec), centre=centre, implicit=tuple(implicit))


def _read_observer(file: JsonFile, form: AffineForm, law: Law, disturbances: tuple[str, ...]) -> ObserverGain:
    if isinstance(law, VertexLaw) and estimation_region(form) is form.plant.region:
        ranges, corners = None, law.polytope.vertices
    else:
        ranges = file.ranges(len(form.psi), "observer", "ranges")
        corners = corners_of(ranges, unknown_variables(form, disturbances))
    errors = error_dynamics(form, corners, disturbances, follows=file.section("observer").get("follows_known") is True)
    if file.get("observer", "states") != errors.states:
        raise file.mismatch("observer.states is not what the spec in the file gives")
    readings, size = errors.system.Cy.shape[1:]
    absent = _sensed_loads(errors) if file.get("version") == 1 else set()
    stored = np.array([True] * (readings - len(errors.known)) + [name not in absent for name in errors.known])
    gain, factor = np.zeros((size, readings)), file.numbers((size, size), "observer", "factor")
    gain[:, stored] = file.numbers((size, int(stored.sum())), "observer", "gain")
    return ObserverGain(errors, gain, factor, file.number("observer", "decay"), ranges)


def _check_against_spec(file: JsonFile, spec: Spec, form: AffineForm, version: int) -> None:
    derived = _plant_entry(form, version)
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
