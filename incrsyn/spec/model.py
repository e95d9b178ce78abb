"""A checked spec: parameters are replaced by their values, and every name is known to exist."""

from __future__ import annotations

from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

from sympy import Expr, Rational, Symbol

from incrsyn.arrays import Array
from incrsyn.errors import Finding
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.region import Bounds, Slab
from incrsyn.spec.document import Source

STEP, TIME = Symbol("k"), Symbol("t")


@dataclass(frozen=True)
class Filter:
    """A proper transfer function in s or q, as exact coefficients with the highest power first."""

    input: str
    numerator: tuple[Rational, ...]
    denominator: tuple[Rational, ...]
    continuous: bool

    @property
    def has_feedthrough(self) -> bool:
        # Tustin's rule gives every filter in s a direct term.
        return self.continuous or len(self.numerator) == len(self.denominator)


@dataclass(frozen=True)
class Channels:
    references: tuple[str, ...]
    disturbances: tuple[str, ...]
    controls: tuple[str, ...]
    measurements: tuple[str, ...]
    performance: tuple[str, ...]
    tracking: tuple[str, ...]

    @property
    def outside(self) -> tuple[str, ...]:
        """w: the references, then the disturbances."""
        return self.references + self.disturbances


@dataclass(frozen=True)
class Diagram:
    """The block diagram. `dynamics` has each state's derivative if `discretization` is set, else its next value."""

    inputs: tuple[str, ...]
    dynamics: dict[str, Expr]
    discretization: str | None
    outputs: dict[str, Expr]
    signals: dict[str, Expr]
    filters: dict[str, Filter]
    channels: Channels
    # Measured parameters that change during a run.
    varying: tuple[str, ...] = ()

    def names(self) -> set[str]:
        return {
            *self.dynamics,
            *self.outputs,
            *self.signals,
            *self.filters,
            *self.channels.outside,
            *self.channels.controls,
            *self.varying,
        }

    def used(self) -> set[str]:
        """The names that reach the plant's states or a channel."""
        channels = self.channels
        targets = {*self.dynamics, *channels.measurements, *channels.performance, *channels.tracking}
        return upstream(self.sources(direct_only=False), targets)

    def sources_outside_plant(self) -> dict[str, set[str]]:
        """The graph of `sources`, cut at the plant's states and outputs."""
        return {
            name: uses for name, uses in self.sources(False).items() if name in self.signals or name in self.filters
        }

    def sources(self, direct_only: bool) -> dict[str, set[str]]:
        """The names that each name is computed from: at once, or also through a state."""
        graph = {name: names_of(value) - {name} for name, value in self.outputs.items()}
        graph |= {name: names_of(value) for name, value in self.signals.items()}
        graph |= {name: {f.input} for name, f in self.filters.items() if f.has_feedthrough or not direct_only}
        return graph if direct_only else graph | {name: names_of(value) for name, value in self.dynamics.items()}

    def evaluation_order(self) -> list[str]:
        return list(TopologicalSorter({name: sorted(uses) for name, uses in self.sources(True).items()}).static_order())


def upstream(graph: dict[str, set[str]], targets: set[str]) -> set[str]:
    """The targets and all that they depend on."""
    reached, pending = set(targets), list(targets)
    while pending:
        fresh = graph.get(pending.pop(), set()) - reached
        reached |= fresh
        pending += fresh
    return reached


@dataclass(frozen=True)
class Settings:
    objective: str
    qsr: tuple[Array, Array, Array] | None
    decay: float
    backoff: float
    method: str
    realization: str
    solver: str | None


@dataclass(frozen=True)
class ObserverRequest:
    disturbances: tuple[str, ...]
    decay: float | None


@dataclass(frozen=True)
class Operating:
    """All that lies `within` these distances of a steady state for these set-points."""

    set_points: Bounds
    within: dict[str, float]


@dataclass(frozen=True)
class Scenario:
    name: str
    steps: int
    inputs: dict[str, Expr]
    # Inputs given as samples: the steps at which they stand (not always whole), and their values.
    samples: dict[str, tuple[Array, Array]]
    file: str | None
    initial: dict[str, float]
    starts_steady: bool
    feedforward: bool
    noise: dict[str, float]
    seed: int
    limits: Bounds


@dataclass(frozen=True)
class Spec:
    """Made by `load_spec`. `document` is the spec as plain data; `warnings` lists what looks like a slip."""

    name: str
    sample_time: Rational
    diagram: Diagram
    # The ranges of single states, and of the varying parameters.
    region: Bounds
    slabs: tuple[Slab, ...]
    operating: Operating | None
    # The greatest change in a step: of the varying parameters that have one, and of rate-limited signals.
    varying_steps: dict[str, float]
    step_limits: dict[str, float]
    limits: Bounds
    uncertain: Bounds
    scheduling: tuple[Expr, ...] | None
    filter_bandwidth: Rational | None
    settings: Settings
    observer: ObserverRequest | None
    scenarios: dict[str, Scenario]
    document: dict[str, Any]
    source: Source
    warnings: tuple[Finding, ...]
