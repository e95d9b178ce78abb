"""Reads the plant, the signals, the filters and the channels, and checks that they form a block diagram."""

from __future__ import annotations

from collections.abc import Iterator
from graphlib import CycleError

import sympy
from sympy import Expr

from incrsyn import limits
from incrsyn.errors import Finding, InputError
from incrsyn.expressions.parser import RESERVED, normalized
from incrsyn.spec import schema
from incrsyn.spec.document import Where
from incrsyn.spec.filters import read_filter
from incrsyn.spec.model import Channels, Diagram
from incrsyn.spec.scope import Scope

VARYING = "a varying parameter"
_DEFINE_IT = "Define it under `signals`, `filters`, `plant.outputs` or `channels`."


def _matrix_names(matrices: schema.StateSpace) -> tuple[list[str], list[str]]:
    states = matrices.states or [f"x{i + 1}" for i in range(len(matrices.A))]
    return states, matrices.outputs or [f"y{i + 1}" for i in range(len(matrices.C or []))]


def _definitions(document: schema.Document) -> Iterator[tuple[str, str, Where]]:
    plant, channels = document.plant, document.channels
    states, outputs = _matrix_names(plant.state_space) if plant.state_space else ([], [])
    own_states = {*states, *(plant.next or plant.derivative or ())}
    # `x: x` only says that the state is an output.
    named_outputs = [name for name, text in plant.outputs.items() if name not in own_states or normalized(text) != name]
    sections: list[tuple[str, Where, list[str]]] = [
        ("a parameter", ("parameters",), list(document.parameters)),
        (VARYING, ("varying",), list(document.varying)),
        ("a state", ("plant", "next" if plant.next else "derivative"), list(plant.next or plant.derivative or ())),
        ("a state", ("plant", "state_space", "states"), states),
        ("a plant output", ("plant", "state_space", "outputs"), outputs),
        ("a plant output", ("plant", "outputs"), named_outputs),
        ("a signal", ("signals",), list(document.signals)),
        ("a filter", ("filters",), list(document.filters)),
        ("a reference", ("channels", "references"), channels.references),
        ("a disturbance", ("channels", "disturbances"), channels.disturbances),
        ("a control", ("channels", "controls"), channels.controls),
    ]
    for kind, where, names in sections:
        yield from ((name, kind, (*where, name)) for name in names)


def declare_names(document: schema.Document, scope: Scope) -> None:
    definitions = list(_definitions(document))
    if len(definitions) > limits.NAMES:
        cause = f"the spec defines {len(definitions):,} names, past the limit of {limits.NAMES:,}"
        raise InputError(cause, "Use a smaller model.", scope.source.place())
    places: dict[str, str] = {}
    for name, kind, where in definitions:
        if name in RESERVED:
            scope.fault(where, f"'{name}' is the constant 3.14159... and cannot be {kind}", "Remove or rename it.")
        elif name in scope.kinds:
            cause = f"'{name}' is defined twice: here as {kind}, and at {places[name]} as {scope.kinds[name]}"
            scope.fault(where, cause, "Rename one of the two.")
        else:
            scope.kinds[name], places[name] = kind, scope.source.place(*where)


def read_diagram(document: schema.Document, scope: Scope) -> Diagram:
    plant = document.plant
    signal_names = {name for name, kind, _ in _definitions(document) if kind != "a parameter"}
    lists = {("plant", "inputs"): plant.inputs} | {("channels", key): names for key, names in document.channels}
    for where, names in lists.items():
        for index, name in enumerate(names):
            if name in document.varying:
                cause = f"'{name}' is a varying parameter, and cannot stand in {'.'.join(where)}"
                scope.fault((*where, index), cause, "Remove it there: equations use it as they use any parameter.")
            scope.knows(name, signal_names, (*where, index), _DEFINE_IT)
            if name in names[:index] and where[1] not in ("references", "disturbances", "controls"):
                scope.fault((*where, index), f"'{name}' stands twice in {'.'.join(where)}", "List it once.")
    for name in plant.inputs:
        if scope.kinds.get(name) in ("a state", "a plant output"):
            cause = f"'{name}' is both an input of the plant and {scope.kinds[name]}"
            scope.fault(("plant", "inputs"), cause, "Remove it from plant.inputs, or rename one of the two.")
    for name, entry in document.filters.items():
        scope.knows(entry.input, signal_names, ("filters", name, "input"), _DEFINE_IT)
    dynamics, outputs, continuous = _read_plant(plant, scope)
    signals = _equations(document.signals, ("signals",), signal_names, _DEFINE_IT, scope)
    filters = {}
    for name, entry in document.filters.items():
        block, gain = read_filter(name, entry, list(document.varying), scope)
        if block and gain != 1:
            # The gain follows the filter, as a signal of the filter's name.
            unscaled = f"{name}_unscaled"
            while unscaled in scope.kinds:
                unscaled += "_"
            filters[unscaled], signals[name] = block, gain * sympy.Symbol(unscaled)
        elif block:
            filters[name] = block
    diagram = Diagram(
        inputs=tuple(plant.inputs),
        dynamics=dynamics,
        discretization=plant.discretization if continuous else None,
        outputs=outputs,
        signals=signals,
        filters=filters,
        channels=Channels(**{key: tuple(names) for key, names in document.channels}),
        varying=tuple(document.varying),
    )
    _check_loop_and_size(diagram, scope)
    return diagram


def _equations(texts: dict[str, str], where: Where, variables: set[str], remedy: str, scope: Scope) -> dict[str, Expr]:
    values = {name: scope.expression(text, (*where, name), variables, remedy) for name, text in texts.items()}
    return {name: sympy.S.Zero if value is None else value for name, value in values.items()}


def _read_plant(plant: schema.Plant, scope: Scope) -> tuple[dict[str, Expr], dict[str, Expr], bool]:
    forms = ("next", "derivative", "state_space")
    given = [form for form in forms if getattr(plant, form)]
    if len(given) > 1 or not (given or scope.excused & set(forms)):
        cause = f"the plant has {' and '.join(given) or 'no equations'}"
        scope.fault(("plant", *given[1:2]), cause, "Give exactly one of `next`, `derivative` and `state_space`.")
    variables = {*plant.inputs, *(name for name, kind in scope.kinds.items() if kind in ("a state", VARYING))}
    remedy = "The plant's equations use its states, the parameters and the signals listed in plant.inputs."
    outputs = _equations(plant.outputs, ("plant", "outputs"), variables, remedy, scope)
    outputs = {name: value for name, value in outputs.items() if scope.kinds.get(name) != "a state"}
    if plant.state_space:
        dynamics, matrix_outputs = _from_matrices(plant.state_space, plant.inputs, scope)
        return dynamics, matrix_outputs | outputs, plant.state_space.domain == "s"
    where = ("plant", "next" if plant.next else "derivative")
    dynamics = _equations(plant.next or plant.derivative or {}, where, variables, remedy, scope)
    return dynamics, outputs, bool(plant.derivative) and not plant.next


def _from_matrices(
    given: schema.StateSpace, inputs: list[str], scope: Scope
) -> tuple[dict[str, Expr], dict[str, Expr]]:
    states, outputs = _matrix_names(given)

    def equations(names: list[str], keys: str) -> dict[str, Expr]:
        total = sympy.zeros(len(names), 1)
        for key, variables in zip(keys, (states, inputs), strict=True):
            shape = len(names), len(variables)
            matrix = scope.matrix(getattr(given, key) or [["0"]], ("plant", "state_space", key), shape)
            if matrix is not None and variables:
                total += matrix * sympy.Matrix([sympy.Symbol(name) for name in variables])
        return dict(zip(names, total, strict=True))

    return equations(states, "AB"), equations(outputs, "CD")


def _check_loop_and_size(diagram: Diagram, scope: Scope) -> None:
    try:
        diagram.evaluation_order()
    except CycleError as error:
        loop = error.args[1]
        sections: dict[str, Where] = {"a signal": ("signals",), "a filter": ("filters",)}
        scope.fault(
            (*sections.get(scope.kinds.get(loop[0], ""), ("plant", "outputs")), loop[0]),
            f"the signals form an algebraic loop: {' -> '.join(loop)}",
            "Solve the loop for one signal, or break it with a delay such as `tf: 1/q`.",
        )
    states = len(diagram.dynamics) + sum(len(block.denominator) - 1 for block in diagram.filters.values())
    if states > limits.STATES:
        cause = f"the plant and its filters have {states} states, past the limit of {limits.STATES}"
        scope.fault(("plant",), cause, "Reduce the model, or use weights of lower order.")
    if not diagram.channels.performance and "performance" not in scope.excused:
        scope.fault(("channels", "performance"), "channels.performance is empty", "Name the signals to keep small.")
    if not diagram.channels.outside and not scope.excused & {"references", "disturbances"}:
        cause = "there is no reference and no disturbance, so there is no gain to bound"
        scope.fault(("channels",), cause, "Add one under channels.references or channels.disturbances.")


def unused(document: schema.Document, diagram: Diagram, scope: Scope) -> Iterator[Finding]:
    """Signals that reach neither the plant nor a channel. Plant outputs are exempt: they may be there to be logged."""
    used = diagram.used()
    for name, kind, where in _definitions(document):
        if name not in used and kind not in ("a parameter", "a plant output"):
            yield Finding(
                f"'{name}' is {kind} that is unused: it reaches no state, measurement or performance signal",
                "Wire it in, or remove it.",
                scope.source.place(*where),
            )


def untracked(diagram: Diagram, scope: Scope) -> Iterator[Finding]:
    channels = diagram.channels
    if channels.references and channels.controls and not channels.tracking:
        yield Finding(
            f"channels.tracking is missing, so the controller will not follow {', '.join(channels.references)}:"
            " its steady state is the response to zero controls",
            "List the errors that should be zero, as in `tracking: [e]`; or move the inputs to channels.disturbances.",
            scope.source.place("channels", "references"),
        )
