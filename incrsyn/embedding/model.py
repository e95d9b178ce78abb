"""The LPV embedding: an affine form, and ranges that provably hold psi on the region."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Decimal
from functools import cached_property

import numpy as np
from sympy import Expr

from incrsyn.base import deadline, limits
from incrsyn.base.arrays import Array
from incrsyn.embedding.form import AffineForm, affine_form, check_as_written, check_smoothness
from incrsyn.embedding.polytope import Polytope
from incrsyn.errors import InputError, NeedsRange
from incrsyn.expressions.algebra import text
from incrsyn.expressions.functions import FRACTION
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of, slope
from incrsyn.intervals.bounds import BUDGET, maximize
from incrsyn.intervals.region import Region
from incrsyn.intervals.smoothness import check_defined
from incrsyn.plant.generalized import GeneralizedPlant

# A bound counts as tight within this share of the variable's range. Its effort grows quickly with the number of
# states that it depends on, so beyond two it is looser.
TIGHTNESS, LOOSE_TIGHTNESS = 2e-5, 3e-3
SAMPLES = 4000
_FAR_OUT = (1e9, 1e12, 1e15)

Ranges = list[tuple[float, float]]


@dataclass(frozen=True)
class LpvModel:
    """An LPV embedding of the plant: its affine form, with proven ranges and samples of the scheduling variables."""

    form: AffineForm
    # Proven to hold each scheduling variable on the region.
    ranges: Ranges
    # Points of the region, with a column for each of the form's arguments, and psi at them. They prove nothing.
    points: Array
    samples: Array
    # A scheduling set that is tighter than the box of the ranges.
    tightened: Polytope | None = None

    @cached_property
    def polytope(self) -> Polytope:
        """The scheduling set: the tightened polytope, or else the box of the ranges. Refuses too many variables."""
        if len(self.ranges) > limits.VERTEX_VARIABLES:
            raise InputError(
                f"the plant has {len(self.ranges)} scheduling variables, past the limit of {limits.VERTEX_VARIABLES}"
                " for vertex controllers",
                "Use the method auto or pointwise, with any objective but h2 and linf.",
                key=("plant",),
            )
        return self.tightened or Polytope.box(self.ranges)

    def with_points(self, points: Array) -> LpvModel:
        """Return the model with these further sample points, and psi at them."""
        points, values = evaluated(self.form.psi, self.form.arguments, points)
        return replace(self, points=np.vstack([self.points, points]), samples=np.vstack([self.samples, values]))


def embed(plant: GeneralizedPlant, kind: str, named: Sequence[Expr] | None = None) -> LpvModel:
    """Embed the plant in an LPV model. `named` are the user's own scheduling variables, for the incremental kind."""
    named = named if kind == "incremental" else None
    deadline.stage("deriving the Jacobian")
    check_as_written(plant, plant.region)
    form = affine_form(plant, kind, named)
    check_smoothness(form, plant.region)
    for variable in form.psi if named is not None else ():
        check_named(plant, variable)
    return bounded(form, plant.region)


def bounded(form: AffineForm, region: Region) -> LpvModel:
    """Prove a range for each scheduling variable on this region, where the form must have been proven smooth."""
    deadline.stage("bounding the scheduling variables")
    model = LpvModel(form, [], *evaluated(form.psi, form.arguments, region.sample(form.arguments, SAMPLES)))
    ranges, peaks = [], [model.points[:0]]
    for variable, seen in zip(form.psi, model.samples.T, strict=True):
        if _growing_names(form, variable):
            raise _unbounded(form, variable)
        tightness = TIGHTNESS if len(names_of(variable)) <= 2 else LOOSE_TIGHTNESS
        (high, top), (low, bottom) = (
            upper_bound(side * variable, form.arguments, region, side * seen, tightness) for side in (1, -1)
        )
        if math.inf in (low, high):
            raise _unbounded(form, variable)
        # A variable that is constant on the region still needs two vertices.
        pad = 0.0 if high + low > 1e-9 * abs(high) else 1e-9 * (abs(high) or 1.0)
        ranges.append((0.0 - low - pad, high + pad))
        peaks += [top, bottom]
    return replace(model.with_points(np.vstack(peaks)), ranges=ranges)


def check_named(plant: GeneralizedPlant, variable: Expr) -> None:
    """Prove that a scheduling variable from the user or a file is defined on the region.

    The plant's own proof does not show that. At a kink the variable may jump.
    """
    try:
        check_defined(variable, plant.region)
    except InputError as error:
        error.key, error.term = ("plant", "scheduling"), None
        raise


def evaluated(expressions: Sequence[Expr], names: Sequence[str], points: Array) -> tuple[Array, Array]:
    """Evaluate expressions at points, and return the points where all are finite, with the values there.

    Points on a kink are left out too, unless all are on one: a kink has no true slope.
    """
    program = Program(expressions, names)
    kept = program.with_slope(points, values := program.rows(points))
    return points[kept], values[kept]


def upper_bound(
    expression: Expr, names: list[str], region: Region, seen: Array, tightness: float
) -> tuple[float, Array]:
    """Prove an upper bound on an expression over the region, given sampled values `seen` of it.

    Also returns at most one row: the point where the expression is largest.
    """
    lowest, highest = (float(seen.min()), float(seen.max())) if len(seen) else (0.0, 0.0)

    def tolerance(attained: float) -> float:
        return tightness * (max(highest, attained) - lowest) + 1e-14 * abs(max(highest, attained))

    found = maximize(expression, region, lambda attained: max(highest, attained) + tolerance(attained))
    peak = np.array([[np.clip(found.at.get(name, 0.0), *region.range_of(name)) for name in names]], dtype=float)
    # Cells are wider than the region that they hold, so a point of theirs may be no true state.
    is_true = region.contains(names, peak) & (region.cells is None)
    return _rounded_up(found.bound, tolerance(found.attained)), peak[is_true]


def _rounded_up(bound: float, tolerance: float) -> float:
    """To a short decimal, which also leaves the proof in `verify` some room."""
    if not (math.isfinite(bound) and 1e-15 * abs(bound) < tolerance < math.inf):
        return bound
    grid = Decimal(10) ** math.floor(math.log10(tolerance))
    return max(float((Decimal(bound) / grid).to_integral_value(ROUND_CEILING) * grid), bound)


def _growing_names(form: AffineForm, variable: Expr) -> list[str]:
    """The names without a range along which a variable is seen to grow on and on.

    Branch and bound would spend all its budget on such a variable before it gave up.
    """
    region, names = form.plant.region, sorted(names_of(variable) - {FRACTION.name})
    if np.isfinite(region.ends(names)).all():
        return []
    program, points, growing = Program([variable], names), region.sample(names, 20), []
    for (column, name), side in itertools.product(enumerate(names), (0, 1)):
        if math.isinf(end := region.range_of(name)[side]) and len(region.linked([name])) == 1:
            moved = (np.where(np.arange(len(names)) == column, math.copysign(far, end), points) for far in _FAR_OUT)
            near, middle, far = (np.abs(program.rows(each)) for each in moved)
            growing += [name] * bool(((far > 30 * middle) & (middle > 30 * near) & (near > 0)).mean() > 0.5)
    return growing


def _unbounded(form: AffineForm, variable: Expr) -> InputError:
    plant = form.plant
    names = [name for name in plant.symbols if name in names_of(variable) - {FRACTION.name}]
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
            maximize(side * variable, plant.region.narrowed(pinned), lambda _: sys.float_info.max, BUDGET // 10)
            for side in (1, -1)
        )
        return any(found.bound == math.inf for found in bounds)

    growing = _growing_names(form, variable)
    blamed = [name for name in free if name in growing or is_to_blame(name)] or free
    error = NeedsRange(
        f"{cause} has no provable bound while {' and '.join(repr(name) for name in blamed)}"
        f" {'are' if blamed[1:] else 'is'} unbounded",
        f"Add a range under plant.region: {{{', '.join(f'{name}: [low, high]' for name in blamed)}}}.",
        term=source,
    )
    error.names = blamed
    return error
