"""The observer's step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.expressions.program import Program


@dataclass(frozen=True)
class Observer:
    """The deployed observer. It estimates `states`: some of the generalized plant's, then constant disturbances."""

    states: list[str]
    # Those that follow from the sensors.
    known: list[str]
    # Acts on the prediction errors of y, and then of the known states.
    gain: Array
    # From the estimate and the known states to the scheduling states.
    scheduling: Program
    # From those, the references, the varying parameters and u, to the next estimate and the expected readings.
    prediction: Program
    # The places of the estimated states among the plant's, and of the known ones in an estimate.
    observed: list[int]
    read_off: list[int]
    # The places of the deployed filters that it estimates too, and those of their estimates.
    filters: list[int]
    filter_estimates: list[int]

    def first_estimate(self, estimate: Array, steady: Array, known: Array) -> Array:
        """The estimate at the first step: the steady state, but for what is known. `estimate` is zero after a reset."""
        first = estimate.copy()
        first[: len(self.observed)] += steady[self.observed]
        first[self.read_off] = known
        return first

    def next_estimate(self, estimate: Array, y: Array, commands: Array, known: Array, u: Array) -> Array:
        """Return the next estimate, by prediction and correction.

        `commands` are the references and then the varying parameters.
        """
        predicted = self.prediction(np.concatenate([estimate, known, commands, u]))
        return predicted[: len(estimate)] + self.gain @ (np.concatenate([y, known]) - predicted[len(estimate) :])

    def following(self, estimate: Array, moves: Array) -> Array:
        """The estimate after the controller has moved its filters' states by hand, which the model does not predict."""
        moved = estimate.copy()
        moved[self.filter_estimates] += moves[self.filters]
        return moved
