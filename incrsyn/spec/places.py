"""Gives an error the file and line of the key or term that it is about."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from sympy import Expr

from incrsyn.errors import IncrsynError
from incrsyn.expressions.terms import names_of, nonlinear_terms
from incrsyn.spec.model import Diagram, Spec, upstream


@contextmanager
def located(spec: Spec) -> Iterator[None]:
    """An error from inside that has no place gets one in this spec."""
    try:
        yield
    except IncrsynError as error:
        key = error.key if error.term is None else _source_of(spec.diagram, error.term)
        place = spec.source.place(*key) if key else spec.source.file
        error.findings = [replace(finding, place=finding.place or place) for finding in error.findings]
        # A term may be large, and errors cross to other processes.
        error.term = None
        raise


def section_of(diagram: Diagram, name: str) -> tuple[str, ...]:
    """Where in the spec a name is defined."""
    if name in diagram.dynamics:
        return "plant", "derivative" if diagram.discretization else "next", name
    if name in diagram.outputs:
        return "plant", "outputs", name
    return "filters" if name in diagram.filters else "signals", name


def _source_of(diagram: Diagram, term: Expr) -> tuple[str, ...]:
    """The equation that most likely gave rise to a term of the wired plant."""
    equations, graph = diagram.dynamics | diagram.outputs | diagram.signals, diagram.sources(direct_only=True)

    def likeness(name: str) -> tuple[bool, int]:
        reached = upstream(graph, names_of(*nonlinear_terms(equations[name])))
        return equations[name].has(term), len(reached & names_of(term))

    return section_of(diagram, max(equations, key=likeness))
