"""Brings the paper's larger class of plants into its standard form, by inserting first-order filters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from sympy import Expr, Rational

from incrsyn.errors import InputError
from incrsyn.expressions.algebra import PI
from incrsyn.expressions.functions import call
from incrsyn.expressions.terms import names_of, nonlinear_terms
from incrsyn.plant.wiring import Sampling, fresh_name, wire
from incrsyn.spec.model import Diagram, Filter, upstream


@dataclass(frozen=True)
class Insertion:
    """A filter that `signal` now comes out of (an input), or that the controller sees it through (a measurement)."""

    signal: str
    on_measurement: bool
    bandwidth: float
    pole: Rational
    reason: str

    def apply(self, diagram: Diagram) -> Diagram:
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
            filters={self.signal: lag(raw)} | filters,
            channels=replace(channels, **sources),
        )


def needed_filters(diagram: Diagram, sampling: Sampling, bandwidth: Rational | None) -> list[Insertion]:
    """The filters after which w and u enter linearly, and y is linear in the states and w alone."""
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

    def curved_in_wiring() -> set[str]:
        seen = (wiring.signals[name] for name in diagram.channels.performance + diagram.channels.measurements)
        return _curved([*wiring.next.values(), *seen])

    used = diagram.used()
    curved = _curved([*diagram.dynamics.values(), *(value for name, value in diagram.outputs.items() if name in used)])
    external = {*diagram.channels.outside, *diagram.channels.controls}
    direct = [name for name in diagram.inputs if name in curved and names_of(wiring.signals[name]) & external]
    insert(dict.fromkeys(direct, "it enters the plant nonlinearly"), on_measurement=False)
    curved = curved_in_wiring()
    insert(
        {name: "it enters nonlinearly" for name in diagram.channels.controls if name in curved}, on_measurement=False
    )
    for name in sorted(curved_in_wiring() & set(diagram.channels.outside)):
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
    curved_sensors = [name for name in measurements if nonlinear_terms(wiring.signals[name])]
    insert(dict.fromkeys(curved_sensors, "it is nonlinear in the states"), on_measurement=True)
    return insertions


def _curved(expressions: list[Expr]) -> set[str]:
    return names_of(*(term for expression in expressions for term in nonlinear_terms(expression)))
