"""Connects the blocks of a diagram by name."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sympy import Expr, Rational, Symbol

from incrsyn.errors import InputError
from incrsyn.expressions.algebra import substitute, tamed
from incrsyn.expressions.functions import ExpressionError
from incrsyn.intervals.region import Bounds
from incrsyn.plant.discretization import next_states
from incrsyn.plant.filters import realize
from incrsyn.spec.model import Diagram
from incrsyn.spec.places import section_of


@dataclass(frozen=True)
class Sampling:
    """What turns a diagram into difference equations. A zero-order hold is exact at the region's centre."""

    sample_time: Rational
    region: Bounds
    # Names that a filter's state must not take.
    reserved: frozenset[str]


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


@contextmanager
def _computing(diagram: Diagram, name: str) -> Iterator[None]:
    try:
        yield
    except ExpressionError as error:
        cause = f"'{name}' cannot be computed: {error.cause}"
        raise InputError(cause, error.remedy, key=section_of(diagram, name)) from None


def wire(diagram: Diagram, sampling: Sampling, alter: Callable[[str, Expr], Expr] = lambda _, value: value) -> Wiring:
    """`alter` sees each signal before its users do, and may replace it."""
    channels = diagram.channels
    taken = diagram.names() | sampling.reserved
    filters, states = {}, {}
    for name, block in diagram.filters.items():
        with _computing(diagram, name):
            filters[name] = realize(block, sampling.sample_time)
        names = [fresh_name(f"{name}_state{i + 1}", taken) for i in range(len(filters[name].poles))]
        if names and not block.has_feedthrough:
            names[0] = name
        states[name] = [Symbol(state) for state in names]
    values: dict[Expr, Expr] = {}
    equations = diagram.outputs | diagram.signals
    for name in dict.fromkeys([*channels.outside, *channels.controls, *diagram.evaluation_order(), *diagram.filters]):
        with _computing(diagram, name):
            value = substitute(equations[name], values) if name in equations else Symbol(name)
            if name in filters and diagram.filters[name].has_feedthrough:
                source = Symbol(diagram.filters[name].input)
                value = tamed(sum(states[name][:1]) + filters[name].feedthrough * values.get(source, source))
            values[Symbol(name)] = value if name in diagram.dynamics else alter(name, value)
    following = {}
    with _computing(diagram, next(iter(diagram.dynamics))):
        sampled = next_states(diagram, sampling.sample_time, sampling.region)
    for name, value in sampled.items():
        with _computing(diagram, name):
            following[name] = substitute(value, values)
    for name, block in diagram.filters.items():
        with _computing(diagram, name):
            updates = filters[name].next_states(states[name], values.get(Symbol(block.input), Symbol(block.input)))
            following |= {state.name: tamed(update) for state, update in zip(states[name], updates, strict=True)}
    order = [*diagram.dynamics, *channels.outside, *channels.controls, *diagram.varying, *equations, *diagram.filters]
    return Wiring(
        next=following,
        signals={name: values.get(Symbol(name), Symbol(name)) for name in order},
        owners={state.name: name for name in states for state in states[name]},
    )
