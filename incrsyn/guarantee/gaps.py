"""Warnings where the loop that will run is likely to be one that the certificate does not cover."""

from __future__ import annotations

from collections.abc import Iterator

import sympy
from sympy import Expr, Symbol

from incrsyn.errors import Finding
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.terms import names_of, terms_of
from incrsyn.guarantee.assumptions import Assumptions
from incrsyn.guarantee.sentences import listed
from incrsyn.plant.readings import FurtherInput
from incrsyn.realization.realized import Realized
from incrsyn.spec.model import Diagram, Spec, upstream


def use_trajectory(spec: Spec) -> str:
    """Advise the trajectory realization, for varying parameters that move."""
    change = "`synthesis: {realization: trajectory}`" + " and no plant.rates" * bool(spec.rates)
    return f"Use {change}, which is proven for parameters that move within their rates."


def gaps(realized: Realized, assumptions: Assumptions) -> Iterator[Finding]:
    """Warn of each way in which the deployed loop is likely to differ from the one that is proven."""
    spec = realized.design.spec
    yield from second_readings(spec, realized.boundary.readings.further)
    for name, loads in assumptions.misled_actuators.items():
        yield Finding(
            f"'{name}' uses a sensor whose reading holds {listed(loads)}, but the design has it free of that;"
            f" gamma does not cover {listed(loads)}",
            f"Give the disturbed reading a name under `signals`, and use that in {name} too.",
            spec.source.place("signals", name),
        )
    if moving := assumptions.destabilizing_parameters:
        yield Finding(
            f"the velocity realization is proven only while the varying parameters hold still: a moving"
            f" {' or '.join(moving)} can make this loop unstable, or let spare controls drift apart",
            f"{use_trajectory(spec)} Or simulate the fastest and the longest motion that you expect.",
            spec.source.place("synthesis", "realization"),
        )
    yield from _biased_estimates(realized, assumptions)
    if realized.is_velocity and (missing := without_integrator(realized)):
        yield Finding(
            f"the velocity realization has no integral action on {', '.join(missing)}, so an error may remain: it needs"
            " as many measured integrators as errors",
            "Measure each error through a filter with an integrator, as in"
            f" `m: {{input: {missing[0]}, tf: (s + 1)/s}}`; or use the trajectory realization.",
            spec.source.place("channels", "measurements"),
        )


def second_readings(spec: Spec, further: tuple[FurtherInput, ...]) -> Iterator[Finding]:
    """Warn of each further input that reads a plant output a second time, which may be a slip.

    A measured disturbance is an ordinary input.
    """
    for each in (each for each in further if each.sensors):
        value = spec.diagram.signals.get(each.signal) if each.name == each.signal else each.value
        yield Finding(
            f"the measurement '{each.measurement}' cannot be formed from the sensors: one reading of"
            f" {listed(each.sensors)} does not give it its disturbances. So the controller has the further input"
            f" {each.name}{f' = {spec.brief(value)}' if value is not None else ''}",
            "Feed that input from a sensor of its own. If there is only one, give its disturbed reading a name under"
            " `signals`, and use that everywhere.",
            spec.source.place("channels", "measurements"),
        )


def _biased_estimates(realized: Realized, assumptions: Assumptions) -> Iterator[Finding]:
    spec = realized.design.spec
    # The other realization promises nothing under an unknown load, with an observer or without.
    if realized.is_velocity and (loads := assumptions.unestimated_loads):
        yield Finding(
            f"a constant {listed(loads)} biases the observer's estimates, so the wrong gain is scheduled and the loop"
            " may oscillate for good; it is proven to settle only without that load",
            f"List {listed(loads)} under observer.disturbances. If no observer is then found, the sensors cannot tell"
            " the load from the states: measure the scheduling states.",
            spec.source.place("observer"),
        )
    wanted = spec.observer.disturbances if spec.observer else ()
    for name in (name for name in wanted if name in assumptions.zero_disturbances):
        yield Finding(
            f"the observer cannot estimate {name}: it takes a state to be exact whose sensor has {name} in its reading",
            f"Add {name} to that sensor under plant.outputs, and list it in plant.inputs.",
            spec.source.place("observer", "disturbances"),
        )


def without_integrator(realized: Realized) -> list[str]:
    """The tracking errors that the velocity realization may leave, since it rests wherever y stops changing.

    At rest each measured integrator has an input of zero. An error is then zero if it is a combination of those inputs.
    """
    diagram, tracking = realized.plant.diagram, realized.plant.channels.tracking
    graph = diagram.sources_outside_plant()
    measured = upstream(graph, set(diagram.channels.measurements))
    inputs = [block.input for name, block in diagram.filters.items() if block.integrates and name in measured]
    # An integrator may take a function of one error, such as its tanh.
    inputs += [name for name in tracking if any(_is_function_of(name, each, diagram) for each in inputs)]
    rows = {name: terms_of(_at_rest(Symbol(name), diagram, ())) for name in (*inputs, *tracking)}
    columns = list(dict.fromkeys(term for row in rows.values() for term in row))

    def rank(names: list[str]) -> int:
        entries = [rows[name].get(term, 0) for name in names for term in columns]
        return int(sympy.Matrix(len(names), len(columns), entries).rank())

    return [name for name in tracking if rank([*inputs, name]) > rank(inputs)]


def _is_function_of(error: str, signal: str, diagram: Diagram) -> bool:
    return names_of(_at_rest(Symbol(signal), diagram, (error,))) - set(diagram.varying) == {error}


def _at_rest(expression: Expr, diagram: Diagram, kept: tuple[str, ...]) -> Expr:
    """Return an expression's steady-state value, with signals written out and no disturbance.

    Filters that do not integrate become their static gains. The names in `kept` stay.
    """
    values = {}
    for name in names_of(expression) - set(kept):
        block = diagram.filters.get(name)
        if name in diagram.channels.disturbances:
            values[Symbol(name)] = sympy.S.Zero
        elif name in diagram.signals:
            values[Symbol(name)] = _at_rest(diagram.signals[name], diagram, (*kept, name))
        elif block and not block.integrates:
            top, bottom = (part[-1] if block.continuous else sum(part) for part in (block.numerator, block.denominator))
            values[Symbol(name)] = top / bottom * _at_rest(Symbol(block.input), diagram, (*kept, name))
    return substitute(expression, values)
