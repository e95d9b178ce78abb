"""Small array helpers that several stages share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def symmetric_power(matrix: Array, power: float, low: float, high: float = np.inf) -> Array:
    """A power of a symmetric matrix whose eigenvalues are first clipped to [low, high]."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray((vectors * np.clip(values, low, high) ** power) @ vectors.T)


def blend(weights: Array, stack: Array) -> Array:
    """The weighted sum along the stack's first axis, for each row of weights. It is quicker than np.tensordot."""
    flat = stack.reshape(len(stack), math.prod(stack.shape[1:]))
    return np.asarray(weights @ flat).reshape(weights.shape[:-1] + stack.shape[1:])


def spectral_radius(matrix: Array) -> float:
    """Return the largest magnitude of the matrix's eigenvalues; zero if it is empty."""
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def positive_or_one(sizes: Array) -> Array:
    """Replace each size that is not positive and finite by 1, so that all are fit to divide by."""
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def column_space(columns: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Return orthonormal bases of the columns' range and its complement, and the combinations that give the first.

    The rank counts the singular values above `tolerance`, with each column scaled to unit length.
    """
    lengths = positive_or_one(np.linalg.norm(columns, axis=0))
    left, values, right = np.linalg.svd(columns / lengths)
    rank = int(np.sum(values > tolerance))
    return left[:, :rank], left[:, rank:], right[:rank].T / values[:rank] / lengths[:, None]


def round_down(value: float, digits: int) -> float:
    """A positive number cut to this many significant digits, or zero."""
    if not value:
        return 0.0
    exponent = math.floor(math.log10(value)) - digits + 1
    return float(f"{math.floor(value / 10.0**exponent)}e{exponent}")


def round_up(value: float, digits: int) -> float:
    """Round a positive number up to this many significant digits."""
    exponent = math.floor(math.log10(value)) - digits + 1
    return float(f"{math.ceil(value / 10.0**exponent)}e{exponent}")
