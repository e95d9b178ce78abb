"""Checks of the deployed controller: it leaves a steady state alone, and its observer's error shrinks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from incrsyn.arrays import Array
from incrsyn.crosscheck.equations import Equations
from incrsyn.crosscheck.model import IDENTITY, check_embedding, check_frozen_loops
from incrsyn.crosscheck.probes import scattered
from incrsyn.errors import CrossCheckError
from incrsyn.runtime.controller import Deployment
from incrsyn.runtime.feedback import Feedback
from incrsyn.synthesis.design import Design

_POINTS, _ESTIMATES = 4, 300


def check_design(design: Design) -> None:
    """Raises CrossCheckError if a claim of the design is seen to be false."""
    deployment = Deployment(design)
    feedback = deployment.feedback
    with np.errstate(all="ignore"):
        check_embedding(design.form, design.polytope, design.is_incremental)
        check_frozen_loops(design.form, design.is_incremental, design.objective, design.certificate, feedback.gain_at)
        if design.is_incremental:
            _check_rest(deployment)
        if design.observer:
            _check_observer(feedback)


def _undisturbed(feedback: Feedback, count: int, generator: np.random.Generator) -> Array:
    plant = feedback.design.plant
    points = scattered(plant, count, generator)
    points[:, [plant.variables.index(name) for name in plant.channels.disturbances]] = 0
    return points


def _check_rest(deployment: Deployment) -> None:
    """On its steady state the controller gives u* and stays at zero. Any point may lie on a steady state."""
    feedback = deployment.feedback
    plant, n = feedback.design.plant, len(feedback.design.plant.states)
    signals = plant.wiring.signals
    references = dict(zip(plant.written.channels.references, plant.channels.references, strict=True))
    wanted = [*(plant.wiring.next[name] for name in deployment.filters), *map(signals.get, deployment.outputs)]
    expected = Equations(wanted, plant.variables)
    sensors = Equations([signals[name] for name in feedback.boundary.sensors], plant.variables)
    readings = Equations([signals[name] for name in plant.channels.measurements], plant.variables)
    for point in _undisturbed(feedback, _POINTS, np.random.default_rng(4)):
        values = dict(zip(plant.variables, point, strict=True))
        values |= dict(zip(feedback.boundary.sensors, sensors(point[None])[0], strict=True))
        inputs = np.array([values[references.get(name, name)] for name in deployment.inputs])
        steady = np.r_[point[:n], point[n + len(plant.channels.outside) :]]
        start = replace(deployment.at_rest(), filters=np.array([values[name] for name in deployment.filters]))
        state, _ = deployment.step(start, inputs, np.r_[steady, np.zeros(feedback.target_size - len(steady))])
        if not state.memory.started:
            continue
        # What rounding in y can do to the controller's state and to u.
        noise = np.abs(feedback.design.gains).max(axis=0)[:, n:] @ readings.sizes(point[None])[0]
        noisy = point + np.r_[np.zeros(len(point) - len(noise[n:])), np.copysign(noise[n:], steady[n:])]
        errors = np.r_[state.memory.controller, np.r_[state.filters, state.outputs] - expected(point[None])[0]]
        if (np.abs(errors) > IDENTITY * np.r_[noise[:n], expected.sizes(noisy[None])[0]]).any():
            raise CrossCheckError("the deployed controller does not stay on its steady state")
    _check_set_point(feedback)


def _check_set_point(feedback: Feedback) -> None:
    """Where the step says that it has found a set-point, the plant rests there with no tracking error."""
    plant, equations = feedback.design.plant, feedback.equations
    n, nw = len(plant.states), len(plant.channels.outside)
    rows = [*plant.wiring.next.values(), *(plant.wiring.signals[name] for name in equations.zeros)]
    written = Equations(rows, plant.variables)
    # The references that come nearest to making the region's centre a steady state.
    centre, count = np.insert(equations.nominal, n, np.zeros(nw))[None], len(plant.channels.references)
    slopes, errors = written.jacobians(centre)[0, n:, n : n + count], written(centre)[0, n:]
    if not (np.isfinite(slopes).all() and np.isfinite(errors).all()):
        return
    w = np.r_[np.linalg.lstsq(slopes, -errors)[0], np.zeros(nw - count)]
    steady, found = equations.set_point(w, equations.nominal)
    point = np.insert(steady, n, w)[None]
    residual = written(point)[0] - np.r_[steady[:n], np.zeros(len(equations.zeros))]
    # Newton's method stops at a share of the largest unknown, each counted in its own unit.
    largest = np.abs(np.array([steady, equations.nominal]) / equations.units).max()
    slack = np.insert(largest * equations.units, n, np.zeros(nw))
    sizes = written.sizes(point)[0] + np.abs(written.jacobians(point)[0]) @ slack
    sizes[:n] += slack[:n]
    if found and (np.abs(residual) > IDENTITY * sizes).any():
        raise CrossCheckError("a set-point's steady state is not a fixed point of the plant")


def _check_observer(feedback: Feedback) -> None:
    """From estimates near and far, outside the region too."""
    plant, observer, generator = feedback.design.plant, feedback.design.observer, np.random.default_rng(5)
    assert observer is not None
    n, nw, observed = len(plant.states), len(plant.channels.outside), feedback.observed
    following = Equations([plant.wiring.next[plant.states[index]] for index in observed], plant.variables)
    readings = Equations([plant.wiring.signals[name] for name in plant.channels.measurements], plant.variables)
    points = _undisturbed(feedback, _ESTIMATES, generator)
    loads, spread = np.zeros(len(feedback.loads)), np.ptp(points[:, observed], axis=0)
    for point, after, y, sizes in zip(
        points, following(points), readings(points), following.sizes(points), strict=True
    ):
        truth = np.r_[point[observed], loads]
        scales = np.r_[spread, loads + 1] * (generator.random(len(truth)) < 0.5)
        estimate = truth + generator.normal(size=len(truth)) * scales * 10 ** generator.uniform(-3, 0.5)
        references, u = point[n : n + len(plant.channels.references)], point[n + nw :]
        corrected = feedback.next_estimate(estimate, y, references, truth[feedback.read_off], u)
        before, then = (
            np.linalg.norm(observer.factor @ e) for e in (truth - estimate, np.r_[after, loads] - corrected)
        )
        read = np.r_[readings.sizes(point[None])[0], np.abs(truth[feedback.read_off])]
        noise = np.r_[sizes, loads] + np.abs(observer.gain) @ read
        if then > observer.decay * before * (1 + IDENTITY) + 1e-11 * np.linalg.norm(np.abs(observer.factor) @ noise):
            raise CrossCheckError(f"the observer's error does not shrink by {observer.decay:g} in a step")
