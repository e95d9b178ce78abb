"""From a file, or from the data in a controller file, to a checked Spec."""

from __future__ import annotations

import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import sympy

from incrsyn.base import limits
from incrsyn.base.files import read_text
from incrsyn.errors import Finding, InputError, did_you_mean
from incrsyn.expressions.parser import normalized
from incrsyn.expressions.saturation import unclipped
from incrsyn.spec import ranges, schema
from incrsyn.spec.diagram import declare_names, read_diagram
from incrsyn.spec.document import Source, parse_yaml
from incrsyn.spec.forms.plant import FORMS
from incrsyn.spec.model import Diagram, Spec
from incrsyn.spec.requirements import read_requirements, read_tune
from incrsyn.spec.scenarios import may_be_states, read_scenarios, read_tables
from incrsyn.spec.scope import Scope
from incrsyn.spec.settings import read_decay, read_observer, read_settings
from incrsyn.spec.shape import validate
from incrsyn.spec.slips import slips
from incrsyn.spec.uncertain import read_model_errors, read_uncertain
from incrsyn.spec.version import is_version_1

Overrides = Mapping[str, str | float]


def load_spec(path: str | Path, parameters: Overrides | None = None) -> Spec:
    """Read and check a YAML spec. `parameters` replaces values under its `parameters` key."""
    path = Path(path)
    warnings: list[Finding] = []
    spec = from_text(read_text(path, limits.SPEC_BYTES, warnings), path, parameters)
    return replace(spec, warnings=(*warnings, *spec.warnings))


def from_text(text: str, path: Path, parameters: Overrides | None = None) -> Spec:
    """Check the text of a spec that is, or is to be, the file at this path."""
    data, source, findings = parse_yaml(text, str(path))
    if data is None:
        raise InputError("the spec is empty", "`incrsyn init` writes an example to start from.", source.place())
    if isinstance(data, dict) and data.get("format") == "incrsyn-controller":
        raise InputError(
            "this is a controller file, not a spec", "Give the YAML spec that it was made from.", str(path)
        )
    if isinstance(data, dict) and data.get("name") is None:
        data = {"name": path.stem} | {key: value for key, value in data.items() if key != "name"}
    return resolve(with_parameters(data, parameters or {}, source), source, path.parent, findings)


def with_parameters(data: Any, values: Overrides, source: Source) -> Any:
    """Return the spec's data with these parameter values, and refuse a name that is not a parameter."""
    if not values or not isinstance(data, dict):
        return data
    given = data.get("parameters")
    own = {normalized(key): key for key in given} if isinstance(given, dict) else {}
    for name in values:
        if normalized(name) not in own:
            remedy = f"{did_you_mean(name, own)}The spec's parameters are: {', '.join(own) or 'none'}."
            raise InputError(f"'{name}' is not a parameter", remedy, source.place("parameters"))
    return data | {"parameters": data["parameters"] | {own[normalized(name)]: value for name, value in values.items()}}


def resolve(data: Any, source: Source, folder: Path | None = None, earlier: list[Finding] | None = None) -> Spec:
    """Check a spec given as plain data. CSV files are looked for in `folder`, and only if there is one."""
    document, findings, dropped = validate(data, source)
    scope = Scope(source, [*(earlier or []), *findings], dropped)
    try:
        spec = _read(document, deepcopy(data), folder, scope) if document else None
    except InputError as error:
        raise InputError.of(
            replace(each, place=each.place or source.place(*error.key)) for each in error.findings
        ) from None
    if spec is None or scope.findings:
        raise InputError.of(sorted(scope.findings, key=_line)[:50])
    return spec


def _line(finding: Finding) -> int:
    match = re.search(r":(\d+)$", finding.place)
    return int(match[1]) if match else 0


def _read(document: schema.Document, data: dict[str, Any], folder: Path | None, scope: Scope) -> Spec:
    declare_names(document, scope)
    scope.read_parameters(document.parameters)
    sample_time = scope.positive(document.sample_time, ("sample_time",)) or sympy.S.One
    decay = read_decay(document.synthesis, scope)
    diagram = read_diagram(document, sample_time, decay, scope)
    _check_sample_time(document, diagram, scope)
    plant, states = document.plant, may_be_states(diagram) | set(diagram.varying)
    region, slabs = ranges.read_region(document, diagram, scope)
    remedy, terms = "Use the plant's states, terms and parameters.", diagram.aliases | diagram.terms
    scheduling = [
        unclipped(scope.expression(text, ("plant", "scheduling", index), states, remedy, terms) or sympy.S.Zero)
        for index, text in enumerate(plant.scheduling or [])
    ]
    tables = read_tables(document, folder, scope)
    for name, table in tables.items() if not scope.findings else ():
        data["scenarios"][name] = data["scenarios"][name] | {"table": table}
    scenarios = read_scenarios(document, diagram, tables, float(sample_time), scope)
    requirements = read_requirements(document, diagram, scenarios, float(sample_time), scope)
    spec = Spec(
        name=document.name or "controller",
        sample_time=sample_time,
        time_unit=document.time_unit,
        diagram=diagram,
        region=region,
        slabs=slabs,
        operating=ranges.read_operating(plant.operating, diagram, scope) if plant.operating else None,
        varying_steps=ranges.read_varying_steps(document, sample_time, scope),
        step_limits=ranges.read_step_limits(document, diagram, sample_time, scope),
        limits=ranges.read_limits(document, diagram, scope),
        uncertain=read_uncertain(document, scope),
        model_errors=read_model_errors(document, diagram, scope),
        scheduling=None if plant.scheduling is None else tuple(scheduling),
        filter_bandwidth=scope.positive(plant.filter_bandwidth, ("plant", "filter_bandwidth")),
        settings=read_settings(document.synthesis, decay, diagram.channels, scope),
        observer=read_observer(document.observer, diagram.channels, scope) if document.observer else None,
        scenarios=scenarios,
        document=data,
        source=scope.source,
        warnings=(*slips(document, diagram, requirements, sample_time, scope), *dict.fromkeys(scope.warnings)),
        is_version_1=False,
        requirements=requirements,
        tune=read_tune(document, scope),
        parameters={name: float(value) for name, value in scope.parameters.items()},
        rates=ranges.read_state_rates(document, diagram, scope),
    )
    if scope.findings or scope.has_version_3_forms:
        return replace(spec, has_version_3_forms=scope.has_version_3_forms)
    return replace(spec, is_version_1=is_version_1(data, diagram, scope.used_functions))


def _check_sample_time(document: schema.Document, diagram: Diagram, scope: Scope) -> None:
    continuous = diagram.discretization or scope.has_filter_in_s
    if document.sample_time is None and continuous and "sample_time" not in scope.excused:
        forms = [form for form in FORMS if getattr(document.plant, form)]
        where = ("plant", *forms[:1]) if diagram.discretization else ("filters",)
        scope.fault(where, "the spec uses continuous time but has no sample_time", "Add `sample_time:` in seconds.")
