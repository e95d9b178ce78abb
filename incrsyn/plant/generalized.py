"""The paper's generalized plant: Spec -> GeneralizedPlant."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag
from sympy import Expr, Rational, Symbol

from incrsyn.base import limits
from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.equilibria.branch import Branch, branch_of
from incrsyn.equilibria.newton import compiled
from incrsyn.equilibria.set_point import SteadyEquations, inner_point
from incrsyn.errors import Finding, InputError
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.switches import ZERO
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.region import Bounds, Region
from incrsyn.plant.discretization import Sampling, arrived, centre_of, linear_part
from incrsyn.plant.frozen_flow import is_sampled_exactly
from incrsyn.plant.insertion import Insertion, needed_filters
from incrsyn.plant.mismatch import Comparison, Mismatch
from incrsyn.plant.regularity import check_regular
from incrsyn.plant.wiring import Wiring, wire
from incrsyn.spec.document import Where
from incrsyn.spec.model import Channels, Diagram, Spec, upstream
from incrsyn.spec.places import located


@dataclass(frozen=True)
class GeneralizedPlant:
    """The discrete-time generalized plant x+ = f(x, w, u), with performance outputs z and measurements y.

    `diagram` is the `written` one, less unused filters and with inserted ones.
    """

    written: Diagram
    sampling: Sampling
    diagram: Diagram
    wiring: Wiring
    insertions: tuple[Insertion, ...]
    region: Region
    # Of the controls, by the names that they have here.
    limits: Bounds
    # The matrix that takes the design's inputs to (w, u). Those are w in units of its sizes, the made-up loads, and u.
    input_map: Array
    # The steady states that plant.operating puts the region around.
    branch: Branch | None = None

    @property
    def channels(self) -> Channels:
        """The names of the signals in w, u, z and y, after any filters are inserted."""
        return self.diagram.channels

    @property
    def sample_time(self) -> Rational:
        """The sample time, as an exact number."""
        return self.sampling.sample_time

    @property
    def states(self) -> list[str]:
        """The names of the states: the plant's own, then the filters'."""
        return list(self.wiring.next)

    @property
    def inserted_filters(self) -> set[str]:
        """The names of the inserted filters, each of which is a state."""
        added = self.diagram.filters.keys() - self.written.filters.keys()
        return added & self.wiring.next.keys() | {each.signal for each in self.insertions if not each.on_measurement}

    @property
    def varying(self) -> tuple[str, ...]:
        """The names of the varying parameters."""
        return self.diagram.varying

    @property
    def symbols(self) -> list[str]:
        """The names that the equations depend on: the variables, then the varying parameters."""
        return [*self.variables, *self.varying]

    @property
    def variables(self) -> list[str]:
        """The names of x, w and u, which are the columns of the Jacobian."""
        return [*self.wiring.next, *self.channels.exogenous, *self.channels.controls]

    @property
    def rows(self) -> list[tuple[str, Expr]]:
        """The expressions of x+, z and y, each with its name."""
        outputs = self.channels.performance + self.channels.measurements
        return [*self.wiring.next.items(), *((name, self.wiring.signals[name]) for name in outputs)]

    @property
    def steady_rows(self) -> list[Expr]:
        """The residuals of an equilibrium: each state's change, then the tracking signals, or else the controls."""
        changes = [value - Symbol(name) for name, value in self.wiring.next.items()]
        return changes + [self.wiring.signals[name] for name in self.channels.tracking or self.channels.controls]

    def steady_equations(self, units: Array) -> SteadyEquations:
        """Build the equilibrium equations in the states and controls, whose typical sizes are `units`."""
        channels = self.channels
        unknowns, inputs = [*self.states, *channels.controls], [*channels.exogenous, *self.varying]
        low, high = self.region.ends(unknowns)
        least, most = self.region.narrowed(self.limits).ends(unknowns)
        nominal = inner_point(low, high)
        anchors, anchor_inputs = np.zeros((0, len(unknowns))), np.zeros((0, len(inputs)))
        if self.branch:
            anchors = self.branch.columns(unknowns, nominal)
            anchor_inputs = self.branch.columns(inputs, np.zeros(len(inputs)))
        widths = np.ptp(anchor_inputs, axis=0) if self.branch else np.zeros(len(inputs))
        return SteadyEquations(
            unknowns,
            *compiled(self.steady_rows, unknowns, inputs),
            units,
            order=len(self.states),
            zeros=channels.tracking or channels.controls,
            low=low,
            high=high,
            nominal=nominal,
            least=least,
            most=most,
            middle=inner_point(least, most),
            anchors=anchors,
            anchor_inputs=anchor_inputs,
            anchor_weights=(widths > 0) / positive_or_one(widths),
        )

    def for_design(self, jacobians: Array) -> Array:
        """Turn Jacobians in (x, w, u) into those in the design's inputs, which `input_map` defines.

        Rational entries stay exact.
        """
        n, is_exact = len(self.states), jacobians.dtype == object
        input_map = np.vectorize(Rational, [object])(self.input_map) if is_exact else self.input_map
        return np.concatenate([jacobians[..., :n], jacobians[..., n:] @ input_map], axis=-1)

    @property
    def design_sizes(self) -> tuple[int, int, int]:
        """The numbers of states, of the design's exogenous inputs, and of performance signals."""
        return len(self.states), self.input_map.shape[1] - len(self.channels.controls), len(self.channels.performance)

    def range_of(self, name: str) -> tuple[float, float]:
        """Return a name's range in the region's box; infinite if it has none."""
        return self.region.range_of(name)

    def comparison(self, sample_time: float | None = None) -> Comparison:
        """Prepare to compare sampled models with the differential equation, at this sample time or the plant's."""
        return Comparison(self.diagram, self.wiring, self.region, sample_time or float(self.sample_time))

    @cached_property
    def mismatch(self) -> Mismatch | None:
        """How far this sampled model is from the differential equation; None if it is exact."""
        return None if is_sampled_exactly(self.diagram) else self.comparison().mismatch(self.sampling)


def without_unused_filters(diagram: Diagram) -> Diagram:
    """Drop the unused filters and what they feed: an unused weight must not make the plant undetectable."""
    unused, graph = diagram.filters.keys() - diagram.used(), diagram.sources_outside_plant()
    gone = {name for name in graph if upstream(graph, {name}) & unused} if unused else set()
    return replace(
        diagram,
        signals={name: value for name, value in diagram.signals.items() if name not in gone},
        filters={name: block for name, block in diagram.filters.items() if name not in gone},
    )


def written_sampling(spec: Spec) -> Sampling:
    """The hold about the middle of plant.region. It is the rule of a controller file that names no other."""
    return Sampling(spec.sample_time, centre_of(spec.region), frozenset(spec.document.get("parameters") or ()))


def assemble(spec: Spec, diagram: Diagram, insertions: Sequence[Insertion], sampling: Sampling) -> GeneralizedPlant:
    """Build the generalized plant: insert these filters into the diagram, discretize it, and set its region."""
    for insertion in insertions:
        diagram = insertion.apply(diagram)
    with located(spec):
        wiring = wire(diagram, sampling)
    # A filter's output stays within the limits of its input.
    limited = {
        each.signal: spec.limits[each.signal]
        for each in insertions
        if each.signal in spec.limits and not each.on_measurement
    }
    # So does what a dead time holds of it.
    delayed = {state: name for name in spec.limits for state in diagram.stand_ins(name) if state in wiring.next}
    limited |= {state: spec.limits[name] for state, name in delayed.items()}
    # The range of a delayed input has gone to the states that stand in for it.
    replaced = {*diagram.aliases, *diagram.delays.arrivals} - wiring.next.keys()
    box = {name: ends for name, ends in spec.region.items() if name not in replaced}
    region = Region.of(Region(box).narrowed(limited).box, spec.slabs)
    for name in (delayed.get(name, name) for name in limited if region.box[name][0] >= region.box[name][1]):
        raise InputError(
            f"the limits of '{name}' lie outside its region",
            "Correct one of the two.",
            spec.source.place("limits", name),
        )
    own = dict(zip(spec.diagram.channels.controls, diagram.channels.controls, strict=False))
    ranges = {own[name]: ends for name, ends in spec.limits.items() if name in own}
    plant = GeneralizedPlant(
        spec.diagram, sampling, diagram, wiring, tuple(insertions), region, ranges, _input_map(spec, diagram.channels)
    )
    if len(plant.states) > limits.STATES:
        cause = f"with the inserted filters there are {len(plant.states)} states, past the limit of {limits.STATES}"
        raise InputError(cause, "Reduce the model, or use weights of lower order.", spec.source.place("plant"))
    return plant


def _input_map(spec: Spec, channels: Channels) -> Array:
    written, settings = spec.diagram.channels, spec.settings
    sizes = [settings.sizes.get(name, 1.0) for name in written.exogenous]
    loads = np.diag([settings.input_loads.get(name, 0.0) for name in written.controls[: len(channels.controls)]])
    return np.asarray(block_diag(np.diag(sizes), np.hstack([loads[:, loads.any(axis=0)], np.eye(len(loads))])))


def _check_has_weights(spec: Spec) -> None:
    if not spec.has_weights:
        raise InputError(
            "this spec has requirements, and no weights to design for",
            "Run `incrsyn tune` on it: that makes the weights, and writes a controller and a complete spec.",
            spec.source.place("channels"),
        )


def plant_for_synthesis(spec: Spec, sampling: Sampling | None = None, follows_branch: bool = True) -> GeneralizedPlant:
    """Build the generalized plant of a spec, with the filters that synthesis needs.

    Without `sampling`, the rule is chosen to fit the plant.

    Only a controller file that was written with the first rule for the region turns `follows_branch` off.
    """
    _check_has_weights(spec)
    channels = spec.diagram.channels
    if not (channels.controls and channels.measurements):
        raise InputError(
            "a controller needs channels.controls and channels.measurements",
            "Add them, or use `incrsyn analyze` for a system without a controller.",
            spec.source.place("channels"),
        )
    diagram = without_unused_filters(spec.diagram)

    def sampled(rule: Sampling) -> GeneralizedPlant:
        with located(spec):
            insertions = needed_filters(diagram, rule, spec.filter_bandwidth)
        return assemble(spec, diagram, insertions, rule)

    plant = sampled(written_sampling(spec))
    # An implicit rule may insert more filters.
    _check_state_names(spec, (sampled(sampling) if sampling and sampling.implicit else plant).states)
    return _finished(spec, plant, sampled, sampling, follows_branch)


def plant_for_analysis(spec: Spec) -> GeneralizedPlant:
    """Build the system x+ = f(x, w), z = h(x, w) of a spec, with any controls held at zero."""
    _check_has_weights(spec)
    channels = spec.diagram.channels
    diagram = replace(
        spec.diagram,
        signals=dict.fromkeys(channels.controls, Rational(0)) | spec.diagram.signals,
        channels=replace(channels, controls=(), measurements=(), tracking=()),
    )
    sampled = partial(assemble, spec, without_unused_filters(diagram), ())
    plant = sampled(written_sampling(spec))
    _check_state_names(replace(spec, scenarios={}), [*plant.variables, *channels.controls])
    return _finished(spec, plant, sampled, None, True)


def _finished(
    spec: Spec,
    plant: GeneralizedPlant,
    sampled: Callable[[Sampling], GeneralizedPlant],
    sampling: Sampling | None,
    follows_branch: bool,
) -> GeneralizedPlant:
    """Give the plant its final region and rule of sampling. No rule moves the equilibria, and so the region."""
    plant = _proven_regular(spec, _around_steady_states(spec, plant, follows_branch))
    sampling = sampling or _fitting_sampling(plant)
    if sampling == plant.sampling:
        return plant
    other = sampled(sampling)
    return replace(other, region=replace(plant.region, box=other.region.box | plant.region.box), branch=plant.branch)


def _fitting_sampling(plant: GeneralizedPlant) -> Sampling:
    """The hold about the middle of all ranges, whichever key gives them, or about a point that fits far better."""
    diagram, written = plant.diagram, plant.sampling
    if diagram.discretization != "zoh" or is_sampled_exactly(diagram):
        return written
    box = plant.region.box | {name: plant.range_of(each.old) for name, each in diagram.delays.arrivals.items()}
    usual = replace(written, centre=written.centre | centre_of(box))
    chosen = plant.comparison().nearest_rule(usual)
    return written if linear_part(diagram, chosen.centre) == linear_part(diagram, written.centre) else chosen


def other_samplings(plant: GeneralizedPlant, failed_at: dict[str, float]) -> Iterator[Sampling]:
    """Rules to try after a design has failed: one with far less mismatch, and one that fits where the loop failed."""
    if plant.diagram.discretization != "zoh" or plant.mismatch is None:
        return
    if finer := plant.comparison().finer_rule(plant.sampling):
        yield finer
    centre = plant.sampling.centre
    moved = {
        name: float(f"{(centre[name] + 2 * failed_at[name]) / 3:.6g}") for name in centre.keys() & failed_at.keys()
    }
    if linear_part(plant.diagram, centre | moved) != linear_part(plant.diagram, centre):
        yield replace(plant.sampling, centre=centre | moved)


def _proven_regular(spec: Spec, plant: GeneralizedPlant) -> GeneralizedPlant:
    with located(spec):
        for divisor in plant.diagram.divisors:
            for share in sorted({0, *(arrival.at for arrival in plant.diagram.delays.arrivals.values())}):
                value = arrived(divisor.value, plant.diagram.delays, share)
                check_regular(divisor, plant.wiring.wired(value), plant.region, spec.source.place(*divisor.where))
    return plant


def _around_steady_states(spec: Spec, plant: GeneralizedPlant, follows_branch: bool) -> GeneralizedPlant:
    if spec.operating is None:
        return plant
    # The set-points go by their written names, which an inserted filter may have changed.
    own = dict(zip(plant.written.channels.references, plant.channels.references, strict=True))
    parameters = {own[name]: ends for name, ends in spec.operating.set_points.items()}
    parameters |= {name: spec.region[name] for name in plant.varying}
    equations = [
        substitute(row, {Symbol(name): ZERO for name in plant.channels.exogenous if name not in parameters})
        for row in plant.steady_rows
    ]
    guesses = [scenario.initial for scenario in spec.scenarios.values() if scenario.initial]
    with located(spec):
        branch = branch_of(
            equations,
            [*plant.states, *plant.channels.controls],
            parameters,
            spec.operating.within,
            plant.varying,
            plant.region,
            guesses,
            plant.limits if follows_branch else None,
        )
    return replace(plant, region=Region.of(plant.region.box, spec.slabs, branch.cells), branch=branch)


def _check_state_names(spec: Spec, allowed: list[str]) -> None:
    replaced = {*spec.diagram.aliases, *spec.diagram.delays.arrivals}
    bounded = [
        *(name for name in spec.region if name not in replaced),
        *sorted(names_of(*(slab.expression for slab in spec.slabs))),
    ]
    hint = "To saturate a control, use `limits`."
    named: list[tuple[Where, str, str]] = [(("plant", "region"), name, hint) for name in bounded]
    named += [
        (("plant", "operating", "within"), name, "") for name in (spec.operating.within if spec.operating else ())
    ]
    named += [(("scenarios", key, "initial"), name, "") for key, run in spec.scenarios.items() for name in run.initial]
    findings = [
        Finding(
            f"{where[-1]} names '{name}', which is not a state here: no filter is inserted before it",
            f"Remove it. {hint}".strip(),
            spec.source.place(*where, name),
        )
        for where, name, hint in named
        if name not in [*allowed, *spec.diagram.varying]
    ]
    if findings:
        raise InputError.of(findings)
