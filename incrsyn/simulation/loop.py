"""Closes the loop: the plant's side reads the sensors, the deployed step answers, and the plant advances."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.errors import InputError
from incrsyn.planning.inputs import Inputs
from incrsyn.planning.steady_state import SteadyState
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.realization.realized import Realized
from incrsyn.runtime.controller import step
from incrsyn.simulation.first_step import first_step
from incrsyn.simulation.plant_side import PlantSide
from incrsyn.spec.model import Scenario, Spec

# A state this many times larger than anything in the scenario has diverged.
DIVERGED = 1e7


@dataclass(frozen=True)
class Trace:
    """The record of a run, one row a step. A run that blows up ends early."""

    # The plant side's vectors, with the references as the controller ramped them.
    values: Array
    # What the step was given, and what it reported.
    inputs: Array
    status: Array
    rho: Array
    # The step's steady state and its estimates of the disturbances.
    steady: Array
    estimates: Array
    # What the limits cut off each control.
    cuts: Array


class Loop:
    """A scenario made ready to run, in Python here or as the exported example in C."""

    def __init__(
        self,
        realized: Realized,
        plant: GeneralizedPlant,
        spec: Spec,
        scenario: Scenario,
        continuous: bool,
        needs_plan: bool = True,
    ) -> None:
        """`plant` is the design's own or a changed one, and `spec` holds the scenario.

        With `needs_plan`, the trajectory realization refuses a scenario that has no steady state.
        """
        self.realized, self.deployment, self.scenario = realized, realized.deployment, scenario
        for name in sorted(scenario.initial.keys() - set(plant.states)):
            cause = f"initial names '{name}', which is not a state with this controller"
            raise InputError(cause, "Remove it.", key=("scenarios", scenario.name, "initial"))
        self.side = side = PlantSide(realized, plant, scenario, continuous)
        names, deviations = [*plant.written.channels.exogenous, *plant.varying], list(scenario.noise.values())
        self.inputs = Inputs(spec, scenario, names)
        noise = np.random.default_rng(scenario.seed).normal(0.0, deviations, (scenario.steps, len(deviations)))
        # w, the varying parameters and the noise, one row a step.
        self.exogenous = np.hstack([self.inputs.values, noise])
        # The places of the controller's references among the plant side's values.
        self.references = [side.at_exogenous.start + names.index(name) for name in realized.signals.references]
        self.plan, self.refusal = self._planned(spec, needs_plan and not realized.is_velocity)
        self.targets = self._targets()
        first_target = None if self.targets is None else self.targets[0]
        self.first_values, self.first_state = first_step(
            realized, side, scenario, self.exogenous[0], self.plan, first_target
        )

    def run(self) -> Trace:
        """Run the scenario. It can be run only once, since a dead time remembers."""
        deployment, side, steps = self.deployment, self.side, self.scenario.steps
        signals, state, offsets = deployment.signals, self.first_state, side.offsets
        columns = side.names, signals.inputs, deployment.gain.centre, state.steady, deployment.loads, signals.controls
        values, inputs, rho, steady, estimates, cuts = (np.zeros((steps, len(each))) for each in columns)
        trace = Trace(values, inputs, np.zeros(steps, dtype=np.uint16), rho, steady, estimates, cuts)
        values[0], values[:, side.at_exogenous] = self.first_values, self.exogenous
        bound = DIVERGED * (1 + np.abs(values).max() + (np.abs(self.plan.steady).max() if self.plan else 0))
        filters, places = list(offsets), list(offsets.values())
        for k, row in enumerate(values):
            inputs[k], estimates[k] = side.read(row), deployment.load_estimate(state)
            taken = step(deployment, state, inputs[k], None if self.targets is None else self.targets[k])
            state, trace.status[k], rho[k], steady[k] = taken.state, taken.status, taken.rho, taken.state.steady
            row[self.references] = taken.values[signals.at_references]
            row[side.at_controls], row[side.at_outputs] = taken.values[signals.at_controls], taken.outputs
            cuts[k] = taken.wanted - state.controls
            if k + 1 < steps:
                following = values[k + 1]
                following[side.at_states] = side.advance(row)
                following[side.at_filters], following[side.at_controls] = state.filters, state.controls
                if not np.abs(following).max() < bound:
                    return replace(trace, **{part.name: getattr(trace, part.name)[: k + 1] for part in fields(trace)})
                following[places] += taken.removed[filters]
        return trace

    def _planned(self, spec: Spec, is_needed: bool) -> tuple[SteadyState | None, str]:
        """The scenario's steady state, or why it has none."""
        realized = self.realized
        try:
            return SteadyState(realized.plant, realized.equations, spec, self.scenario, self.deployment.loads), ""
        except InputError as error:
            if is_needed:
                raise
            return None, error.findings[0].cause

    def _targets(self) -> Array | None:
        """The rows of `steady_state`, if the step is to be given them. Set-points it finds by itself."""
        if self.plan is None or self.deployment.is_velocity:
            return None
        is_needed = self.plan.moves if self.deployment.is_incremental else self.scenario.feedforward
        return self.plan.targets if is_needed else None
