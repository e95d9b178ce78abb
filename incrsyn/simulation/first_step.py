"""Where the plant's side and the controller stand at the first step of a scenario."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.errors import InputError
from incrsyn.planning.steady_state import SteadyState
from incrsyn.plant.start import initial_states
from incrsyn.realization.realized import Realized
from incrsyn.runtime.controller import step
from incrsyn.runtime.deployment import Deployment
from incrsyn.runtime.state import State
from incrsyn.simulation.plant_side import PlantSide
from incrsyn.spec.model import Scenario


def first_step(
    realized: Realized,
    side: PlantSide,
    scenario: Scenario,
    exogenous: Array,
    plan: SteadyState | None,
    target: Array | None,
) -> tuple[Array, State]:
    """The plant side's first vector, and the controller's state before its first step.

    The controller is reset, with the scenario's `initial` in its filters. At a steady start it takes over instead.
    """
    deployment, plant, values = realized.deployment, side.plant, np.zeros(len(side.names))
    values[side.at_exogenous], state = exogenous, deployment.reset()
    if scenario.starts_steady:
        state = _at_rest(realized, side, values, _first_steady_state(realized, side, scenario, exogenous, plan), target)
    else:
        inputs = dict(zip(side.exogenous, exogenous, strict=True))
        initial = dict(zip(plant.states, initial_states(plant, scenario.initial, inputs), strict=True))
        values[side.at_states] = [initial.get(name, 0.0) for name in side.states]
        state.filters[:] = [scenario.initial.get(name, 0.0) for name in deployment.signals.filters]
        values[side.at_filters] = deployment.saturation.confined(state.filters)
    # The first step chooses where its filters start. The plant's side has them there from the beginning.
    values[side.at_filters] = step(deployment, state, side.read(values), target).values[deployment.signals.at_filters]
    return values, state


def _is_loaded(side: PlantSide, exogenous: Array) -> bool:
    return bool(exogenous[len(side.plant.channels.references) : len(side.plant.channels.exogenous)].any())


def _first_steady_state(
    realized: Realized, side: PlantSide, scenario: Scenario, exogenous: Array, plan: SteadyState | None
) -> dict[str, float]:
    """The states and controls at which the true plant rests, for the first inputs."""
    own, plant = realized.equations, side.plant
    guess = plan.steady[0] if plan else own.nominal
    if plant is realized.plant and plan and not _is_loaded(side, exogenous):
        return dict(zip(own.unknowns, guess, strict=True))
    unknowns = [*plant.states, *plant.channels.controls]
    units, guessed = (dict(zip(own.unknowns, values, strict=True)) for values in (own.units, guess))
    equations = plant.steady_equations(np.array([units.get(name, 1.0) for name in unknowns]))
    start = np.array([guessed.get(name, value) for name, value in zip(unknowns, equations.nominal, strict=True)])
    steady, found = equations.nearest_set_point(exogenous[: len(plant.symbols) - len(unknowns)], start)
    if not found:
        raise InputError(
            f"the scenario '{scenario.name}' starts steady, but no steady state was found for its first inputs",
            "Give `initial` as states, or change the inputs.",
            key=("scenarios", scenario.name, "initial"),
        )
    return dict(zip(unknowns, steady, strict=True))


def _at_rest(realized: Realized, side: PlantSide, values: Array, rest: dict[str, float], target: Array | None) -> State:
    """Put `values` at this steady state, and return the controller's state that keeps the loop there."""
    deployment, signals = realized.deployment, realized.signals
    true_filters = np.array([rest.get(name, 0.0) for name in signals.filters])
    values[side.at_states] = [rest.get(name, 0.0) for name in side.states]
    values[side.at_controls] = controls = np.array([rest[name] for name in signals.controls])
    filters, places = list(side.offsets), list(side.offsets.values())

    def drift(offsets: Array) -> Array:
        values[side.at_filters], values[places] = true_filters, offsets
        values[side.at_filters][filters] -= offsets
        return np.asarray(side.next(values)[places] - offsets)

    drift(_root_of_affine(drift, len(places)))
    state, inputs = deployment.reset(), side.read(values)
    running = replace(state, filters=values[side.at_filters].copy(), controls=controls)
    if not deployment.is_incremental:
        return running
    if deployment.is_velocity or not _is_loaded(side, values[side.at_exogenous]):
        return state.taking_over(deployment.acting(np.r_[inputs, running.filters, controls])[len(signals.filters) :])
    # A takeover would let the load's share of the controls fade, and wait for the integrators to build it up again.
    running.references, running.varying = np.split(inputs[signals.at_commands], [len(signals.references)])
    running.started, running.steady = True, np.array([rest.get(name, 0.0) for name in deployment.equations.unknowns])
    if deployment.observer:
        named = rest | dict(zip(side.exogenous, values[side.at_exogenous], strict=True))
        running.estimate = np.array([named.get(name, 0.0) for name in deployment.observer.states])
    return _balanced(deployment, running, inputs, target)


def _balanced(deployment: Deployment, state: State, inputs: Array, target: Array | None) -> State:
    """Move the gain's states and the integrators so that the controls stay where they are, and return that state."""
    saturation = deployment.saturation
    weights = np.flatnonzero(saturation.to_filters.any(axis=1))

    def moved(change: Array) -> State:
        moves = np.zeros(len(state.filters))
        moves[weights] = change[: len(weights)]
        estimate = deployment.observer.following(state.estimate, moves) if deployment.observer else state.estimate
        return replace(state, filters=state.filters + moves, controller=change[len(weights) :], estimate=estimate)

    def imbalance(change: Array) -> Array:
        before = moved(change)
        taken = step(deployment, before, inputs, target)
        # What the limits cut off, and the anti-windup's answer to that, are no part of the balance.
        cut = taken.state.controls - taken.wanted
        own = taken.state.controller - saturation.to_controller @ cut - before.controller
        filters = taken.state.filters - saturation.to_filters @ cut - before.filters
        return np.r_[own, taken.wanted - state.controls, filters[weights]]

    return moved(_root_of_affine(imbalance, len(weights) + len(state.controller)))


def _root_of_affine(function: Callable[[Array], Array], size: int) -> Array:
    """The argument of least scaled norm at which an affine function is nearest to zero."""
    base = function(np.zeros(size))
    slopes = np.array([function(unit) - base for unit in np.eye(size)]).reshape(size, len(base)).T
    lengths = positive_or_one(np.linalg.norm(slopes, axis=0))
    return np.asarray(-np.linalg.lstsq(slopes / lengths, base)[0] / lengths)
