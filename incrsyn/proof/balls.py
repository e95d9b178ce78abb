"""Matrices in ball arithmetic."""

from __future__ import annotations

import math

import numpy as np
from flint import arb, arb_mat

from incrsyn.base.arrays import Array

# Bits.
PRECISION = 128


def precision_for(factor: Array) -> int:
    """Return the working precision, in bits, for a proof with this factor of the storage matrix.

    Arb's matrix products and inverses lose as many bits as the states' units are apart, once for each side.
    """
    exponents = np.frexp(np.abs(factor).max(axis=0))[1]
    return PRECISION + 2 * int(np.ptp(exponents))


def balls(matrix: Array) -> arb_mat:
    """Convert an array to a matrix of balls. Floats become balls of radius zero."""
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def middles(matrix: arb_mat) -> Array:
    """Return the midpoints of a matrix of balls, as floats."""
    return np.array([float(entry) for entry in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())


def norm_bound(matrix: arb_mat) -> float:
    """An upper bound on the Frobenius norm, and so on the spectral norm; infinite if a ball is."""
    column = arb_mat(matrix.nrows() * matrix.ncols(), 1, matrix.entries())
    square = (column.transpose() * column)[0, 0].abs_upper() if column.nrows() else arb(0)
    return math.nextafter(float(square.sqrt().upper()), math.inf) if square.is_finite() else math.inf


def whitening(matrix: Array) -> Array | None:
    """Return W with W matrix W' near I, or None if the matrix is not positive definite in floating point."""
    try:
        return np.linalg.inv(np.linalg.cholesky(matrix)) if np.isfinite(matrix).all() else None
    except np.linalg.LinAlgError:
        return None


def entries(matrix: arb_mat) -> Array:
    """Convert a matrix of balls to a numpy array of balls."""
    return np.array(matrix.entries(), dtype=object).reshape(matrix.nrows(), matrix.ncols())


def rounded(matrix: Array) -> arb_mat:
    """Balls that hold both these numbers and the exact coefficients that they were rounded from."""
    return arb_mat(*matrix.shape, [arb(value, abs(value) * 2.0**-53) for value in matrix.ravel().tolist()])


def is_positive(lmi: Array, margin: float) -> bool:
    """Whether lmi - margin * diag(lmi) is positive definite for every symmetric matrix in the balls."""
    shifted = lmi.astype(object)
    np.fill_diagonal(shifted, [(1 - arb(margin)) * value for value in np.diag(lmi)])
    if (near := whitening(shifted.astype(float))) is None:
        return False
    # Whatever W is, W F W' = I + E with ||E|| < 1 proves F positive definite.
    W = balls(near)
    return norm_bound(W * balls(shifted) * W.transpose() - balls(np.eye(len(lmi)))) < 1
