"""Checks of the embedding and of gamma: the path-mean identity, and the gains at frozen states."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one, spectral_radius
from incrsyn.crosscheck.equations import PlainFunctions
from incrsyn.crosscheck.probes import across_switches, pairs_inside, scattered
from incrsyn.design import Law, VertexLaw
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.system import System
from incrsyn.errors import CrossCheckError
from incrsyn.expressions.program import Program
from incrsyn.lmi.frozen import frozen_gain, least_supply
from incrsyn.lmi.objectives import Objective
from incrsyn.realization.path_mean import path_mean_of

_POINTS, _PAIRS, _FROZEN = 400, 12, 12
# Far above rounding, which slow modes and cancelling terms magnify, and far below any fault that matters.
IDENTITY, _GAIN = 1e-7, 1e-3


def check_embedding(form: AffineForm, law: Law, incremental: bool) -> None:
    """Check on sampled segments that f(b) - f(a) = A(mean of psi) (b - a), with that mean in the scheduling set.

    In the standard design a is 0.
    """
    plant, names, width = form.plant, form.plant.symbols, len(form.plant.variables)
    equations = PlainFunctions([row for _, row in plant.rows], names)
    points = scattered(plant, _POINTS, np.random.default_rng(1))
    if np.isnan(equations(points)).any():
        raise CrossCheckError("the equations have no value at a point of the region")
    scheduled = [names.index(name) for name in form.arguments]
    psi = Program(form.psi, form.arguments)
    _check_inside(psi.rows(points[:, scheduled]), law)
    pairs = [*zip(points[:_PAIRS], points[_PAIRS : 2 * _PAIRS], strict=True), *across_switches(plant, points)]
    path_mean = path_mean_of(form, law.ranges) if incremental else None
    measured = slice(len(plant.rows) - len(plant.channels.measurements), None)
    largest = np.tensordot(
        np.r_[1.0, np.abs(np.reshape(law.ranges, (-1, 2))).max(axis=1)], np.abs(form.jacobian.matrix()), 1
    )
    for start, end in pairs_inside(plant, pairs):
        if path_mean:
            rho, accurate = path_mean(start[scheduled], end[scheduled])
            before = equations(start[None])[0]
        else:
            rho, accurate, before = psi(start[scheduled]), True, np.zeros(len(plant.rows))
            start, end = np.r_[np.zeros(width), start[width:]], start
            before[measured] = equations(start[None])[0, measured]
        # A step reports a mean that is not accurate, and claims nothing for it.
        if accurate:
            _check_inside(rho[None], law)
            sizes = (
                np.nansum(equations.sizes(np.array([start, end])), axis=0)
                + largest @ (np.abs(start) + np.abs(end))[:width]
            )
            error = np.abs(equations(end[None])[0] - before - form.jacobian.at(rho).matrix() @ (end - start)[:width])
            for row in np.flatnonzero(error > IDENTITY * sizes):
                raise CrossCheckError(f"the LPV model does not reproduce the change of '{plant.rows[row][0]}'")


def _check_inside(values: Array, law: Law) -> None:
    low, high = np.reshape(law.ranges, (-1, 2)).T
    normals, offsets = np.vstack([np.eye(len(low)), -np.eye(len(low))]), np.r_[high, -low]
    if isinstance(law, VertexLaw):
        normals, offsets = law.polytope.normals, law.polytope.offsets
    room = np.abs(normals) @ (1e-6 * (high - low) + 1e-9 * np.maximum(-low, high))
    if (values @ normals.T > offsets + room).any():
        raise CrossCheckError("a scheduling variable takes a value outside its proven range")


def check_frozen_loops(
    form: AffineForm, law: Law, incremental: bool, objective: Objective, gain_at: Callable[[Array, Array], Array]
) -> None:
    """Check that the loop is stable and meets its objective at sampled frozen states.

    `gain_at` gives the controller for rho and a point, which has a value for each of the plant's symbols.
    """
    plant, names, width = form.plant, form.plant.symbols, len(form.plant.variables)
    points = scattered(plant, _POINTS if form.psi else 1, np.random.default_rng(2))
    # Off the faces, where two states may be equal and so lie on a kink, which has no one slope.
    points += 1e-9 * (np.roll(points, 1, axis=0) - points)
    values = Program(form.psi, form.arguments).rows(points[:, [names.index(name) for name in form.arguments]])
    chosen = _extremes(values, max(2, min(_FROZEN, 100 // len(plant.states))))
    if incremental:
        jacobians = PlainFunctions([row for _, row in plant.rows], names).jacobians(points[chosen])[..., :width]
    else:
        jacobians = form.jacobian.at(values[chosen]).matrix()
    # Any coordinates serve, and those of the storage are well scaled.
    into, back = law.factor, np.linalg.inv(law.factor)
    for jacobian, rho, point in zip(jacobians, values[chosen], points[chosen], strict=True):
        A, B, C, D = System.split(plant.for_design(jacobian), *plant.design_sizes).closed_loop(gain_at(rho, point))
        loop = np.eye(len(A)) + into @ (A - np.eye(len(A))) @ back, into @ B, C @ back, D
        if np.isfinite(jacobian).all():
            check_loop(*loop, objective, law.gamma)


def _extremes(values: Array, count: int) -> Array:
    """The rows that lie farthest along each axis, and then along random directions."""
    width = values.shape[1]
    scaled = np.nan_to_num(values / positive_or_one(np.ptp(values, axis=0)))
    directions = np.hstack([np.eye(width), -np.eye(width)])[:, : count // 2]
    directions = np.hstack([directions, np.random.default_rng(3).normal(size=(width, count - directions.shape[1]))])
    return np.unique((scaled @ directions).argmax(axis=0))


def check_loop(A: Array, B: Array, C: Array, D: Array, objective: Objective, gamma: float) -> None:
    """Check that a frozen loop is stable and meets its objective."""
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
