import numpy as np
import pytest
from scipy.integrate import quad_vec

from incrsyn.controller import design_of
from incrsyn.realization.gains import vertex_weights
from incrsyn.realization.path_mean import path_mean_of
from tests.support import embedded, shipped


def mean_of(equations, region, start, end):
    model = embedded(equations, region)
    mean = path_mean_of(model.form, model.ranges)
    rho, accurate = mean(np.array(start, dtype=float), np.array(end, dtype=float))
    assert accurate
    return rho, model.form, mean


@pytest.mark.parametrize("distance", [0, 1e-300, 1e-12, 1e-7, 1e-3, 0.3, 1, 3, 100, 1e7])
def test_cosine_in_closed_form(distance):
    rho, _, _ = mean_of({"x": "sin(x)"}, None, [0.7], [0.7 + distance])
    assert rho[0] == pytest.approx(np.cos(0.7 + distance / 2) * np.sinc(distance / 2 / np.pi), abs=1e-13)


def test_potential_that_cancels_near_zero():
    rho, form, _ = mean_of({"x": "log(1 + x^2)"}, {"x": [-1, 1]}, [1e-9], [3e-9])
    assert form.system.at(rho).A[0, 0] == pytest.approx(4e-9, rel=1e-9)


def test_narrow_peak_is_not_missed():
    rho, form, _ = mean_of({"x": "tanh(2000*(x - 1.234))"}, {"x": [-100, 100]}, [-50], [70])
    assert form.system.at(rho).A[0, 0] == pytest.approx(2 / 120, rel=1e-9)


@pytest.mark.parametrize("off", [0, 1e-16, 1e-14, 1e-13, 1e-10])
def test_path_along_a_kink(off):
    """Rounding picks the side at each point. Any slope between the two will do, if it reproduces the rise."""
    model = embedded({"x": "max(x/57.3 - 0.25, y)", "y": "0"}, {"x": [-50, 80], "y": [-1, 1]})
    mean, rng = path_mean_of(model.form, model.ranges), np.random.default_rng(0)
    for heights in rng.uniform(-0.9, 0.9, (100, 2)):
        start, end = (np.array([57.3 * (y + 0.25), y + off * rng.normal()]) for y in heights)
        rho, accurate = mean(start, end)
        slopes = model.form.system.at(rho).A[0]
        assert accurate
        assert -1e-12 <= slopes[1] <= 1 + 1e-12
        assert slopes @ (end - start) == pytest.approx(heights[1] - heights[0], abs=1e-12 + 10 * off)


@pytest.mark.parametrize("function", ["y*sin(x)", "y*tanh(50*(x - 1.234))", "exp(x/50)/(2 + y)"])
def test_several_states_against_adaptive_quadrature(function):
    start, end = np.array([-40.0, -0.5]), np.array([60.0, 0.8])
    rho, _, mean = mean_of({"x": function, "y": "0"}, {"x": [-100, 100], "y": [-1, 1]}, start, end)
    expected = quad_vec(
        lambda s: mean.psi(start + s * (end - start)), 0, 1, epsabs=1e-12, points=[0.41, 0.41234, 0.415]
    )[0]
    np.testing.assert_allclose(rho, expected, atol=1e-8)


@pytest.mark.parametrize(
    "name", ["paper", "four_tanks", "van_der_pol", pytest.param("cart_pole", marks=pytest.mark.long)]
)
def test_weights_are_convex_and_reproduce_rho(name):
    polytope = design_of(shipped(name)).law.polytope
    weights, count = vertex_weights(polytope), len(polytope.vertices)
    mixes = np.vstack([np.eye(count), np.random.default_rng(0).dirichlet(np.full(count, 1 / count), 200)])
    for rho in mixes @ polytope.vertices:
        found = weights(rho)
        assert found.min() >= 0
        assert found.sum() == pytest.approx(1)
        assert (np.abs(found @ polytope.vertices - rho) <= 1e-10 * np.ptp(polytope.vertices, axis=0)).all()
