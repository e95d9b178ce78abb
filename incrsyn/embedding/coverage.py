"""Proves that a scheduling set, as written in a file, holds psi on the whole region."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from incrsyn.embedding.bounds import EFFORT, is_at_most
from incrsyn.embedding.cuts import combination
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.polytope import Polytope, dot, exact_vertices
from incrsyn.spec.algebra import text


def uncovered(form: AffineForm, polytope: Polytope) -> str | None:
    """None if the convex hull of the vertices provably holds psi; else what could not be proven.

    The facets define a polytope whose exact vertices each lie within `error` of a written one. The hull of
    the written ones then holds every point that is at least `error` inside all facets.
    """
    if not form.psi:
        return None
    written = [tuple(map(Fraction, vertex)) for vertex in polytope.vertices.tolist()]
    offsets = [max(dot(normal, vertex) for vertex in written) for normal in polytope.normals]
    corners = exact_vertices(polytope.normals, offsets, polytope.vertices)
    width = np.ptp(polytope.vertices, axis=0)
    if not corners or not width.all() or any(min(facets) < 0 for facets in corners.values()):
        return "its facets do not enclose a bounded set with an interior"
    error = [Fraction(0)] * len(width)
    for corner in corners.keys() - set(written):
        nearest = written[int(np.abs((polytope.vertices - np.array(corner, dtype=float)) / width).max(axis=1).argmin())]
        error = [max(known, abs(a - b)) for known, a, b in zip(error, corner, nearest, strict=True)]
    for normal, offset in zip(polytope.normals, offsets, strict=True):
        exact = offset - dot(np.abs(normal), error)
        limit = float(exact) if float(exact) <= exact else math.nextafter(float(exact), -math.inf)
        expression = combination(form.psi, normal)
        if not is_at_most(expression, limit, form.plant.spec.region, effort=5 * EFFORT):
            return f"{text(expression, 6)} <= {limit:.6g} cannot be proven on the region"
    return None
