import random

import numpy as np
import pytest
from scipy.optimize import nnls

from incrsyn import InputError
from incrsyn.embedding.cuts import cut_off, may_be_loose
from incrsyn.embedding.polytope import Polytope
from incrsyn.embedding.schedule import _angular_rate
from incrsyn.expressions.algebra import text
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.proof.coverage import uncovered
from tests.support import embedded, seeds

SQUARE = {"x": [-2, 2], "y": [-2, 2]}


@pytest.mark.parametrize(
    ("equations", "count"),
    [
        ({"x": "0.5*x + y", "y": "x"}, 0),
        ({"x": "sin(x)", "y": "2*sin(x) + y", "v": "-sin(-x)"}, 1),
        ({"x": "x^3 + 2*x^5"}, 1),
        ({"x": "sin(x - y)", "y": "sin(y - x)"}, 1),
        ({"x": "(x + 1)^3", "y": "x^3 + 3*x^2"}, 1),
        ({"x": "sin(x)*cos(x)", "y": "x - sin(x)*cos(x)*(sin(x)^2 + cos(x)^2)"}, 1),
        ({"x": "x*y", "y": "x^2 + y^2"}, 2),
    ],
)
def test_fewest_variables(equations, count):
    assert len(embedded(equations, {name: SQUARE[name] for name in equations if name in SQUARE}).form.psi) == count


@pytest.mark.parametrize(
    ("function", "region", "low", "high"),
    [
        ("sin(x)", None, -1, 1),
        ("tanh(2000*(x - 1.234))", [-100, 100], 0, 2000),
        ("x*abs(x)", [-3, 2], 0, 6),
        ("(x - 1)*abs(2*x - 2)", [-3, 2], 0, 16),
        ("x*abs(x)^0.5", [-4, 1], 0, 3),
        ("abs(x)", [0, 2], 1, 1),
        ("x*step(x)", [0, 2], 1, 1),
        ("x^2*step(2*x - 2) + (1 - 2*x)*step(x - 1)", [-3, 2], 0, 2),
        ("sin(x) + 2*sin(x/2)", None, -1.125, 2),
        ("sin(x) - 2*sin(x/2)", [100, 200], -1.125, 2),
        ("sign(x)*log(1 + abs(x))", [-1, 1], 0.5, 1),
        ("x*exp(-x^2)", None, -2 * np.exp(-1.5), 1),
        ("sqrt(x)", [4, "inf"], 0, 0.25),
        ("1/(1 + exp(-x))", None, 0, 0.25),
        ("x/(1 + x^2)", None, -0.125, 1),
        ("atan(x)", None, 0, 1),
        ("sin(x) + sin(2*x)/2", None, -1.125, 2),
        ("exp(-8750/x)", [300, 400], np.exp(-8750 / 300) * 8750 / 300**2, np.exp(-8750 / 400) * 8750 / 400**2),
        ("log(x - 1e6)", [1e6 + 1, 1e6 + 2], 0.5, 1),
    ],
)
def test_range_of_the_slope_is_covered_and_tight(function, region, low, high):
    model = embedded({"x": function}, region and {"x": region})
    slopes, room = model.form.system.at(model.polytope.vertices).A[:, 0, 0], 2e-4 * (high - low)
    assert low - room <= slopes.min() <= low + 1e-15 * abs(low)
    assert high - 1e-15 * high <= slopes.max() <= high + room


def random_function(rng, depth):
    if depth == 0:
        return f"{rng.uniform(-2, 2):.3f}*{rng.choice('xy')} + {rng.uniform(-1, 1):.2f}"
    a, b = random_function(rng, depth - 1), random_function(rng, rng.randrange(depth))
    unary = [
        "sin(@)",
        "cos(3*(@))",
        "tanh(9*(@))",
        "atan(@)",
        "exp(sin(@))",
        "sqrt(1 + (@)^2)",
        "log(2 + cos(@))",
        "(@)*abs(@)",
        "sinh(cos(@))",
        "cosh(sin(@))",
        "(@)^3",
        "tan(sin(@))",
        "asin(0.9*sin(@))",
        "(2 + sin(@))^-1.3",
        "erf(@)",
    ]
    return rng.choice(
        [f"({a})*({b})", f"{a} + {b}", f"({a})/(1 + ({b})^2)", *(form.replace("@", a) for form in rng.sample(unary, 5))]
    )


def distance_outside(polytope, rho):
    offsets = (polytope.vertices - rho) / np.ptp(polytope.vertices, axis=0)
    return nnls(np.vstack([offsets.T, np.ones(len(offsets))]), np.r_[np.zeros(len(rho)), 1.0])[1]


@pytest.mark.parametrize("seed", seeds(30, quick=8))
def test_no_jacobian_of_a_random_expression_is_outside_the_set(seed):
    rng, generator = random.Random(seed), np.random.default_rng(seed)
    region = {name: [low := round(rng.uniform(-2, 1), 2), round(low + rng.uniform(0.5, 3), 2)] for name in "xy"}
    model = embedded({"x": random_function(rng, 2), "y": random_function(rng, 1)}, region)
    for corner in model.polytope.vertices[:3] if may_be_loose(model) else []:
        model = cut_off(model, corner) or model
    form, (low, high) = model.form, np.array(list(region.values())).T
    f, psi = Program(list(form.plant.wiring.next.values()), ["x", "y", "w"]), Program(form.psi, ["x", "y"])
    for point in np.clip(generator.uniform(low - 0.2, high + 0.2, (150, 2)), low, high):
        differences = [(f(np.r_[point + step, 0]) - f(np.r_[point - step, 0])) / 2e-7 for step in 1e-7 * np.eye(2)]
        jacobian = form.system.at(psi(point)).A
        np.testing.assert_allclose(jacobian, np.transpose(differences), atol=1e-5 * (1 + np.abs(jacobian).max()))
        assert distance_outside(model.polytope, psi(point)) < 1e-11
    assert uncovered(form, model.polytope) is None


@pytest.mark.parametrize(
    ("function", "region"),
    [
        ("sin(2*x - y)", SQUARE),
        ("tanh(x)*cos(y)", {}),
        ("exp(x*y) - 1", SQUARE),
        ("cos(x) - cos(y)", {}),
        ("x*abs(x) + x^2*y", SQUARE),
        ("log(x) + 3", {"x": [1, 2]}),
        ("sin(x + 1) - sin(1)", {}),
    ],
)
def test_standard_form_reproduces_the_plant(function, region):
    model = embedded({"x": function, "y": "0"}, region, "standard")
    form = model.form
    f, psi = Program([form.plant.wiring.next["x"]], ["x", "y", "w"]), Program(form.psi, ["x", "y"])
    points = np.vstack([np.random.default_rng(0).uniform(-2, 2, (50, 2)), [[0, 0], [1e-9, 1], [1, 0]]])
    for point in np.clip(points, *np.array([form.plant.range_of(name) for name in "xy"]).T):
        assert form.system.at(psi(point)).A[0] @ point == pytest.approx(f(np.r_[point, 0])[0], abs=1e-12)
        assert distance_outside(model.polytope, psi(point)) < 1e-11


def test_standard_form_of_the_sine_is_sinc():
    model = embedded({"x": "sin(x)"}, design="standard")
    assert [text(variable) for variable in model.form.psi] == ["sinc(x)"]
    assert -0.2173 < model.polytope.ranges[0][0] <= -0.217233628


def test_standard_form_needs_an_equilibrium_at_the_origin():
    with pytest.raises(InputError, match="origin is not an equilibrium"):
        embedded({"x": "cos(x)"}, design="standard")


@pytest.mark.parametrize(
    ("function", "region", "words"),
    [
        ("x*y", {"x": [0, 1]}, "while 'y' is unbounded"),
        ("exp(x)", {}, "'x' is unbounded"),
        ("y*sign(x)", SQUARE, "jump"),
        ("step(x)", {"x": [-1, 0]}, "has a jump"),
        ("sign(x)", {"x": [0, 1]}, "has a jump"),
        ("sign(x)^2", {}, "has a jump"),
        ("sin(x)/x", SQUARE, "divides by zero"),
        ("1/sign(x)", SQUARE, "has a pole|divides by zero"),
        ("x*step(log(x) + 9)", {"x": [-1, 1]}, "undefined"),
        ("sign(x^3)*y - sign(x)*y", SQUARE, "could not be proven"),
        ("abs(step(x) + 2)", {}, "jump"),
        ("cos(sign(x))", {}, "jump"),
        ("tan(x)", SQUARE, "pole"),
        ("1/(x^2 + y - 1)", SQUARE, "pole"),
        ("sqrt(x)", {"x": [0, 1]}, "infinitely steep"),
        ("log(x)", {"x": [-2, -1]}, "undefined"),
        ("sign(x)*sqrt(abs(x))", SQUARE, "no finite bound"),
    ],
)
def test_what_has_no_bounded_continuous_slope_is_refused(function, region, words):
    with pytest.raises(InputError, match=words):
        embedded({"x": function, "y": "0"}, region)


def test_named_variables_are_used_and_checked():
    equations = {"x": "x*y", "y": "0"}
    assert embedded(equations, SQUARE, scheduling=["x + y", "x - y"]).polytope.ranges[0] == pytest.approx(
        (-4, 4), abs=1e-3
    )
    with pytest.raises(InputError, match="holds y, which is not affine"):
        embedded(equations, SQUARE, scheduling=["x"])
    with pytest.raises(InputError, match="combination of those before"):
        embedded(equations, SQUARE, scheduling=["x", "y", "x + y"])


def test_coverage_notices_a_missing_vertex():
    model = embedded({"x": "x*y", "y": "0"}, SQUARE)
    assert uncovered(model.form, Polytope(model.polytope.normals, model.polytope.vertices[1:])) is not None


@pytest.mark.parametrize(("function", "slopes"), [("abs(x - y)", (-1, 1)), ("max(x, 0)", (0, 1))])
def test_a_kink_is_covered_with_the_slopes_of_both_sides(function, slopes):
    model = embedded({"x": function, "y": "0"}, SQUARE)
    assert sorted(model.form.system.at(model.polytope.vertices).A[:, 0, 0]) == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize(("variable", "is_angle"), [("sin(x) - cos(x)", True), ("x*sin(x) - x*cos(x)", False)])
def test_a_state_is_an_angle_only_if_it_stands_in_waves_alone(variable, is_angle):
    assert (_angular_rate([parse(variable)], parse("x")) is not None) == is_angle
