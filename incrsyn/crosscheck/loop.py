"""Checks of the deployed controller: it leaves a steady state alone, and its observer's error shrinks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from incrsyn import deadline
from incrsyn.arrays import Array
from incrsyn.crosscheck.equations import Equations
from incrsyn.crosscheck.model import IDENTITY, check_embedding, check_frozen_loops
from incrsyn.crosscheck.probes import scattered
from incrsyn.design import Design
from incrsyn.errors import CrossCheckError
from incrsyn.runtime.controller import Deployment, State
from incrsyn.runtime.feedback import Feedback
from incrsyn.runtime.memory import Status

_POINTS, _ESTIMATES = 4, 300


def check_design(design: Design) -> None:
    """Raises CrossCheckError if a claim of the design is seen to be false."""
    deadline.stage("cross-checking the result")
    deployment = Deployment(design, "trajectory")
    feedback = deployment.feedback

    def gain_at(rho: Array, varying: Array) -> Array:
        gain, is_proven = feedback.gain.apply(
            rho, varying, varying, np.eye(len(design.plant.states) + len(feedback.offset))
        )
        if not is_proven:
            raise CrossCheckError("the step's own test fails at a state of the region")
        return gain

    with np.errstate(all="ignore"):
        check_embedding(design.form, design.law, design.is_incremental)
        check_frozen_loops(design.form, design.law, design.is_incremental, design.objective, gain_at)
        if design.is_incremental:
            _check_rest(deployment)
            _check_set_point(feedback)
        if design.observer:
            _check_observer(feedback)


def _undisturbed(
    feedback: Feedback, count: int, generator: np.random.Generator
) -> list[tuple[Array, Array, Array, Array]]:
    """Points with no disturbance and controls within their limits; each whole, and as x, the commands and u."""
    plant, channels = feedback.design.plant, feedback.design.plant.channels
    points = scattered(plant, count, generator)
    x, loads, commands, u = (
        [plant.symbols.index(name) for name in names]
        for names in (plant.states, channels.disturbances, (*channels.references, *plant.varying), channels.controls)
    )
    points[:, loads], points[:, u] = 0, np.clip(points[:, u], feedback.saturation.low, feedback.saturation.high)
    return [(point, point[x], point[commands], point[u]) for point in points]


def _check_rest(deployment: Deployment) -> None:
    """On its steady state the controller gives u* and stays at zero. Any point may lie on a steady state."""
    feedback = deployment.feedback
    plant, n = feedback.design.plant, len(feedback.design.plant.states)
    signals, nr = plant.wiring.signals, len(plant.channels.references)
    wanted = [*(plant.wiring.next[name] for name in deployment.filters), *map(signals.get, deployment.outputs)]
    expected = Equations(wanted, plant.symbols)
    sensors = Equations([signals[name] for name in feedback.boundary.sensors], plant.symbols)
    readings = Equations([signals[name] for name in plant.channels.measurements], plant.symbols)
    margins = Equations(feedback.boundary.clip_margins, plant.symbols)
    gain = np.abs(feedback.gain_at(feedback.gain.centre, feedback.varying.usual))
    for point, x, commands, u in _undisturbed(feedback, _POINTS, np.random.default_rng(4)):
        unmeasured, filters = (
            x[[plant.states.index(name) for name in names]] for names in (feedback.unmeasured, deployment.filters)
        )
        rest = deployment.at_rest()
        memory = replace(rest.memory, started=True, controls=u, references=commands[:nr], varying=commands[nr:])
        if feedback.observer:
            memory.estimate[: len(feedback.observer.observed)] = x[feedback.observer.observed]
        target = np.r_[x, u, np.zeros(feedback.target_size - len(x) - len(u))]
        state, status = deployment.step(
            State(filters, rest.outputs, memory), np.r_[sensors(point[None])[0], commands, unmeasured], target
        )
        if status & Status.NOT_FINITE or (margins(point[None]) < 0).any():
            continue
        # What rounding in y can do to the controller's state and to u.
        noise, noisy = gain[:, n:] @ readings.sizes(point[None])[0], point.copy()
        noisy[len(plant.variables) - len(u) : len(plant.variables)] += np.copysign(noise[n:], u)
        errors = np.r_[state.memory.controller, np.r_[state.filters, state.outputs] - expected(point[None])[0]]
        if (np.abs(errors) > IDENTITY * np.r_[noise[:n], expected.sizes(noisy[None])[0]]).any():
            raise CrossCheckError("the deployed controller does not stay on its steady state")


def _check_set_point(feedback: Feedback) -> None:
    """Where the step says that it has found a set-point, the plant rests there with no tracking error."""
    plant, equations = feedback.design.plant, feedback.equations
    n, nw, nr = len(plant.states), len(plant.channels.outside), len(plant.channels.references)
    rows = [*plant.wiring.next.values(), *(plant.wiring.signals[name] for name in equations.zeros)]
    written = Equations(rows, [*equations.unknowns, *plant.channels.outside, *plant.varying])
    # The references that come nearest to making the region's centre a steady state.
    size, w = len(equations.unknowns), np.r_[np.zeros(nw), feedback.varying.usual]
    centre = np.r_[equations.nominal, w][None]
    slopes, errors = written.jacobians(centre)[0, n:, size : size + nr], written(centre)[0, n:]
    if not (np.isfinite(slopes).all() and np.isfinite(errors).all()):
        return
    w[:nr] = np.linalg.lstsq(slopes, -errors)[0]
    steady, found = equations.set_point(w, equations.nominal)
    point = np.r_[steady, w][None]
    residual = written(point)[0] - np.r_[steady[:n], np.zeros(len(equations.zeros))]
    # Newton's method stops at a share of the largest unknown, each counted in its own unit.
    slack = np.abs(np.array([steady, equations.nominal]) / equations.units).max() * equations.units
    sizes = written.sizes(point)[0] + np.abs(written.jacobians(point)[0, :, :size]) @ slack
    sizes[:n] += slack[:n]
    if found and (np.abs(residual) > IDENTITY * sizes).any():
        raise CrossCheckError("a set-point's steady state is not a fixed point of the plant")


def _check_observer(feedback: Feedback) -> None:
    """From estimates near and far, outside the region too."""
    plant, claim, observer = feedback.design.plant, feedback.design.observer, feedback.observer
    assert claim is not None and observer is not None
    following = Equations([plant.wiring.next[plant.states[index]] for index in observer.observed], plant.symbols)
    readings = Equations([plant.wiring.signals[name] for name in plant.channels.measurements], plant.symbols)
    generator, loads = np.random.default_rng(5), np.zeros(len(feedback.loads))
    cases = _undisturbed(feedback, _ESTIMATES, generator)
    points = np.array([point for point, *_ in cases])
    spread = np.r_[np.ptp(points[:, observer.observed], axis=0), loads + 1]
    results = following(points), readings(points), following.sizes(points), readings.sizes(points)
    for (_, x, commands, u), after, y, after_sizes, y_sizes in zip(cases, *results, strict=True):
        truth = np.r_[x[observer.observed], loads]
        errors = generator.normal(size=len(truth)) * spread * (generator.random(len(truth)) < 0.5)
        estimate, known = truth + errors * 10 ** generator.uniform(-3, 0.5), truth[observer.read_off]
        corrected = observer.next_estimate(estimate, y, commands, known, u)
        before, then = (np.linalg.norm(claim.factor @ e) for e in (truth - estimate, np.r_[after, loads] - corrected))
        noise = np.r_[after_sizes, loads] + np.abs(claim.gain) @ np.r_[y_sizes, np.abs(known)]
        if then > claim.decay * before * (1 + IDENTITY) + 1e-11 * np.linalg.norm(np.abs(claim.factor) @ noise):
            raise CrossCheckError(f"the observer's error does not shrink by {claim.decay:g} in a step")
