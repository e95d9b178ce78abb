"""Reads `uncertain`, and reads the plant again with the uncertain parameters as symbols."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from flint import fmpq_poly
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.errors import InputError, did_you_mean
from incrsyn.expressions.parser import names_in
from incrsyn.expressions.realization import unstable_factors
from incrsyn.expressions.saturation import unclipped
from incrsyn.expressions.terms import names_of, slope
from incrsyn.expressions.transfer import exact
from incrsyn.intervals.region import Bounds
from incrsyn.spec import schema
from incrsyn.spec.diagram import declare_names
from incrsyn.spec.forms.delays import DelayLines
from incrsyn.spec.forms.filters import read_fixed_filter
from incrsyn.spec.forms.plant import read_plant
from incrsyn.spec.model import Delays, Diagram, Filter, Spec, upstream
from incrsyn.spec.ranges import finite_ranges
from incrsyn.spec.scope import Scope
from incrsyn.spec.settings import read_decay
from incrsyn.spec.shape import validate


def read_uncertain(document: schema.Document, scope: Scope) -> Bounds:
    """Read the range of each uncertain parameter, given as two ends or as a percentage."""
    ranges: Bounds = {}
    for name, texts in document.uncertain.items():
        where = ("uncertain", name)
        if isinstance(texts, schema.ModelError):
            continue
        if name not in document.parameters:
            remedy = f"{did_you_mean(name, document.parameters)}Name one of `parameters`."
            if name in (*document.plant.inputs, *document.plant.outputs, *(document.plant.tf or ())):
                remedy = f"For an error in this signal, write {name}: {{relative: 0.1}}."
            scope.fault(where, f"uncertain names '{name}', which is not a parameter", remedy)
        elif len(texts) == 2:
            ranges |= finite_ranges({name: texts}, ("uncertain",), scope)
        elif len(texts) != 1 or not texts[0].strip().endswith("%"):
            scope.fault(where, f"uncertain.{name} is neither a range nor a share", "Write [low, high], or 10%.")
        elif (share := scope.positive(texts[0].strip()[:-1], where)) and name in scope.parameters:
            value = scope.parameters[name]
            if value == 0:
                scope.fault(where, f"'{name}' is zero, and so is any share of it", "Write [low, high].")
            ranges[name] = float(value - abs(value) * share / 100), float(value + abs(value) * share / 100)
    if document.synthesis.robust and not document.uncertain and "uncertain" not in scope.excused:
        remedy = "Give ranges under `uncertain`, as in {mass: 20%}, or remove synthesis.robust."
        scope.fault(("synthesis", "robust"), "synthesis.robust is set, but nothing is uncertain", remedy)
    return ranges


def ports_of(written: Mapping[str, Any], diagram: Diagram) -> list[str]:
    """The signals that may have a model error: those that enter the `written` plant, and those that leave it.

    An error acts on the way in or out. So the plant's own use of a term, or of an output in other rows of `tf`, would
    escape it. On an output that nothing reads it would have no effect.
    """
    feeding = {name for text in (written.get("tf") or {}).values() for name in names_in(str(text))}
    outputs, channels = dict.fromkeys([*diagram.outputs, *(written.get("outputs") or ())]), diagram.channels
    # Without weights, `tune` is yet to read the sensors.
    ends = {*channels.measurements, *channels.performance, *diagram.inputs} if channels.performance else set(outputs)
    read = upstream(diagram.sources_outside_plant(), ends) - feeding - diagram.terms.keys()
    return [*diagram.inputs, *(name for name in outputs if name in read)]


def read_model_errors(document: schema.Document, diagram: Diagram, scope: Scope) -> dict[str, Filter]:
    """Read the bound on the relative model error of each plant input or output that has one."""
    errors, allowed = {}, ports_of(dict(document.plant), diagram)
    for name, entry in document.uncertain.items():
        where = ("uncertain", name)
        if not isinstance(entry, schema.ModelError):
            continue
        scope.has_version_3_forms = True
        remedy = "Name an input or an output of the plant."
        if name in scope.parameters:
            remedy = "For a parameter, write [low, high] or 10%."
        elif name in (*diagram.outputs, *diagram.dynamics):
            remedy += (
                " The output must be one that the controller or a weight reads. For a signal inside the plant, give it"
                " an output of another name, and wire it back to an input under `signals`."
            )
        if not scope.knows(name, allowed, where, remedy):
            continue
        if bound := read_fixed_filter(name, entry.relative, (*where, "relative"), scope):
            scope.has_filter_in_s |= bound.continuous
            if unstable_factors([fmpq_poly([*map(exact, bound.denominator[::-1])])], bound.continuous):
                remedy = "Only its magnitude counts, so mirror the pole, or move it a little."
                scope.fault(where, f"the relative error of '{name}' has a pole that is not stable", remedy)
            elif not any(bound.numerator):
                scope.fault(where, f"the relative error of '{name}' is zero", "Remove it.")
            errors[name] = bound
    return errors


def with_symbols(spec: Spec, diagram: Diagram, ranges: Bounds) -> Diagram:
    """Return the diagram with its plant read again, and these parameters as symbols in it.

    The signals and filters are the controller's, and keep the nominal values.
    """
    document, _, _ = validate(spec.document, spec.source)
    assert document is not None
    scope = Scope(spec.source, [], set())
    declare_names(document, scope)
    scope.read_parameters(document.parameters)
    decay = read_decay(document.synthesis, scope)
    for name in scope.in_order(document.parameters, lambda name: ("parameters", name), "parameters"):
        value = Symbol(name) if name in ranges else scope.constant(document.parameters[name], ("parameters", name))
        if value is not None and names_of(value):
            scope.symbolic[name] = value
    lines, listed = DelayLines(scope), document.plant.model_copy(update={"inputs": list(diagram.inputs)})
    plant = read_plant(document.model_copy(update={"plant": listed}), spec.sample_time, decay, lines)
    # With as many states as the nominal plant has for them, long dead times are approximated in the same way.
    is_exact = not diagram.delays.approximated
    delays = lines.finished(10**9 if is_exact else len(diagram.delays.next))
    if scope.findings:
        raise InputError.of(scope.findings)
    if document.plant.tf:
        _check_same_plant(spec, diagram, plant.dynamics, delays, ranges)
    return replace(
        diagram,
        dynamics={name: unclipped(value) for name, value in plant.dynamics.items()},
        outputs={name: unclipped(value) for name, value in plant.outputs.items()},
        delays=replace(delays, next={name: unclipped(value) for name, value in delays.next.items()}),
        divisors=tuple(replace(divisor, value=unclipped(divisor.value)) for divisor in plant.divisors),
        saturated={},
    )


def _check_same_plant(spec: Spec, nominal: Diagram, dynamics: dict[str, Expr], delays: Delays, ranges: Bounds) -> None:
    """Refuse transfer functions whose symbolic form has other approximations, or a slow pole twice."""

    def approximations(lines: Delays) -> list[tuple[str, int, int]]:
        is_siso = len(nominal.inputs) == 1 and len(spec.document["plant"]["tf"]) == 1
        return sorted(("" if is_siso else each.signal, each.steps, each.states) for each in lines.approximated.values())

    def poles(rates: dict[str, Expr], corner: Sequence[float] = ()) -> Array:
        """The poles in z, with the nominal parameters or at a corner."""
        values = {
            Symbol(name): value for name, value in (spec.parameters | dict(zip(ranges, corner, strict=False))).items()
        }
        rows = [[float(slope(rate, Symbol(name)).xreplace(values)) for name in rates] for rate in rates.values()]
        found = np.linalg.eigvals(np.nan_to_num(np.reshape(rows, (len(rates), len(rates)))))
        return np.exp(found * float(spec.sample_time)) if nominal.discretization else found

    def slow_repeats(found: Array) -> int:
        slow = found[np.abs(found) > spec.settings.decay - 1e-7]
        return int(np.tril(np.abs(slow[:, None] - slow) < 1e-6, -1).any(axis=1).sum())

    tried = [(), *itertools.product(*ranges.values())] if len(dynamics) > len(nominal.dynamics) else []
    if approximations(delays) != approximations(nominal.delays):
        fault = "its long dead times would be approximated otherwise than in the nominal plant"
    elif any(slow_repeats(poles(dynamics, corner)) > slow_repeats(poles(nominal.dynamics)) for corner in tried):
        fault = "a shared pole that may be unstable or slower than the decay would get a state for each"
    else:
        return
    remedy = "Write the plant under plant.equations or plant.derivative, with any dead times under plant.delays."
    raise InputError(f"with uncertain parameters in plant.tf, {fault}", remedy, spec.source.place("plant", "tf"))
