"""One run of the true nonlinear loop."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.arrays import Array
from incrsyn.controller import Controller, deployment_of
from incrsyn.errors import InputError, did_you_mean
from incrsyn.expressions.program import Program
from incrsyn.planning.steady_state import SteadyState
from incrsyn.simulation.loop import Loop
from incrsyn.simulation.metrics import column_names, tracking_metrics
from incrsyn.simulation.notes import caveats, first_exit
from incrsyn.simulation.step_response import overshoot
from incrsyn.simulation.world import World, changed_plant
from incrsyn.spec.model import Scenario, Spec
from incrsyn.spec.places import located
from incrsyn.wording import fresh_name


@dataclass(frozen=True)
class Run:
    """A simulated scenario. `columns` is its CSV file; a run that diverges ends at that step."""

    scenario: str
    design: str
    columns: dict[str, Array]
    # The scheduling variables that the controller used, one row a step.
    rho: Array
    metrics: dict[str, float | None]
    # The first step outside the region or past a rate bound, and the step of divergence, where they exist.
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
    deployment = deployment_of(controller)
    plant = changed_plant(deployment.feedback, spec) if spec else deployment.feedback.design.plant
    spec = spec or controller.spec
    chosen = scenario_of(spec, scenario)
    with located(spec), np.errstate(all="ignore"):
        loop = Loop(deployment, World(plant, deployment.feedback, chosen, continuous), spec, chosen)
        loop.run()
        columns = _columns(loop)
        metrics = tracking_metrics(columns, plant) | {"overshoot": overshoot(loop)}
    left = first_exit(loop)
    notes = [*([left[1]] if left else []), *caveats(loop, columns)]
    notes += [] if loop.diverged is None else [f"the run diverged at step {loop.diverged}"]
    return Run(
        scenario, controller.design, columns, loop.rho, metrics, left[0] if left else None, loop.diverged, tuple(notes)
    )


def _columns(loop: Loop) -> dict[str, Array]:
    own, world, steps = loop.feedback.design.plant, loop.world, np.arange(len(loop.values))
    actual = dict(zip(world.signal_names, world.signals.rows(loop.values).T, strict=True))
    star = {}
    if loop.plan:
        # The velocity realization is compared with the steady state that it is heading for.
        commands = (
            loop.plan.commands.values[: len(steps)] if loop.feedback.is_velocity else loop.values[:, loop.commands]
        )
        w = loop.plan.with_disturbances(commands, loop.estimates)
        steady = loop.steady
        if loop.feedback.is_velocity:
            slopes = loop.plan.targets[: len(steps), steady.shape[1] :].reshape(len(steps), -1, steady.shape[1])
            steady = steady + np.einsum("kl,klv->kv", loop.estimates, slopes)
        signals = {name: value for name, value in own.wiring.signals.items() if name not in own.varying}
        ideal = Program(
            list(signals.values()), [*loop.feedback.equations.unknowns, *own.channels.outside, *own.varying]
        )
        star = dict(zip(signals, ideal.rows(np.hstack([steady, w])).T, strict=True))
    columns = {"k": steps, "t": steps * float(own.sample_time)}
    for name, values in actual.items():
        label, star_label = column_names(name, world.plant)
        columns |= {label: values} | ({star_label: star[name]} if name in star else {})
    for name, wanted in zip(own.written.channels.references, loop.wanted.T, strict=True):
        if name in loop.feedback.design.spec.step_limits:
            columns[fresh_name(f"{name}_wanted", columns)] = wanted
    return columns
