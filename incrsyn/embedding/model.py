"""The LPV embedding: an affine form, and a scheduling set that provably holds psi on the region."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Decimal

import numpy as np
from sympy import Expr

from incrsyn.arrays import Array
from incrsyn.embedding.form import AffineForm, affine_form, check_as_written, check_smoothness
from incrsyn.embedding.polytope import Polytope
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import text
from incrsyn.expressions.functions import FRACTION
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of, slope
from incrsyn.intervals.bounds import EFFORT, maximize
from incrsyn.intervals.region import Region
from incrsyn.intervals.smoothness import check_continuous
from incrsyn.plant.generalized import GeneralizedPlant

# A bound counts as tight within this share of the variable's range.
TIGHTNESS = 2e-5


@dataclass(frozen=True)
class LpvModel:
    form: AffineForm
    polytope: Polytope
    # Values that psi takes on the region. They guide choices and prove nothing.
    samples: Array


def embed(plant: GeneralizedPlant, kind: str, named: Sequence[Expr] | None = None) -> LpvModel:
    """The embedding on a box of proven ranges. `named` are the user's own variables for the incremental kind."""
    named = named if kind == "incremental" else None
    check_as_written(plant)
    form = affine_form(plant, kind, named)
    check_smoothness(form)
    samples, ranges = sample(form, plant.region), []
    for index, variable in enumerate(form.psi):
        if named is not None:
            check_named(plant, variable)
        high, top = upper_bound(variable, form, samples[:, index])
        low, bottom = upper_bound(-variable, form, -samples[:, index])
        if math.inf in (low, high):
            raise _unbounded(form, variable)
        # A variable that is constant on the region still needs two vertices.
        pad = 0.0 if high + low > 1e-9 * abs(high) else 1e-9 * (abs(high) or 1.0)
        ranges.append((0.0 - low - pad, high + pad))
        samples = np.vstack([samples, top, bottom])
    return LpvModel(form, Polytope.box(ranges), samples)


def check_named(plant: GeneralizedPlant, variable: Expr) -> None:
    """A variable from outside must be defined and continuous, which the plant's own proof does not show."""
    try:
        check_continuous(variable, plant.region)
    except InputError as error:
        error.key, error.term = ("plant", "scheduling"), None
        raise


def sample(form: AffineForm, region: Region, count: int = 4000) -> Array:
    """psi at seeded random points of the region, many of them on its faces and corners."""
    values = Program(form.psi, form.arguments).rows(region.sample(form.arguments, count))
    return np.asarray(values[np.isfinite(values).all(axis=1)])


def upper_bound(expression: Expr, form: AffineForm, seen: Array, tightness: float = TIGHTNESS) -> tuple[float, Array]:
    """A proven bound on a combination of the variables, of which `seen` are values; and psi where it is largest."""
    lowest, highest = (float(seen.min()), float(seen.max())) if len(seen) else (0.0, 0.0)

    def tolerance(attained: float) -> float:
        return tightness * (max(highest, attained) - lowest) + 1e-14 * abs(max(highest, attained))

    found = maximize(expression, form.plant.region, lambda attained: max(highest, attained) + tolerance(attained))
    point = [np.clip(found.at.get(name, 0.0), *form.plant.range_of(name)) for name in form.arguments]
    peak = Program(form.psi, form.arguments).rows(np.array([point], dtype=float))
    return _rounded_up(found.bound, tolerance(found.attained)), peak[np.isfinite(peak).all(axis=1)]


def _rounded_up(bound: float, tolerance: float) -> float:
    """To a short decimal, which also leaves the proof in `verify` some room."""
    if not (math.isfinite(bound) and 1e-15 * abs(bound) < tolerance < math.inf):
        return bound
    grid = Decimal(10) ** math.floor(math.log10(tolerance))
    return max(float((Decimal(bound) / grid).to_integral_value(ROUND_CEILING) * grid), bound)


def _unbounded(form: AffineForm, variable: Expr) -> InputError:
    plant = form.plant
    names = [name for name in plant.variables if name in names_of(variable) - {FRACTION.name}]
    free = [name for name in names if not math.isfinite(plant.range_of(name)[1] - plant.range_of(name)[0])]
    terms = [
        term
        for function in form.nonlinearities
        for term in function.as_ordered_terms()
        if names_of(term) & set(free or names)
    ]
    source = max(
        terms,
        key=lambda term: any(variable.has(slope(term, s).as_coeff_Mul()[1]) for s in term.free_symbols),
        default=variable,
    )
    source = source.as_coeff_Mul()[1]
    cause = f"the slope of {text(source, 6)} holds {text(variable, 6)}, which"
    if not free:
        remedy = "If it is infinite somewhere, move the `region` away from there; otherwise narrow the region."
        return InputError(f"{cause} has no finite bound that could be proven on the region", remedy, term=source)

    def is_to_blame(name: str) -> bool:
        pinned = {
            other: (start := float(np.clip(1.0, *plant.range_of(other))), start) for other in free if other != name
        }
        bounds = (
            maximize(side * variable, plant.region.narrowed(pinned), lambda _: sys.float_info.max, EFFORT // 10)
            for side in (1, -1)
        )
        return any(found.bound == math.inf for found in bounds)

    blamed = [name for name in free if is_to_blame(name)] or free
    return InputError(
        f"{cause} has no provable bound while {' and '.join(repr(name) for name in blamed)}"
        f" {'are' if blamed[1:] else 'is'} unbounded",
        f"Add a range under plant.region: {{{', '.join(f'{name}: [low, high]' for name in blamed)}}}.",
        term=source,
    )
