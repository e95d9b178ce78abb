"""Brings the paper's larger class of plants into its standard form, by inserting first-order filters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from sympy import Expr, Rational, Symbol

from incrsyn.base.wording import fresh_name
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import PI
from incrsyn.expressions.functions import call
from incrsyn.expressions.switches import jumps_in
from incrsyn.expressions.terms import names_of, nonlinear_terms, slope
from incrsyn.plant.discretization import Sampling, next_states
from incrsyn.plant.wiring import wire
from incrsyn.spec.model import Diagram, Filter, upstream


@dataclass(frozen=True)
class Insertion:
    """A first-order filter that is inserted before a plant input or a control, or after a measurement."""

    signal: str
    on_measurement: bool
    bandwidth: float
    pole: Rational
    reason: str

    def apply(self, diagram: Diagram) -> Diagram:
        """Return the diagram with this filter inserted, and the signals around it renamed."""
        channels = diagram.channels

        def lag(source: str) -> Filter:
            return Filter(source, (1 - self.pole,), (Rational(1), -self.pole), continuous=False)

        def renamed(names: Iterable[str], new: str) -> tuple[str, ...]:
            return tuple(new if name == self.signal else name for name in names)

        if self.on_measurement:
            seen = fresh_name(f"{self.signal}_filtered", diagram.names())
            channels = replace(channels, measurements=renamed(channels.measurements, seen))
            return replace(diagram, filters=diagram.filters | {seen: lag(self.signal)}, channels=channels)
        raw = fresh_name(f"{self.signal}_unfiltered", diagram.names())
        filters = dict(zip(renamed(diagram.filters, raw), diagram.filters.values(), strict=True))
        sources = {key: renamed(getattr(channels, key), raw) for key in ("references", "disturbances", "controls")}
        return replace(
            diagram,
            signals=dict(zip(renamed(diagram.signals, raw), diagram.signals.values(), strict=True)),
            saturated=dict(zip(renamed(diagram.saturated, raw), diagram.saturated.values(), strict=True)),
            filters={self.signal: lag(raw)} | filters,
            channels=replace(channels, **sources),
        )


def needed_filters(diagram: Diagram, sampling: Sampling, bandwidth: Rational | None) -> list[Insertion]:
    """Find the filters to insert so that w and u enter linearly, and y is linear in the states and w alone."""
    bandwidth = bandwidth or PI / 2 / sampling.sample_time
    pole = call("exp", -bandwidth * sampling.sample_time)
    insertions: list[Insertion] = []
    wiring = wire(diagram, sampling)

    def insert(signals: dict[str, str], on_measurement: bool) -> None:
        nonlocal diagram, wiring
        for signal, reason in signals.items():
            insertions.append(Insertion(signal, on_measurement, float(bandwidth), pole, reason))
            diagram = insertions[-1].apply(diagram)
        wiring = wire(diagram, sampling) if signals else wiring

    def nonlinear_in_wiring(through_gains: bool = False) -> set[str]:
        seen = (wiring.signals[name] for name in diagram.channels.performance + diagram.channels.measurements)
        return _nonlinear_names([*wiring.next.values(), *seen], varying, through_gains)

    used, varying = diagram.used(), set(diagram.varying)
    in_plant = [*diagram.dynamics.values(), *(value for name, value in diagram.outputs.items() if name in used)]
    if diagram.delays.next or sampling.implicit:
        # An input may also arrive within the step, reach an output that is read within it, or move a fast state.
        in_plant += next_states(diagram, sampling).values()
    nonlinear = _nonlinear_names(in_plant, varying)
    external = {*diagram.channels.exogenous, *diagram.channels.controls}
    direct = [name for name in diagram.inputs if name in nonlinear and names_of(wiring.signals[name]) & external]
    insert(dict.fromkeys(direct, "it enters the plant nonlinearly"), on_measurement=False)
    nonlinear = nonlinear_in_wiring()
    insert(
        {name: "it enters nonlinearly" for name in diagram.channels.controls if name in nonlinear}, on_measurement=False
    )
    scaled = nonlinear_in_wiring(through_gains=True)
    reason = "a varying parameter multiplies it"
    insert({name: reason for name in diagram.channels.controls if name in scaled}, on_measurement=False)
    for name in sorted(nonlinear_in_wiring() & set(diagram.channels.exogenous)):
        raise InputError(
            f"the outside input '{name}' enters a signal nonlinearly; synthesis needs it to enter linearly",
            f"Pass '{name}' through a strictly proper filter first, and give that filter's output a region.",
            key=("signals",),
        )
    measurements, direct_sources = diagram.channels.measurements, diagram.sources(direct_only=True)
    fed = upstream(
        direct_sources, upstream(diagram.sources_outside_plant(), set(measurements)) & diagram.outputs.keys()
    )
    fed |= upstream(direct_sources, set(measurements))
    # Filtering the control, and not the sensor, lets the actuator be set before the sensor is read.
    insert(
        {name: "it feeds through to a measurement" for name in diagram.channels.controls if name in fed},
        on_measurement=False,
    )
    reasons = {
        name: "it depends on a varying parameter" for name in measurements if names_of(wiring.signals[name]) & varying
    }
    reasons |= {
        name: "it is nonlinear in the states"
        for name in measurements
        if _nonlinear_names([wiring.signals[name]], varying) - varying
    }
    insert(reasons, on_measurement=True)
    return insertions


def _nonlinear_names(expressions: list[Expr], varying: set[str], through_gains: bool = False) -> set[str]:
    """The names in nonlinear terms. Those that varying parameters merely multiply count only `through_gains`."""
    found: set[str] = set()
    for term in (term for expression in expressions for term in nonlinear_terms(expression)):
        names = names_of(term)
        if names & varying and not through_gains:
            switched = names_of(*jumps_in(term))
            names = {name for name in names - varying if names_of(slope(term, Symbol(name))) - varying} | switched
        found |= names
    return found
