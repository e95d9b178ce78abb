"""Matrices that are affine in the unknowns, and block matrices of them.

An LMI written with these functions serves three ends: on `Affine` unknowns it goes to a solver, on
floats it measures a solution, and on arrays of balls it proves one. Building the conic data this way
takes milliseconds; importing a modelling layer alone takes longer than a whole small synthesis.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from incrsyn.base.arrays import Array


@dataclass(frozen=True)
class Affine:
    """A matrix that is affine in the unknowns x: constant + the sum of x[first + j] * terms[first][j]."""

    constant: Array
    terms: dict[int, Array]

    # Makes numpy hand `array @ affine` to the reflected operators below.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The matrix's numbers of rows and columns."""
        return self.constant.shape

    @property
    def T(self) -> Affine:
        """The transpose."""
        return self.map(lambda part: part.swapaxes(-1, -2))

    mT = T

    def map(self, linear: Callable[[Array], Array]) -> Affine:
        """Apply a linear map to the matrix: to its constant and to each coefficient."""
        return Affine(linear(self.constant), {first: linear(part) for first, part in self.terms.items()})

    def trace(self) -> Affine:
        """Return the trace, as a 1 by 1 matrix."""
        return self.map(lambda part: np.trace(part, axis1=-2, axis2=-1)[..., None, None])

    def value(self, x: Array) -> Array:
        """Evaluate the matrix at these values of the unknowns."""
        parts = (np.tensordot(x[first : first + len(part)], part, 1) for first, part in self.terms.items())
        return sum(parts, self.constant)

    def __add__(self, other: Matrix | float) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.constant + other, self.terms)
        shared = {first: part + other.terms[first] for first, part in self.terms.items() if first in other.terms}
        return Affine(self.constant + other.constant, self.terms | other.terms | shared)

    __radd__ = __add__

    def __sub__(self, other: Matrix | float) -> Affine:
        return self + other * -1.0

    def __rsub__(self, other: Matrix | float) -> Affine:
        return self * -1.0 + other

    def __mul__(self, factor: Array | float) -> Affine:
        return self.map(lambda part: part * factor)

    __rmul__ = __mul__

    def __matmul__(self, right: Array) -> Affine:
        return self.map(lambda part: part @ right)

    def __rmatmul__(self, left: Array) -> Affine:
        return self.map(lambda part: left @ part)


# An array holds floats or balls.
Matrix = Array | Affine
# For a function that returns the kind of matrix that it is given.
SameMatrix = TypeVar("SameMatrix", bound=Matrix)
# A float, a ball or a 1 by 1 Affine. The libraries give balls no type, so this cannot be narrower.
Scalar = Any


def block(rows: Sequence[Sequence[Matrix]]) -> Matrix:
    """Assemble a block matrix like numpy.block, also from Affine entries, or from arrays of which some are stacks."""
    counts = {
        first: len(part)
        for row in rows
        for entry in row
        if isinstance(entry, Affine)
        for first, part in entry.terms.items()
    }
    parts = [[entry.constant if isinstance(entry, Affine) else entry for entry in row] for row in rows]
    if stack := max(part.shape[:-2] for row in parts for part in row):
        parts = [[np.broadcast_to(part, stack + part.shape[-2:]) for part in row] for row in parts]
    constant = np.concatenate([np.concatenate(row, axis=-1) for row in parts], axis=-2)
    if not counts:
        return constant
    terms = {first: np.zeros((count, *constant.shape)) for first, count in counts.items()}
    top = 0
    for row in rows:
        left = 0
        for entry in row:
            height, width = entry.shape
            if isinstance(entry, Affine):
                for first, part in entry.terms.items():
                    terms[first][:, top : top + height, left : left + width] = part
            left += width
        top += height
    return Affine(constant, terms)


def symmetric(*upper: Sequence[Matrix]) -> Matrix:
    """The symmetric matrix with this upper triangle; each row starts at its diagonal block."""
    blocks = range(len(upper))
    return block([[upper[i][j - i] if j >= i else upper[j][i - j].mT for j in blocks] for i in blocks])
