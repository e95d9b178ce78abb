"""A condition in floating point with proven error bounds, so that many boxes can be tested at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import arb
from scipy.linalg import block_diag

from incrsyn.base import deadline
from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.intervals.interpolation import Patch
from incrsyn.proof.balls import balls, middles, norm_bound, whitening
from incrsyn.proof.elimination import CONSTANT, AffineLmi, Feature

# Directions that the features reach by less than this are left out, and counted as an error.
_UNREACHED = 1e-9
# Matrix entries in one batch: few enough to stay in the cache.
_BATCH = 150_000


@dataclass(frozen=True)
class Pencil:
    """A condition as an affine matrix function of the features, in floating point with proven error bounds.

    After a congruence the condition is diag(constant + sum of d_i slopes_i, I) + E, where d = features - centre.

    The congruence makes it nearly I at the centre. ||E|| <= errors[0] + sum of |d_i| errors[1 + i].
    """

    centre: Array
    constant: Array
    slopes: Array
    errors: Array
    # With `errors`, bounds on plus and minus each slope.
    absolutes: Array

    @classmethod
    def of(cls, condition: AffineLmi, features: Sequence[Feature], samples: Array) -> Pencil | None:
        """Build the pencil of a condition, centred at the mean of the samples.

        `samples` are values of the features, one a row. None if the condition fails at their mean.
        """
        centre, zero = samples.mean(axis=0), condition.terms[CONSTANT] * 0
        exact = [condition.terms.get(feature, zero) for feature in features]
        value = sum(
            (matrix * arb(float(at)) for matrix, at in zip(exact, centre, strict=True)), condition.terms[CONSTANT]
        )
        if (scale := whitening(middles(value))) is None:
            return None
        reach = [
            scale @ middles(each) @ scale.T * width for each, width in zip(exact, np.ptp(samples, axis=0), strict=True)
        ]
        directions, sizes, _ = np.linalg.svd(np.hstack([0 * scale, *reach]), full_matrices=False)
        kept, W = max(int(np.sum(sizes > _UNREACHED)), 1), balls(directions.T @ scale)
        blocks, errors = [], []
        for matrix in (value, *exact):
            deadline.check()
            turned = W * matrix * W.transpose()
            near = middles(turned)[:kept, :kept]
            blocks.append((near + near.T) / 2)
            rest = np.eye(len(scale) - kept) * (matrix is value)
            errors.append(norm_bound(turned - balls(block_diag(blocks[-1], rest))))
        slopes = np.array(blocks[1:]).reshape(len(exact), kept, kept)
        above, below, lost = _split_by_sign(slopes)
        return cls(centre, blocks[0], slopes, np.array(errors) + np.r_[0.0, lost], above + below)

    @property
    def size(self) -> int:
        """The number of rows of the pencil's matrices."""
        return len(self.constant)

    def least_eigenvalues(self, values: Array) -> Array:
        """Return the smallest eigenvalue at each row of feature values, in plain floating point."""
        return np.linalg.eigvalsh(self.constant + np.tensordot(values - self.centre, self.slopes, 1))[:, 0]

    def holds(self, patch: Patch, margin: float) -> Array:
        """For each box and control point, whether the condition provably exceeds `margin` within that point's radii."""
        count, size, norms = len(self.slopes), self.size, self.norms
        offsets, radii = (patch.points - self.centre).reshape(-1, count), patch.radii.reshape(-1, count)
        reach = np.abs(offsets) + radii
        # Every entry is a sum of at most this many products, each of a size that `magnitude` bounds. The same share of
        # the trace covers the Cholesky factorization (Rump, BIT 46, 2006).
        rounding = 2.0**-50 * size * (2 * count + size + 10)
        magnitude = np.linalg.norm(self.constant) + 3 * (reach @ norms) + 1
        # With d = offsets + e and |e| <= radii, the exact matrix is at least
        #     constant + sum(offsets_i slopes_i) - sum(radii_i absolutes_i) - error I.
        # `errors` count twice: once for the slope itself, and once for its bound by `absolutes`. 1.001 covers the
        # rounding of this line.
        error = (self.errors[0] + 2 * (reach @ self.errors[1:]) + rounding * magnitude) * 1.001 + margin
        weights = np.column_stack([np.ones(len(error)), offsets, -radii, -error])
        parts = np.concatenate([self.constant[None], self.slopes, self.absolutes, np.eye(size)[None]]).reshape(
            -1, size**2
        )
        at_once = max(_BATCH // size**2, 1)
        batches = (parts.T @ weights[first : first + at_once].T for first in range(0, len(weights), at_once))
        proven = np.concatenate([factorizes(batch.reshape(size, size, -1)) for batch in batches])
        return np.asarray(proven & (error < 1)).reshape(patch.points.shape[:2])

    @cached_property
    def norms(self) -> Array:
        """The Frobenius norm of each slope matrix."""
        return np.asarray(np.linalg.norm(self.slopes, axis=(1, 2)))


def _split_by_sign(matrices: Array) -> tuple[Array, Array, Array]:
    """Split each symmetric matrix into nearly its positive and negative parts, with a bound on what rounding loses.

    Both are products F F', so they are positive semidefinite however inexact the eigenvectors are.
    """
    size, scales = matrices.shape[-1], positive_or_one(np.abs(matrices).max(axis=(-2, -1), initial=0.0))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices / scales[..., None, None]))
    factors = (vectors * np.sqrt(np.maximum(side * values * scales[..., None], 0.0))[..., None, :] for side in (1, -1))
    above, below = (factor @ factor.mT for factor in factors)
    traces = np.trace(above + below, axis1=-2, axis2=-1) + np.linalg.norm(matrices, axis=(-2, -1))
    return above, below, np.linalg.norm(matrices - above + below, axis=(-2, -1)) + 2.0**-50 * (size + 4) * traces


def factorizes(matrices: Array) -> Array:
    """Whether Cholesky's method runs through, for each matrix along the last axis. It overwrites them."""
    for j in range(len(matrices)):
        column = matrices[j:, j] - np.einsum("ikn,kn->in", matrices[j:, :j], matrices[j, :j])
        # A pivot that is not positive gives NaN, which then reaches the last one.
        matrices[j:, j] = column / np.sqrt(np.where(column[0] > 0, column[0], np.nan))
    return np.asarray(matrices[-1, -1] > 0)
