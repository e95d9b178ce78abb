"""The observer's step."""

from __future__ import annotations

import numpy as np

from incrsyn.arrays import Array
from incrsyn.design import ObserverGain
from incrsyn.embedding.estimation import estimate_name, observer_equations
from incrsyn.expressions.program import Program


class Observer:
    """An estimate holds `states`: some of the generalized plant's, and then the estimated disturbances."""

    def __init__(self, design: ObserverGain, scheduling_states: list[str]) -> None:
        errors, plant = design.errors, design.errors.plant
        self.states, self.known, self.gain = errors.states, errors.known, design.gain
        scheduling, predicted, seen = observer_equations(errors)
        names = [*map(estimate_name, errors.states), *errors.known]
        self.scheduling = Program([scheduling[name] for name in scheduling_states], names)
        inputs = [*plant.channels.references, *plant.varying, *plant.channels.controls]
        self.prediction = Program(predicted + seen, [*names, *inputs])
        # The places of the estimated states among the plant's, and of the known ones in an estimate.
        self.observed = [plant.states.index(name) for name in errors.states if name in plant.states]
        self.read_off = [errors.states.index(name) for name in errors.known]

    def first_estimate(self, steady: Array, loads: Array, known: Array) -> Array:
        estimate = np.concatenate([steady[self.observed], loads])
        estimate[self.read_off] = known
        return estimate

    def next_estimate(self, estimate: Array, y: Array, commands: Array, known: Array, u: Array) -> Array:
        """`commands` are the references and then the varying parameters."""
        predicted = self.prediction(np.concatenate([estimate, known, commands, u]))
        return predicted[: len(estimate)] + self.gain @ (np.concatenate([y, known]) - predicted[len(estimate) :])
