"""Warnings about a spec that is valid, but may not say what its writer meant."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sympy import Rational

from incrsyn.base import limits
from incrsyn.errors import Finding
from incrsyn.spec import schema
from incrsyn.spec.diagram import definitions
from incrsyn.spec.model import Diagram, Requirement, upstream
from incrsyn.spec.scope import OUTPUT, Scope


def slips(
    document: schema.Document,
    diagram: Diagram,
    requirements: Sequence[Requirement],
    sample_time: Rational,
    scope: Scope,
) -> Iterator[Finding]:
    """Warn of unused signals, of references that nothing tracks, and of dead times that are approximated."""
    yield from _unused(document, diagram, {each.signal for each in requirements if each.signal}, scope)
    yield from _untracked(diagram, scope)
    yield from _approximated(diagram, sample_time, scope)


def _unused(document: schema.Document, diagram: Diagram, required: set[str], scope: Scope) -> Iterator[Finding]:
    """Signals that reach neither the plant nor a channel. Plant outputs are exempt: they may be there to be logged."""
    used = diagram.used() | scope.used_terms | scope.absorbed | scope.lists.keys()
    used |= upstream(diagram.sources(direct_only=False), required)
    for name, kind, where in definitions(document):
        if name not in used and kind not in ("a parameter", OUTPUT):
            yield Finding(
                f"'{name}' is {kind} that is unused: it reaches no state, measurement or performance signal",
                "Wire it in, or remove it.",
                scope.source.place(*where),
            )


def _untracked(diagram: Diagram, scope: Scope) -> Iterator[Finding]:
    channels = diagram.channels
    if channels.references and channels.controls and not channels.tracking:
        yield Finding(
            f"channels.tracking is missing, so the controller will not follow {', '.join(channels.references)}:"
            " its steady state is the response to zero controls",
            "List the errors that should be zero, as in `tracking: [e]`; or move the inputs to channels.disturbances.",
            scope.source.place("channels", "references"),
        )


def _approximated(diagram: Diagram, sample_time: Rational, scope: Scope) -> Iterator[Finding]:
    if stretches := diagram.delays.approximated:
        slower = diagram.delays.exact_sample_time(sample_time)
        parts = [f"{each.steps} steps of '{each.signal}' by {each.states} states" for each in stretches.values()]
        yield Finding(
            f"exact dead times would pass the limit of {limits.STATES} states, so the design approximates"
            f" {', and '.join(parts)}; the guarantee holds for that all-pass model, and runs use the true dead time",
            f"Check the runs. With a sample_time of {slower} or more it is exact.",
            scope.source.place(*scope.origins[next(iter(stretches))]),
        )
