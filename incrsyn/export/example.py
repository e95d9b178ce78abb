"""The example program: the controller in a loop with all of the diagram that lies outside it."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from incrsyn.export.c_syntax import Dialect, identifiers
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of, terms_of
from incrsyn.planning.inputs import Inputs
from incrsyn.planning.steady_state import SteadyState
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.start import initial_states
from incrsyn.plant.wiring import Wiring, wire
from incrsyn.runtime.controller import Deployment
from incrsyn.simulation.run import scenario_of
from incrsyn.spec.model import Scenario, upstream

_STEPS_WITHOUT_SCENARIO = 100
# The true dead time is written out step by step. A longer one keeps the design's approximation.
_LONGEST_DELAY = 5_000


def example_context(deployment: Deployment, dialect: Dialect, scenario: str | None) -> dict[str, Any]:
    """The scenario without its disturbances; by default the first, with the references held at their first values."""
    plant = deployment.feedback.design.plant
    spec, references = deployment.feedback.design.spec, [*plant.written.channels.references, *plant.varying]
    chosen = scenario_of(spec, scenario) if scenario is not None else next(iter(spec.scenarios.values()), None)
    commands = [*plant.channels.references, *plant.varying]
    idle = np.r_[np.zeros(len(plant.channels.references)), deployment.feedback.varying.usual]
    values = Inputs(spec, chosen, references).values if chosen else np.tile(idle, (_STEPS_WITHOUT_SCENARIO, 1))
    stated = chosen.initial if chosen else {}
    starts = initial_states(plant, stated, dict(zip(commands, values[0], strict=True)))
    initial = {
        name: value for name, value in zip(plant.states, starts.tolist(), strict=True) if value or name in stated
    }
    if chosen and chosen.starts_steady:
        initial = _first_steady_state(deployment, chosen)

    readings, following = _readings(deployment), _next_states(deployment)
    for end, stretch in plant.diagram.delays.approximated.items():
        if stretch.steps <= _LONGEST_DELAY:
            line = [f"{end} {age}" for age in range(1, stretch.steps)]
            source = substitute(_undisturbed(plant, deployment.outputs).wired(stretch.source), _controls(deployment))
            following |= dict(zip([*line, end], [source, *map(Symbol, line)], strict=True))
            initial |= dict.fromkeys(line, initial.get(end, 0.0))
    # The hardware's states are the plant's, and those of the filters that lead to it or to an unmeasured state.
    graph = {name: names_of(value) for name, value in following.items()}
    needed = upstream(graph, {*plant.diagram.dynamics, *names_of(*readings)})
    states = [name for name in following if name in needed]
    filters = dict(zip(deployment.filters, identifiers(deployment.filters), strict=True))
    filters_before = {name: c_name for name, c_name in filters.items() if name in needed}
    filters_after = {_after(name): c_name for name, c_name in filters.items() if _after(name) in needed}
    world = [*states, *map(_output, deployment.outputs), *commands, *filters_before, *filters_after]
    start = {name: initial.get(name, 0.0) for name in [*states, *map(_output, deployment.outputs)]}
    start |= dict(zip(commands, values[0], strict=True))
    return _targets(deployment, chosen if scenario is not None else None) | {
        "model": [
            dialect.function("plant_read", readings, world),
            dialect.function("plant_advance", [following[name] for name in states], world),
        ],
        "plant_states": len(states),
        "start": [start.get(name, 0.0) for name in world],
        "initial_filters": {c_name: initial[name] for name, c_name in filters.items() if name in initial},
        "filters_before": {world.index(name): c_name for name, c_name in filters_before.items()},
        "filters_after": {world.index(name): c_name for name, c_name in filters_after.items()},
        "takes_over": bool(chosen and chosen.starts_steady and deployment.feedback.design.is_incremental),
        "steps": len(values),
        "references": values,
    }


def _first_steady_state(deployment: Deployment, scenario: Scenario) -> dict[str, float]:
    """The states and the outputs there, with no disturbance."""
    feedback = deployment.feedback
    plant, plan = feedback.design.plant, SteadyState(feedback.equations, feedback.design.spec, scenario, [])
    names = [*feedback.equations.unknowns, *plant.channels.outside, *plant.varying]
    point = np.r_[plan.targets[0], plan.with_disturbances(plan.commands.values[:1], np.zeros(0))[0]]
    outputs = Program([plant.wiring.signals[name] for name in deployment.outputs], names)(point)
    return dict(zip([*map(_output, deployment.outputs), *plant.states], [*outputs, *point], strict=False))


def _output(name: str) -> str:
    return f"output {name}"


def _after(name: str) -> str:
    return f"{name} after the step"


def _undisturbed(plant: GeneralizedPlant, driven: Collection[str], saturating: bool = True) -> Wiring:
    """The diagram with zero disturbances, in which the `driven` actuators are the controller's outputs."""

    def value_of(name: str, value: Expr) -> Expr:
        if name in driven:
            return Symbol(_output(name))
        return sympy.S.Zero if name in plant.channels.disturbances else value

    return wire(plant.diagram, plant.sampling, value_of, saturating)


def _readings(deployment: Deployment) -> list[Expr]:
    """The controller's inputs. They are read before the step, when only the early outputs are known."""
    feedback = deployment.feedback
    plant = feedback.design.plant
    signals = _undisturbed(plant, deployment.early_outputs).signals
    sensors = [signals[name] for name in feedback.boundary.sensors]
    return [*sensors, *map(Symbol, [*plant.channels.references, *plant.varying, *feedback.unmeasured])]


def _next_states(deployment: Deployment) -> dict[str, Expr]:
    """Of each state that the controller does not hold itself."""
    plant = deployment.feedback.design.plant
    following, controls = _undisturbed(plant, deployment.outputs).next, _controls(deployment)
    return {name: substitute(value, controls) for name, value in following.items() if name not in deployment.filters}


def _controls(deployment: Deployment) -> dict[Expr, Expr]:
    """The controls, solved from their effect on the outputs and the filters, since a step does not return them."""
    plant = deployment.feedback.design.plant
    wiring, controls = _undisturbed(plant, (), saturating=False), [Symbol(name) for name in plant.channels.controls]
    effects = {_output(name): wiring.signals[name] for name in deployment.outputs}
    effects |= {_after(name): wiring.next[name] for name in deployment.filters}
    slopes, shares = [], []
    for name, value in effects.items():
        terms = terms_of(value)
        others = [term for term in terms if term not in controls]
        if not names_of(*others) & set(plant.channels.controls):
            slopes.append([terms.get(control, 0) for control in controls])
            shares.append(Symbol(name) - substitute(value, dict.fromkeys(controls, sympy.S.Zero)))
    if not slopes:
        return dict.fromkeys(controls, sympy.S.Zero)
    return dict(zip(controls, sympy.Matrix(slopes).pinv() * sympy.Matrix(shares), strict=True))


def _targets(deployment: Deployment, scenario: Scenario | None) -> dict[str, Any]:
    """The scenario's targets, and the steps at which `simulate` passes them."""
    if scenario is None:
        return {"targets": None, "uses_target": np.zeros(1, dtype=int)}
    feedback = deployment.feedback
    if feedback.is_velocity:
        return {"targets": np.zeros(1), "uses_target": np.zeros(1, dtype=int)}
    plan = SteadyState(feedback.equations, feedback.design.spec, scenario, feedback.loads)
    used = np.full(scenario.steps, feedback.design.is_incremental or scenario.feedforward)
    if feedback.loads:
        # A target is only first-order in the estimated disturbances, while the step finds a set-point exactly.
        used &= ~plan.at_set_point
    return {"targets": plan.targets, "uses_target": used.astype(int)}
