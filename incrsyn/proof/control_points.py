"""Bernstein control points of a matrix inequality that is a Taylor model in the parameters."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.intervals.interpolation import Patch
from incrsyn.intervals.taylor import Taylor
from incrsyn.proof.pencils import factorizes

# The control points of a box; and the size of the terms that may be left to the error, for the sake of fewer of them.
_MOST_CONTROL_POINTS, _NEGLIGIBLE = 300, 3e-5
# Matrix entries in one batch.
_BATCH = 400_000


class ControlPoints:
    """Matrices, each affine in the features, whose convex hull holds a Taylor model up to a bounded error."""

    def __init__(self, form: Taylor, reach: Array) -> None:
        """`form` has the shape (vertices, 1 + features, size, size), and `reach` is about how large those become."""
        exponents = form.basis.exponents[: len(form.coefficients)]
        norms = np.linalg.norm(form.coefficients, axis=(-2, -1))
        self.degrees = _degrees(exponents, norms.max(axis=1) @ reach)
        is_kept = (exponents <= self.degrees).all(axis=1)
        weights = np.ones((1, int(is_kept.sum())))
        for degree, powers in zip(self.degrees.tolist(), exponents[is_kept].T, strict=True):
            weights = (weights[:, None] * _bernstein(degree)[:, powers]).reshape(-1, len(powers))
        # One row for each control point and vertex.
        self.matrices = np.tensordot(weights, form.coefficients[is_kept], 1).reshape(-1, *form.shape[1:])
        self.norms = np.linalg.norm(self.matrices, axis=(-2, -1)).max(axis=0)[1:]
        self.errors = (np.linalg.norm(form.radius, axis=(-2, -1)) + norms[~is_kept].sum(axis=0)).max(axis=0)
        self.magnitudes = norms.sum(axis=0).max(axis=0)
        # Every entry is a sum of at most this many products. The same share of the trace covers the Cholesky
        # factorization (Rump, BIT 46, 2006).
        side = form.shape[-1]
        self.rounding = 2.0**-50 * (side * (side + 10) + len(weights.T) + form.shape[1] + 4 * len(self.degrees))
        self.size = math.ceil(side * math.sqrt(len(self.matrices)))
        self._failed = np.zeros(len(self.matrices))

    def proven_at(self, values: Array, radii: Array, margin: float, is_tentative: bool = False) -> Array:
        """For each row of feature values: whether all matrices are above `margin` for all values within its radii.

        Failures are remembered to guide the search for a cause, unless the values may be no true ones.
        """
        weights = np.column_stack([np.ones(len(values)), values])
        reach, side = np.abs(weights) + np.column_stack([np.zeros(len(values)), radii]), self.matrices.shape[-1]
        error = (
            reach @ self.errors + radii @ self.norms + self.rounding * (reach @ self.magnitudes + 1)
        ) * 1.001 + margin
        proven, at_once = error < 1, max(_BATCH // (side**2 * len(self.matrices)), 1)
        for first in range(0, len(values), at_once):
            part = slice(first, first + at_once)
            matrices = np.ascontiguousarray(self._by_entry @ weights[part].T)
            matrices[np.arange(side), np.arange(side)] -= error[part]
            holds = factorizes(matrices.reshape(side, side, -1)).reshape(len(self.matrices), -1)
            proven[part] &= holds.all(axis=0)
            self._failed += 0 if is_tentative else (~holds).sum(axis=1)
        return np.asarray(proven)

    @cached_property
    def _by_entry(self) -> Array:
        return np.ascontiguousarray(self.matrices.transpose(2, 3, 0, 1))

    def holds(self, patch: Patch, margin: float) -> Array:
        """Prove the inequality at each control point of each box of states."""
        values, radii = (part.reshape(-1, len(self.norms)) for part in (patch.points, patch.radii))
        return self.proven_at(values, radii, margin).reshape(patch.points.shape[:2])

    def _suspects(self, count: int) -> Array:
        return np.argsort(-self._failed, kind="stable")[:count]

    def least_eigenvalues(self, values: Array) -> Array:
        """Estimate the least eigenvalue at each row of feature values, from the matrices that have failed most."""
        weights = np.column_stack([np.ones(len(values)), values])
        matrices = np.einsum("pf,cfij->pcij", weights, self.matrices[self._suspects(2)])
        return np.asarray(np.linalg.eigvalsh(matrices)[..., 0].min(axis=1) - np.abs(weights) @ self.errors)

    def weakest(self, weights: Array) -> Array:
        """Return the place in the box, from 0 to 1 along each side, of the control point that fares worst."""
        suspects = self._suspects(12)
        least = np.linalg.eigvalsh(np.einsum("pf,cfij->cpij", weights, self.matrices[suspects]))[..., 0].min(axis=1)
        counts = self.degrees + 1
        place = np.unravel_index(suspects[least.argmin()] // (len(self.matrices) // counts.prod()), tuple(counts))
        return np.where(self.degrees > 0, np.array(place) / np.maximum(self.degrees, 1), 0.5)


def _degrees(exponents: Array, sizes: Array) -> Array:
    """Choose the degree along each side: raise it where most is left out, for as long as the points are few."""
    degrees = np.minimum(exponents.max(axis=0), 1)
    while len(degrees):
        left_out = sizes @ (exponents > degrees)
        is_affordable = (degrees + 1).prod() / (degrees + 1) * (degrees + 2) <= _MOST_CONTROL_POINTS
        if not (left_out * is_affordable).max() > _NEGLIGIBLE:
            break
        degrees[(left_out * is_affordable).argmax()] += 1
    return degrees


def _bernstein(degree: int) -> Array:
    """The Bernstein coefficients of 1, x, x^2, ... on [-1, 1], one column each.

    The i-th of x^k is the mean product of k out of `degree` numbers, of which i are 1 and the others -1.
    """

    def mean(ones: int, power: int) -> float:
        ways = (math.comb(ones, power - j) * math.comb(degree - ones, j) * (-1) ** j for j in range(power + 1))
        return sum(ways) / math.comb(degree, power)

    return np.array([[mean(ones, power) for power in range(degree + 1)] for ones in range(degree + 1)])
