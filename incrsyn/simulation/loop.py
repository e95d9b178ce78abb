"""Steps a controller and a world through a scenario."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from incrsyn.arrays import Array
from incrsyn.errors import InputError
from incrsyn.planning.inputs import Inputs
from incrsyn.planning.steady_state import SteadyState
from incrsyn.runtime.controller import Deployment
from incrsyn.runtime.feedback import Action
from incrsyn.runtime.memory import Memory
from incrsyn.simulation.steady_start import balanced, rest_of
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
            first[: self.n], first[-self.nu :] = np.split(self._first_steady_state(), [self.n])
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
            return self._under_load(memory) if is_incremental and not self.feedback.is_velocity else memory
        for name, value in zip(self.start.filters, filters_now, strict=True):
            if name in states:
                first[states.index(name)] = value
        return memory

    def _is_disturbed(self) -> bool:
        channels = self.world.plant.channels
        return bool(self.inputs.values[0, len(channels.references) : len(channels.outside)].any())

    def _first_steady_state(self) -> Array:
        own = self.feedback.equations
        if self.world.plant is own.plant and self.plan and not self._is_disturbed():
            return self.steady[0].copy()
        guess = self.steady[0] if self.plan else own.nominal
        return rest_of(self.world.plant, self.inputs.values[0], own, guess, self.scenario.name)

    def _under_load(self, memory: Memory) -> Memory:
        """As if the loop had long been running under the first disturbance."""
        first, varying = self.values[0], self.values[0, self.commands[len(self.references) :]]
        memory = replace(
            memory, takes_over=False, fade=0.0, started=True, varying=varying, steady=self.steady[0].copy()
        )
        if observer := self.feedback.observer:
            named = dict(zip([*self.world.plant.states, *self.world.plant.channels.outside], first, strict=False))
            memory = replace(memory, estimate=np.array([named.get(name, 0.0) for name in observer.states]))
        step = partial(self._action, target=self._target(0, memory))
        self.values[0], memory = balanced(self.feedback, self.world.plant, first, memory, step)
        return memory
