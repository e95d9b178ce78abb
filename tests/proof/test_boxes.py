"""The proof by boxes and its parts, each against its mathematics."""

import numpy as np
import pytest
from scipy.optimize import linprog

from incrsyn.embedding.schedule import Schedule
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.intervals.interpolation import Interpolation, Patch
from incrsyn.intervals.region import Region
from incrsyn.lmi.objectives import Objective
from incrsyn.proof.balls import balls
from incrsyn.proof.boxes import BoxProof
from incrsyn.proof.elimination import CONSTANT, AffineLmi
from incrsyn.proof.pencils import Pencil
from incrsyn.proof.pointwise import Claim, prove
from incrsyn.proof.storage_function import Storage
from tests.support import embedded


@pytest.mark.parametrize("seed", range(6))
def test_the_control_points_hold_the_functions_in_their_convex_hull(seed):
    rng, functions = np.random.default_rng(seed), [parse(each) for each in ("sin(2*x)*y", "exp(x - y^2)", "x*abs(y)")]
    centre, widths = rng.uniform(-1, 1, 2), rng.uniform(0.05, 0.6, 2)
    chart = Region(dict(zip("xy", zip(centre - widths, centre + widths, strict=True), strict=True))).chart(functions)
    interpolation = Interpolation(chart)
    low, high = interpolation.with_signs(chart.low, chart.high)
    patch = interpolation.patch(low, high, interpolation.spanning(low, high)[0])
    (points,), (radii,) = patch.points, patch.radii
    for value in Program(functions, chart.names).rows(rng.uniform(chart.low[0], chart.high[0], (30, 2))):
        # Convex weights whose blend of the points is within their blend of the radii.
        sides = np.vstack([(points - radii).T, -(points + radii).T])
        blend = linprog(0 * points[:, 0], sides, np.r_[value, -value], np.ones((1, len(points))), [1])
        assert blend.success


@pytest.mark.parametrize(
    ("point", "radius", "margin", "holds"),
    [
        (1 - 1e-9, 0, 0, True),
        (1, 0, 0, False),
        (-1, 0, 0, False),
        (0.5, 0.4999, 0, True),
        (0.5, 0.5, 0, False),
        (0.5, 0, 0.4999, True),
        (0.5, 0, 0.5, False),
        (np.nan, 0, 0, False),
    ],
)
def test_a_pencil_holds_up_to_its_exact_limit(point, radius, margin, holds):
    """[[1, rho], [rho, 1]] has the least eigenvalue 1 - |rho|, here in units that lie 1e8 apart."""
    terms = {CONSTANT: balls(np.diag([2.0**-26, 2.0**26])), (1, 0, 0): balls(np.array([[0, 1.0], [1, 0]]))}
    pencil = Pencil.of(AffineLmi(terms), [(1, 0, 0)], np.array([[-1.0], [1.0]]))
    patch = Patch(np.full((1, 1, 1), point), np.full((1, 1, 1), radius), *[np.zeros(0)] * 3)
    with np.errstate(invalid="ignore"):
        assert pencil.holds(patch, margin).item() == holds


def verdict(function, region, gamma, budget=20.0):
    """For x+ = f(x) + w and z = x. If the steepest slope of f is m, V = x^2 proves exactly the gain 1/(1 - m)."""
    model = embedded({"x": function}, region)
    claim = Claim(Storage(np.eye(1), (), None, np.ones((1, 1, 1))), gamma, 0.0, None)
    boxes = BoxProof(Schedule.of(model.form, (), {}), 0)
    return prove(claim, Objective("l2", 1.0), model.form, model.ranges, boxes, budget)


# A peak of the slope, 0.3 high and 1e-5 wide, which no sample meets.
NEEDLE = "0.5*x + 0.3e-5*atan(1e5*(x - 0.3771))"


@pytest.mark.parametrize(
    ("function", "region", "steepest"),
    [
        ("0.5*sin(x)", None, 0.5),
        ("0.8*tanh(x - 3)", None, 0.8),
        ("0.1*x^3", {"x": [-1, 1.5]}, 0.675),
        ("0.2*x + 0.4*abs(x - 0.3)", {"x": [-1, 1]}, 0.6),
    ],
)
def test_the_gain_is_proven_just_above_its_exact_value_and_not_just_below(function, region, steepest):
    exact = 1 / (1 - steepest)
    assert verdict(function, region, exact * 1.002).margin > 0
    assert verdict(function, region, exact * 0.9999).margin is None


def test_a_peak_between_the_samples_is_proven_or_named():
    assert verdict(NEEDLE, {"x": [-1, 1]}, 5.5).margin > 0
    assert verdict(NEEDLE, {"x": [-1, 1]}, 4.9995).margin is None
    found = verdict(NEEDLE, {"x": [-1, 1]}, 4.0)
    assert found.is_refuted
    assert found.weakest[0, 0] == pytest.approx(0.3771, abs=1e-5)


def test_a_proof_that_runs_out_of_budget_claims_nothing():
    found = verdict("0.75*x*exp(-x^2)", {"x": [-3, 2.5]}, 4.01, budget=0.0)
    assert (found.margin, found.is_refuted) == (None, False)
    assert verdict("0.75*x*exp(-x^2)", {"x": [-3, 2.5]}, 4.01).margin > 0
