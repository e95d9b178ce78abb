"""The controller as a blend of vertex controllers, with convex weights that reproduce rho."""

from __future__ import annotations

import numpy as np

from incrsyn.arrays import Array, blend
from incrsyn.design import VertexLaw
from incrsyn.embedding.polytope import Polytope

# As a share of the set's depth: how far outside a facet rho may lie by rounding.
OUTSIDE = 1e-7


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


class VertexGain:
    def __init__(self, law: VertexLaw) -> None:
        self.weights, self.gains = VertexWeights(law.polytope), law.gains
        self.centre = law.polytope.vertices.mean(axis=0)
        # How far the centre is inside each facet.
        self.clearances = self.weights.offsets - self.weights.normals @ self.centre

    def apply(self, rho: Array, before: Array, now: Array, fed: Array) -> tuple[Array, bool]:
        """[[A, B], [C, D]] @ fed, and whether the certificate covers it. The parameters act through rho alone."""
        # A path mean leaves the set only if its segment leaves a region that is no box.
        reach = (self.weights.normals @ (rho - self.centre) / self.clearances).max(initial=0.0)
        is_inside = bool(reach <= 1 + OUTSIDE)
        weights = self.weights(rho if is_inside else self.centre + (rho - self.centre) / reach)
        return blend(weights, self.gains) @ fed, is_inside
