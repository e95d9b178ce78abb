"""Reads what bounds the plant: its region, the varying parameters, the states' rates, and the actuators' limits."""

from __future__ import annotations

import math

from sympy import Expr, Rational, Symbol

from incrsyn.expressions.functions import NO_END
from incrsyn.expressions.parser import NAME, with_plain_primes
from incrsyn.expressions.saturation import clips_in, constant_ends, unclipped
from incrsyn.expressions.terms import names_of, nonlinear_terms
from incrsyn.intervals.region import Bounds, Region, Slab
from incrsyn.spec import schema
from incrsyn.spec.document import Where
from incrsyn.spec.model import Diagram, Operating
from incrsyn.spec.scenarios import may_be_states
from incrsyn.spec.scope import Scope


def read_region(document: schema.Document, diagram: Diagram, scope: Scope) -> tuple[Bounds, tuple[Slab, ...]]:
    """The ranges of single states and of the varying parameters, and those of combinations of states."""
    where, states = ("plant", "region"), may_be_states(diagram)
    box: Bounds = {}
    slabs, terms = [], diagram.aliases | diagram.terms
    for key, ends in scope.ranges(document.plant.region, where).items():
        if stand_ins := diagram.stand_ins(name := with_plain_primes(key)):
            box |= dict.fromkeys([*stand_ins, name] if name in diagram.inputs else stand_ins, ends)
        elif NAME.fullmatch(name) and name not in diagram.terms:
            remedy = "Give its range under `varying`." if name in diagram.varying else "Name a state."
            if scope.knows(name, states, (*where, key), remedy):
                box[name] = ends
        elif (
            value := scope.expression(name, (*where, key), states, "Combine states, with numbers.", terms)
        ) is not None:
            if nonlinear_terms(value) or not names_of(value):
                remedy = "Write a sum such as `x - 2*y`. For a region that follows a curve, use plant.operating."
                scope.fault((*where, key), f"'{key}' is not a linear combination of states", remedy)
            else:
                slabs.append(Slab(value, *ends))
    for name, entry in document.varying.items():
        box |= finite_ranges({name: entry.range}, ("varying",), scope)
    if slabs and not scope.findings:
        names = sorted(names_of(*(slab.expression for slab in slabs)))
        region = Region.of(box, slabs)
        if any(low >= high for low, high in region.box.values()) or not len(region.sample(names, 500)):
            scope.fault(where, "no state was found that lies in all the ranges of plant.region", "Widen or drop one.")
    return box, tuple(slabs)


def finite_ranges(texts: dict[str, list[str]], where: Where, scope: Scope) -> Bounds:
    """Read a range for each name, and report those with an infinite end."""
    ranges = scope.ranges(texts, where)
    for name, (low, high) in ranges.items():
        if not math.isfinite(high - low):
            scope.fault((*where, name), f"the range of '{name}' in {where[-1]} is not finite", "Give it two ends.")
    return ranges


def read_operating(entry: schema.Operating, diagram: Diagram, scope: Scope) -> Operating:
    """Read `plant.operating`: the ranges of the set-points, and each state's distance from the equilibria."""
    where = ("plant", "operating")
    for name in entry.set_points:
        scope.knows(name, diagram.channels.references, (*where, "set_points", name), "Name a reference.")
    for name in entry.within:
        scope.knows(name, may_be_states(diagram), (*where, "within", name), "Name a state.")
    if not entry.within:
        scope.fault(where, "plant.operating.within names no state", "Give a distance, as in {x: 0.1}.")
    within = {name: scope.positive(text, (*where, "within", name)) for name, text in entry.within.items()}
    set_points = finite_ranges(entry.set_points, (*where, "set_points"), scope)
    states = {
        state: float(distance or 1)
        for name, distance in within.items()
        for state in diagram.stand_ins(name) or [name]
        if state not in diagram.delays.arrivals
    }
    return Operating(set_points, states)


def _per_step(text: str, where: Where, sample_time: Rational, scope: Scope) -> float:
    rate = scope.positive(text, where, remedy="It is the greatest change per second.")
    return float((rate or 1) * sample_time)


def read_varying_steps(document: schema.Document, sample_time: Rational, scope: Scope) -> dict[str, float]:
    """The greatest change in a step of each varying parameter that has a rate."""
    rates = {name: entry.rate for name, entry in document.varying.items() if entry.rate is not None}
    steps = {}
    for name, text in rates.items():
        rate = scope.constant(text, where := ("varying", name, "rate"))
        if rate is not None and rate < 0:
            cause = f"varying.{name}.rate is {float(rate):g}, but must be positive or zero"
            scope.fault(where, cause, "It is the greatest change per second, up or down.")
        scope.has_version_3_forms |= rate == 0
        # Upward, so that the proof covers the rate as it is written.
        steps[name] = math.nextafter(float(rate * sample_time), math.inf) if rate else 0.0
    return steps


def read_state_rates(document: schema.Document, diagram: Diagram, scope: Scope) -> dict[str, float]:
    """Read `plant.rates`: the greatest change of each state per unit of time."""
    rates = {}
    # No reader of an earlier version knows the key, even if it is empty.
    scope.has_version_3_forms |= "rates" in document.plant.model_fields_set
    for key, text in document.plant.rates.items():
        where, name = ("plant", "rates", key), with_plain_primes(key)
        name = next(iter(diagram.stand_ins(name)), name)
        remedy = "Give its `rate` under `varying`." if name in diagram.varying else "Name a state."
        rate = scope.positive(text, where, remedy="It is the greatest change per second, up or down.")
        if scope.knows(name, may_be_states(diagram), where, remedy) and rate:
            rates[name] = float(rate)
    return rates


def read_limits(document: schema.Document, diagram: Diagram, scope: Scope) -> Bounds:
    """Read each control's range: what `limits` and all constant clips around it allow."""
    for name in document.limits:
        remedy = "Name one of channels.controls. To saturate another signal, write clip(x, low, high) in its equation."
        scope.knows(name, diagram.channels.controls, ("limits", name), remedy)
    found = scope.ranges(document.limits, ("limits",))
    for owner, value in diagram.saturated.items():
        for saturation in clips_in(value):
            if (control := _control_behind(saturation.args[0], diagram)) and (ends := constant_ends(saturation)):
                low, high = (float(end) * (1 if abs(end) < NO_END else math.inf) for end in ends)
                least, most = found.get(control, (low, high))
                found[control] = max(low, least), min(high, most)
                if max(low, least) >= min(high, most):
                    cause = f"no value of '{control}' lies inside all its clips and limits"
                    remedy = "A design takes clip(x, low, high) as x. For a split range, write min and max."
                    scope.fault(diagram.origins.get(owner, ("limits",)), cause, remedy)
                    return {}
    return found


def _control_behind(value: Expr, diagram: Diagram) -> str | None:
    """The control that this is, under another name or after a dead time."""
    sources = {alias: Symbol(name) for name, alias in diagram.aliases.items()}
    sources |= {Symbol(name): signal for name, signal in diagram.signals.items()}
    value = unclipped(value)
    while value in sources:
        value = sources.pop(value)
    return value.name if value.is_Symbol and value.name in diagram.channels.controls else None


def read_step_limits(document: schema.Document, diagram: Diagram, sample_time: Rational, scope: Scope) -> Bounds:
    """Read `rate_limits` as the least and the greatest change in a step, of each control or reference."""
    allowed, steps = diagram.channels.controls + diagram.channels.references, {}
    for name, texts in document.rate_limits.items():
        where = ("rate_limits", name)
        scope.knows(name, allowed, where, "Name a control or a reference.")
        if len(texts) == 1:
            most = _per_step(texts[0], where, sample_time, scope)
            steps[name] = -most, most
        elif ends := scope.ranges({name: texts}, where[:1]).get(name):
            if not ends[0] < 0 < ends[1]:
                scope.fault(where, f"rate_limits.{name} does not allow both directions", "Write it as in [-2, 0.5].")
            steps[name] = ends[0] * float(sample_time), ends[1] * float(sample_time)
    return steps
