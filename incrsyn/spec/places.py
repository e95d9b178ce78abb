"""Gives an error the file and line of the key or term that it is about."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from sympy import Expr

from incrsyn.base.wording import shortened
from incrsyn.errors import Finding, IncrsynError
from incrsyn.expressions.algebra import measure, naming
from incrsyn.expressions.terms import names_of, nonlinear_terms
from incrsyn.spec.document import Where
from incrsyn.spec.model import Diagram, Spec, upstream

_LONGEST_SENTENCE = 700


@contextmanager
def located(spec: Spec) -> Iterator[None]:
    """Give each error raised in this block its place in the spec, unless it has one.

    Its message is kept short, and shows the spec's terms by name.
    """
    try:
        with naming(spec.diagram.terms):
            yield
    except IncrsynError as error:
        key = error.key if error.term is None else _source_of(spec.diagram, error.term)
        place = spec.source.place(*key) if key else spec.source.file
        error.findings = [
            Finding(
                shortened(each.cause, _LONGEST_SENTENCE), shortened(each.remedy, _LONGEST_SENTENCE), each.place or place
            )
            for each in error.findings
        ]
        # A term may be large, and errors cross to other processes.
        error.term = None
        raise


def section_of(diagram: Diagram, name: str) -> Where:
    """Where in the spec a name is defined."""
    return diagram.origins.get(name, ("filters" if name in diagram.filters else "signals", name))


def _source_of(diagram: Diagram, term: Expr) -> Where:
    """The equation that most likely gave rise to a term of the wired plant."""
    if term.is_Symbol:
        return section_of(diagram, term.name)
    equations = diagram.dynamics | diagram.outputs | diagram.signals | diagram.delays.next
    graph = diagram.sources(direct_only=True)
    # The equations that use a named term hold all that it does, and the smallest such term is where it is written.
    if holders := [name for name, value in diagram.terms.items() if not term.is_number and value.has(term)]:
        return section_of(diagram, min(holders, key=lambda name: measure(diagram.terms[name])))

    def likeness(name: str) -> tuple[bool, int]:
        reached = upstream(graph, names_of(*nonlinear_terms(equations[name])))
        return equations[name].has(term), len(reached & names_of(term))

    return section_of(diagram, max(equations, key=likeness))
