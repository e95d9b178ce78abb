"""The controller as a blend of vertex controllers, with convex weights that reproduce rho."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array, blend
from incrsyn.expressions.program import Program

# As a share of the set's depth: how far outside a facet rho may lie by rounding.
POLYTOPE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class VertexWeights:
    """Wachspress coordinates: smooth, in closed form, and multilinear interpolation on a box.

    A vertex's weight is proportional to the product of rho's distances to the facets that the vertex is not on.
    """

    # The scheduling set is normals @ rho <= offsets.
    normals: Array
    offsets: Array
    # For each vertex: the facets that it is not on, and the volume spanned by the normals of those that it is on.
    far_facets: Array
    volumes: Array

    def __call__(self, rho: Array) -> Array:
        weights = self.volumes * np.maximum(self.offsets - self.normals @ rho, 0.0)[self.far_facets].prod(axis=1)
        return np.asarray(weights / weights.sum())


@dataclass(frozen=True)
class VertexGain:
    """A `Gain` that is interpolated between the vertices of the scheduling set."""

    order: int
    usual: Array
    centre: Array
    weights: VertexWeights
    # [[A, B], [C, D]] at each vertex.
    gains: Array
    # How far the centre is inside each facet.
    clearances: Array

    template = "vertex_gain.c"

    @property
    def programs(self) -> dict[str, Program]:
        """The programs that the C template calls: none, since a blend needs only matrices."""
        return {}

    def apply(self, rho: Array, before: Array, now: Array, fed: Array) -> tuple[Array, bool]:
        """Return the blended [[A, B], [C, D]] @ fed, and whether the certificate covers it.

        The parameters act through rho alone.
        """
        # A path mean leaves the set only if its segment leaves a region that is no box.
        reach = (self.weights.normals @ (rho - self.centre) / self.clearances).max(initial=0.0)
        is_inside = bool(reach <= 1 + POLYTOPE_TOLERANCE)
        weights = self.weights(rho if is_inside else self.centre + (rho - self.centre) / reach)
        return blend(weights, self.gains) @ fed, is_inside
