"""`initial: steady` where the controller's own steady state does not serve: on a changed plant, or under a load."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sympy import Symbol

from incrsyn.arrays import Array, positive_or_one
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import ZERO
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.runtime.feedback import Action, Feedback
from incrsyn.runtime.memory import Memory
from incrsyn.runtime.set_point import SteadyEquations


def rest_of(plant: GeneralizedPlant, inputs: Array, own: SteadyEquations, guess: Array, scenario: str) -> Array:
    """The plant's states and controls at rest. `guess` is in the unknowns of `own`, the controller's equations."""
    unknowns = [*plant.states, *plant.channels.controls]
    units, guessed = (dict(zip(own.unknowns, values, strict=True)) for values in (own.units, guess))
    equations = SteadyEquations(plant, np.array([units.get(name, 1.0) for name in unknowns]))
    start = np.array([guessed.get(name, value) for name, value in zip(unknowns, equations.nominal, strict=True)])
    steady, found = equations.set_point(inputs, start, within_region=False)
    if not found:
        raise InputError(
            f"the scenario '{scenario}' starts steady, but no steady state was found for its first inputs",
            "Give `initial` as states, or change the inputs.",
            key=("scenarios", scenario, "initial"),
        )
    return steady


def balanced(
    feedback: Feedback, plant: GeneralizedPlant, first: Array, memory: Memory, step: Callable[[Memory, Array], Action]
) -> tuple[Array, Memory]:
    """The world's first vector and the memory, with the weights' and the controller's states moved to hold u there."""
    weights, controls = [plant.states.index(name) for name in feedback.saturation.weights], plant.channels.controls
    # Only an integrator can rest at another value.
    changes = [substitute(plant.steady_rows[index], dict.fromkeys(map(Symbol, controls), ZERO)) for index in weights]
    drift = Program(changes, [*plant.states, *plant.channels.outside, *plant.varying])

    def moved(change: Array) -> tuple[Array, Memory]:
        row = first.copy()
        row[weights] += change[: len(weights)]
        return row, replace(memory, controller=change[len(weights) :])

    def imbalance(change: Array) -> Array:
        row, before = moved(change)
        action = step(before, row)
        # What the limits cut off, and the correction for that, are no part of the balance.
        correction = feedback.saturation.to_controller @ (action.u - action.wanted)
        own_change = action.memory.controller - correction - before.controller
        return np.r_[own_change, action.wanted - first[-len(controls) :], drift(row[: len(drift.names)])]

    size = len(weights) + len(memory.controller)
    base = imbalance(np.zeros(size))
    slopes = np.column_stack([imbalance(unit) - base for unit in np.eye(size)])
    lengths = positive_or_one(np.linalg.norm(slopes, axis=0))
    return moved(-np.linalg.lstsq(slopes / lengths, base)[0] / lengths)
