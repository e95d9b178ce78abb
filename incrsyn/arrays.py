"""Small array helpers that several stages share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def symmetric_power(matrix: Array, power: float, low: float, high: float = np.inf) -> Array:
    """A power of a symmetric matrix whose eigenvalues are first clipped to [low, high]."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray((vectors * np.clip(values, low, high) ** power) @ vectors.T)


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def positive_or_one(sizes: Array) -> Array:
    """Sizes fit to divide by."""
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
