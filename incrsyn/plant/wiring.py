"""Connects the blocks of a diagram by name."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sympy import Expr, Symbol

from incrsyn.base.wording import fresh_name
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import substitute, with_short_coefficients
from incrsyn.expressions.functions import ExpressionError
from incrsyn.plant.discretization import Sampling, next_states
from incrsyn.plant.filters import realize
from incrsyn.spec.model import Diagram


@dataclass(frozen=True)
class Wiring:
    """The connected diagram: each state's next value and each signal, as expressions of the states, w and u.

    The plant's states come first.
    """

    next: dict[str, Expr]
    signals: dict[str, Expr]
    # The filter that each filter state belongs to.
    owners: dict[str, str]

    def wired(self, expression: Expr) -> Expr:
        """Rewrite an expression of the diagram's names in terms of the states, w and u."""
        return substitute(expression, {Symbol(name): value for name, value in self.signals.items()})


@contextmanager
def _computing(name: str) -> Iterator[None]:
    try:
        yield
    except ExpressionError as error:
        cause = f"'{name}' cannot be computed: {error.cause}"
        raise InputError(cause, error.remedy, term=Symbol(name)) from None


def wire(
    diagram: Diagram,
    sampling: Sampling,
    alter: Callable[[str, Expr], Expr] = lambda _, value: value,
    saturating: bool = False,
) -> Wiring:
    """Discretize a diagram's blocks and connect them by name.

    `alter` sees each signal before its users do, and may replace it. Clips are applied only if `saturating`.
    """
    channels = diagram.channels
    taken = diagram.names() | sampling.reserved
    filters, states = {}, {}
    for name, block in diagram.filters.items():
        with _computing(name):
            filters[name] = realize(block, sampling.sample_time)
        names = [fresh_name(f"{name}_state{i + 1}", taken) for i in range(len(filters[name].denominator))]
        if names and not block.has_feedthrough:
            names[0] = name
        states[name] = [Symbol(state) for state in names]
    values: dict[Expr, Expr] = {}
    arrivals = {name: Symbol(arrival.old) for name, arrival in diagram.delays.arrivals.items()}
    equations, own_states = diagram.outputs | diagram.signals | arrivals, set(diagram.plant_states)
    equations |= {name: value for name, value in diagram.saturated.items() if saturating and name in equations}
    for name in dict.fromkeys([*channels.exogenous, *channels.controls, *diagram.evaluation_order(), *diagram.filters]):
        with _computing(name):
            value = substitute(equations[name], values) if name in equations else Symbol(name)
            if name in filters and diagram.filters[name].has_feedthrough:
                source = Symbol(diagram.filters[name].input)
                value = with_short_coefficients(
                    sum(states[name][:1]) + filters[name].feedthrough * values.get(source, source)
                )
            values[Symbol(name)] = value if name in own_states else alter(name, value)
    following = {}
    with _computing(next(iter(diagram.plant_states), "plant")):
        sampled = next_states(diagram, sampling, saturating)
    for name, value in sampled.items():
        with _computing(name):
            following[name] = substitute(value, values)
    for name, block in diagram.filters.items():
        with _computing(name):
            updates = filters[name].next_states(states[name], values.get(Symbol(block.input), Symbol(block.input)))
            following |= {
                state.name: with_short_coefficients(update) for state, update in zip(states[name], updates, strict=True)
            }

    return Wiring(
        next=following,
        signals={name: values.get(Symbol(name), Symbol(name)) for name in diagram.names_in_order()},
        owners={state.name: name for name in states for state in states[name]},
    )
