"""The scheduling set: a polytope at each of whose vertices exactly p facets meet."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_mat

from incrsyn.base.arrays import Array


@dataclass(frozen=True)
class Polytope:
    """A convex polytope, given by the outward normals of its facets and by its vertices."""

    normals: Array
    vertices: Array

    @classmethod
    def box(cls, ranges: Sequence[tuple[float, float]]) -> Polytope:
        """Build the axis-aligned box with these ranges."""
        axes, corners = np.eye(len(ranges)), list(itertools.product(*ranges))
        return cls(np.vstack([axes, 0.0 - axes]), np.array(corners, dtype=float).reshape(len(corners), len(ranges)))

    @classmethod
    def bounded_by(cls, normals: Array, offsets: Array, inside: Array, units: Array) -> Polytope | None:
        """Build the polytope normals @ rho <= offsets around the point `inside`; None if too degenerate to prove."""
        from scipy.spatial import HalfspaceIntersection, QhullError

        try:
            found = HalfspaceIntersection(np.column_stack([normals * units, normals @ inside - offsets]), 0 * inside)
        except QhullError:
            return None
        corners = _corners(normals, rationals(offsets[:, None]).entries(), found.dual_facets)
        if corners is None:
            return None
        vertices = np.array(sorted([float(value) for value in corner.entries()] for corner in corners))
        polytope = cls(normals[sorted(set().union(*found.dual_facets))], vertices)
        return polytope if polytope.exact_form() else None

    @property
    def offsets(self) -> Array:
        """The offset of each facet, in normals @ rho <= offsets."""
        return np.asarray((self.vertices @ self.normals.T).max(axis=0))

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The least and the greatest value of each coordinate."""
        return list(zip(self.vertices.min(axis=0).tolist(), self.vertices.max(axis=0).tolist(), strict=True))

    @property
    def slack(self) -> Array:
        """How far each vertex (a row) is inside each facet (a column)."""
        return np.asarray(self.offsets - self.vertices @ self.normals.T)

    @property
    def facets_by_distance(self) -> Array:
        """For each vertex, the p facets that it lies on, and then the others."""
        return np.argsort(self.slack / self.slack.max(axis=0), axis=1, kind="stable")

    def exact_form(self) -> tuple[list[fmpq], list[fmpq]] | None:
        """Return rational offsets of the facets, and a bound on how far their exact vertices are from the stored ones.

        Returns None if the stored vertices are not those of the facets.
        """
        p = self.vertices.shape[1]
        offsets = [max(row) for row in (rationals(self.normals) * rationals(self.vertices.T)).tolist()]
        corners = _corners(self.normals, offsets, self.facets_by_distance[:, :p].tolist())
        if corners is None:
            return None
        errors = [
            (corner - rationals(vertex[:, None])).entries()
            for corner, vertex in zip(corners, self.vertices, strict=True)
        ]
        return offsets, [max(map(abs, column)) for column in zip(*errors, strict=True)]


def rationals(matrix: Array) -> fmpq_mat:
    """Convert a matrix of floats to exact rationals."""
    return fmpq_mat(*matrix.shape, [fmpq(*value.as_integer_ratio()) for value in matrix.ravel().tolist()])


def _corners(normals: Array, offsets: list[fmpq], meetings: list[list[int]]) -> list[fmpq_mat] | None:
    """The exact points where these sets of facets meet, if they are all the vertices of normals @ rho <= offsets.

    They are if each is strictly inside the other facets and every edge has both its ends among them,
    since a polyhedron's edges connect all its vertices.
    """
    p, exact = normals.shape[1], rationals(normals)
    rows, distinct = exact.tolist(), {frozenset(facets) for facets in meetings}
    edges = Counter(facets - {facet} for facets in distinct for facet in facets)
    if len(distinct) != len(meetings) or {len(facets) for facets in distinct} != {p} or set(edges.values()) != {2}:
        return None
    corners = []
    for facets in meetings:
        try:
            corner = fmpq_mat([rows[facet] for facet in facets]).solve(fmpq_mat([[offsets[facet]] for facet in facets]))
        except ZeroDivisionError:
            return None
        if sum(height >= offset for height, offset in zip((exact * corner).entries(), offsets, strict=True)) != p:
            return None
        corners.append(corner)
    return corners
