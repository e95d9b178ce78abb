"""A design in one of its two realizations, and the record that is deployed."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.design import Design, ObserverGain
from incrsyn.embedding.estimation import estimate_name, observer_equations
from incrsyn.equilibria.set_point import SteadyEquations
from incrsyn.errors import InputError
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import ONE, names_of, terms_of
from incrsyn.intervals.region import Region
from incrsyn.lmi.scaling import diagonal_units
from incrsyn.plant.boundary import boundary_of
from incrsyn.realization.anti_windup import saturation_of
from incrsyn.realization.gains import gain_of
from incrsyn.realization.path_mean import path_mean_of
from incrsyn.realization.start import start_of
from incrsyn.runtime.deployment import Deployment, Signals
from incrsyn.runtime.observer import Observer
from incrsyn.runtime.scheduling import Scheduling
from incrsyn.runtime.state_rates import StateRates
from incrsyn.runtime.varying import Varying

REALIZATIONS = ("trajectory", "velocity")
MOVING_STEADY_STATE = (
    "it computes the steady state from the nominal plant, and the true one moves with what is uncertain"
)


class Realized:
    """A design with its realization chosen. Frozen loops need few of its parts, so each is built on first use."""

    def __init__(self, design: Design, realization: str | None = None) -> None:
        """Without `realization`, it is the spec's."""
        self.design, self.plant = design, design.plant
        self.is_velocity = _is_velocity(design, realization)
        self.boundary, self.gain = boundary_of(design.plant), gain_of(design)

    @property
    def realization(self) -> str:
        """The name of the realization: `trajectory` or `velocity`."""
        return "velocity" if self.is_velocity else "trajectory"

    @cached_property
    def centre(self) -> Array:
        """Rho near the middle of the region, with the variables that the gain does not depend on."""
        centre = np.reshape(self.design.law.ranges, (-1, 2)).mean(axis=1)
        centre[self.design.scheduled] = self.gain.centre
        return np.asarray(centre)

    @cached_property
    def equations(self) -> SteadyEquations:
        """The plant's steady-state equations, in units that suit its Jacobians."""
        corners = self.design.form.system.at(self.design.law.corners(self.centre))
        return self.plant.steady_equations(np.concatenate(diagonal_units(corners)[:2]))

    @cached_property
    def central_loop(self) -> Array:
        """The closed loop's A near the middle of the region."""
        controller = self.gain_at(self.centre, self.gain.usual)
        return self.design.form.system.at(self.centre).closed_loop(controller)[0]

    def gain_at(self, rho: Array, arguments: Array) -> Array:
        """Return the frozen controller [[A, B], [C, D]], from its state and y to its next state and u.

        `arguments` are the values of the design's `storage_arguments`.
        """
        fed = np.eye(self.gain.order + len(self.boundary.measurements))
        return self.gain.apply(rho[self.design.scheduled], arguments, arguments, fed)[0]

    def gain_at_point(self, rho: Array, point: Mapping[str, float]) -> Array:
        """Return the frozen controller at a point that names the scheduling states and the varying parameters."""
        return self.gain_at(rho, np.array([point[name] for name in self.design.storage_arguments], dtype=float))

    @property
    def given(self) -> list[str]:
        """The states that the step must be given: those in psi, or with an observer those that follow from sensors."""
        design = self.design
        return design.observer.errors.known if design.observer else design.scheduled_form.scheduling_states

    @property
    def measured_states(self) -> set[str]:
        """The states that are measurements themselves, though no sensor of the plant gives them."""
        return {each.name for each in self.boundary.readings.further} & set(self.plant.states)

    @cached_property
    def signals(self) -> Signals:
        """The names of the controller's inputs, states and outputs."""
        plant, boundary = self.plant, self.boundary
        unmeasured = [name for name in self.given if name not in boundary.known]
        return Signals(
            sensors=boundary.sensors,
            references=list(plant.written.channels.references),
            varying=list(plant.varying),
            unmeasured=unmeasured,
            further=[each.name for each in boundary.readings.further if each.name not in unmeasured],
            filters=list(boundary.filters),
            controls=list(plant.channels.controls),
            outputs=list(boundary.actuators),
        )

    @cached_property
    def symbols(self) -> list[str]:
        """The step's values as the boundary's expressions name them.

        An unmeasured state may be a filter's, whose undisturbed copy runs in the controller under the same name.
        """
        signals = self.signals
        given = [f"given {name}" for name in (*signals.unmeasured, *signals.further)]
        commands = [*self.plant.channels.references, *signals.varying]
        return [*signals.sensors, *commands, *given, *signals.filters, *signals.controls]

    @cached_property
    def deployment(self) -> Deployment:
        """The record that `runtime.controller.step` runs."""
        design, plant, boundary, signals = self.design, self.plant, self.boundary, self.signals
        system, further = design.form.jacobian, {each.name: each for each in boundary.readings.further}
        states = boundary.known | {name: Symbol(f"given {name}") for name in signals.unmeasured}
        # The gains act on the deviation of y, so neither design may see its constant.
        offsets = [terms_of(plant.wiring.signals[name]).get(ONE, 0) for name in plant.channels.measurements]
        steps = [design.spec.varying_steps.get(name, np.inf) for name in plant.varying]
        scheduling, varying = self._scheduling(), Varying(*plant.region.ends(plant.varying), np.array(steps))
        return Deployment(
            signals=signals,
            is_incremental=design.is_incremental,
            is_velocity=self.is_velocity,
            sensing=self._program([*boundary.measurements, *(states[name] for name in self.given)]),
            acting=self._program([*boundary.filters.values(), *boundary.actuators.values()]),
            early={
                place: sorted(map(signals.filters.index, names_of(value)))
                for place, value in enumerate(boundary.actuators.values())
                if names_of(value) <= set(signals.filters)
            },
            undisturbed=self._program([boundary.wiring.wired(further[name].value) for name in signals.further]),
            y_offset=np.array(offsets, dtype=float),
            Cy=system.Cy[0],
            Dyw=system.Dyw[0],
            loads=design.estimated_disturbances,
            reference_steps=Region(design.spec.step_limits).ends(signals.references),
            gain=self.gain,
            first_state=self._first_state(scheduling),
            scheduling=scheduling,
            varying=varying,
            rates=self._rates(),
            equations=self.equations,
            observer=self._observer(design.observer) if design.observer else None,
            saturation=saturation_of(design, boundary, self.is_velocity),
            start=start_of(design, boundary, self.equations, self.symbols, self.central_loop),
        )

    def _program(self, expressions: list[Expr]) -> Program:
        return Program(expressions, self.symbols)

    def _scheduling(self) -> Scheduling:
        form, plant = self.design.scheduled_form, self.plant
        ranges = [self.design.law.ranges[place] for place in self.design.scheduled]
        return Scheduling(
            Program(form.psi, form.arguments),
            path_mean_of(form, ranges) if self.design.is_incremental else None,
            [plant.states.index(name) for name in form.scheduling_states],
            [index for index, name in enumerate(plant.varying) if name in form.arguments],
            plant.region.seen_through(form.arguments),
            *plant.region.ends(form.scheduling_states),
        )

    def _rates(self) -> StateRates:
        names, steps = list(self.design.rates), np.array([rate.step for rate in self.design.rates.values()])
        places = [self.design.form.scheduling_states.index(name) for name in names]
        return StateRates(names, places, *self.plant.region.ends(names), steps)

    def _first_state(self, scheduling: Scheduling) -> Array | None:
        """Return the map from x - x* in the known scheduling states to the controller's first state, or None.

        Where the controller's state estimates x - x*, it starts from the scheduling states that are known.

        Otherwise it would be slow to notice an error in a state that no disturbance drives.
        """
        estimates, is_known = self.design.law.estimates, np.isin(self.design.form.scheduling_states, self.given)
        if estimates is None or not (self.design.is_incremental and is_known.any()) or self.is_velocity:
            return None
        return np.asarray(estimates[:, scheduling.states] * is_known)

    def _observer(self, proven: ObserverGain) -> Observer:
        errors, plant, filters = proven.errors, self.plant, self.signals.filters
        scheduling, predicted, seen = observer_equations(errors)
        names = [*map(estimate_name, errors.states), *errors.known]
        inputs = [*plant.channels.references, *plant.varying, *plant.channels.controls]
        estimated = [name for name in filters if name in errors.states]
        return Observer(
            states=errors.states,
            known=errors.known,
            gain=proven.gain,
            scheduling=Program([scheduling[name] for name in self.design.form.scheduling_states], names),
            prediction=Program(predicted + seen, [*names, *inputs]),
            observed=[plant.states.index(name) for name in errors.states if name in plant.states],
            read_off=[errors.states.index(name) for name in errors.known],
            filters=[filters.index(name) for name in estimated],
            filter_estimates=[errors.states.index(name) for name in estimated],
        )


def _is_velocity(design: Design, realization: str | None) -> bool:
    if realization is None:
        return design.is_incremental and (design.spec.settings.realization == "velocity" or design.is_velocity_only)
    if realization not in REALIZATIONS:
        raise InputError(f"the realization cannot be '{realization}'", f"Choose {' or '.join(REALIZATIONS)}.")
    if realization == "velocity" and not design.is_incremental:
        cause = "the standard design has no velocity realization: its certificate says nothing of increments"
        raise InputError(cause, "Use the incremental design.")
    if realization == "trajectory" and design.rates:
        names = " and ".join(design.rates)
        is_assumed = design.spec.rates.keys() & design.rates.keys()
        raise InputError(
            f"this design has no trajectory realization: its storage function depends on {names}, so its certificate"
            " holds only for changes from one step to the next, and not for the distance from a steady state",
            "Use the velocity realization. Or synthesize again with `synthesis: {realization: trajectory}`"
            + (" and without plant.rates." if is_assumed else "."),
        )
    if realization == "trajectory" and design.is_velocity_only:
        raise InputError(f"this design has no trajectory realization: {MOVING_STEADY_STATE}", "Use the velocity one.")
    return realization == "velocity"
