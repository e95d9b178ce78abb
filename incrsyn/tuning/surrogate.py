"""Predicts the results of a trial from those of earlier ones, by Gaussian-process regression.

The method is that of Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), algorithm 2.1.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from incrsyn.base.arrays import Array

# Each column of the data takes the likeliest of these kernels: a length, the weight of a linear trend, and a noise.
_KERNELS = list(itertools.product((1.0, 2.0, 4.0), (0.03, 0.5), (1e-4, 1e-2)))
# Until the data say otherwise, a column varies by about this much; that belief counts as two observations.
_PRIOR_DEVIATION, _PRIOR_COUNT = 0.2, 2


def _covariance(left: Array, right: Array, length: float, trend: float) -> Array:
    """A Matérn 5/2 kernel, plus a linear one and a constant."""
    distance = np.sqrt(5) * cdist(left, right) / length
    return (1 + distance + distance**2 / 3) * np.exp(-distance) + trend * left @ right.T + 1


@dataclass(frozen=True)
class Surrogate:
    """A regression of each column of `values` on `points`, both with a row for each trial."""

    points: Array
    values: Array

    def predicted(self, candidates: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each column, with a row for each candidate."""
        count, offset = len(self.points), self.values.mean(axis=0)
        shape = len(candidates), self.values.shape[1]
        means, deviations, likeliest = np.zeros(shape), np.zeros(shape), np.full(shape[1], -np.inf)
        for length, trend, noise in _KERNELS:
            factor = np.linalg.cholesky(_covariance(self.points, self.points, length, trend) + noise * np.eye(count))
            whitened = solve_triangular(factor, self.values - offset, lower=True)
            variance = (np.sum(whitened**2, axis=0) + _PRIOR_COUNT * _PRIOR_DEVIATION**2) / (count + _PRIOR_COUNT)
            likelihood = -(count + _PRIOR_COUNT) / 2 * np.log(variance) - np.log(factor.diagonal()).sum()
            if (better := likelihood > likeliest).any():
                cross = solve_triangular(factor, _covariance(self.points, candidates, length, trend), lower=True)
                unexplained = 2 + trend * np.sum(candidates**2, axis=1) - np.sum(cross**2, axis=0)
                means[:, better] = (offset + cross.T @ whitened)[:, better]
                deviations[:, better] = np.sqrt(np.outer(np.maximum(unexplained, 0), variance))[:, better]
                likeliest[better] = likelihood[better]
        return means, deviations
