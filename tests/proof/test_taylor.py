"""Taylor models hold the functions that they stand for, and are tight."""

import numpy as np
import pytest
from flint import arb, arb_mat, ctx
from sympy import Rational

from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.intervals.taylor import Taylor, hold_matrix, monomials_in, taylor_models
from incrsyn.proof.control_points import ControlPoints


def at(model, point):
    powers = (point ** model.basis.exponents[: len(model.coefficients)]).prod(axis=1)
    return np.tensordot(powers, model.coefficients, 1)


def points(count):
    return np.random.default_rng(0).uniform(-1.3, 1.3, (60, count)).clip(-1, 1)


@pytest.mark.parametrize(
    ("text", "tightness"),
    [
        ("a/b", 1e-5),
        ("sqrt(a)*exp(-b)", 1e-5),
        ("atan(a*b)/(a + b)^2", 0.2),
        ("sin(5*a) + tanh(b)", 0.1),
        ("abs(a - b)", 0.7),
        ("sinc(a)*log(b)", 0.3),
    ],
)
def test_a_model_holds_its_function(text, tightness):
    basis = monomials_in(2)
    a, b = Taylor.variable(basis, 0) * 0.3 + 1.0, Taylor.variable(basis, 1) * 0.3 + 1.2
    (model,) = taylor_models((parse(text),), ("a", "b"), 2)(a, b)
    for point in points(2):
        true = Program([parse(text)], ["a", "b"])(0.3 * point + [1.0, 1.2])[0]
        assert abs(at(model, point).item() - true) <= model.radius.item() + 1e-15
    assert model.radius.item() < tightness


def test_a_pole_in_the_range_gives_no_bound():
    with np.errstate(all="ignore"):
        (model,) = taylor_models((parse("1/a"),), ("a",), 1)(Taylor.variable(monomials_in(1), 0) + 0.5)
    assert not np.isfinite(model.bound).any()


@pytest.mark.parametrize("variables", [1, 3, 6])
@pytest.mark.parametrize("speed", [0.1, 30, 3000])
def test_the_hold_is_enclosed_on_slow_and_stiff_plants_in_any_units(variables, speed):
    generator, basis = np.random.default_rng(variables), monomials_in(variables)
    units = 10.0 ** generator.integers(-4, 5, 3)
    parts = generator.normal(size=(variables + 1, 3, 3)) * 0.1 / variables
    parts[0] -= np.diag([1, 0.3, 0.6])
    parts *= speed * units / units[:, None]
    model = hold_matrix(Taylor(basis, parts, np.zeros((3, 3))), Rational(1, 10))
    for point in points(variables)[:10]:
        with ctx.workprec(300):
            A = sum(
                (arb_mat(part.tolist()) * arb(x) for part, x in zip(parts[1:], point, strict=True)),
                arb_mat(parts[0].tolist()),
            )
            true = np.array((A.inv() * ((A / 10).exp() - arb_mat(np.eye(3).tolist()))).entries(), dtype=float)
        assert (np.abs(at(model, point) - true.reshape(3, 3)) <= model.radius + 1e-15 * model.bound).all()
    assert (model.radius * units[:, None] / units).max() < 0.05 * np.abs(np.diag(model.coefficients[0])).max()


@pytest.mark.parametrize(("least", "holds"), [(1.5, True), (-1e-3, False)])
def test_control_points_see_a_dip_between_the_corners(least, holds):
    """least + (x^2 - 1/4)^2 is above zero at the centre and at the ends."""
    coefficients = np.array([least + 1 / 16, 0, -0.5, 0, 1]).reshape(5, 1, 1, 1, 1)
    controls = ControlPoints(Taylor(monomials_in(1), coefficients, np.zeros((1, 1, 1, 1))), np.ones(1))
    assert controls.proven_at(np.zeros((1, 0)), np.zeros((1, 0)), 1e-6).all() == holds


@pytest.mark.parametrize(("radius", "holds"), [(0.49, True), (0.51, False)])
def test_control_points_count_the_models_error(radius, holds):
    form = Taylor(monomials_in(1), np.array([1.0, 0.5]).reshape(2, 1, 1, 1, 1), np.full((1, 1, 1, 1), radius))
    assert ControlPoints(form, np.ones(1)).proven_at(np.zeros((1, 0)), np.zeros((1, 0)), 1e-6).all() == holds
