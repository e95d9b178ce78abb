"""Checks of the deployed controller: it leaves a steady state alone, and its observer's error shrinks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sympy import Symbol

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.crosscheck.equations import PlainFunctions
from incrsyn.crosscheck.model import IDENTITY, check_embedding, check_frozen_loops
from incrsyn.crosscheck.parameters import check_parameters
from incrsyn.crosscheck.probes import scattered
from incrsyn.design import Design
from incrsyn.errors import CrossCheckError
from incrsyn.realization.realized import Realized
from incrsyn.runtime.controller import step
from incrsyn.runtime.state import Status

_POINTS, _ESTIMATES, _SEGMENTS = 4, 300, 40


def check_design(design: Design) -> None:
    """Cross-check a design by plain evaluation, and raise CrossCheckError if a claim is seen to be false."""
    deadline.stage("cross-checking the result")
    realized = Realized(design, "velocity" if design.is_velocity_only else "trajectory")
    arguments = [design.plant.symbols.index(name) for name in design.storage_arguments]

    def gain_at(rho: Array, point: Array) -> Array:
        gain, is_proven = realized.gain.apply(
            rho[design.scheduled],
            point[arguments],
            point[arguments],
            np.eye(design.order + len(design.plant.channels.measurements)),
        )
        if not is_proven:
            raise CrossCheckError("the step's own test fails at a state of the region")
        return gain

    with np.errstate(all="ignore"):
        check_embedding(design.form, design.law, design.is_incremental)
        check_frozen_loops(design.form, design.law, design.is_incremental, design.objective, gain_at)
        if design.is_incremental:
            _check_rest(realized)
            _check_set_point(realized)
        if uncertain := design.uncertain_plant:
            check_parameters(realized, uncertain.parameters, design.law.gamma)
        if design.rates:
            _check_full_rate(realized)
        if design.observer:
            _check_observer(realized)


def _undisturbed(
    realized: Realized, count: int, generator: np.random.Generator
) -> list[tuple[Array, Array, Array, Array]]:
    """Points with no disturbance and controls within their limits; each whole, and as x, the commands and u."""
    plant, channels = realized.design.plant, realized.design.plant.channels
    points = scattered(plant, count, generator)
    x, loads, commands, u = (
        [plant.symbols.index(name) for name in names]
        for names in (plant.states, channels.disturbances, (*channels.references, *plant.varying), channels.controls)
    )
    saturation, filters = realized.deployment.saturation, [*map(plant.symbols.index, realized.signals.filters)]
    points[:, loads], points[:, u] = 0, np.clip(points[:, u], saturation.low, saturation.high)
    points[:, filters] = saturation.confined(points[:, filters])
    return [(point, point[x], point[commands], point[u]) for point in points]


def _check_rest(realized: Realized) -> None:
    """Check that on its steady state the controller gives u* and stays at zero. Any point may lie on one."""
    deployment, plant, names, order = realized.deployment, realized.plant, realized.signals, realized.design.order
    signals, nr = plant.wiring.signals, len(names.references)
    wanted = [*(plant.wiring.next[name] for name in names.filters), *map(signals.get, names.outputs)]
    expected = PlainFunctions(wanted, plant.symbols)
    further = {each.name: plant.wiring.wired(each.value) for each in realized.boundary.readings.further}
    given = [*plant.channels.references, *plant.varying, *names.unmeasured]
    read = [*map(signals.get, names.sensors), *map(Symbol, given), *map(further.get, names.further)]
    inputs = PlainFunctions(read, plant.symbols)
    readings = PlainFunctions([signals[name] for name in plant.channels.measurements], plant.symbols)
    margins = PlainFunctions(realized.boundary.clip_margins, plant.symbols)
    gain = np.abs(realized.gain_at(realized.centre, realized.gain.usual))
    for point, x, commands, u in _undisturbed(realized, _POINTS, np.random.default_rng(4)):
        state = replace(deployment.reset(), started=True, controls=u, references=commands[:nr], varying=commands[nr:])
        state.filters = x[deployment.start.in_steady_state]
        if deployment.observer:
            state.estimate[: len(deployment.observer.observed)] = x[deployment.observer.observed]
        if deployment.is_velocity:
            state.states, state.measurements = x[deployment.scheduling.states], readings(point[None])[0]
        target = np.r_[x, u, np.zeros(deployment.target_size - len(x) - len(u))]
        taken = step(deployment, state, inputs(point[None])[0], target)
        if taken.status & Status.NOT_FINITE or (margins(point[None]) < 0).any():
            continue
        # What rounding in y can do to the controller's state and to u.
        noise, noisy = gain[:, order:] @ readings.sizes(point[None])[0], point.copy()
        noisy[len(plant.variables) - len(u) : len(plant.variables)] += np.copysign(noise[order:], u)
        results = np.r_[taken.state.filters + taken.removed, taken.outputs]
        errors = np.r_[taken.state.controller, results - expected(point[None])[0]]
        if (np.abs(errors) > IDENTITY * np.r_[noise[:order], expected.sizes(noisy[None])[0]]).any():
            raise CrossCheckError("the deployed controller does not stay on its steady state")


def _check_full_rate(realized: Realized) -> None:
    """Check that the step's own test passes on segments in the region along which the states move at their rates."""
    design, plant, path_mean = realized.design, realized.plant, realized.deployment.scheduling.path_mean
    assert path_mean is not None
    generator, fed = np.random.default_rng(6), np.zeros(design.order + len(plant.channels.measurements))
    scheduled, arguments, rated = (
        [plant.symbols.index(name) for name in names]
        for names in (design.form.arguments, design.storage_arguments, design.rates)
    )
    for start in scattered(plant, _SEGMENTS, generator):
        end = start.copy()
        end[rated] += generator.choice([-1, 1], len(rated)) * realized.deployment.rates.steps
        if plant.region.contains(plant.symbols, np.linspace(start, end, 20)).all():
            rho, is_accurate = path_mean(start[scheduled], end[scheduled])
            if is_accurate and not realized.gain.apply(rho, start[arguments], end[arguments], fed)[1]:
                raise CrossCheckError("the step's own test fails on a step that keeps to the rates")


def _check_set_point(realized: Realized) -> None:
    """Check that the plant rests, with no tracking error, at a set-point that the step says it has found."""
    plant, equations = realized.design.plant, realized.equations
    n, nw, nr = len(plant.states), len(plant.channels.exogenous), len(plant.channels.references)
    rows = [*plant.wiring.next.values(), *(plant.wiring.signals[name] for name in equations.zeros)]
    written = PlainFunctions(rows, [*equations.unknowns, *plant.channels.exogenous, *plant.varying])
    # The references that come nearest to making the region's centre a steady state.
    size, w = len(equations.unknowns), np.r_[np.zeros(nw), realized.deployment.varying.usual]
    centre = np.r_[equations.nominal, w][None]
    slopes, errors = written.jacobians(centre)[0, n:, size : size + nr], written(centre)[0, n:]
    if not (np.isfinite(slopes).all() and np.isfinite(errors).all()):
        return
    w[:nr] = np.linalg.lstsq(slopes, -errors)[0]
    steady, found = equations.set_point(w, equations.nominal)
    point = np.r_[steady, w][None]
    residual = written(point)[0] - np.r_[steady[:n], np.zeros(len(equations.zeros))]
    # Newton's method stops at a share of the largest unknown, at its start or its end, each counted in its own unit.
    ends = [steady, equations.nominal, equations.first_iterate(w, equations.nominal)]
    slack = np.abs(np.array(ends) / equations.units).max() * equations.units
    sizes = written.sizes(point)[0] + np.abs(written.jacobians(point)[0, :, :size]) @ slack
    sizes[:n] += slack[:n]
    if found and (np.abs(residual) > IDENTITY * sizes).any():
        raise CrossCheckError("a set-point's steady state is not a fixed point of the plant")


def _check_observer(realized: Realized) -> None:
    """Check that the observer's error shrinks, from estimates near and far, outside the region too."""
    plant, claim, observer = realized.design.plant, realized.design.observer, realized.deployment.observer
    assert claim is not None and observer is not None
    following = PlainFunctions([plant.wiring.next[plant.states[index]] for index in observer.observed], plant.symbols)
    readings = PlainFunctions([plant.wiring.signals[name] for name in plant.channels.measurements], plant.symbols)
    generator, loads = np.random.default_rng(5), np.zeros(len(realized.deployment.loads))
    cases = _undisturbed(realized, _ESTIMATES, generator)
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
