"""Cuts corners off the scheduling set, toward the convex hull of the values that psi really takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy

from incrsyn.base import limits
from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.embedding.model import LOOSE_TIGHTNESS, TIGHTNESS, LpvModel, upper_bound
from incrsyn.embedding.polytope import Polytope
from incrsyn.expressions.terms import names_of

# A corner nearer to the true hull than this share of the box is not worth a vertex.
SMALLEST_CUT = 0.004


def may_be_loose(model: LpvModel) -> bool:
    """Whether the box of the ranges may be larger than the convex hull of psi's true values.

    A box is the exact hull unless two variables share a state, or the region ties their states together.
    """
    counts = [len(names_of(variable)) for variable in model.form.psi]
    return len(names_of(*model.form.psi)) < sum(counts) or not model.form.plant.region.is_box


def extreme_rows(samples: Array, directions: int) -> Array:
    """The indices of the samples that lie farthest along the axes and along seeded random directions."""
    if not samples.size:
        return np.arange(min(len(samples), 1))
    scaled = (samples - samples.min(axis=0)) / positive_or_one(np.ptp(samples, axis=0))
    axes = np.eye(samples.shape[1])[:, : directions // 4]
    probes = np.hstack([axes, -axes, np.random.default_rng(0).normal(size=(samples.shape[1], directions))])
    return np.unique((scaled @ probes).argmax(axis=0))


def extreme_samples(samples: Array, directions: int) -> Array:
    """Return the outermost samples, which span a polytope just inside the convex hull of them all."""
    return np.asarray(samples[extreme_rows(samples, directions)])


def combination(psi: tuple[sympy.Expr, ...], normal: Array) -> sympy.Expr:
    """Return the linear combination normal @ psi, with exact rational weights."""
    return sympy.Add(*(sympy.Rational(float(weight)) * variable for weight, variable in zip(normal, psi, strict=True)))


def cut_off(model: LpvModel, corner: Array) -> LpvModel | None:
    """Cut a corner off the model's polytope, by a proven half-space that faces it; None if there is little to cut."""
    from scipy.optimize import nnls

    polytope, width = model.polytope, np.ptp(model.polytope.vertices, axis=0)
    if not (polytope.vertices == corner).all(axis=1).any():
        return None
    # The point of the samples' hull nearest to the corner; the last row makes the weights sum to one.
    offsets = (model.samples - corner) / width
    weights, _ = nnls(np.vstack([offsets.T, np.ones(len(offsets))]), np.r_[np.zeros(len(width)), 1.0])
    gap = -weights @ offsets / weights.sum()
    if np.linalg.norm(gap) < SMALLEST_CUT:
        return None
    normal = np.round(gap / np.linalg.norm(gap), 3) / width
    bound, peak = _support(model, normal)
    if normal @ corner - bound < SMALLEST_CUT / 2:
        return None
    smaller = _bounded_by(model, np.vstack([polytope.normals, normal]), np.r_[polytope.offsets, bound])
    return smaller.with_points(peak) if smaller else None


def _principal_axes(model: LpvModel) -> Array:
    width = np.ptp(model.ranges, axis=1)
    return np.round(np.linalg.eigh(np.cov((model.samples / width).T))[1].T, 3) / width


def corners_along_principal_axes(model: LpvModel) -> Array:
    """Return the corners of the samples' box along their principal axes: nearly what `along_principal_axes` proves."""
    axes = _principal_axes(model)
    heights = model.samples @ axes.T
    return np.linalg.solve(
        axes, Polytope.box(list(zip(heights.min(axis=0), heights.max(axis=0), strict=True))).vertices.T
    ).T


def along_principal_axes(model: LpvModel) -> LpvModel | None:
    """The model on a box that is turned to follow the samples. With many variables, no few cuts come as near."""
    axes = _principal_axes(model)
    normals = np.vstack([axes, 0.0 - axes])
    offsets = np.array([_support(model, normal)[0] for normal in normals])
    return _bounded_by(model, normals, offsets) if np.isfinite(offsets).all() else None


def _support(model: LpvModel, normal: Array) -> tuple[float, Array]:
    form = model.form
    tightness = 5 * TIGHTNESS if len(form.arguments) <= 2 else LOOSE_TIGHTNESS
    return upper_bound(
        combination(form.psi, normal), form.arguments, form.plant.region, model.samples @ normal, tightness
    )


def _bounded_by(model: LpvModel, normals: Array, offsets: Array) -> LpvModel | None:
    vertices = model.polytope.vertices
    # The new vertices are rounded to floats, so every facet gives way by far more than that.
    room = np.abs(normals) @ (1e-10 * np.ptp(vertices, axis=0) + 1e-13 * np.abs(vertices).max(axis=0))
    polytope = Polytope.bounded_by(
        normals, offsets + room * np.linspace(1, 2, len(room)), model.samples.mean(axis=0), np.ptp(vertices, axis=0)
    )
    return replace(model, tightened=polytope) if polytope and len(polytope.vertices) <= limits.VERTICES else None
