"""The linear plants that the search works on: one for each value of the parameters, with its slopes as channels.

A controller that suits each frozen loop may still have no storage for the moving plant. So each scheduling variable is
pulled out as a channel v = delta q, where delta may jump about in [-1, 1]. The controller gets a channel of its own for
each variable that it knows, which makes its gain affine in those (Apkarian and Gahinet 1995).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from sympy import Expr

from incrsyn.base.arrays import Array, blend, positive_or_one
from incrsyn.embedding.system import System
from incrsyn.embedding.uncertain import UncertainModel
from incrsyn.expressions.functions import FRACTION
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of
from incrsyn.lmi.scaling import diagonal_units

_POINTS = 600
# The slopes get channels until this share of the Jacobian's motion is left, or the channels are this many.
_EXPLAINED, _MOST_CHANNELS = 1e-3, 8
# A variable must add this share of its range to the chosen ones. One that the controller knows counts for more.
_NEW, _PREFERRED = 0.08, 1.3
# A feature's slope in a variable is dropped below this share of its range, and so is a direction of a slope's matrix.
_SMALL = 0.05


@dataclass(frozen=True)
class Sample:
    """The loop M + L K R from (state, v, w) to (state+ - state, q, z).

    The channels from q to v are first the model errors, and then one block for each slope.
    """

    M: Array
    L: Array
    R: Array
    states: int
    errors: int
    blocks: tuple[int, ...]

    @property
    def channels(self) -> int:
        """The number of entries of q."""
        return self.errors + sum(self.blocks)


class Channels:
    """Builds the samples of an uncertain plant.

    The search's K maps (xc, y, v) to (xc+ - xc, u, q), where v and q are the controller's own channels.
    """

    def __init__(self, model: UncertainModel, scheduled: Sequence[Expr], others: Sequence[Expr]) -> None:
        """The controller knows the variables in `scheduled`. `others` are the rest of the nominal plant's."""
        self.model, known = model, {*model.plant.states, *model.plant.nominal.varying, FRACTION.name}
        variables = [*scheduled, *(each for each in others if names_of(each) <= known), *model.features]
        self._variables = Program(variables, sorted(names_of(*variables) - {FRACTION.name}))
        points = model.plant.region.sample(self._variables.names, _POINTS)
        self._points = points[np.isfinite(self._variables.rows(points)).all(axis=1)]
        middle = np.full(len(model.plant.parameters), 0.5)
        self.middles, self.halves = (each[: len(scheduled)] for each in _middles_and_halves(self._values(middle)))
        self._chosen: list[int] = []
        self.centre, _ = self._pulled_out(middle)
        # Off the middle, where a parameter may be zero and hide a slope.
        self._choose(middle + 0.1, len(scheduled))
        self.centre, factors = self._pulled_out(middle)
        # The plant's own channel for each variable that the controller knows. It is empty unless that is chosen.
        own, (column, row) = dict(zip(self._chosen, factors, strict=True)), _factors(0 * self._fed(self.centre))
        self.copies = [own.get(place, (column, row)) for place in range(len(scheduled))]

    @cached_property
    def ranks(self) -> list[int]:
        """The size of the controller's channel for each variable that it knows."""
        return [len(row) for _, row in self.copies]

    @property
    def plant(self) -> System:
        """The plant in the middle of all ranges, with the model errors among w and z."""
        sizes = self.model.sizes
        matrix = self.centre + block_diag(np.eye(sizes["x"]), np.zeros(np.subtract(self.centre.shape, sizes["x"])))
        return System.split(matrix, sizes["x"], sizes["v"] + sizes["w"], sizes["v"] + sizes["z"])

    def _values(self, shares: Array) -> Array:
        """The variables at the sampled points, with the features last."""
        points, names = self._points.copy(), self._variables.names
        for name, value in self.model.values_at(shares).items():
            if name in names:
                points[:, names.index(name)] = value
        return np.nan_to_num(self._variables.rows(points))

    def _fed(self, matrices: Array) -> Array:
        """The part of the plant's matrix from (x, v, w) to (x+, q, z), where all slopes lie."""
        sizes = self.model.sizes
        return matrices[..., : sizes["x"] + sizes["v"] + sizes["z"], : sizes["x"] + sizes["v"] + sizes["w"]]

    def _choose(self, shares: Array, known: int) -> None:
        """Choose, one by one, the variables that explain most of how the Jacobian moves, while there is room."""
        values, stack, n = self._values(shares), self._fed(self.model.at(shares)), self.model.sizes["x"]
        units = diagonal_units(self.plant[None])[0]
        stack = stack / np.r_[units, np.ones(stack.shape[1] - n)][:, None] * np.r_[units, np.ones(stack.shape[2] - n)]
        features = values[:, values.shape[1] - len(self.model.features) :]
        moves = blend(features - features.mean(axis=0), stack[1:]).reshape(len(values), -1)
        left, whole = _normalized(values) - _normalized(values).mean(axis=0), np.linalg.norm(moves)
        while np.linalg.norm(moves) > _EXPLAINED * whole:
            lengths = np.linalg.norm(left, axis=0)
            # A variable that is nearly a combination of the chosen ones would get a large slope that cancels theirs.
            is_new = lengths > _NEW * np.sqrt(len(values))
            gains = np.linalg.norm(left.T @ moves, axis=1) / positive_or_one(lengths) * is_new
            gains[:known] *= _PREFERRED
            if not gains.max() > 0:
                return
            self._chosen = sorted([*self._chosen, place := int(gains.argmax())])
            ranks = [len(row) for _, row in self._pulled_out(shares)[1]]
            size = sum(rank * (1 + (each < known)) for each, rank in zip(self._chosen, ranks, strict=True))
            if size > _MOST_CHANNELS and len(self._chosen) > 1:
                self._chosen.remove(place)
                return
            direction = left[:, place] / lengths[place]
            moves, left = (each - np.outer(direction, direction @ each) for each in (moves, left))

    def _pulled_out(self, shares: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """The plant's matrix at the middle of the chosen variables, and its slope in each as columns times rows."""
        values, stack = self._values(shares), self.model.at(shares)
        features = values[:, values.shape[1] - len(self.model.features) :]
        middles, halves = _middles_and_halves(features)
        basis = np.column_stack([np.ones(len(values)), _normalized(values[:, self._chosen])])
        fitted = np.linalg.lstsq(basis, _normalized(features), rcond=1e-6)[0]
        fitted[1:][np.abs(fitted[1:]) < _SMALL] = 0
        centre, *slopes = blend(fitted * halves, stack[1:])
        return centre + blend(np.r_[1.0, middles], stack), [_factors(self._fed(slope)) for slope in slopes]

    def sample(self, shares: Array, order: int, reach: float) -> Sample:
        """Build the sample at these parameters. The slopes are taken to move by the share `reach` of their ranges."""
        (centre, factors), sizes = self._pulled_out(shares), self.model.sizes
        n, errors = sizes["x"], sizes["v"]
        own = [self.ranks[place] if place < len(self.ranks) else 0 for place in self._chosen]
        blocks = [len(row) + rank for (_, row), rank in zip(factors, own, strict=True)]
        first, count = n + order + errors, sum(blocks)
        rows, columns = (np.r_[:n, n + order : first, first + count : first + count + sizes[key]] for key in "zw")
        M = np.zeros((rows[-1] + 1, columns[-1] + 1))
        L = np.zeros((len(M), order + sizes["u"] + sum(own)))
        R = np.zeros((order + sizes["y"] + sum(own), M.shape[1]))
        M[np.ix_(rows, columns)] = centre[: len(rows), : len(columns)]
        L[rows, order : order + sizes["u"]] = centre[: len(rows), len(columns) :]
        R[order : order + sizes["y"], columns] = centre[len(rows) :, : len(columns)]
        L[n : n + order, :order] = R[:order, n : n + order] = np.eye(order)
        place, copied = first, 0
        for (column, row), rank in zip(factors, own, strict=True):
            M[rows, place : place + len(row)], M[place : place + len(row), columns] = column * reach, row
            place += len(row)
            for k in range(rank):
                L[place + k, order + sizes["u"] + copied + k], R[order + sizes["y"] + copied + k, place + k] = 1, reach
            place, copied = place + rank, copied + rank
        return Sample(M, L, R, n + order, errors, tuple(size for size in blocks if size))

    def free_entries(self, order: int) -> Array:
        """Mark the entries of K that the search may set. A path between its channels would make the gain rational."""
        sizes, own = self.model.sizes, sum(self.ranks)
        is_free = np.ones((order + sizes["u"] + own, order + sizes["y"] + own), dtype=bool)
        is_free[order + sizes["u"] :, order + sizes["y"] :] = False
        return is_free

    def gains(self, K: Array) -> Array:
        """Turn the search's K into [[A, B], [C, D]] at rho = 0, and its slope in each scheduled variable."""
        rows, columns = np.subtract(K.shape, sum(self.ranks))
        order, ends = rows - self.model.sizes["u"], np.cumsum(self.ranks)
        parts = zip(
            np.split(K[:rows, columns:], ends, axis=1), np.split(K[rows:, :columns], ends), self.halves, strict=False
        )
        slopes = np.array([column @ row / half for column, row, half in parts]).reshape(-1, rows, columns)
        constant = K[:rows, :columns] - blend(self.middles, slopes)
        constant[:order, :order] += np.eye(order)
        return np.concatenate([constant[None], slopes])


def _middles_and_halves(values: Array) -> tuple[Array, Array]:
    return (values.min(axis=0) + values.max(axis=0)) / 2, positive_or_one(np.ptp(values, axis=0) / 2)


def _normalized(values: Array) -> Array:
    middles, halves = _middles_and_halves(values)
    return np.asarray((values - middles) / halves)


def _factors(matrix: Array) -> tuple[Array, Array]:
    """Write a matrix as columns @ rows with few of them, judging its rank whatever its units are."""
    rows = positive_or_one(np.abs(matrix).max(axis=1))[:, None]
    columns = positive_or_one(np.abs(matrix / rows).max(axis=0))
    left, values, right = np.linalg.svd(matrix / rows / columns, full_matrices=False)
    rank = int((values > _SMALL).sum())
    return rows * left[:, :rank] * values[:rank], right[:rank] * columns
