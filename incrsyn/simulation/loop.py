"""Steps a controller and a world through a scenario."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from sympy import Symbol

from incrsyn.arrays import Array, positive_or_one
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import ZERO
from incrsyn.planning.inputs import Inputs
from incrsyn.planning.steady_state import SteadyState
from incrsyn.runtime.controller import Deployment
from incrsyn.runtime.feedback import Action
from incrsyn.runtime.memory import Memory
from incrsyn.runtime.set_point import SteadyEquations
from incrsyn.simulation.world import World
from incrsyn.spec.model import Scenario, Spec

# A state this many times larger than anything in the scenario has diverged.
DIVERGED = 1e7
# How often a varying steady state is solved again about the estimated disturbances.
REFRESHES = 20


class Loop:
    """The controller's filters run in the world, where noise and limits can reach them. The rest is as deployed.

    Each array has one row a step; those of `values` are the world's vectors.
    """

    def __init__(self, deployment: Deployment, world: World, spec: Spec, scenario: Scenario) -> None:
        self.feedback, self.start, self.world, self.scenario = deployment.feedback, deployment.start, world, scenario
        feedback, plant, steps, own = self.feedback, world.plant, scenario.steps, deployment.feedback.design.plant
        for name in sorted(scenario.initial.keys() - set(plant.states)):
            cause = f"initial names '{name}', which is not a state with this controller"
            raise InputError(cause, "Remove it.", key=("scenarios", scenario.name, "initial"))
        outside = [*plant.written.channels.outside, *plant.varying]
        self.inputs, deviations = Inputs(spec, scenario, outside), list(scenario.noise.values())
        noise = np.random.default_rng(scenario.seed).normal(0.0, deviations, (steps, len(deviations)))
        self.n, self.nu = len(plant.states), len(plant.channels.controls)
        self.values = np.hstack([np.zeros((steps, self.n)), self.inputs.values, noise, np.zeros((steps, self.nu))])
        self.values[0, : self.n] = world.start(self.values[0])
        # The columns of the references, and of those with the varying parameters.
        self.references = [self.n + outside.index(name) for name in own.written.channels.references]
        self.commands = self.references + [self.n + outside.index(name) for name in own.varying]
        self.wanted = self.values[:, self.references].copy()
        self.plan, self.refusal = self._planned(spec)
        self.steady = np.zeros((steps, len(feedback.equations.unknowns)))
        if self.plan:
            self.steady[:] = self.plan.targets[:, : self.steady.shape[1]]
        self.estimates, self.rho = (
            np.zeros((steps, len(feedback.loads))),
            np.zeros((steps, len(feedback.design.form.psi))),
        )
        self.status = np.zeros(steps, dtype=int)
        self.diverged: int | None = None

    def _planned(self, spec: Spec) -> tuple[SteadyState | None, str]:
        """The velocity realization needs no steady state, so it runs also where none is found."""
        feedback = self.feedback
        try:
            return SteadyState(feedback.equations, spec, self.scenario, feedback.loads), ""
        except InputError as error:
            if not feedback.is_velocity:
                raise
            return None, error.findings[0].cause

    def run(self) -> None:
        feedback, values, n, steps = self.feedback, self.values, self.n, self.scenario.steps
        memory = self._begun()
        unwound = [self.world.plant.states.index(name) for name in feedback.saturation.weights]
        bound = DIVERGED * (1 + np.abs(values).max() + np.abs(self.steady).max())
        for k in range(steps):
            self.estimates[k], target = feedback.load_estimate(memory), self._target(k, memory)
            memory, values[k, self.references] = self.start.ramp(memory, self.wanted[k])
            # Only a changed plant can let u reach y, and its sensors then read the control still being held.
            values[k, -self.nu :] = memory.controls
            action = self._action(
                memory, values[k], target if (values[k, self.references] == self.wanted[k]).all() else None
            )
            memory, values[k, -self.nu :], self.rho[k], self.status[k] = (
                action.memory,
                action.u,
                action.rho,
                action.status,
            )
            if feedback.design.is_incremental and not feedback.is_velocity:
                self.steady[k] = memory.steady
            if k + 1 < steps:
                values[k + 1, :n] = self.world.advance(values[k])
                values[k + 1, unwound] += action.unwinding
                if not np.abs(values[k + 1, :n]).max() < bound:
                    self._end_at(k + 1)
                    return

    def _action(self, memory: Memory, row: Array, target: Array | None) -> Action:
        sensed, ny = self.world.sensing(row), len(self.feedback.offset)
        return self.feedback.step(memory, sensed[:ny], row[self.commands], sensed[ny:], target)

    def _end_at(self, step: int) -> None:
        self.diverged = step
        parts = self.values, self.wanted, self.steady, self.estimates, self.rho, self.status
        self.values, self.wanted, self.steady, self.estimates, self.rho, self.status = (part[:step] for part in parts)

    def _target(self, k: int, memory: Memory) -> Array | None:
        feedback, plan, estimate = self.feedback, self.plan, self.feedback.load_estimate(memory)
        if plan is None or feedback.is_velocity:
            return None
        if not feedback.design.is_incremental:
            return plan.targets[k] if self.scenario.feedforward else None
        # A target is only first-order in the estimated disturbances, while the step finds a set-point exactly.
        if feedback.loads and plan.at_set_point[k]:
            return None
        interval = max(self.scenario.steps // REFRESHES, 10)
        if k % interval == 0 and estimate.any() and not plan.fits(k, k + interval, estimate):
            # An early estimate may lie where no trajectory exists; the one before then serves on.
            with suppress(InputError):
                plan.refresh(k, estimate)
        return plan.targets[k]

    def _begun(self) -> Memory:
        """Completes the first row, and gives the controller's memory for it."""
        first, memory, states = self.values[0], self.feedback.at_rest(), self.world.plant.states
        is_steady, is_incremental = self.scenario.starts_steady, self.feedback.design.is_incremental
        if is_steady:
            first[: self.n], first[-self.nu :] = np.split(self.first_steady_state(), [self.n])
            memory = replace(memory, controls=first[-self.nu :].copy(), takes_over=is_incremental)
        known = dict(zip(self.world.signal_names, self.world.signals(first), strict=True)) | dict(
            zip(states, first, strict=False)
        )
        sensors, filters = (
            [known.get(name, 0.0) for name in names] for names in (self.feedback.boundary.sensors, self.start.filters)
        )
        memory, filters_now = self.start.begin(
            memory, np.r_[sensors, first[self.commands], filters], self._target(0, memory)
        )
        if is_steady and self._is_disturbed():
            return self._balanced(memory) if is_incremental and not self.feedback.is_velocity else memory
        for name, value in zip(self.start.filters, filters_now, strict=True):
            if name in states:
                first[states.index(name)] = value
        return memory

    def _is_disturbed(self) -> bool:
        channels = self.world.plant.channels
        return bool(self.inputs.values[0, len(channels.references) : len(channels.outside)].any())

    def first_steady_state(self) -> Array:
        """The world's states and controls at the steady state of the first inputs."""
        own, plant = self.feedback.equations, self.world.plant
        units = dict(zip(own.unknowns, own.units, strict=True))
        if plant is own.plant and self.plan and not self._is_disturbed():
            return self.steady[0].copy()
        unknowns = [*plant.states, *plant.channels.controls]
        equations = SteadyEquations(plant, np.array([units.get(name, 1.0) for name in unknowns]))
        guess = dict(zip(own.unknowns, self.steady[0] if self.plan else own.nominal, strict=True))
        start = np.array([guess.get(name, value) for name, value in zip(unknowns, equations.nominal, strict=True)])
        steady, found = equations.set_point(self.inputs.values[0], start, within_region=False)
        if not found:
            cause = (
                f"the scenario '{self.scenario.name}' starts steady, but no steady state was found for its first inputs"
            )
            raise InputError(
                cause,
                "Give `initial` as states, or change the inputs.",
                key=("scenarios", self.scenario.name, "initial"),
            )
        return steady

    def _balanced(self, memory: Memory) -> Memory:
        """Under a disturbance, the controller's state and its weights' must hold the control where it is."""
        feedback, first, states = self.feedback, self.values[0], self.world.plant.states
        memory = replace(
            memory, takes_over=False, fade=0.0, started=True, varying=first[self.commands[len(self.references) :]]
        )
        memory = replace(memory, steady=self.steady[0].copy())
        if observer := feedback.observer:
            named = dict(zip([*states, *self.world.plant.channels.outside], first, strict=False))
            memory = replace(memory, estimate=np.array([named.get(name, 0.0) for name in observer.states]))
        weights, target = [states.index(name) for name in feedback.saturation.weights], self._target(0, memory)
        plant = self.world.plant
        # Only an integrator can rest at another value.
        changes = [plant.steady_rows[index] for index in weights]
        drift = Program(
            [substitute(change, dict.fromkeys(map(Symbol, plant.channels.controls), ZERO)) for change in changes],
            [*states, *plant.channels.outside, *plant.varying],
        )

        def imbalance(change: Array) -> Array:
            row, own = first.copy(), change[len(weights) :]
            row[weights] += change[: len(weights)]
            action = self._action(replace(memory, controller=own), row, target)
            # What the limits cut off, and the correction for that, are no part of the balance.
            cut = action.u - action.wanted
            own_change = action.memory.controller - feedback.saturation.to_controller @ cut - own
            return np.r_[own_change, action.wanted - first[-self.nu :], drift(row[: len(drift.names)])]

        size = len(weights) + len(memory.controller)
        base = imbalance(np.zeros(size))
        slopes = np.column_stack([imbalance(unit) - base for unit in np.eye(size)])
        lengths = positive_or_one(np.linalg.norm(slopes, axis=0))
        change = -np.linalg.lstsq(slopes / lengths, base)[0] / lengths
        first[weights] += change[: len(weights)]
        return replace(memory, controller=change[len(weights) :])
