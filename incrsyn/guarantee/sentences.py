"""The guarantee in words. The summary, `verify` and the review say these, and nothing else, about what is proven."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from incrsyn.design import AffineLaw, Design
from incrsyn.guarantee.assumptions import ESTIMATED, NOT_MEASURED, Assumptions
from incrsyn.plant.uncertain import UncertainPlant
from incrsyn.spec.model import Spec

# What gamma bounds: a size of z, by a size of w.
_SIZES = {"l2": ("l2 norm", "l2 norm"), "h2": ("peak", "l2 norm"), "linf": ("peak", "peak")}


def listed(names: Iterable[str]) -> str:
    """Join names as in "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def design_inputs(design: Design) -> list[str]:
    """Name the inputs that gamma counts: each entry of w over its size, and then the made-up loads."""
    settings, names = design.spec.settings, design.plant.written.channels.exogenous
    sized = [f"{name}/{settings.sizes[name]:.15g}" if name in settings.sizes else name for name in names]
    return sized + [f"a load on {name}/{size:.15g}" for name, size in settings.input_loads.items()]


def bound(design: Design, assumptions: Assumptions) -> str:
    """State in words what the certificate bounds, and for which signals."""
    channels, objective = design.plant.written.channels, design.objective
    w, z = (f"({', '.join(names)})" for names in (design_inputs(design), channels.performance))
    if objective.has_gain:
        of_z, of_w = _SIZES[objective.kind]
        claim = f"The {of_z} of {z} is at most γ = {design.law.gamma!r} times the {of_w} of {w}"
    else:
        claim = f"The loop from {w} to {z} is {'passive' if objective.kind == 'passivity' else '(Q, S, R) dissipative'}"
    return f"{claim}. This holds for {bounded_signals(design, assumptions)}."


def bounded_signals(design: Design, assumptions: Assumptions) -> str:
    """Say which signals the bound is about: deviations, increments, or the signals themselves."""
    if not design.is_incremental:
        return "the signals themselves, in a run that starts at the origin"
    if assumptions.realization == "velocity":
        return "changes from one step to the next, in a run that starts at rest"
    return "deviations from the steady state, in a run that starts on it"


def convergence(design: Design, assumptions: Assumptions) -> str:
    """State in a sentence where a run from any other start ends, and under which inputs."""
    if not design.is_incremental:
        return "Without inputs, a run from any other start converges to the origin. Set-points are not covered."
    if assumptions.realization == "trajectory":
        estimated = assumptions.constant_disturbances
        but = f" other than a constant {listed(estimated)}" if estimated else ""
        return f"Without an unknown disturbance{but}, a run from any other start converges to the steady state."
    still = f" and {listed(assumptions.still_parameters)} held still" if assumptions.still_parameters else ""
    if spoiling := assumptions.spoiling_disturbances:
        return f"Only with {listed(spoiling)} at zero{still} is a run under constant inputs proven to converge."
    return f"With constant inputs{still}, a run from any other start comes to rest."


def of_the_model(design: Design, assumptions: Assumptions) -> Iterator[str]:
    """Yield the assumptions about the plant and its region, as sentences."""
    spec, plant = design.spec, design.plant
    inserted = ", ".join(each.signal for each in plant.insertions)
    yield (
        f"The plant is the spec's sampled model{f', with a filter inserted on {inserted}' * bool(inserted)}."
        + " The uncertain parameters have their nominal values." * bool(spec.uncertain and not assumptions.uncertain)
        + " It has no model error." * bool(spec.model_errors and not assumptions.model_errors)
    )
    if plant.diagram.delays.approximated:
        yield "Its long dead times are as the design approximates them."
    has_steady_state = design.is_incremental and assumptions.realization == "trajectory"
    if bounds := list(_region(design)):
        what = "The run and its steady state stay" if has_steady_state else "A run stays"
        yield f"{what} in the region: {'; '.join(bounds)}."
    if (isinstance(design.law, AffineLaw) or design.rates) and plant.region.cells:
        yield f"So does the straight line from each state to {'its steady state' if has_steady_state else 'the next'}."
    if has_steady_state:
        yield "The steady state is a trajectory of the plant. After a jump of it, the guarantee starts again."


def of_the_uncertainty(design: Design, plant: UncertainPlant) -> Iterator[str]:
    """Yield what a certificate for this uncertain plant assumes of its parameters, its errors and its region."""
    region, diagram = design.plant.region, design.plant.diagram
    if plant.parameters:
        each = ", ".join(f"{name} in [{low:.15g}, {high:.15g}]" for name, (low, high) in plant.parameters.items())
        yield f"The uncertain parameters are constant, with {each}."
    if plant.errors:
        yield f"The relative error of {listed(plant.errors)} is a stable transfer function within its bound."
    if plant.errors and design.objective.decay < 1:
        yield "The decay holds only without the model errors, which may be slower."
    for name in (name for name in plant.errors if name in diagram.inputs):
        for low, high in {region.box[each] for each in (name, *diagram.stand_ins(name)) if each in region.box}:
            yield f"{name} plus its error stays in [{low:.6g}, {high:.6g}], which a limit on {name} does not ensure."
    if plant.parameters and not region.is_box:
        yield "The region, with its terms and steady states, is that of the nominal parameters, and stays put."
    if region.cells and not isinstance(design.law, AffineLaw):
        yield "The straight line along which a step takes its path mean stays in the region."


def of_the_loop(design: Design, assumptions: Assumptions) -> Iterator[str]:
    """Yield the assumptions about the parameters, the sensors and the actuators, as sentences."""
    if uncertain := design.uncertain_plant:
        yield from of_the_uncertainty(design, uncertain)
    if design.is_velocity_only and not design.rates:
        yield "The realization is velocity: no other is proven, since the steady state moves with what is uncertain."
    for name, rate in assumptions.rates.items():
        unit = design.spec.shown_time_unit
        why = f": that is {proven_rate_words(design.spec)}" * (name in assumptions.proven_rates)
        yield f"{name} changes by at most {rate:.12g} per {unit}{why}." if rate else f"{name} is constant during a run."
    if design.rates:
        yield f"The realization is velocity: no other is proven with a storage that depends on {listed(design.rates)}."
    if still := assumptions.still_parameters:
        danger = " Their motion can make the loop unstable." * bool(assumptions.destabilizing_parameters)
        yield f"The bound covers only steps at which the varying parameters ({', '.join(still)}) hold still.{danger}"
    if assumptions.unsaturated:
        yield "No limit, rate limit or clip is active."
    for name, loads in assumptions.misread_states.items():
        yield f"{name} is read exactly. Gamma does not count the error that {listed(loads)} makes in the scheduling."
    for name, loads in assumptions.misled_actuators.items():
        yield f"{listed(loads)} does not reach {name} through the sensor that {name} uses directly."
    if ESTIMATED in assumptions.exact_states.values() or assumptions.constant_disturbances:
        yield f"The observer's estimates are exact, which they become{observer_conditions(assumptions)}."
    if unmeasured := [name for name, source in assumptions.exact_states.items() if source == NOT_MEASURED]:
        yield f"The controller is given {', '.join(unmeasured)}, which no sensor measures."
    for name, signal in assumptions.inner_noise.items():
        yield f"{name} is zero: it is added to {signal}, inside the controller, where no input brings it."


def proven_rate_words(spec: Spec) -> str:
    """Say for which runs a rate that is derived from the region is proven."""
    clips = " while no clip is active" * bool(spec.diagram.saturated)
    loads = ", and assumed under the made-up loads" * bool(spec.settings.input_loads)
    return f"proven for every run in the region{clips}{loads}"


def observer_conditions(assumptions: Assumptions) -> str:
    """Say under which disturbances the observer's error fades, as a clause with a leading space."""
    groups = {"constant": assumptions.constant_disturbances, "zero": assumptions.zero_disturbances}
    parts = [f"{listed(names)} {'is' if len(names) == 1 else 'are'} {what}" for what, names in groups.items() if names]
    return f" while {' and '.join(parts)}" if parts else " in time"


def _region(design: Design) -> Iterator[str]:
    spec = design.spec
    for name, (low, high) in design.plant.region.box.items():
        if (low, high) != (-math.inf, math.inf):
            yield f"{name} in [{low:.6g}, {high:.6g}]"
    for slab in spec.slabs:
        yield f"{spec.brief(slab.expression)} in [{slab.low:.6g}, {slab.high:.6g}]"
    if spec.operating:
        near = ", ".join(f"{name} within {distance:g}" for name, distance in spec.operating.within.items())
        ranges = ", ".join(f"{name} in [{low:g}, {high:g}]" for name, (low, high) in spec.operating.set_points.items())
        yield f"{near} of a steady state{f' for {ranges}' * bool(ranges)}"
