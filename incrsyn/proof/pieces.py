"""The certificate of a closed loop: the ranges of the parameters in pieces, each with a storage of its own.

The parameters are constant, so a run stays in one piece.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial, reduce
from operator import mul

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.embedding.uncertain import across
from incrsyn.intervals.taylor import Taylor, exponents_up_to, monomials_in
from incrsyn.proof.closed_loop import ClosedLoop, Storage, scaling_of

# The share of its value at a box's centre that the inequality is proven to keep.
MARGIN = 1e-6
MOST_PIECES, HIGHEST_DEGREE = 32, 3
# No box is narrower than this share of a range.
NARROWEST = 2.0**-12


@dataclass(frozen=True)
class Piece:
    """A box of the parameters, with a storage and multipliers that are polynomials in them.

    The polynomials' variables run from -1 to 1 across the box. Their coefficients follow `exponents_up_to`.
    """

    # The box's corners, as shares of the ranges.
    low: Array
    high: Array
    degree: int
    coordinates: Array
    # Of shape (monomials, states, states).
    storage: Array
    # Of shape (monomials, model errors, filters, filters).
    scalings: Array
    slack: Array
    # The multipliers of the `linf` objective.
    forgetting: float = 0.0
    mu: float = 0.0

    def storage_at(self, shares: Array) -> Storage:
        """Evaluate the storage and the multipliers in floating point."""
        weights = monomials_at(self.low, self.high, self.degree, shares)
        matrix, scalings = np.tensordot(weights, self.storage, 1), np.tensordot(weights, self.scalings, 1)
        return Storage(self.coordinates, matrix, scaling_of(scalings), self.slack)

    def storage_on(self, low: Array, high: Array) -> Storage:
        """Enclose the same on a box within the piece. Its corners are those of the piece, halved some times."""
        basis = monomials_in(len(low))
        ends = 2 * (np.array([low, high]) - self.low) / (self.high - self.low) - 1
        variables = [across(basis, index, *pair) for index, pair in enumerate(ends.T.tolist())]
        matrix = scaling = Taylor.exact(basis, 0.0)
        for exponents, own, blocks in zip(
            exponents_up_to(len(low), self.degree), self.storage, self.scalings, strict=True
        ):
            factors = (variable for variable, power in zip(variables, exponents, strict=True) for _ in range(power))
            weight = reduce(mul, factors, Taylor.exact(basis, 1.0))
            matrix, scaling = matrix + weight * own, scaling + weight * scaling_of(blocks)
        return Storage(self.coordinates, matrix, scaling, self.slack, partial(Taylor.exact, basis))


@dataclass(frozen=True)
class PiecewiseCertificate:
    """A proven gamma for a closed loop, with the pieces that prove it. For a supply, gamma is 1."""

    loop: ClosedLoop
    gamma: float
    pieces: tuple[Piece, ...]
    # How many boxes of parameters and states the proof took.
    boxes: int

    @property
    def proof(self) -> str:
        """Where and how it is proven, in words."""
        plant, count = self.loop.model.plant, len(self.pieces)
        covered = ["the whole region"] * bool(self.loop.features) + ["all parameter values"] * bool(plant.parameters)
        covered += ["all model errors"] * bool(plant.errors)
        storages = f"{count} storage functions" if count > 1 else "one storage function"
        boxes = f", in {self.boxes:,} boxes" * (self.boxes > 1)
        return f"for {', '.join(covered) or 'the closed loop'} by {storages}{boxes}"


def monomials_at(low: Array, high: Array, degree: int, shares: Array) -> Array:
    """Evaluate the monomials of a piece with these corners."""
    variables = np.divide(2 * shares - low - high, high - low, out=np.zeros(len(low)), where=low < high)
    return np.asarray((variables ** exponents_up_to(len(low), degree)).prod(axis=1))


def are_a_partition(pieces: Sequence[Piece]) -> bool:
    """Whether the pieces come from halving the whole box of the ranges, and fill it."""
    for piece in pieces:
        widths = piece.high - piece.low
        is_halved = (np.frexp(widths)[0] == 0.5) & (widths >= NARROWEST) & (piece.low % np.abs(widths) == 0)
        if not (is_halved & (piece.low >= 0) & (piece.high <= 1)).all():
            return False
    if any(((one.low < other.high) & (other.low < one.high)).all() for one, other in itertools.combinations(pieces, 2)):
        return False
    return sum(math.prod(map(Fraction, piece.high - piece.low)) for piece in pieces) == 1
