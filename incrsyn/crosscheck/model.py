"""Checks of the embedding and of gamma: the path-mean identity, and the gains at frozen states."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from incrsyn.arrays import Array, positive_or_one, spectral_radius
from incrsyn.crosscheck.equations import Equations
from incrsyn.crosscheck.probes import across_switches, scattered
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.polytope import Polytope
from incrsyn.embedding.system import System
from incrsyn.errors import CrossCheckError
from incrsyn.expressions.program import Program
from incrsyn.lmi.frozen import frozen_gain, least_supply
from incrsyn.lmi.objectives import Certificate, Objective
from incrsyn.runtime.path_mean import PathMean

_POINTS, _PAIRS, _FROZEN = 400, 12, 12
# Far above rounding, which slow modes and cancelling terms magnify, and far below any fault that matters.
IDENTITY, _GAIN = 1e-7, 1e-3


def check_embedding(form: AffineForm, polytope: Polytope, incremental: bool) -> None:
    """f(b) - f(a) = A(mean of psi) (b - a), with that mean in the scheduling set. In the standard design a is 0."""
    plant, names = form.plant, form.plant.variables
    equations = Equations([row for _, row in plant.rows], names)
    points = scattered(plant, _POINTS, np.random.default_rng(1))
    if np.isnan(equations(points)).any():
        raise CrossCheckError("the equations have no value at a point of the region")
    scheduled = [names.index(name) for name in form.arguments]
    psi = Program(form.psi, form.arguments)
    _check_inside(psi.rows(points[:, scheduled]), polytope)
    pairs = [*zip(points[:_PAIRS], points[_PAIRS : 2 * _PAIRS], strict=True), *across_switches(plant, points)]
    path_mean = PathMean(form, polytope.vertices) if incremental else None
    measured = slice(len(plant.rows) - len(plant.channels.measurements), None)
    for start, end in pairs:
        if path_mean:
            rho, accurate = path_mean(start[scheduled], end[scheduled])
            before, step = equations(start[None])[0], end - start
        else:
            rho, accurate, before, step = psi(start[scheduled]), True, np.zeros(len(plant.rows)), start
            end, before[measured] = start, equations(0 * start[None])[0, measured]
        # A step reports a mean that is not accurate, and claims nothing for it.
        if accurate:
            _check_inside(rho[None], polytope)
            terms = form.system.at(rho).matrix() * step
            reach = np.abs(form.system.at(polytope.vertices[:: len(polytope.vertices) // 8 + 1]).matrix()).max(axis=0)
            sizes = equations.sizes(np.array([start, end])).sum(axis=0) + reach @ (np.abs(start) + np.abs(end))
            error = np.abs(equations(end[None])[0] - before - terms.sum(axis=1))
            for row in np.flatnonzero(error > IDENTITY * sizes):
                raise CrossCheckError(f"the LPV model does not reproduce the change of '{plant.rows[row][0]}'")


def _check_inside(values: Array, polytope: Polytope) -> None:
    room = np.abs(polytope.normals) @ (1e-6 * np.ptp(polytope.vertices, axis=0))
    room += np.abs(polytope.normals) @ (1e-9 * np.abs(polytope.vertices).max(axis=0))
    if (values @ polytope.normals.T > polytope.offsets + room).any():
        raise CrossCheckError("a scheduling variable takes a value outside its proven range")


def check_frozen_loops(
    form: AffineForm,
    incremental: bool,
    objective: Objective,
    certificate: Certificate,
    gain_at: Callable[[Array], Array],
) -> None:
    """At no frozen state is the loop unstable, or its gain above gamma. `gain_at` gives the controller for rho."""
    plant, names = form.plant, form.plant.variables
    points = scattered(plant, _POINTS if form.psi else 1, np.random.default_rng(2))
    values = Program(form.psi, form.arguments).rows(points[:, [names.index(name) for name in form.arguments]])
    chosen = _extremes(values, max(2, min(_FROZEN, 100 // len(plant.states))))
    if incremental:
        jacobians = Equations([row for _, row in plant.rows], names).jacobians(points[chosen])
    else:
        jacobians = form.system.at(values[chosen]).matrix()
    sizes = len(plant.states), len(plant.channels.outside), len(plant.channels.performance)
    # Any coordinates serve, and those of the storage are well scaled.
    into, back = certificate.factor, np.linalg.inv(certificate.factor)
    for jacobian, rho in zip(jacobians, values[chosen], strict=True):
        A, B, C, D = System.split(jacobian, *sizes).closed_loop(gain_at(rho))
        loop = np.eye(len(A)) + into @ (A - np.eye(len(A))) @ back, into @ B, C @ back, D
        if np.isfinite(jacobian).all():
            _check_loop(*loop, objective, certificate.level.gamma)


def _extremes(values: Array, count: int) -> Array:
    """The rows that lie farthest along each axis, and then along random directions."""
    width = values.shape[1]
    scaled = np.nan_to_num(values / positive_or_one(np.ptp(values, axis=0)))
    directions = np.hstack([np.eye(width), -np.eye(width)])[:, : count // 2]
    directions = np.hstack([directions, np.random.default_rng(3).normal(size=(width, count - directions.shape[1]))])
    return np.unique((scaled @ directions).argmax(axis=0))


def _check_loop(A: Array, B: Array, C: Array, D: Array, objective: Objective, gamma: float) -> None:
    radius = spectral_radius(A)
    if radius > objective.decay + 1e-7:
        raise CrossCheckError(f"at a frozen state the loop has a pole of magnitude {radius:.6g}")
    # Nearer to the unit circle, floating point cannot tell a gain.
    if radius > 1 - 1e-9:
        A = A * (1 - 1e-9) / radius
    if objective.qsr is not None:
        if least_supply(A, B, C, D, objective.qsr) < -_GAIN:
            raise CrossCheckError("at a frozen state the loop does not meet the supply")
    elif (gain := frozen_gain(objective.kind, A, B, C, D)) > gamma * (1 + _GAIN):
        raise CrossCheckError(f"at a frozen state the loop has the gain {gain:.6g}, above gamma = {gamma:.6g}")
