"""Polynomial models against closed forms and exact arithmetic, and the proofs that rest on them."""

from fractions import Fraction

import numpy as np
import pytest
import sympy

from incrsyn.embedding.model import embed
from incrsyn.embedding.schedule import Schedule
from incrsyn.expressions.differences import difference
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.intervals.interpolation import Interpolation
from incrsyn.intervals.polynomial_model import polynomial_models
from incrsyn.intervals.region import Region
from incrsyn.lmi.objectives import Objective
from incrsyn.plant.generalized import plant_for_analysis
from incrsyn.proof.boxes import BoxProof
from incrsyn.proof.pointwise import Claim, prove
from incrsyn.proof.storage_function import Storage
from tests.intervals.test_interpolation import FAMILIES
from tests.support import spec_of

TYRE = "sin(1.3*atan(10*(z/20 - atan((x + 1.1*y)/(20 + 4*z)))))"


def model_of(text, low, high, spanning=None):
    low, high = np.array([low], dtype=float), np.array([high], dtype=float)
    spanning = np.ones(low.shape[1], dtype=bool) if spanning is None else np.array(spanning)
    return polynomial_models([parse(text)], "xyz"[: low.shape[1]])(low, high, spanning)[0]


def polynomial_at(model, t):
    value = model.coefficients[..., 0]
    for each in t:
        value = np.polynomial.polynomial.polyval(each, value)
    return value


@pytest.mark.parametrize(
    "text",
    [
        TYRE,
        "x^7*y - z^4*x^3",
        "exp(x*y)*cos(3*z)",
        "tanh(5*x - y)/(2.1 - cos(z)^2)",
        "sqrt(x + 2.001)*log(y + 2.5)",
        "(x + 2.5)^-1.5 + (y + 3)^11",
        "asin(x/2.01) + acos(y/2.5) + tan(z/1.5)",
        "erf(x - z) + sinh(y)*cosh(x) + asinh(4*z)",
        "x*atanh(y/2.2) + acosh(z + 3.1)",
    ],
)
def test_a_function_stays_within_the_error_of_its_polynomial(text):
    generator, values = np.random.default_rng(0), Program([parse(text)], "xyz")
    known = 0
    for _ in range(30):
        middle, half = generator.uniform(-2, 2, 3), 10 ** generator.uniform(-3, 0.3, 3)
        low, high = np.clip([middle - half, middle + half], -2, 2)
        spanning = generator.random(3) < 0.8
        model = model_of(text, low, high, spanning)
        places = np.clip(generator.uniform(-1.3, 1.3, (60, 3)), -1, 1)
        exact = values.rows((low + high) / 2 + places * (high - low) / 2)[:, 0]
        gaps = exact - [polynomial_at(model, t[spanning]) for t in places]
        if np.isfinite(model.error[0]):
            assert np.abs(gaps).max() <= model.error[0] + 1e-14 * np.abs(exact).max()
            known += 1
    assert known >= 25


@pytest.mark.parametrize(("power", "nearest", "gap"), [(3, [0, 3 / 4, 0], 1 / 4), (4, [-1 / 8, 0, 1], 1 / 8)])
def test_a_higher_power_becomes_the_best_quadratic_with_its_exact_gap(power, nearest, gap):
    model = model_of(f"x^{power}", [-1], [1])
    np.testing.assert_allclose(model.coefficients[:, 0], nearest, atol=1e-14)
    assert gap <= model.error[0] < gap * 1.0001


def test_the_error_covers_the_rounding():
    """The terms cancel to 1e-16 of their size, so the polynomial is all rounding."""
    low, high = 1e8 + 0.1, 1e8 + 0.7
    model = model_of("x^2 - 200000000.8*x + 10000000080000000.16", [low], [high])
    for t in map(Fraction, (-1, -0.3, 0, 0.5, 1)):
        x = (Fraction(low) * (1 - t) + Fraction(high) * (1 + t)) / 2
        polynomial = sum(Fraction(each) * t**power for power, each in enumerate(model.coefficients[:, 0]))
        assert 0 < abs((x - Fraction("100000000.4")) ** 2 - polynomial) <= model.error[0] < 1e3


def test_parts_that_move_together_cancel():
    wide, narrow = (model_of("cosh(x + y)^2 - sinh(x + y)^2", [0.5] * 2, [0.5 + h] * 2).error[0] for h in (0.1, 0.01))
    assert wide < 1e-3
    assert narrow < wide / 900


@pytest.mark.parametrize("text", ["1/x", "log(x)", "tan(x + 1.5)", "y*sin(1/x) + 1/x^2"])
def test_nothing_is_claimed_across_a_pole(text):
    assert not np.isfinite(model_of(text, [-0.1, 1], [0.3, 2]).error[0])


def test_a_root_is_enclosed_where_it_is_defined():
    model = model_of("sqrt(x)", [-0.1], [0.3])
    for x in (0, 0.01, 0.3):
        assert abs(polynomial_at(model, [(x - 0.1) / 0.2]) - np.sqrt(x)) <= model.error[0] < 0.3


@pytest.mark.parametrize("texts", [*FAMILIES, [TYRE, f"x*{TYRE}", "cos(z)"], ["sinc(3*x)*y", "x*z"]])
def test_the_hull_of_the_control_points_holds_every_value(texts):
    generator = np.random.default_rng(0)
    chart = Region(dict.fromkeys("xyz", (-2.0, 2.0))).chart(list(map(parse, texts)))
    interpolation, values = Interpolation(chart, is_tangled=True), Program(chart.expressions, chart.names)
    directions = generator.normal(size=(len(texts), 40))
    for _ in range(40):
        middle, half = generator.uniform(-2, 2, 3), 10 ** generator.uniform(-3, 0.3, 3)
        low, high = np.clip([middle - half, middle + half], -2, 2)[:, None]
        signed = interpolation.with_signs(low, high)
        with np.errstate(all="ignore"):
            patch = interpolation.patch(*signed, interpolation.spanning(*signed)[0])
        inside = low + (high - low) * np.clip(generator.uniform(-0.2, 1.2, (200, 3)), 0, 1)
        bound = (patch.points[0] @ directions + patch.radii[0] @ np.abs(directions)).max(axis=0)
        assert ((values.rows(np.clip(inside, low, high)) @ directions).max(axis=0) <= bound + 1e-12).all()


@pytest.mark.parametrize(("factor", "holds"), [(1.002, True), (0.9999, False)])
def test_a_tangled_gain_is_proven_just_above_its_exact_value_and_not_just_below(factor, holds):
    """The slope of 0.3 sin(1.3 atan(a x/b)) peaks at x = 0, at 0.39 a/b. V = x^2 proves the gain 1/(1 - slope)."""
    plant = {"inputs": "w", "next": {"x": "0.3*sin(1.3*atan(a*x/b)) + w"}, "region": {"x": [-0.7, 1.1]}}
    spec = spec_of(
        {
            "varying": {"a": {"range": [1, 3]}, "b": {"range": [2, 4]}},
            "plant": plant | {"outputs": {"z": "x"}},
            "channels": {"disturbances": "w", "performance": "z"},
        }
    )
    model = embed(plant_for_analysis(spec), "incremental")
    claim = Claim(Storage(np.eye(1), (), None, np.ones((1, 1, 1))), factor / (1 - 0.39 * 3 / 2), 0.0, None)
    boxes = BoxProof(Schedule.of(model.form, (), {}), 0)
    assert boxes.interpolation._models
    assert (prove(claim, Objective("l2", 1.0), model.form, model.ranges, boxes, 20.0).margin is not None) == holds


@pytest.mark.parametrize("text", ["x", "8*x^4 - 8*x^2 + 1", "cos(2*x)", "y*sin(x/3 + y)^2", "exp(x) + x^9"])
def test_a_difference_is_exact(text):
    x, y, d = sympy.symbols("x y d")
    function, points = parse(text), np.random.default_rng(1).uniform(-2, 2, (50, 3))
    found = Program([difference(function, {x: x - d}, {x: x + 2 * d, y: y + d})], "xyd").rows(points)
    ends = (points[:, :2] + points[:, 2:] * shift for shift in ([-1, 0], [2, 1]))
    np.testing.assert_allclose(found, np.subtract(*map(Program([function], "xy").rows, ends)), rtol=1e-10, atol=1e-10)
