"""A checked spec: parameters are replaced by their values, and every name is known to exist."""

from __future__ import annotations

from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import Any

from flint import fmpq_poly
from sympy import Expr, Rational, Symbol

from incrsyn.base.arrays import Array, round_up
from incrsyn.errors import Finding
from incrsyn.expressions.algebra import brief
from incrsyn.expressions.terms import names_of
from incrsyn.expressions.transfer import exact
from incrsyn.intervals.region import Bounds, Slab
from incrsyn.spec.document import Source, Where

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
        """Whether the sampled filter's output depends on its input at the same step."""
        # Tustin's rule gives every filter in s a direct term.
        return self.continuous or len(self.numerator) == len(self.denominator)

    @property
    def integrates(self) -> bool:
        """Whether it has a pole at s = 0 or q = 1."""
        return bool((self.denominator[-1] if self.continuous else sum(self.denominator)) == 0)

    def in_z(self, sample_time: Rational) -> tuple[fmpq_poly, fmpq_poly]:
        """Return the numerator and the denominator in z, with nothing cancelled.

        A filter in s is discretized by Tustin's rule, s = 2 (z - 1) / (T (z + 1)).
        """
        z, order = fmpq_poly([0, 1]), len(self.denominator) - 1
        top, bottom = ((z - 1) * exact(2 / sample_time), z + 1) if self.continuous else (z, z**0)
        numerator, denominator = (
            sum((top**k * bottom ** (order - k) * exact(value) for k, value in enumerate(part[::-1])), fmpq_poly())
            for part in (self.numerator, self.denominator)
        )
        return numerator, denominator


@dataclass(frozen=True)
class Channels:
    """The names of the signals in each channel of the generalized plant."""

    references: tuple[str, ...]
    disturbances: tuple[str, ...]
    controls: tuple[str, ...]
    measurements: tuple[str, ...]
    performance: tuple[str, ...]
    tracking: tuple[str, ...]

    @property
    def exogenous(self) -> tuple[str, ...]:
        """The exogenous inputs w: the references, then the disturbances."""
        return self.references + self.disturbances


@dataclass(frozen=True)
class Arrival:
    """An input whose delay is no whole number of steps: it is `old` until this share of a step, and then `new`."""

    old: str
    new: str
    at: Rational


@dataclass(frozen=True)
class ApproximatedDelay:
    """A part of the dead time of `signal` that the design approximates. In truth it is `source`, `steps` earlier."""

    signal: str
    source: Expr
    steps: int
    states: int
    # Of its all-pass, in z - 1 and with the highest power first.
    denominator: tuple[float, ...]


@dataclass(frozen=True)
class Delays:
    """The plant's dead times, as states that are in discrete time whatever the plant is."""

    next: dict[str, Expr] = field(default_factory=dict)
    # Their values if the delayed signals have always been what they are now.
    at_rest: dict[str, Expr] = field(default_factory=dict)
    # The states that take their next value not at the sample, but after this share of a step.
    read_at: dict[str, Rational] = field(default_factory=dict)
    arrivals: dict[str, Arrival] = field(default_factory=dict)
    # By the state at the end of each.
    approximated: dict[str, ApproximatedDelay] = field(default_factory=dict)
    # The plant inputs that are delayed.
    inputs: tuple[str, ...] = ()
    # The keys of `plant.delays`, also those whose dead time is zero.
    named: tuple[str, ...] = ()
    # By how much the sample time must grow for all of them to be exact.
    excess: float = 1.0

    @property
    def parts_of_a_step(self) -> list[tuple[Rational, Rational]]:
        """The step from 0 to 1, cut wherever a delayed input arrives or a delayed output is read."""
        return list(pairwise(sorted({0, 1, *self.read_at.values(), *(each.at for each in self.arrivals.values())})))

    def exact_sample_time(self, sample_time: Rational) -> str:
        """Return, as text, a sample time from which on no dead time needs to be approximated."""
        return f"{round_up(self.excess * float(sample_time), 2):g}"


@dataclass(frozen=True)
class Divisor:
    """A value that solving plant.equations for these derivatives has divided by, and that must not be zero."""

    value: Expr
    derivatives: tuple[str, ...]
    where: Where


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
    delays: Delays = field(default_factory=Delays)
    # No expression above holds a clip. Here are those that were written with one, as a run uses them.
    saturated: dict[str, Expr] = field(default_factory=dict)
    # The named terms, which are written out wherever they are used, and are among the outputs too.
    terms: dict[str, Expr] = field(default_factory=dict)
    # What a written name stands for inside the plant: a state for q', and a delayed input for its source.
    aliases: dict[str, Expr] = field(default_factory=dict)
    divisors: tuple[Divisor, ...] = ()
    # Where in the spec each name is defined.
    origins: dict[str, Where] = field(default_factory=dict)

    @property
    def plant_states(self) -> list[str]:
        """The names of the plant's states: those of its equations, then those of its dead times."""
        return [*self.dynamics, *self.delays.next]

    def stand_ins(self, name: str) -> list[str]:
        """The names that the plant's equations hold in place of this written one; none if they hold it itself."""
        if name not in self.aliases:
            return []
        arrival = self.delays.arrivals.get(alias := self.aliases[name].name)
        return [alias, arrival.old, arrival.new] if arrival else [alias]

    def names_in_order(self) -> list[str]:
        """List the plant's states, then what enters the diagram, then what is computed from those."""
        entering = [*self.channels.exogenous, *self.channels.controls, *self.varying]
        return [*self.plant_states, *entering, *self.outputs, *self.signals, *self.delays.arrivals, *self.filters]

    def names(self) -> set[str]:
        """Return the names of all states, signals, filters, inputs and varying parameters."""
        return set(self.names_in_order())

    def used(self) -> set[str]:
        """The names that reach the plant's states or a channel."""
        channels = self.channels
        targets = {*self.plant_states, *channels.measurements, *channels.performance, *channels.tracking}
        return upstream(self.sources(direct_only=False), targets)

    def sources_outside_plant(self) -> dict[str, set[str]]:
        """The graph of `sources`, cut at the plant's states and outputs."""
        return {
            name: uses for name, uses in self.sources(False).items() if name in self.signals or name in self.filters
        }

    def sources(self, direct_only: bool) -> dict[str, set[str]]:
        """The names that each name is computed from: at once, or also through a state."""

        def uses(equations: dict[str, Expr]) -> dict[str, set[str]]:
            return {name: names_of(self.saturated.get(name, value)) for name, value in equations.items()}

        graph = {name: names - {name} for name, names in uses(self.outputs).items()} | uses(self.signals)
        graph |= {name: {arrival.old} for name, arrival in self.delays.arrivals.items()}
        graph |= {name: {f.input} for name, f in self.filters.items() if f.has_feedthrough or not direct_only}
        return graph if direct_only else graph | uses(self.dynamics | self.delays.next)

    def evaluation_order(self) -> list[str]:
        """Order the names so that each follows those it needs at once. An algebraic loop raises CycleError."""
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
    """The checked `synthesis` section: the objective, the decay rate, and how to solve and realize the design."""

    objective: str
    qsr: tuple[Array, Array, Array] | None
    decay: float
    backoff: float
    method: str
    realization: str
    solver: str | None
    # The units in which gamma counts references and disturbances, and the sizes of made-up loads on controls.
    sizes: dict[str, float] = field(default_factory=dict)
    input_loads: dict[str, float] = field(default_factory=dict)
    # Whether gamma must hold for all of `uncertain`, and for every value of the states that no sensor gives.
    robust: bool = False
    ignores_unmeasured: bool = False
    # The number of the controller's states, if the spec chooses it.
    order: int | None = None

    @property
    def may_need_search(self) -> bool:
        """Whether it asks for something that the convex synthesis may not give."""
        return self.robust or self.ignores_unmeasured or self.order is not None


@dataclass(frozen=True)
class ObserverRequest:
    """The checked `observer` section: the disturbances to estimate, and the decay rate if one is asked for."""

    disturbances: tuple[str, ...]
    decay: float | None


@dataclass(frozen=True)
class Operating:
    """An operating region: all that lies `within` these distances of an equilibrium for these set-points."""

    set_points: Bounds
    within: dict[str, float]


@dataclass(frozen=True)
class Scenario:
    """A checked scenario: the length, inputs, initial states, noise and saturations of one simulated run."""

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
class Requirement:
    """A limit on a figure of a scenario's run, or of the whole design if `scenario` is None."""

    kind: str
    limit: float
    scenario: str | None = None
    # The signal that it is about. None stands for all tracking errors.
    signal: str | None = None

    @property
    def name(self) -> str:
        """Its key in the spec, such as `overshoot` or `peak.u`."""
        return ".".join(filter(None, [self.kind, self.signal]))

    @property
    def is_lower_limit(self) -> bool:
        """Whether the figure must be at least the limit, and not at most."""
        return self.kind == "disk_margin"

    @property
    def key(self) -> tuple[str, ...]:
        """Where it stands in the spec."""
        return (*(("scenarios", self.scenario) if self.scenario else ()), "requirements", *self.name.split("."))


@dataclass(frozen=True)
class Spec:
    """A checked spec, as `load_spec` returns it.

    `document` is the spec as plain data; `warnings` lists what looks like a slip.
    """

    name: str
    sample_time: Rational
    # Of all times in the spec. It is only a label.
    time_unit: str
    diagram: Diagram
    # The ranges of single states, and of the varying parameters.
    region: Bounds
    slabs: tuple[Slab, ...]
    operating: Operating | None
    # The greatest change in a step: of the varying parameters that have one, and of rate-limited signals.
    varying_steps: dict[str, float]
    step_limits: Bounds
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
    # Whether it keeps to the keys, functions and forms that a controller file of version 1 can hold.
    is_version_1: bool
    # Whether it uses a form that the readers of versions 1 and 2 refuse, or give other states.
    has_version_3_forms: bool = False
    # The greatest change per unit of time of each state in plant.rates.
    rates: dict[str, float] = field(default_factory=dict)
    requirements: tuple[Requirement, ...] = ()
    # The range of each parameter that `incrsyn tune` may change.
    tune: Bounds = field(default_factory=dict)
    # The value of each parameter.
    parameters: dict[str, float] = field(default_factory=dict)
    # The bound on the relative model error at each plant input or output that has one.
    model_errors: dict[str, Filter] = field(default_factory=dict)

    @property
    def has_weights(self) -> bool:
        """Whether it has performance signals. One that has only requirements gets them from `incrsyn tune`."""
        return bool(self.diagram.channels.performance)

    @property
    def has_sample_time(self) -> bool:
        """Whether the spec gives a sample time. Without one, time is counted in steps."""
        return "sample_time" in self.document

    @property
    def shown_time_unit(self) -> str:
        """The unit of time in messages and plots: `time_unit`, or `step` if there is no sample time."""
        return self.time_unit if self.has_sample_time else "step"

    def brief(self, expression: Expr, digits: int = 6, length: int = 120) -> str:
        """Print an expression for people, with the spec's terms by their names, in at most `length` characters."""
        return brief(expression, self.diagram.terms, digits, length)
