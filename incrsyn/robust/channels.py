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

_POINTS = 600
# A feature becomes a slope of its own if the others leave this share of its range unexplained.
_UNEXPLAINED = 0.2
# Smaller shares of a feature's range, and of a slope's largest singular value, are dropped.
_SMALL = 0.02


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
        variables = [*scheduled, *(each for each in others if names_of(each) <= known)]
        self._names = sorted(names_of(*variables, *model.features) - {FRACTION.name})
        self._features = Program(model.features, self._names)
        self._points = model.plant.region.sample(self._names, _POINTS)
        values = Program(variables, self._names).rows(self._points)
        is_finite = np.isfinite(np.hstack([values, self._features.rows(self._points)])).all(axis=1)
        self._points, values = self._points[is_finite], values[is_finite]
        self._deltas = _normalized(values)
        count = len(scheduled)
        self.middles, self.halves = (each[:count] for each in _middles_and_halves(values))
        self.centre, factors = self._pulled_out(np.full(len(model.plant.parameters), 0.5))
        # The plant's own channels of the variables that the controller knows, in the middle of the ranges.
        self.copies = factors[:count]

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

    def _pulled_out(self, shares: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """The plant's matrix at the middle of the slopes, and each slope's matrix as columns times rows."""
        points, sizes = self._points.copy(), self.model.sizes
        for name, value in self.model.values_at(shares).items():
            if name in self._names:
                points[:, self._names.index(name)] = value
        features = np.nan_to_num(self._features.rows(points))
        (middles, halves), scaled = _middles_and_halves(features), _normalized(features)
        basis = np.column_stack([np.ones(len(points)), self._deltas])
        while True:
            fitted = np.linalg.lstsq(basis, scaled, rcond=1e-6)[0]
            unexplained = np.abs(scaled - basis @ fitted).max(axis=0)
            if not unexplained.max(initial=0.0) > _UNEXPLAINED:
                break
            basis = np.column_stack([basis, _normalized((scaled - basis @ fitted)[:, [unexplained.argmax()]])])
        fitted[1:][np.abs(fitted[1:]) < _SMALL] = 0
        stack = self.model.at(shares)
        centre, *slopes = blend(fitted * halves, stack[1:])
        rows, columns = (sizes["x"] + sizes["v"] + sizes[key] for key in "zw")
        return centre + blend(np.r_[1.0, middles], stack), [_factors(slope[:rows, :columns]) for slope in slopes]

    def sample(self, shares: Array, order: int, reach: float) -> Sample:
        """Build the sample at these parameters. The slopes are taken to move by the share `reach` of their ranges."""
        (centre, factors), sizes = self._pulled_out(shares), self.model.sizes
        n, errors, own = sizes["x"], sizes["v"], [*self.ranks, *[0] * (len(factors) - len(self.ranks))]
        blocks = [len(row) + rank for (_, row), rank in zip(factors, own, strict=True)] if reach else []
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
        for (column, row), rank in zip(factors, own, strict=True) if reach else ():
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
    rank = int((values > 1e-6).sum())
    return rows * left[:, :rank] * values[:rank], right[:rank] * columns
