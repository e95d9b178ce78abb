"""Proves that a scheduling set, as written in a file, holds psi on the whole region."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from flint import fmpq_mat
from sympy import Expr

from incrsyn.embedding.cuts import combination
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.polytope import Polytope, rationals
from incrsyn.expressions.algebra import text
from incrsyn.intervals.bounds import BUDGET, is_at_most
from incrsyn.intervals.region import Region


def uncovered(form: AffineForm, polytope: Polytope) -> str | None:
    """Prove that psi stays in the convex hull of the vertices. Return None, or else what could not be proven.

    The facets define a polytope whose exact vertices each lie within `error` of a written one. The hull of
    the written ones then holds every point that is at least `error` inside all facets.
    """
    if not form.psi:
        return None
    with np.errstate(all="ignore"):
        exact = polytope.exact_form()
    if exact is None:
        return "its vertices are not those of its facets"
    offsets, error = exact
    margins = (rationals(np.abs(polytope.normals)) * fmpq_mat(len(error), 1, error)).entries()
    for normal, offset, margin in zip(polytope.normals, offsets, margins, strict=True):
        bound = Fraction(int((offset - margin).p), int((offset - margin).q))
        limit = float(bound) if float(bound) <= bound else math.nextafter(float(bound), -math.inf)
        expression = combination(form.psi, normal)
        if not is_at_most(expression, limit, form.plant.region, budget=5 * BUDGET):
            return f"{text(expression, 6)} <= {limit:.6g} cannot be proven on the region"
    return None


def out_of_range(psi: Sequence[Expr], ranges: Sequence[tuple[float, float]], region: Region) -> str | None:
    """Prove that each scheduling variable stays in its range. Return None, or else what could not be proven."""
    for variable, (low, high) in zip(psi, ranges, strict=True):
        for expression, limit in ((variable, high), (-variable, -low)):
            if not is_at_most(expression, limit, region, budget=5 * BUDGET):
                return f"{text(expression, 6)} <= {limit:.6g} cannot be proven on the region"
    return None
