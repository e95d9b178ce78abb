"""Connects the blocks of a diagram by name."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sympy import Expr, Symbol

from incrsyn.errors import InputError
from incrsyn.plant.discretization import next_states
from incrsyn.plant.filters import realize
from incrsyn.spec.algebra import substitute, tamed
from incrsyn.spec.functions import ExpressionError
from incrsyn.spec.model import Diagram, Spec


@dataclass(frozen=True)
class Wiring:
    """Each state's next value and each signal, as expressions of the states, w and u. The plant's states come first."""

    next: dict[str, Expr]
    signals: dict[str, Expr]
    # The filter that each filter state belongs to.
    owners: dict[str, str]


def fresh_name(wanted: str, taken: Collection[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


def section_of(diagram: Diagram, name: str) -> tuple[str, ...]:
    """Where in the spec a name is defined."""
    if name in diagram.dynamics:
        return "plant", "derivative" if diagram.discretization else "next", name
    if name in diagram.outputs:
        return "plant", "outputs", name
    return "filters" if name in diagram.filters else "signals", name


@contextmanager
def blamed_on(spec: Spec, name: str) -> Iterator[None]:
    try:
        yield
    except ExpressionError as error:
        place = spec.source.place(*section_of(spec.diagram, name))
        raise InputError(f"'{name}' cannot be computed: {error.args[0]}", error.args[1], place) from None


def wire(spec: Spec, diagram: Diagram, alter: Callable[[str, Expr], Expr] = lambda _, value: value) -> Wiring:
    """`alter` sees each signal before its users do, and may replace it."""
    channels = diagram.channels
    taken = diagram.names() | set(spec.document.get("parameters") or ())
    filters, states = {}, {}
    for name, block in diagram.filters.items():
        with blamed_on(spec, name):
            filters[name] = realize(block, spec.sample_time)
        names = [fresh_name(f"{name}_state{i + 1}", taken) for i in range(len(filters[name].poles))]
        if names and not block.has_feedthrough:
            names[0] = name
        states[name] = [Symbol(state) for state in names]
    values: dict[Expr, Expr] = {}
    equations = diagram.outputs | diagram.signals
    for name in dict.fromkeys([*channels.outside, *channels.controls, *diagram.evaluation_order(), *diagram.filters]):
        with blamed_on(spec, name):
            value = substitute(equations[name], values) if name in equations else Symbol(name)
            if name in filters and diagram.filters[name].has_feedthrough:
                source = Symbol(diagram.filters[name].input)
                value = tamed(sum(states[name][:1]) + filters[name].feedthrough * values.get(source, source))
            values[Symbol(name)] = value if name in diagram.dynamics else alter(name, value)
    following = {}
    with blamed_on(spec, next(iter(diagram.dynamics))):
        sampled = next_states(diagram, spec.sample_time, spec.region)
    for name, value in sampled.items():
        with blamed_on(spec, name):
            following[name] = substitute(value, values)
    for name, block in diagram.filters.items():
        with blamed_on(spec, name):
            updates = filters[name].next_states(states[name], values.get(Symbol(block.input), Symbol(block.input)))
            following |= {state.name: tamed(update) for state, update in zip(states[name], updates, strict=True)}
    order = [*diagram.dynamics, *channels.outside, *channels.controls, *equations, *diagram.filters]
    return Wiring(
        next=following,
        signals={name: values.get(Symbol(name), Symbol(name)) for name in order},
        owners={state.name: name for name in states for state in states[name]},
    )
