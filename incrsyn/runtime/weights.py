"""Convex weights on the vertices that reproduce rho."""

from __future__ import annotations

import numpy as np

from incrsyn.arrays import Array
from incrsyn.embedding.polytope import Polytope


class VertexWeights:
    """Wachspress coordinates: smooth, in closed form, and multilinear interpolation on a box.

    A vertex's weight is proportional to the product of rho's distances to the facets that the vertex is not on.
    """

    def __init__(self, polytope: Polytope) -> None:
        p = polytope.vertices.shape[1]
        depth, nearest_first = polytope.slack.max(axis=0), polytope.facets_by_distance
        self.normals, self.offsets = polytope.normals / depth[:, None], polytope.offsets / depth
        self.far_facets = nearest_first[:, p:]
        self.volumes = np.abs(np.linalg.det(self.normals[nearest_first[:, :p]] * np.ptp(polytope.vertices, axis=0)))

    def __call__(self, rho: Array) -> Array:
        weights = self.volumes * np.maximum(self.offsets - self.normals @ rho, 0.0)[self.far_facets].prod(axis=1)
        return np.asarray(weights / weights.sum())
