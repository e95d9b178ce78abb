"""Reads the plant, the signals, the filters and the channels, and checks that they form a block diagram."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from graphlib import CycleError

import sympy
from sympy import Expr, Rational

from incrsyn.base import limits
from incrsyn.errors import InputError
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.parser import RESERVED
from incrsyn.expressions.saturation import unclipped
from incrsyn.expressions.terms import names_of, nonlinear_terms
from incrsyn.spec import schema
from incrsyn.spec.document import Where
from incrsyn.spec.forms.delays import DelayLines
from incrsyn.spec.forms.filters import outputs_of_filters, read_filter
from incrsyn.spec.forms.plant import plant_definitions, read_plant
from incrsyn.spec.forms.shared_poles import with_poles_once
from incrsyn.spec.forms.varying_filters import VaryingFilter, blocks_of
from incrsyn.spec.model import Channels, Diagram, Filter, upstream
from incrsyn.spec.scope import OUTPUT, STATE, TERM, VARYING, Scope

_DEFINE_IT = "Define it under `signals`, `filters`, `plant.outputs` or `channels`."


def definitions(document: schema.Document) -> Iterator[tuple[str, str, Where]]:
    """Each name that the spec defines, with its kind and place."""
    channels = document.channels
    yield from ((name, "a parameter", ("parameters", name)) for name in document.parameters)
    yield from ((name, VARYING, ("varying", name)) for name in document.varying)
    yield from plant_definitions(document)
    yield from ((name, "a signal", ("signals", name)) for name in document.signals)
    for name, outputs in outputs_of_filters(document.filters).items():
        if name not in outputs:
            yield name, "a list of filters", ("filters", name)
        yield from ((output, "a filter", ("filters", name)) for output in outputs)
    sections = [
        ("a reference", "references", channels.references),
        ("a disturbance", "disturbances", channels.disturbances),
        ("a control", "controls", channels.controls),
    ]
    for kind, key, names in sections:
        yield from ((name, kind, ("channels", key, name)) for name in names)


def declare_names(document: schema.Document, scope: Scope) -> None:
    """Enter every name that the spec defines into the scope, and report those that are reserved or defined twice."""
    for count, (name, kind, where) in enumerate(definitions(document)):
        if count == limits.NAMES:
            cause = f"the spec defines more names than the limit of {limits.NAMES:,}"
            raise InputError(cause, "Use a smaller model.", scope.source.place())
        if name in RESERVED:
            scope.fault(where, f"'{name}' is the constant 3.14159... and cannot be {kind}", "Remove or rename it.")
        elif name in scope.kinds:
            first = scope.source.place(*scope.origins[name])
            cause = f"'{name}' is defined twice: here as {kind}, and at {first} as {scope.kinds[name]}"
            scope.fault(where, cause, "Rename one of the two.")
        else:
            scope.kinds[name], scope.origins[name] = kind, where


def read_diagram(document: schema.Document, sample_time: Rational, decay: Rational, scope: Scope) -> Diagram:
    """Read the plant, signals, filters and channels into a block diagram, and report its faults to the scope.

    A pole that shrinks no faster than `decay` counts as unstable where it is shared or cancelled.
    """
    outputs = outputs_of_filters(document.filters)
    scope.lists = {name: list(own) for name, own in outputs.items() if name not in own}
    signal_names = {name for name, kind, _ in definitions(document) if kind != "a parameter"} - scope.lists.keys()
    channels = {key: _listed(names, ("channels", key), signal_names, scope) for key, names in document.channels}
    inputs = _listed(document.plant.inputs, ("plant", "inputs"), signal_names, scope)
    for name in inputs:
        if scope.kinds.get(name) in (STATE, OUTPUT, TERM):
            cause = f"'{name}' is both an input of the plant and {scope.kinds[name]}"
            scope.fault(("plant", "inputs"), cause, "Remove it from plant.inputs, or rename one of the two.")
    lines = DelayLines(scope)
    document = document.model_copy(update={"plant": document.plant.model_copy(update={"inputs": list(inputs)})})
    plant = read_plant(document, sample_time, decay, lines)
    texts = {name: text for name, text in document.signals.items() if name not in plant.outputs}
    read = {name: scope.expression(text, ("signals", name), signal_names, _DEFINE_IT) for name, text in texts.items()}
    filters, gains = _read_filters(document, outputs, signal_names, sample_time, scope)
    signals = {name: sympy.S.Zero if value is None else value for name, value in read.items()} | gains
    written = plant.dynamics | plant.outputs | signals
    diagram = Diagram(
        inputs=inputs,
        dynamics=_unclipped(plant.dynamics),
        discretization=document.plant.discretization if plant.continuous else None,
        outputs=_unclipped(plant.outputs),
        signals=_unclipped(signals),
        filters=filters,
        channels=Channels(**channels),
        varying=tuple(document.varying),
        terms=_unclipped(plant.terms),
        aliases=plant.aliases,
        divisors=tuple(replace(divisor, value=unclipped(divisor.value)) for divisor in plant.divisors),
        origins=scope.origins,
    )
    delays = lines.finished(limits.STATES - _state_count(diagram) - _most_inserted(diagram, lines))
    diagram = replace(
        diagram,
        delays=replace(delays, next=_unclipped(delays.next), named=tuple(document.plant.delays or ())),
        saturated={name: value for name, value in (written | delays.next).items() if unclipped(value) != value},
    )
    if not scope.findings and not _algebraic_loop(diagram):
        diagram = with_poles_once(diagram, sample_time, decay, scope)
    _check_loop_and_size(diagram, scope)
    _check_channels(diagram.channels, document.has_requirements, scope)
    return diagram


def _unclipped(values: dict[str, Expr]) -> dict[str, Expr]:
    return {name: unclipped(value) for name, value in values.items()}


def _listed(written: list[str], where: Where, allowed: Collection[str], scope: Scope) -> tuple[str, ...]:
    """Check a list of names, and replace each filter that has a list of inputs by its outputs."""
    names: list[str] = []
    for index, name in (
        (index, each) for index, entry in enumerate(written) for each in scope.lists.get(entry, [entry])
    ):
        label = ".".join(map(str, where))
        if scope.kinds.get(name) == VARYING:
            cause = f"'{name}' is a varying parameter, and cannot stand in {label}"
            scope.fault((*where, index), cause, "Remove it there: equations use it as they use any parameter.")
        scope.knows(name, allowed, (*where, index), _DEFINE_IT)
        if name in names and where[1] not in ("references", "disturbances", "controls"):
            scope.fault((*where, index), f"'{name}' stands twice in {label}", "List it once.")
        names.append(name)
    return tuple(names)


def _read_filters(
    document: schema.Document,
    outputs: dict[str, dict[str, str]],
    allowed: Collection[str],
    sample_time: Rational,
    scope: Scope,
) -> tuple[dict[str, Filter], dict[str, Expr]]:
    """The fixed filters, and the signals by which varying parameters enter between them."""
    filters: dict[str, Filter] = {}
    gains: dict[str, Expr] = {}
    for name, entry in document.filters.items():
        block, gain = read_filter(name, entry, list(document.varying), scope)
        scope.has_filter_in_s |= bool(block and block.continuous)
        for output, source in outputs[name].items():
            scope.knows(source, allowed, where := ("filters", name, "input"), _DEFINE_IT)
            if isinstance(block, VaryingFilter):
                scope.has_version_3_forms = True
                try:
                    own, between = blocks_of(output, source, block, sample_time, scope)
                except ExpressionError as error:
                    scope.fault(where[:2], f"the filter '{name}' cannot be used: {error.cause}", error.remedy)
                    break
                filters |= own
                gains |= between
                scope.origins |= dict.fromkeys([*own, *between], where[:2])
            elif block and gain != 1:
                unscaled = scope.new_name(f"{output}_unscaled", "a filter")
                filters[unscaled], gains[output] = replace(block, input=source), gain * sympy.Symbol(unscaled)
                scope.origins[unscaled] = ("filters", name)
            elif block:
                filters[output] = replace(block, input=source)
    return filters, gains


def _state_count(diagram: Diagram) -> int:
    return len(diagram.plant_states) + sum(len(block.denominator) - 1 for block in diagram.filters.values())


def _most_inserted(diagram: Diagram, lines: DelayLines) -> int:
    """A bound on the filters that plant/insertion.py adds later, for which the delay lines must leave room."""
    if not lines.inputs and not lines.outputs:
        return 0
    channels, graph = diagram.channels, diagram.sources(direct_only=True)
    graph |= {name: {arrival.new} for name, arrival in lines.arrivals.items()}
    used = diagram.used()
    equations = diagram.dynamics | diagram.outputs | diagram.signals
    nonlinear = {name: names_of(*nonlinear_terms(value)) for name, value in equations.items() if name in used}
    for line in lines.outputs:
        if inside := names_of(*nonlinear_terms(unclipped(line.source))):
            nonlinear[f"before {line.name}"] = inside | set(diagram.inputs if line.read_at else ())
    entering = upstream(graph, set().union(*nonlinear.values()))
    fed = upstream(graph, upstream(diagram.sources_outside_plant(), set(channels.measurements)))
    filtered = entering & {*diagram.inputs, *channels.controls} | fed & set(channels.controls)
    bent = {name for name, inside in nonlinear.items() if inside and name not in diagram.dynamics}
    bent |= set(diagram.varying)
    return len(filtered) + sum(bool(upstream(graph, {name}) & bent) for name in channels.measurements)


def _algebraic_loop(diagram: Diagram) -> list[str]:
    """Return the signals of an algebraic loop; none if there is no such loop."""
    try:
        diagram.evaluation_order()
    except CycleError as error:
        return list(error.args[1])
    return []


def _check_loop_and_size(diagram: Diagram, scope: Scope) -> None:
    if loop := _algebraic_loop(diagram):
        scope.fault(
            next((scope.origins[name] for name in loop if name in scope.origins), ("signals",)),
            f"the signals form an algebraic loop: {' -> '.join(loop)}",
            "Solve the loop for one signal, or break it with a delay such as `tf: 1/q`.",
        )
    if (states := _state_count(diagram)) > limits.STATES:
        parts = ", its dead times at their coarsest" * bool(diagram.delays.next)
        cause = f"the plant{parts} and its filters have {states} states, past the limit of {limits.STATES}"
        scope.fault(("plant",), cause, "Reduce the model, or use weights of lower order.")
    elif not states and not scope.findings:
        scope.fault(("plant",), "neither the plant nor a filter has a state", "Give the plant a pole or a dead time.")


def _check_channels(channels: Channels, has_requirements: bool, scope: Scope) -> None:
    if has_requirements and not channels.performance:
        # `tune` adds the performance signals, and sensor noise for a disturbance.
        return
    if not channels.performance and not scope.excused & {"performance", "requirements"}:
        remedy = "Name the signals to keep small. Or give `requirements`, and let `incrsyn tune` make the weights."
        scope.fault(("channels", "performance"), "channels has no 'performance'", remedy)
    if not channels.exogenous and not scope.excused & {"references", "disturbances", "requirements"}:
        cause = "there is no reference and no disturbance, so there is no gain to bound"
        scope.fault(("channels",), cause, "Add one under channels.references or channels.disturbances.")
