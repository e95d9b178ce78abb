"""Matrices in ball arithmetic."""

from __future__ import annotations

import numpy as np
from flint import arb, arb_mat

from incrsyn.arrays import Array

# Bits.
PRECISION = 128


def precision_for(factor: Array) -> int:
    """Arb's matrix products and inverses lose as many bits as the states' units are apart, once for each side."""
    exponents = np.frexp(np.abs(factor).max(axis=0))[1]
    return PRECISION + 2 * int(np.ptp(exponents))


def balls(matrix: Array) -> arb_mat:
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def entries(matrix: arb_mat) -> Array:
    return np.array(matrix.entries(), dtype=object).reshape(matrix.nrows(), matrix.ncols())


def rounded(matrix: Array) -> arb_mat:
    """Balls that hold both these numbers and the exact coefficients that they were rounded from."""
    return arb_mat(*matrix.shape, [arb(value, abs(value) * 2.0**-53) for value in matrix.ravel().tolist()])


def is_positive(lmi: Array, margin: float) -> bool:
    """Whether lmi - margin * diag(lmi) is positive definite for every symmetric matrix in the balls."""
    shifted = lmi.astype(object)
    np.fill_diagonal(shifted, [(1 - arb(margin)) * value for value in np.diag(lmi)])
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(shifted.astype(float)))
    except np.linalg.LinAlgError:
        return False
    # Whatever W is, W F W' = I + E with ||E|| < 1 proves F positive definite.
    W = balls(whitening)
    error = W * balls(shifted) * W.transpose() - balls(np.eye(len(lmi)))
    column = arb_mat(lmi.size, 1, error.entries())
    return bool((column.transpose() * column)[0, 0] < 1)
