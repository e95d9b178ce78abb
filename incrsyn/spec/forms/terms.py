"""Reads the plant's named terms: `plant.terms`, and the entries of `signals` that its equations use."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from sympy import Expr

from incrsyn.expressions.parser import names_in
from incrsyn.spec import schema
from incrsyn.spec.document import Where
from incrsyn.spec.model import upstream
from incrsyn.spec.scope import Scope

_OF_A_TERM = "A term uses the plant's states, the parameters, other terms and the signals listed in plant.inputs."
_OF_A_SIGNAL = "The plant's equations use this signal: list it in plant.inputs, or write it in states and inputs."


def _texts(plant: schema.Plant) -> Iterator[str]:
    for section in (plant.next, plant.derivative, plant.outputs, plant.terms):
        yield from (section or {}).values()
    yield from plant.equations or ()
    for key in "ABCD" if plant.state_space else ():
        yield from (text for row in getattr(plant.state_space, key) or () for text in row)


def places_of_terms(document: schema.Document) -> dict[str, Where]:
    """Map each of the plant's terms to where it is defined: under `plant.terms`, or under `signals`."""
    plant = document.plant
    graph = {name: set(names_in(text)) for name, text in document.signals.items() if name not in plant.inputs}
    reached = upstream(graph, {name for text in _texts(plant) for name in names_in(text)})
    borrowed: dict[str, Where] = {name: ("signals", name) for name in graph if name in reached}
    return borrowed | {name: ("plant", "terms", name) for name in plant.terms}


def read_terms(
    document: schema.Document, variables: Collection[str], aliases: Mapping[str, Expr], scope: Scope
) -> dict[str, Expr]:
    """Read the terms in order of dependence, each written out in the variables. A faulty one is left out."""
    places = places_of_terms(document)
    texts = {name: (document.signals | document.plant.terms)[name] for name in places}
    known = dict(aliases)
    for name in scope.in_order(texts, places.__getitem__, "terms"):
        remedy = _OF_A_SIGNAL if places[name][0] == "signals" else _OF_A_TERM
        if (value := scope.expression(texts[name], places[name], variables, remedy, known)) is None:
            scope.excused.add(name)
        else:
            known[name] = value
    return {name: value for name, value in known.items() if name in texts}
