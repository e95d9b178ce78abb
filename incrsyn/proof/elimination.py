"""The conditions under which a controller exists at a point, for a given storage; enclosed in ball arithmetic.

With M the plant from (x, w) to (x+, z) in the norm form, each is [N' D1 N, N' X D2; *, D2] > 0:

    on the controls       X = M,   N spans what u cannot move,   D1 = diag(R after, I),   D2 = diag(R before, I)
    on the measurements   X = M',  N spans what y cannot see,    D1 = diag(S before, I),  D2 = diag(S after, I)

With [R I; I S] > 0, these are the two conditions of Parrott's theorem. For a given storage they are affine in rho,
so what holds at every state of a segment holds at its path mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import arb_mat
from scipy.linalg import block_diag, qr

from incrsyn.base import deadline
from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.embedding.system import System
from incrsyn.proof.balls import balls, middles, rounded
from incrsyn.proof.storage_function import NormForm, Storage

# The factors of a term: indices into (1, psi...), (1, basis before...) and (1, basis after...).
Feature = tuple[int, int, int]
CONSTANT = (0, 0, 0)
# A control or measurement this near to a combination of the others is left out, which only makes a condition stricter.
DEPENDENT = 1e-11


@dataclass(frozen=True)
class AffineLmi:
    """A matrix inequality in the features: the sum of each feature's value times its matrix is positive definite."""

    terms: dict[Feature, arb_mat]
    # For a constant storage: a change b c of the plant's matrix adds (to_first @ .)(to_second @ .)' and its transpose,
    # of b and c' on the controls' side, and of c' and b on the other.
    to_first: arb_mat | None = None
    to_second: arb_mat | None = None
    is_transposed: bool = False


def conditions_of(system: System, remainder: System, storage: Storage, form: NormForm, decay: float) -> list[AffineLmi]:
    """Build the conditions that the storage must meet for the exact plant, system + remainder.

    Call it at the working precision.
    """
    n, (nz, nw) = len(storage.coordinates), form.cross.shape
    left = balls(block_diag(storage.coordinates, form.outputs))
    right = balls(block_diag(storage.coordinates, np.eye(nw))).inv(nonstop=True)
    right *= balls(block_diag(decay * np.eye(n), np.eye(nw))).inv() * balls(block_diag(np.eye(n), form.inputs))
    written, rests = system.matrix(), remainder.matrix()

    def exact(index: int, rows: slice, columns: slice) -> arb_mat:
        return balls(written[index, rows, columns]) + rounded(rests[index, rows, columns])

    rows, columns = slice(n + nz), slice(n + nw)
    plant = [left * exact(index, rows, columns) * right for index in range(len(written))]
    plant[0] -= balls(block_diag(np.zeros((n, n)), form.cross)) * balls(block_diag(np.eye(n), form.inputs))
    unseen = _complement((exact(0, slice(n + nz, None), columns) * right).transpose())
    transposed = [matrix.transpose() for matrix in plant]
    measurements = _condition(transposed, unseen, storage.S, (right.transpose(), left), is_transposed=True)
    if storage.R is None:
        return [measurements]
    unmoved = _complement(left * exact(0, rows, slice(n + nw, None)))
    controls = _condition(plant, unmoved, storage.R, (left, right.transpose()), is_transposed=False)
    across = np.eye(2 * n, k=n) + np.eye(2 * n, k=-n)
    pairs = enumerate(zip(storage.R, storage.S, strict=True))
    return [
        controls,
        measurements,
        AffineLmi({(0, 0, j): balls(block_diag(*pair) + across * (j == 0)) for j, pair in pairs}),
    ]


def _complement(columns: arb_mat) -> arb_mat:
    """Encloses an exact basis of the vectors orthogonal to the columns."""
    size, near = columns.nrows(), middles(columns)
    if not near.any():
        return balls(np.eye(size))
    lengths = positive_or_one(np.linalg.norm(near, axis=0))
    vectors, triangle, order = qr(near / lengths, pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > DEPENDENT))
    kept, basis = columns * balls(np.diag(1 / lengths)[:, order[:rank]]), balls(vectors[:, rank:])
    return basis - kept * (kept.transpose() * kept).inv(nonstop=True) * (kept.transpose() * basis)


def _condition(
    plant: list[arb_mat], N: arb_mat, storage: Array, scalings: tuple[arb_mat, arb_mat], is_transposed: bool
) -> AffineLmi:
    m, k = N.ncols(), plant[0].ncols()
    first, second = balls(np.eye(m + k, m)) * N.transpose(), balls(np.eye(m + k, k, -m))

    def padded(index: int, size: int) -> arb_mat:
        return balls(block_diag(storage[index], np.eye(size - storage.shape[1]) * (index == 0)))

    def feature(variable: int, of_first: int, of_second: int) -> Feature:
        return (variable, of_first, of_second) if is_transposed else (variable, of_second, of_first)

    terms: dict[Feature, arb_mat] = {}

    def add(key: Feature, matrix: arb_mat) -> None:
        terms[key] = terms[key] + matrix if key in terms else matrix

    for j in range(len(storage)):
        weighted = second * padded(j, k)
        add(feature(0, j, 0), first * padded(j, N.nrows()) * first.transpose())
        add(feature(0, 0, j), weighted * second.transpose())
        for i, matrix in enumerate(plant):
            deadline.check()
            corner = first * matrix * weighted.transpose()
            add(feature(i, 0, j), corner + corner.transpose())
    return AffineLmi(terms, first * scalings[0], second * padded(0, k) * scalings[1], is_transposed)
