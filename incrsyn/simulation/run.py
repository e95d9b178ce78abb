"""One run of the true nonlinear loop."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from incrsyn.arrays import Array
from incrsyn.errors import InputError, did_you_mean
from incrsyn.expressions.program import Program
from incrsyn.planning.inputs import Inputs
from incrsyn.planning.steady_state import SteadyState
from incrsyn.runtime.controller import Controller, deployment_of
from incrsyn.runtime.feedback import Feedback, Status
from incrsyn.simulation.metrics import column_names, tracking_metrics
from incrsyn.simulation.world import World, changed_plant
from incrsyn.spec.model import Scenario, Spec
from incrsyn.spec.places import located

# A state this many times larger than anything in the scenario has diverged.
DIVERGED = 1e7
# How often a varying steady state is solved again about the estimated disturbances.
REFRESHES = 20


@dataclass(frozen=True)
class Run:
    """A simulated scenario. `columns` is its CSV file; a run that diverges ends at that step."""

    scenario: str
    design: str
    columns: dict[str, Array]
    # The scheduling variables that the controller used, one row a step.
    rho: Array
    metrics: dict[str, float | None]
    # The first step outside the region and the step of divergence, where they exist.
    left_region: int | None
    diverged: int | None
    # What the reader of these numbers should know.
    notes: tuple[str, ...]


def scenario_of(spec: Spec, name: str) -> Scenario:
    if name not in spec.scenarios:
        remedy = f"{did_you_mean(name, spec.scenarios)}The scenarios are: {', '.join(spec.scenarios) or 'none'}."
        raise InputError(f"there is no scenario '{name}'", remedy, spec.source.place("scenarios"))
    return spec.scenarios[name]


def steady_state(controller: Controller, scenario: str, *, spec: Spec | None = None) -> Array:
    """A target for each step of a scenario, to pass to `Controller.step`. `spec` supplies other scenarios."""
    feedback, source = deployment_of(controller).feedback, spec or controller.spec
    return SteadyState(feedback.equations, source, scenario_of(source, scenario), feedback.loads).targets


def simulate(controller: Controller, scenario: str, *, spec: Spec | None = None, continuous: bool = False) -> Run:
    """Run a scenario. With `spec`, its plant and scenarios are used; with `continuous`, the differential equation."""
    feedback = deployment_of(controller).feedback
    plant = changed_plant(feedback, spec) if spec else feedback.design.plant
    spec = spec or controller.spec
    chosen = scenario_of(spec, scenario)
    with located(spec):
        loop = _Loop(feedback, World(plant, feedback, chosen, continuous), spec, chosen)
    with np.errstate(all="ignore"):
        loop.run()
        columns = loop.columns()
        metrics = tracking_metrics(columns, plant)
    left, note = loop.first_exit()
    notes = [
        *note,
        *loop.caveats(columns),
        *([] if loop.diverged is None else [f"the run diverged at step {loop.diverged}"]),
    ]
    return Run(scenario, controller.design, columns, loop.rho, metrics, left, loop.diverged, tuple(notes))


class _Loop:
    def __init__(self, feedback: Feedback, world: World, spec: Spec, scenario: Scenario) -> None:
        self.feedback, self.world, self.scenario = feedback, world, scenario
        plant, steps = world.plant, scenario.steps
        for name in scenario.initial.keys() - set(plant.states):
            place = spec.source.place("scenarios", scenario.name, "initial")
            raise InputError(f"initial names '{name}', which is not a state with this controller", "Remove it.", place)
        self.plan = SteadyState(feedback.equations, spec, scenario, feedback.loads)
        w = Inputs(spec, scenario, plant.written.channels.outside).values
        deviations = list(scenario.noise.values())
        noise = np.random.default_rng(scenario.seed).normal(0.0, deviations, (steps, len(deviations)))
        self.n, self.nu = len(plant.states), len(plant.channels.controls)
        self.values = np.hstack([np.zeros((steps, self.n)), w, noise, np.zeros((steps, self.nu))])
        self.values[0, : self.n] = [scenario.initial.get(name, 0.0) for name in plant.states]
        self.steady = self.plan.targets[:, : len(feedback.equations.unknowns)].copy()
        self.estimates = np.zeros((steps, len(feedback.loads)))
        self.rho = np.zeros((steps, len(feedback.design.form.psi)))
        self.status = Status.OK
        self.diverged: int | None = None

    def run(self) -> None:
        feedback, plan, values, n, steps = self.feedback, self.plan, self.values, self.n, self.scenario.steps
        memory, incremental = feedback.at_rest(), feedback.design.is_incremental
        ny = len(self.world.plant.channels.measurements)
        bound = DIVERGED * (1 + np.abs(values).max() + np.abs(self.steady).max())
        interval = max(steps // REFRESHES, 10)
        for k in range(steps):
            self.estimates[k] = estimate = feedback.load_estimate(memory)
            finds_its_own = bool(feedback.loads) and plan.at_set_point[k]
            if k % interval == 0 and estimate.any() and not finds_its_own and not plan.fits(k, k + interval, estimate):
                # An early estimate may lie where no trajectory exists; the one before then serves on.
                with suppress(InputError):
                    plan.refresh(k, estimate)
            wanted = (incremental and not finds_its_own) or (not incremental and self.scenario.feedforward)
            # Only a changed plant can let u reach y, and its sensors then read the control still being held.
            values[k, -self.nu :] = values[k - 1, -self.nu :]
            sensed = self.world.sensing(values[k])
            action = feedback.step(
                memory, sensed[:ny], plan.references.values[k], sensed[ny:], plan.targets[k] if wanted else None
            )
            memory, values[k, -self.nu :], self.rho[k] = action.memory, action.u, action.rho
            self.status |= action.status
            if incremental:
                self.steady[k] = memory.steady
            if k + 1 < steps:
                values[k + 1, :n] = self.world.advance(values[k])
                if not np.abs(values[k + 1, :n]).max() < bound:
                    self.diverged = k + 1
                    self.values, self.steady, self.estimates, self.rho = (
                        part[: k + 1] for part in (values, self.steady, self.estimates, self.rho)
                    )
                    return

    def columns(self) -> dict[str, Array]:
        own, steps = self.feedback.design.plant, np.arange(len(self.values))
        actual = dict(zip(self.world.signal_names, self.world.signals.rows(self.values).T, strict=True))
        w = self.plan.with_disturbances(self.plan.references.values[: len(steps)], self.estimates)
        ideal = Program(list(own.wiring.signals.values()), [*self.feedback.equations.unknowns, *own.channels.outside])
        star = dict(zip(own.wiring.signals, ideal.rows(np.hstack([self.steady, w])).T, strict=True))
        columns = {"k": steps, "t": steps * float(own.sample_time)}
        for name, values in actual.items():
            label, star_label = column_names(name, self.world.plant)
            columns |= {label: values} | ({star_label: star[name]} if name in star else {})
        return columns

    def first_exit(self) -> tuple[int | None, list[str]]:
        region, states = self.feedback.design.plant.region.box, self.world.plant.states
        exits = []
        for name in (name for name in region if name in states):
            (low, high), path = region[name], self.values[:, states.index(name)]
            for k in np.flatnonzero((path < low) | (path > high))[:1]:
                where = f"{name} = {path[k]:.6g} is outside [{low:g}, {high:g}]"
                exits.append((int(k), f"the run left the region at step {k}: {where}"))
        return (min(exits)[0], [min(exits)[1]]) if exits else (None, [])

    def caveats(self, columns: dict[str, Array]) -> list[str]:
        notes = []
        if unmeasured := self.feedback.unmeasured:
            remedy = "; `observer: {}` in the spec would estimate them" * self.feedback.design.is_incremental
            notes.append(f"the controller was given states that no sensor measures ({', '.join(unmeasured)}){remedy}")
        for name, ends in self.scenario.limits.items():
            if count := int(np.isin(columns.get(column_names(name, self.world.plant)[0], []), ends).sum()):
                notes.append(f"'{name}' was at its limit in {count} steps; the guarantee does not cover saturation")
        if self.status & Status.NO_STEADY_STATE:
            notes.append(
                "at some steps the estimated disturbances allowed no steady state in the region, so the last"
                " one was kept"
            )
        if self.status & Status.INEXACT:
            notes.append("at some steps x was too far from x* for an exact path mean")
        return notes
