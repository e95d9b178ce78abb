"""What a certificate assumes of the loop as it is deployed."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from incrsyn.embedding.form import AffineForm
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.region import Bounds
from incrsyn.plant.boundary import Boundary
from incrsyn.realization.realized import Realized
from incrsyn.spec.model import upstream

FROM_SENSORS, OWN_FILTER, MEASURED = "from the sensors", "its own filter", "a measured input"
ESTIMATED, NOT_MEASURED = "estimated by the observer", "not measured"

Names = tuple[str, ...]


@dataclass(frozen=True)
class Assumptions:
    """What must hold for a certificate to cover the deployed loop, besides the model and its region."""

    realization: str
    # The greatest change per unit of time: of the varying parameters that have one, and of the states that the storage
    # depends on.
    rates: dict[str, float]
    # Those of the states whose rate follows from the region and the limits, and so is no assumption of its own.
    proven_rates: Names
    # The varying parameters that must hold still, and those of them whose motion can make the loop unstable.
    still_parameters: Names
    destabilizing_parameters: Names
    # The states that the controller must know exactly, each with where it gets it from.
    exact_states: dict[str, str]
    # For each of those that is read from a disturbed sensor: the disturbances that make it inexact.
    misread_states: dict[str, Names]
    # For each actuator that uses a sensor directly: the disturbances of that reading that the design has not there.
    misled_actuators: dict[str, Names]
    # For an observer's estimates to become exact: the disturbances that must be constant, and those that must be zero.
    constant_disturbances: Names
    zero_disturbances: Names
    # Of the latter, those that act on the plant.
    unestimated_loads: Names
    # Noise that the spec adds to a signal inside the controller, with that signal. The deployed loop has none.
    inner_noise: dict[str, str]
    # Whether the spec has a limit, a rate limit or a clip. None may be active.
    unsaturated: bool
    # If the certificate covers `uncertain`: the range of each parameter, and the signals that may have a model error.
    uncertain: Bounds
    model_errors: Names
    # The states in the plant's slopes that the controller does not schedule on.
    unscheduled_states: Names

    @property
    def spoiling_disturbances(self) -> Names:
        """The disturbances under which the loop is not the proven one, even if they are constant."""
        groups = *self.misread_states.values(), *self.misled_actuators.values(), self.zero_disturbances
        return tuple(dict.fromkeys(name for group in groups for name in group))

    def record(self) -> dict[str, Any]:
        """Return the assumptions as plain data, for `--json`."""
        return asdict(self)


def assumptions_of(realized: Realized) -> Assumptions:
    """Read the assumptions off a design and its realization."""
    design, plant, boundary = realized.design, realized.plant, realized.boundary
    spec, form, carried = design.spec, design.form, boundary.readings.carried
    written = dict(zip(plant.channels.disturbances, plant.written.channels.disturbances, strict=True))

    def in_order(loads: set[str]) -> Names:
        return tuple(written[name] for name in written if name in loads)

    def carried_by(sensors: set[str]) -> set[str]:
        return {name for sensor in sensors for name in carried.get(sensor, ())}

    sources = state_sources(design.scheduled_form, boundary, design.observer is not None)
    read = {name: names_of(boundary.known[name]) for name in sources if sources[name] == FROM_SENSORS}
    graph = plant.diagram.sources_outside_plant()
    feeding = {name: upstream(graph, {name}) for name in boundary.actuators}
    is_used = ESTIMATED in sources.values() or (design.estimated_disturbances and not realized.is_velocity)
    constant, zero, loads = set[str](), set[str](), set[str]()
    if design.observer and is_used:
        errors, following = design.observer.errors, plant.wiring.next
        moved_by = {name: names_of(following[name]) for name in errors.states if name in following}
        readings = names_of(*(plant.wiring.signals[name] for name in plant.channels.measurements))
        constant = set(errors.states) & written.keys()
        loads = upstream(moved_by, moved_by.keys() & set(plant.diagram.plant_states)) - constant
        zero = readings.union(*moved_by.values()) - constant
        zero |= carried_by(names_of(*(boundary.known[name] for name in errors.known)))
    scheduling = names_of(*(variable for variable, A in zip(form.psi, form.system.A[1:], strict=True) if A.any()))
    # One with a rate of zero holds still by that assumption.
    still = tuple(name for name in plant.varying if realized.is_velocity and spec.varying_steps.get(name) != 0)
    return Assumptions(
        realization=realized.realization,
        rates={name: float(f"{step / float(spec.sample_time):.12g}") for name, step in design.steps.items()},
        proven_rates=tuple(name for name, rate in design.rates.items() if rate.is_proven),
        still_parameters=still,
        destabilizing_parameters=tuple(name for name in still if name in scheduling),
        exact_states=sources,
        misread_states={name: found for name, sensors in read.items() if (found := in_order(carried_by(sensors)))},
        misled_actuators={
            name: found for name, uses in feeding.items() if (found := in_order(carried_by(uses) - uses))
        },
        constant_disturbances=in_order(constant - zero),
        zero_disturbances=in_order(zero),
        unestimated_loads=in_order(loads),
        inner_noise={written[name]: signal for name, signal in boundary.readings.inner_noise.items()},
        unsaturated=bool(spec.limits or spec.step_limits or plant.diagram.saturated),
        uncertain=uncertain.parameters if (uncertain := design.uncertain_plant) else {},
        model_errors=tuple(uncertain.errors) if uncertain else (),
        unscheduled_states=tuple(name for name in form.scheduling_states if name not in sources),
    )


def state_sources(form: AffineForm, boundary: Boundary, is_observed: bool) -> dict[str, str]:
    """For each scheduling state, where the controller gets it from."""
    missing, filters = ESTIMATED if is_observed else NOT_MEASURED, form.plant.wiring.owners
    sources = {name: OWN_FILTER if name in filters else FROM_SENSORS for name in boundary.known}
    sources |= {} if is_observed else {each.name: MEASURED for each in boundary.readings.further}
    return {name: sources.get(name, missing) for name in form.scheduling_states}
