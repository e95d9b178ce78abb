"""The scheduling set: a box with some corners cut off. Its vertices are enumerated exactly."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from incrsyn.arrays import Array

Point = tuple[Fraction, ...]


@dataclass(frozen=True)
class Polytope:
    """The outward normals of its facets, and its vertices. Exactly p facets meet at each vertex."""

    normals: Array
    vertices: Array

    @classmethod
    def box(cls, ranges: Sequence[tuple[float, float]]) -> Polytope:
        axes, corners = np.eye(len(ranges)), list(itertools.product(*ranges))
        return cls(np.vstack([axes, 0.0 - axes]), np.array(corners, dtype=float).reshape(len(corners), len(ranges)))

    @classmethod
    def bounded_by(cls, normals: Array, offsets: Array, around: Array) -> Polytope | None:
        """From half-spaces that lie near the points `around`; None if more than p of them meet at some vertex."""
        corners = exact_vertices(normals, [Fraction(offset) for offset in offsets], around)
        if any(len(facets) != normals.shape[1] or min(facets) < 0 for facets in corners.values()):
            return None
        return cls(normals[sorted(set().union(*corners.values()))], np.array(sorted(corners), dtype=float))

    @property
    def offsets(self) -> Array:
        return np.asarray((self.vertices @ self.normals.T).max(axis=0))

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return list(zip(self.vertices.min(axis=0).tolist(), self.vertices.max(axis=0).tolist(), strict=True))


def dot(normal: Sequence[float] | Array, vertex: Sequence[Fraction]) -> Fraction:
    return sum((Fraction(weight) * value for weight, value in zip(normal, vertex, strict=True) if weight), Fraction(0))


def exact_vertices(normals: Array, offsets: Sequence[Fraction], around: Array) -> dict[Point, frozenset[int]]:
    """The vertices of {normals @ rho <= offsets}, each with the facets that it lies on (double description).

    The start is a box well around the given points. Its own facets have negative numbers.
    """
    p = normals.shape[1]
    low, high = around.min(axis=0), around.max(axis=0)
    sides = [
        [(Fraction(2 * low[i] - high[i]), -2 * i - 1), (Fraction(2 * high[i] - low[i]), -2 * i - 2)] for i in range(p)
    ]
    cuts = []
    for index, (normal, offset) in enumerate(zip(normals, offsets, strict=True)):
        axis = int(np.abs(normal).argmax())
        if np.count_nonzero(normal) == 1 and sides[axis][int(normal[axis] > 0)][1] < 0:
            sides[axis][int(normal[axis] > 0)] = offset / Fraction(normal[axis]), index
        else:
            cuts.append(index)
    corners = {
        tuple(value for value, _ in corner): frozenset(facet for _, facet in corner)
        for corner in itertools.product(*sides)
    }
    for index in cuts:
        excess = {corner: dot(normals[index], corner) - offsets[index] for corner in corners}
        kept = {c: facets | {index} if excess[c] == 0 else facets for c, facets in corners.items() if excess[c] <= 0}
        outside, inside = [c for c in corners if excess[c] > 0], [c for c in corners if excess[c] < 0]
        for a, b in itertools.product(outside, inside):
            common = corners[a] & corners[b]
            # They span an edge if no third vertex lies on all the facets that they share.
            if len(common) >= p - 1 and sum(common <= facets for facets in corners.values()) == 2:
                share = excess[a] / (excess[a] - excess[b])
                kept[tuple(x + share * (y - x) for x, y in zip(a, b, strict=True))] = common | {index}
        corners = kept
    return corners
