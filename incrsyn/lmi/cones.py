"""LMIs in the packed form that the solvers take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from incrsyn.base.arrays import Array


@dataclass(frozen=True)
class Cone:
    """One LMI as a semidefinite cone constraint on the unknowns x.

    constant + coefficients @ x is the scaled lower triangle, row by row, of a positive semidefinite matrix.
    """

    size: int
    constant: Array
    coefficients: Array


@cache
def layout(size: int) -> tuple[Array, Array, Array]:
    """Return the indices and weights that pack and unpack symmetric matrices of this size.

    Each packed entry's place in the flat matrix and its weight, and each matrix entry's place in the packed form.
    """
    rows, columns = np.tril_indices(size)
    places = np.zeros((size, size), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows * size + columns, np.where(rows == columns, 1.0, np.sqrt(2)), places


def pack(matrices: Array) -> Array:
    """Pack symmetric matrices as scaled lower triangles, whose dot product is the trace of the matrices' product."""
    size = matrices.shape[-1]
    entries, weights, _ = layout(size)
    return np.take(matrices.reshape(*matrices.shape[:-2], size * size), entries, axis=-1) * weights


def unpack(triangles: Array, size: int) -> Array:
    """Rebuild symmetric matrices from their packed triangles."""
    _, weights, places = layout(size)
    return np.take(triangles / weights, places, axis=-1)
