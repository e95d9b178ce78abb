"""The paper's realized controller, from y to u, with its steady state and observer."""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np

from incrsyn.arrays import Array
from incrsyn.embedding.estimation import estimate_name, observer_equations
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import ONE, terms_of
from incrsyn.plant.boundary import boundary_of
from incrsyn.runtime.path_mean import PathMean
from incrsyn.runtime.set_point import SteadyEquations
from incrsyn.runtime.weights import VertexWeights
from incrsyn.synthesis.design import Design


class Status(enum.IntFlag):
    """What a step has to report. The C export uses the same values."""

    OK = 0
    # A scheduling state or the steady state is outside the region; the nearest point inside was used.
    OUTSIDE_REGION = 1
    # An input or a result was not finite; the state is unchanged and the outputs are the last good ones.
    NOT_FINITE = 2
    # The references have no steady state inside the region; the last one is kept.
    NO_STEADY_STATE = 4
    # The path mean ran out of its time budget.
    INEXACT = 8


@dataclass(frozen=True)
class Memory:
    """All zeros is the state after a reset."""

    controller: Array
    estimate: Array
    steady: Array
    # The w that `steady` is a set-point for, if `settled`.
    steady_for: Array
    settled: bool
    started: bool


@dataclass(frozen=True)
class Action:
    u: Array
    memory: Memory
    status: Status
    rho: Array


class Feedback:
    def __init__(self, design: Design) -> None:
        self.design, form, plant = design, design.form, design.plant
        self.boundary = boundary_of(plant)
        self.equations = SteadyEquations(plant, form.system.at(design.polytope.vertices))
        self.weights = VertexWeights(design.polytope)
        self.path_mean = PathMean(form, design.polytope.vertices) if design.is_incremental else None
        self.psi = Program(form.psi, form.arguments)
        self.scheduled = [plant.states.index(name) for name in form.arguments]
        self.low, self.high = self.equations.low[self.scheduled], self.equations.high[self.scheduled]
        # y at x = 0 and w = 0. The gains act on the deviation of y, so neither design may see it.
        measurements = (plant.wiring.signals[name] for name in plant.channels.measurements)
        self.offset = np.array([float(terms_of(value).get(ONE, 0)) for value in measurements])
        self.loads = design.estimated_disturbances
        # The states that `step` is given: those in psi, or with an observer those that follow from the sensors.
        self.given = form.arguments
        self.estimated: list[str] = []
        if design.observer:
            errors = design.observer.errors
            self.given, self.estimated = errors.known, errors.states
            scheduling, predicted, seen = observer_equations(errors)
            names = [*map(estimate_name, errors.states), *errors.known]
            self.scheduling = Program([scheduling[name] for name in form.arguments], names)
            self.prediction = Program(predicted + seen, [*names, *plant.channels.references, *plant.channels.controls])
            self.observed = [plant.states.index(name) for name in errors.states if name in plant.states]
            self.read_off = [errors.states.index(name) for name in errors.known]
        self._order, self._nw = len(plant.states), len(plant.channels.outside)
        self._gains = design.gains.reshape(len(design.gains), -1)

    @property
    def unmeasured(self) -> list[str]:
        """The states that the controller must know, and can neither read off its sensors nor estimate."""
        return [name for name in self.given if name not in self.boundary.known]

    @property
    def target_size(self) -> int:
        return (1 + len(self.loads)) * len(self.equations.unknowns)

    def at_rest(self) -> Memory:
        sizes = self._order, len(self.estimated), len(self.equations.unknowns), self._nw
        return Memory(np.zeros(sizes[0]), np.zeros(sizes[1]), np.zeros(sizes[2]), np.zeros(sizes[3]), False, False)

    def load_estimate(self, memory: Memory) -> Array:
        return memory.estimate[len(memory.estimate) - len(self.loads) :]

    def step(self, memory: Memory, y: Array, references: Array, given: Array, target: Array | None) -> Action:
        """`target` is a row of a precomputed steady state; without one the references are a set-point."""
        n, system, observer = self._order, self.design.form.system, self.design.observer
        w = np.zeros(self._nw)
        w[: len(references)], w[self.loads] = references, self.load_estimate(memory)
        steady, settled, status = self._steady(memory, w, target)
        estimate, x = memory.estimate, given
        if observer:
            if not memory.started:
                estimate = np.concatenate([steady[self.observed], w[self.loads]])
                estimate[self.read_off] = given
            x = self.scheduling(np.concatenate([estimate, given]))
        inside, origin = np.minimum(np.maximum(x, self.low), self.high), steady[self.scheduled]
        if self.path_mean:
            origin_inside = np.minimum(np.maximum(origin, self.low), self.high)
            rho, accurate = self.path_mean(origin_inside, inside)
            status |= Status.OK if accurate else Status.INEXACT
            status |= Status.OUTSIDE_REGION if (origin != origin_inside).any() else Status.OK
            error = y - self.offset - system.Cy[0] @ steady[:n] - system.Dyw[0] @ w
        else:
            rho, error = self.psi(inside), y - self.offset
        status |= Status.OUTSIDE_REGION if (x != inside).any() else Status.OK
        result = self.gain_at(rho) @ np.concatenate([memory.controller, error])
        u = steady[n:] + result[n:]
        if observer:
            estimate = self.next_estimate(estimate, y, references, given, u)
        return Action(u, Memory(result[:n], estimate, steady, w, settled, True), status, rho)

    def gain_at(self, rho: Array) -> Array:
        """[[A, B], [C, D]], from the controller's state and y to its next state and u."""
        return (self.weights(rho) @ self._gains).reshape(self.design.gains.shape[1:])

    def next_estimate(self, estimate: Array, y: Array, references: Array, known: Array, u: Array) -> Array:
        assert self.design.observer is not None
        predicted, readings = np.split(
            self.prediction(np.concatenate([estimate, known, references, u])), [len(estimate)]
        )
        return predicted + self.design.observer.gain @ (np.concatenate([y, known]) - readings)

    def _steady(self, memory: Memory, w: Array, target: Array | None) -> tuple[Array, bool, Status]:
        if target is not None:
            rows = target.reshape(1 + len(self.loads), -1)
            return rows[0] + w[self.loads] @ rows[1:], False, Status.OK
        if not self.design.is_incremental:
            return np.zeros_like(memory.steady), False, Status.OK
        if memory.settled and (w == memory.steady_for).all():
            return memory.steady, True, Status.OK
        last = memory.steady if memory.started else self.equations.nominal
        steady, found = self.equations.set_point(w, last)
        if not found and memory.started:
            steady, found = self.equations.set_point(w, self.equations.nominal)
        return (steady, True, Status.OK) if found else (last, False, Status.NO_STEADY_STATE)
