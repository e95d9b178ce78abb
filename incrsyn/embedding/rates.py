"""Bounds on how fast the scheduling states move: assumed in `plant.rates`, or proven from the region.

The velocity realization compares a run with its own last sample. So its storage function may depend on a state with
such a bound, provided that the controller knows that state exactly.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import QQ, Expr, Rational, Symbol
from sympy.polys.matrices import DomainMatrix

from incrsyn.base.arrays import round_up
from incrsyn.embedding.form import AffineForm
from incrsyn.errors import Finding, InputError
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of, terms_of, total
from incrsyn.intervals.arithmetic import extension
from incrsyn.intervals.bounds import BUDGET, maximize
from incrsyn.intervals.region import Region
from incrsyn.plant.boundary import boundary_of
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.spec.model import Spec

# A state that can cross more than this share of its range in one step is too fast for a derived bound to be of use.
_USEFUL_SHARE = 0.1
# A derived bound lies within about this share of the true maximum.
_TIGHTNESS = 0.01


@dataclass(frozen=True)
class StateRate:
    """A bound on a state's change, per unit of time and per step. It is proven from the region, or else assumed."""

    per_time: float
    step: float
    is_proven: bool = False

    @classmethod
    def of(cls, per_time: float, sample_time: Rational, is_proven: bool = False) -> StateRate:
        """Build the bound from a rate. The step is rounded up, so that a proof covers the rate as it is written."""
        return cls(per_time, float(Rational(per_time) * sample_time) * (1 + 2.0**-50), is_proven)


Rates = Mapping[str, StateRate]


def state_rates(spec: Spec, form: AffineForm) -> dict[str, StateRate]:
    """Return the rates of the scheduling states that an incremental design's storage function may depend on.

    These are the spec's, and those that the region implies. Raises InputError if the spec's cannot be used.
    """
    if spec.settings.realization != "velocity":
        if spec.rates:
            raise InputError(
                "plant.rates needs the velocity realization: a rate bounds a state's change from one step to the next,"
                " and says nothing of its distance from a steady state",
                "Add `synthesis: {realization: velocity}`, or remove plant.rates.",
                spec.source.place("plant", "rates"),
            )
        return {}
    # An empty entry asks for a constant storage.
    if spec.document["plant"].get("rates") == {} or not (spec.rates or form.scheduling_states):
        return {}
    plant, rates = form.plant, {}
    known = exactly_known(plant, spec.observer is not None)
    _check_known(spec, plant, known)
    for name in (name for name in form.scheduling_states if name in known):
        derived, assumed = derived_rate(plant, name), spec.rates.get(name, math.inf)
        if min(derived, assumed) < math.inf:
            rates[name] = StateRate.of(min(derived, assumed), plant.sample_time, is_proven=derived <= assumed)
    return rates


def exactly_known(plant: GeneralizedPlant, has_observer: bool) -> set[str]:
    """Return the states that the step reads from a sensor or keeps itself. An observer's estimates are not exact."""
    boundary = boundary_of(plant)
    if has_observer:
        return set(boundary.known)
    # A scheduling state that the measurements do not give is an input of the step, which a sensor can then feed.
    outputs = (value for name, value in plant.diagram.outputs.items() if name not in plant.diagram.terms)
    sensed = {value.name for value in outputs if value.is_Symbol}
    return {*boundary.known, *sensed, *(each.name for each in boundary.readings.further)} & set(plant.states)


def _check_known(spec: Spec, plant: GeneralizedPlant, known: set[str]) -> None:
    findings = []
    for name in (name for name in spec.rates if name not in known):
        if name not in plant.states:
            cause = f"plant.rates names '{name}', which is not a state here: no filter is inserted before it"
            remedy = "Remove it. To limit the rate of a control or a reference, use `rate_limits`."
        elif spec.observer:
            cause = (
                f"plant.rates names '{name}', which the observer only estimates; the controller must know it exactly"
            )
            remedy = f"Give {name} a sensor under plant.outputs and use that in a measurement, or remove its rate."
        else:
            cause = f"plant.rates names '{name}', which no sensor gives; the controller must know it exactly"
            remedy = f"Give {name} a sensor under plant.outputs, or remove its rate."
        findings.append(Finding(cause, remedy, spec.source.place("plant", "rates", name)))
    if findings:
        raise InputError.of(findings)


def derived_rate(plant: GeneralizedPlant, name: str) -> float:
    """Prove a bound on a state's rate, for every step from the region into the region. Infinite if none is of use.

    The controls may be anything within their limits, and the references and disturbances anything at all.
    """
    low, high = plant.range_of(name)
    useful = _USEFUL_SHARE * (high - low)
    regions = [plant.region, *[plant.region.narrowed(plant.limits)] * bool(plant.limits)]
    with np.errstate(all="ignore"):
        step = min(_greatest_step(plant, name, region, useful) for region in regions)
    return round_up(step / float(plant.sample_time) * (1 + 1e-12), 3) if 0 < step < useful else math.inf


def _greatest_step(plant: GeneralizedPlant, name: str, region: Region, useful: float) -> float:
    """Bound |x+ - x| of one state on this region; infinite if it is not below `useful`.

    A held input reaches a position within the step, but it reaches the speed too, whose next value lies in the region.
    So the change is split into sum(weight * next value) of bounded states, and a rest in which nothing is unbounded.
    """
    following = plant.wiring.next
    change = following[name] - Symbol(name)
    widths = {other: float(np.ptp(region.range_of(other))) for other in following if other != name}
    weights = _cancelling_weights(change, {other: following[other] for other in widths}, widths, region)
    if weights is None:
        return math.inf
    rest = total(terms_of(change - sympy.Add(*(weight * following[other] for other, weight in weights.items()))))
    ahead = sympy.Add(*(weight * Symbol(other) for other, weight in weights.items()))
    names = sorted(names_of(rest))
    if names and np.abs(Program([rest], names).rows(region.sample(names, 200))).max(initial=0.0) >= useful:
        return math.inf
    return max(_upper_bound(side * rest, region) + _upper_bound(side * ahead, region) for side in (1, -1))


def _upper_bound(expression: Expr, region: Region) -> float:
    if expression.is_Rational:
        return math.nextafter(float(expression), math.inf)
    return maximize(expression, region, lambda top: top + _TIGHTNESS * abs(top), BUDGET // 20).bound


def _cancelling_weights(
    change: Expr, following: dict[str, Expr], widths: dict[str, float], region: Region
) -> dict[str, Rational] | None:
    """Weigh the bounded states' next values so that their sum has the unbounded terms of `change`; or return None."""
    wanted = terms_of(change)
    rows = {name: terms_of(value) for name, value in following.items() if math.isfinite(widths[name])}
    terms = list(dict.fromkeys(term for row in (wanted, *rows.values()) for term in row))
    names = sorted(names_of(*terms))
    low, high = extension(terms, names)(*(end[None] for end in region.ends(names)))
    unbounded = [term for term, width in zip(terms, (high - low)[0], strict=True) if not math.isfinite(width)]
    if not (own := [term for term in unbounded if term in wanted]):
        return {}

    def strength(name: str) -> float:
        """How much of an unbounded term a state's next value cancels, per unit that its range adds to the bound."""
        return max(abs(float(rows[name].get(term, 0) / wanted[term])) for term in own) / (widths[name] or 1e-300)

    order = sorted(rows, key=strength, reverse=True)
    table = [[QQ.convert(row.get(term, 0)) for row in (*map(rows.__getitem__, order), wanted)] for term in unbounded]
    reduced, pivots = DomainMatrix(table, (len(unbounded), len(order) + 1), QQ).rref()
    if len(order) in pivots:
        return None
    return {order[pivot]: weight for pivot, weight in zip(pivots, reduced.to_Matrix()[:, -1], strict=False)}
