"""What the controller's inputs must read, so that it forms the measurements that the design is for.

The controller knows no disturbance. One that the spec adds on the controller's side, as in `e: r - y - n`, must
therefore come in with a sensor: y then reads y + n. A signal for which no such reading exists becomes a further input.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from incrsyn.base.wording import fresh_name
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.terms import ONE, Terms, names_of, terms_of, total
from incrsyn.spec.model import Diagram, upstream


@dataclass(frozen=True)
class FurtherInput:
    """An input of the controller, from which it forms `signal` for the sake of `measurement`."""

    name: str
    signal: str
    measurement: str
    # What it reads, and the rest of `signal`, which the controller adds. Both are in the diagram's names.
    value: Expr
    rest: Expr
    # The sensors that it reads a second time. A measured disturbance has none.
    sensors: tuple[str, ...]

    @property
    def symbol(self) -> Expr:
        """The input's symbol in the controller's expressions. It has a space, so no name of a spec can clash."""
        return Symbol(f"given {self.name}")


@dataclass(frozen=True)
class Readings:
    """How the controller forms the design's measurements from its sensors and further inputs.

    A junction is a signal on the way to the measurements in which sensors and disturbances are summed.
    """

    # Each junction as the controller computes it, from sensors, further inputs, references and filters.
    junctions: dict[str, Expr]
    # For each sensor: how its reading moves with what the controller would otherwise miss of each junction.
    shares: dict[str, dict[str, Expr]]
    further: tuple[FurtherInput, ...]
    # The disturbances that each sensor's reading holds.
    carried: dict[str, tuple[str, ...]]
    # Noise that the spec adds inside the controller, where no input brings it, with the signal that it is added to.
    inner_noise: dict[str, str]
    # The filters on the way to the measurements, and those that only shape a disturbance or a constant.
    sensing_filters: frozenset[str]
    shaping_filters: frozenset[str]
    # The disturbances, and the filters whose true output is the plant side's: the controller has an undisturbed copy.
    beyond: frozenset[str]


def readings_of(diagram: Diagram, sensors: Sequence[str], actuators: Collection[str]) -> Readings:
    """Place each disturbance on a sensor, measurement by measurement, and add the inputs that are then missing."""
    paths = _Paths(diagram, sensors, actuators)
    # Each junction, with the first measurement that needs it.
    wanted: dict[str, str] = {}
    for measurement in paths.in_order:
        wanted |= {name: measurement for name in paths.junctions_of(measurement) if name not in wanted}
    formed: list[str] = []
    further: dict[str, FurtherInput] = {}
    inner_noise: dict[str, str] = {}
    for name, measurement in wanted.items():
        if paths.can_form([*formed, name], further):
            formed.append(name)
        elif noises := paths.inner_noise(name, wanted, further):
            inner_noise |= dict.fromkeys(noises, name)
        else:
            further |= paths.further_input(name, measurement, formed, further)
            formed.append(name)

    sums = {name: paths.terms(name, further) for name in wanted}
    shares = _left_inverse({name: paths.slopes(sums[name]) for name in formed}, sensors)
    return Readings(
        junctions={name: total(terms) for name, terms in sums.items()},
        shares=shares,
        further=tuple(further.values()),
        carried={sensor: paths.carried(row, sums) for sensor, row in shares.items()},
        inner_noise=inner_noise,
        sensing_filters=frozenset(paths.sensing),
        shaping_filters=frozenset(paths.shaping),
        beyond=frozenset({*paths.beyond, *diagram.channels.disturbances}),
    )


def _left_inverse(slopes: dict[str, list[Expr]], sensors: Sequence[str]) -> dict[str, dict[str, Expr]]:
    """Solve for the sensors from the first junctions that fix them. A sensor that they leave free gets no share."""
    names = [name for name, row in slopes.items() if any(row)]
    if not names:
        return {}
    table = sympy.Matrix([slopes[name] for name in names])
    rows = list(table.T.rref()[1])
    columns = list(table[rows, :].rref()[1])
    inverse = table[rows, columns].inv()
    return {
        sensors[column]: {names[row]: inverse[i, j] for j, row in enumerate(rows) if inverse[i, j]}
        for i, column in enumerate(columns)
    }


class _Paths:
    """The part of the diagram between the sensors and the measurements."""

    def __init__(self, diagram: Diagram, sensors: Sequence[str], actuators: Collection[str]) -> None:
        self.diagram, self.sensors, channels = diagram, list(sensors), diagram.channels
        graph, loads = diagram.sources_outside_plant(), set(channels.disturbances)
        self.sources = {name: upstream(graph, {name}) for name in {*graph, *loads}}
        self.known = {*channels.references, *channels.controls, *diagram.outputs, *diagram.dynamics}
        self.shaping = {name for name in diagram.filters if not self.sources[name] & self.known}
        driving = upstream(graph, set(actuators))
        driven = {name for name in diagram.filters if name in driving and self.sources[name] & set(channels.controls)}
        # The true outputs of these filters are on the plant's side, though the controller runs a copy.
        self.beyond = beyond = self.shaping | driven
        self.disturbed = loads | {name for name in beyond if self.sources[name] & loads}
        self.graph = {name: uses for name, uses in graph.items() if name not in beyond}
        self.sensing = upstream(self.graph, set(channels.measurements)) & diagram.filters.keys() - beyond
        self.hidden = {*channels.references, *channels.controls, *self.sensing}
        self.reaching_plant = upstream(diagram.sources(direct_only=False), {*diagram.plant_states, *sensors})
        # A sensor that is a measurement itself keeps its name for that reading.
        self.in_order = sorted(channels.measurements, key=lambda name: name not in sensors)

    def junctions_of(self, name: str, seen: frozenset[str] = frozenset()) -> Iterator[str]:
        """Yield this signal, and those that feed it through a filter or a nonlinear term."""
        if name in seen:
            return
        yield name
        for term in self.terms(name, {}):
            for operand in sorted(names_of(term)):
                if operand in self.sensing:
                    yield from self.junctions_of(self.diagram.filters[operand].input, seen | {name})
                elif not term.is_Atom and operand not in self.disturbed:
                    yield from self.junctions_of(operand, seen | {name})

    def terms(self, name: str, further: dict[str, FurtherInput]) -> Terms:
        """The signal with the sums that it is made of written out. Nonlinear terms keep their signals' names."""

        def written_out(expression: Expr) -> Expr:
            parts = terms_of(expression).items()
            return sympy.Add(*(factor * (of_name(term) if term.is_Symbol else kept(term)) for term, factor in parts))

        def of_name(symbol: Expr) -> Expr:
            if given := further.get(symbol.name):
                return given.symbol + given.rest
            return written_out(signals[symbol.name]) if symbol.name in signals else symbol

        def kept(term: Expr) -> Expr:
            """A signal that is made of disturbances alone is written out here too, so that they show."""
            loads = (each for each in names_of(term) if each in signals and not self.sources[each] & self.known)
            return substitute(term, {Symbol(each): of_name(Symbol(each)) for each in loads})

        signals = self.diagram.signals
        return terms_of(of_name(Symbol(name)))

    def slopes(self, terms: Terms) -> list[Expr]:
        """The coefficient of each sensor."""
        return [terms.get(Symbol(sensor), sympy.S.Zero) for sensor in self.sensors]

    def disturbances(self, terms: Terms) -> Terms:
        """The terms that hold a disturbance."""
        return {term: factor for term, factor in terms.items() if names_of(term) & self.disturbed}

    def can_form(self, junctions: list[str], further: dict[str, FurtherInput]) -> bool:
        """Whether one reading of each sensor gives all these junctions their disturbances."""
        sums = [self.terms(name, further) for name in junctions]
        if not (loads := list(dict.fromkeys(term for terms in sums for term in self.disturbances(terms)))):
            return True
        table = sympy.Matrix([[*self.slopes(terms), *(terms.get(load, 0) for load in loads)] for terms in sums])
        return all(pivot < len(self.sensors) for pivot in table.rref()[1])

    def inner_noise(self, name: str, junctions: Collection[str], further: dict[str, FurtherInput]) -> list[str]:
        """The disturbances that are added to one of the controller's own signals, if they act nowhere else."""
        terms = self.terms(name, further)
        added = self.disturbances(terms)
        elsewhere = set(self.reaching_plant)
        for other in (self.terms(each, further) for each in junctions):
            elsewhere |= self._loads_in(other) if any(self.slopes(other)) else set()
        is_inner = terms.keys() - added.keys() - {ONE} and not self._loads_in(added) & elsewhere
        return sorted(self._loads_in(added)) if is_inner else []

    def further_input(
        self, name: str, measurement: str, formed: list[str], further: dict[str, FurtherInput]
    ) -> dict[str, FurtherInput]:
        """Choose a further input: the nearest signal that can be read outside and suffices, or else a part of it."""

        def given(signal: str, label: str, value: Expr, rest: Expr) -> dict[str, FurtherInput]:
            sensors = tuple(each for each in self.sensors if each in upstream(self.graph, names_of(value)))
            return {signal: FurtherInput(label, signal, measurement, value, rest, sensors)}

        static = {key: uses for key, uses in self.graph.items() if key in self.diagram.signals}
        candidates = upstream(static, {name}) - {*self.sensors, *further}
        if any(self.slopes(self.terms(name, further))):
            # A second reading of a sensor can be had, but its noise alone cannot.
            candidates = {each for each in candidates if upstream(static, {each}) & set(self.sensors)}
        for signal in sorted(candidates, key=lambda each: (-len(upstream(static, {each})), each)):
            whole = given(signal, signal, Symbol(signal), sympy.S.Zero)
            if not upstream(static, {signal}) & self.hidden and self.can_form([*formed, name], further | whole):
                return whole
        terms = self.terms(name, further)
        outer = self.disturbances(terms) | {
            Symbol(each): terms[Symbol(each)] for each in self.sensors if Symbol(each) in terms
        }
        label = fresh_name(f"{name}_reading", self.diagram.names())
        return given(name, label, total(outer), total(terms) - total(outer))

    def carried(self, shares: dict[str, Expr], sums: dict[str, Terms]) -> tuple[str, ...]:
        """The disturbances that are left in this combination of junctions."""
        shift = sympy.Add(*(share * total(self.disturbances(sums[name])) for name, share in shares.items()))
        return tuple(name for name in self.diagram.channels.disturbances if name in self._loads_in(terms_of(shift)))

    def _loads_in(self, terms: Terms) -> set[str]:
        sources = (self.sources[name] for name in names_of(*terms) & self.disturbed)
        return set().union(*sources) & set(self.diagram.channels.disturbances)
