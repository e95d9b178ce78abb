"""The generalized plant with its uncertain parameters as symbols, and a channel for each model error.

A model error is v = Delta q, where q is the signal through its bound. The plant's side of that signal gets v added.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from sympy import Expr, Rational, Symbol

from incrsyn.errors import InputError
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.terms import ONE, names_of
from incrsyn.intervals.region import Bounds, Region
from incrsyn.plant.discretization import Sampling, arrived, linear_part, next_states
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.regularity import check_regular
from incrsyn.plant.wiring import Wiring, wire
from incrsyn.spec.model import Diagram, Filter, Spec
from incrsyn.spec.uncertain import with_symbols


@dataclass(frozen=True)
class Hold:
    """A part of the states' motion: the integral of exp(A0 t) up to `time`, times `rates`, is added to `moves`."""

    moves: list[str]
    time: Rational
    rates: list[Expr]


@dataclass(frozen=True)
class UncertainPlant:
    """The sampled plant for every value of the parameters.

    A zero-order hold is no expression in the parameters. So in `wiring`, how far the plant's states move within a
    step is a symbol, and `holds` say what that is.
    """

    nominal: GeneralizedPlant
    parameters: Bounds
    # The signals that have a model error.
    errors: list[str]
    wiring: Wiring
    measurements: list[str]
    performance: list[str]
    A0: list[list[Expr]]
    holds: list[Hold]
    # With a range for each parameter.
    region: Region

    @property
    def states(self) -> list[str]:
        """The names of the states, those of the errors' bounds included."""
        return list(self.wiring.next)

    @property
    def variables(self) -> list[str]:
        """The names of x, v, w and u."""
        channels = self.nominal.channels
        return [*self.states, *map(added_to, self.errors), *channels.exogenous, *channels.controls]

    @property
    def rows(self) -> list[Expr]:
        """The expressions of x+ - x, q, z and y."""
        outputs = [*map(_bounded, self.errors), *self.performance, *self.measurements]
        changes = [value - Symbol(name) for name, value in self.wiring.next.items()]
        return changes + [self.wiring.signals[name] for name in outputs]


def added_to(signal: str) -> str:
    """The name of what a model error adds to a signal. No spec can use it."""
    return f"error in {signal}"


def _bounded(signal: str) -> str:
    return f"bound on {signal}"


def uncertain_plant(
    spec: Spec, plant: GeneralizedPlant, parameters: Bounds, errors: Mapping[str, Filter]
) -> UncertainPlant:
    """Build the plant of a design for these ranges of the spec's parameters, and these model errors."""
    diagram = with_symbols(spec, plant.diagram, parameters) if parameters else plant.diagram
    _check_used(diagram, parameters)
    if parameters and plant.sampling.implicit:
        cause = "the plant's fast states are stepped implicitly, which the robust proof does not cover"
        raise InputError(cause, "Use a shorter sample_time.", key=("sample_time",))
    A0, holds = list[list[Expr]](), list[Hold]()
    if diagram.discretization and diagram.dynamics and parameters:
        A0 = linear_part(diagram, plant.sampling.centre, parameters)
        following, holds = _held(diagram, plant.sampling)
    else:
        following = next_states(diagram, plant.sampling)
    discrete = replace(
        diagram,
        dynamics={name: following[name] for name in diagram.dynamics},
        discretization=None,
        delays=replace(diagram.delays, next={name: following[name] for name in diagram.delays.next}),
    )
    discrete, at_inputs = _with_errors(discrete, errors)
    wiring = wire(discrete, plant.sampling)
    holds = [replace(hold, rates=[wiring.wired(substitute(rate, at_inputs)) for rate in hold.rates]) for hold in holds]
    region = replace(plant.region, box=plant.region.box | parameters)
    for divisor in diagram.divisors if parameters else ():
        for share in sorted({0, *(arrival.at for arrival in diagram.delays.arrivals.values())}):
            value = wiring.wired(arrived(divisor.value, diagram.delays, share))
            check_regular(divisor, value, region, spec.source.place(*divisor.where))
    measurements, performance = list(discrete.channels.measurements), list(discrete.channels.performance)
    return UncertainPlant(plant, dict(parameters), list(errors), wiring, measurements, performance, A0, holds, region)


def _check_used(diagram: Diagram, parameters: Bounds) -> None:
    used = names_of(*diagram.dynamics.values(), *diagram.outputs.values(), *diagram.delays.next.values())
    for name in (name for name in parameters if name not in used):
        raise InputError(
            f"the uncertain parameter '{name}' has no effect under `plant`; signals and filters are the controller's,"
            " and keep the nominal value",
            "Move what it belongs to under `plant`, such as a sensor's gain into plant.outputs. Or remove its range.",
            key=("uncertain", name),
        )


def _held(diagram: Diagram, sampling: Sampling) -> tuple[dict[str, Expr], list[Hold]]:
    """Return each state's next value as `next_states` does, but in terms of moves; and the holds that give those."""
    delays, holds = diagram.delays, list[Hold]()

    def parts(share: Rational, moves: list[str]) -> Iterator[Hold]:
        before = [Rational(0)] * len(moves)
        for start in sorted({Rational(0), *(each.at for each in delays.arrivals.values() if each.at < share)}):
            now = [arrived(rate, delays, start) for rate in diagram.dynamics.values()]
            changes = [new - old for new, old in zip(now, before, strict=True)]
            yield Hold(moves, (share - start) * sampling.sample_time, changes)
            before = now

    after = {}
    for share in sorted({ONE, *delays.read_at.values()}):
        moves = [f"move of {name} in {share} of a step" for name in diagram.dynamics]
        after[share] = {
            Symbol(name): Symbol(name) + Symbol(move) for name, move in zip(diagram.dynamics, moves, strict=True)
        }
        holds += parts(share, moves)
    following = {state.name: value for state, value in after[ONE].items()}
    for name, value in delays.next.items():
        share = delays.read_at.get(name, Rational(0))
        following[name] = substitute(arrived(value, delays, share), after.get(share, {}))
    return following, holds


def _with_errors(diagram: Diagram, errors: Mapping[str, Filter]) -> tuple[Diagram, dict[Expr, Expr]]:
    """Add the model errors to a diagram in discrete time. Also return what the plant's inputs have become inside it."""
    with_error = {name: Symbol(name) + Symbol(added_to(name)) for name in errors}
    at_inputs = {Symbol(name): value for name, value in with_error.items() if name in diagram.inputs}
    seen = {name: f"{name} with its error" for name in errors if name not in diagram.inputs}
    at_outputs = {Symbol(name): Symbol(new) for name, new in seen.items()}

    def changed(equations: dict[str, Expr], changes: dict[Expr, Expr]) -> dict[str, Expr]:
        return {name: substitute(value, changes) for name, value in equations.items()}

    filters = {
        name: replace(block, input=seen.get(block.input, block.input)) for name, block in diagram.filters.items()
    }
    channels = replace(
        diagram.channels,
        disturbances=(*diagram.channels.disturbances, *map(added_to, errors)),
        measurements=tuple(seen.get(name, name) for name in diagram.channels.measurements),
        performance=tuple(seen.get(name, name) for name in diagram.channels.performance),
    )
    return replace(
        diagram,
        dynamics=changed(diagram.dynamics, at_inputs),
        outputs=changed(diagram.outputs, at_inputs),
        delays=replace(diagram.delays, next=changed(diagram.delays.next, at_inputs)),
        signals=changed(diagram.signals, at_outputs) | {new: with_error[name] for name, new in seen.items()},
        filters=filters | {_bounded(name): bound for name, bound in errors.items()},
        channels=channels,
    ), at_inputs
