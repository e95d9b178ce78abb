import pickle

import numpy as np
import pytest

import incrsyn
from benchmarks.baseline import least_gamma
from benchmarks.chain import chain_spec
from incrsyn.controller import design_of
from incrsyn.lmi.solvers import Solver
from incrsyn.proof.vertices import certify
from tests.support import SPECS, shipped, spec_of, variant


@pytest.mark.parametrize("name", ["paper", "reactor"])
@pytest.mark.parametrize("design", ["incremental", "standard"])
def test_gamma_is_just_above_that_of_the_lemma_written_in_cvxpy(name, design):
    found = design_of(shipped(name, design))
    optimum = least_gamma(found.form.system.at(found.law.polytope.vertices))
    assert optimum <= shipped(name, design).gamma <= 1.007 * optimum


@pytest.mark.parametrize("name", ["paper", "disk", "reactor", "spring_h2", "spring_linf", "spring_decay"])
def test_the_two_methods_agree(name):
    assert incrsyn.synthesize(variant(name), method="affine").gamma == pytest.approx(shipped(name).gamma, rel=0.005)


def test_affine_method_gives_an_affine_controller():
    gains = design_of(incrsyn.synthesize(variant("reactor"), method="affine")).law.gains
    np.testing.assert_allclose(gains[0] + gains[3], gains[1] + gains[2], atol=1e-8 * np.abs(gains).max())


@pytest.mark.long
def test_scs():
    assert incrsyn.synthesize(variant("paper"), solver="SCS").gamma == pytest.approx(shipped("paper").gamma, rel=0.02)


def useless(value):
    return lambda self, cost, cones: (np.full(len(cost), value), [np.full(len(cone.constant), value) for cone in cones])


@pytest.mark.parametrize("value", [np.nan, 0.0, 1.0])
def test_a_solver_that_returns_nonsense_is_a_failure_and_not_infeasibility(monkeypatch, value):
    monkeypatch.setattr(Solver, "_clarabel", useless(value))
    with pytest.raises(incrsyn.SolverError, match="a solution may exist"):
        incrsyn.synthesize(variant("paper"), solver="clarabel")


def test_a_failing_solver_is_followed_by_the_next(monkeypatch):
    monkeypatch.setattr(Solver, "_clarabel", useless(np.nan))
    assert design_of(incrsyn.synthesize(variant("paper"))).origin["solver"] == "scs"


def test_a_gamma_that_cannot_be_certified_is_backed_off_and_said(cli, monkeypatch):
    def reluctant(objective, level, *rest):
        return certify(objective, level, *rest) if level.gamma > 1.29 else None

    monkeypatch.setattr("incrsyn.synthesis.projection.certify", reluctant)
    assert (
        "about 2.0% above the optimum that clarabel estimates; nothing lower"
        in cli("synthesize", SPECS / "paper.yaml").out
    )


@pytest.mark.long
def test_a_turned_box_helps_with_many_variables():
    """Its upright box gives 0.967, and the hull of sampled Jacobians 0.813."""
    assert 0.813 < shipped("cart_pole").gamma < 0.85


def test_specs_and_fresh_controllers_can_cross_to_other_processes():
    controller = incrsyn.synthesize(pickle.loads(pickle.dumps(variant("paper"))))
    assert pickle.loads(pickle.dumps(controller)).step({"y": 0, "r": 1}) == controller.step({"y": 0, "r": 1})


def test_cuts_bring_van_der_pol_near_its_true_hull():
    """A box gives 3.83, and the hull of sampled Jacobians 2.521."""
    assert 2.521 <= shipped("van_der_pol").gamma <= 1.03 * 2.521
    assert len(design_of(shipped("van_der_pol")).law.gains) <= 12


def test_only_some_vertices_are_solved_for():
    reports = []
    controller = incrsyn.synthesize(spec_of(chain_spec(5, 5)), progress=reports.append)
    assert len(design_of(controller).law.gains) == 32
    assert max(int(report.split()[2]) for report in reports if "of 32 vertices" in report) < 32


def test_units_of_a_nonlinear_plant_do_not_matter():
    changes = "x2\n    x2: mu*(1 - x1^2)*x2 - x1 + u", "1e6*1e5*x2\n    x2: mu*(1 - 1e-12*x1^2)*x2 - 1e-11*x1 + 1e-5*u"
    spec = variant(
        "van_der_pol",
        *changes,
        "{y: x1}",
        "{y: 1e-6*x1}",
        "x1: [-2, 2], x2: [-2, 2]",
        "x1: [-2e6, 2e6], x2: [-2e-5, 2e-5]",
    )
    controller = incrsyn.synthesize(spec)
    assert controller.gamma == pytest.approx(shipped("van_der_pol").gamma, rel=0.01)
    assert incrsyn.simulate(controller, "step").metrics["final_error"] < 1e-6


def test_standard_design_keeps_a_control_that_multiplies_a_state():
    changes = (
        "0.9*sin(x1) + x2 + u",
        "0.5*x2 + (1 - u)*x1 - x1",
        "  outputs:",
        "  region: {x1: [1, 1.5], u: [-2, 2]}\n  outputs:",
    )
    system = design_of(incrsyn.synthesize(variant("paper", *changes), design="standard")).form.system
    assert system.at(np.array([1.2])).A[1].tolist()[:3] == [0, 0.5, -1.2]


def test_no_control_penalty():
    controller = incrsyn.synthesize(variant("paper", "[ze, zu]", "[ze]"))
    assert controller.gamma < shipped("paper").gamma
    assert incrsyn.simulate(controller, "sine").metrics["final_error"] < 1e-8


def test_time_limit():
    with pytest.raises(incrsyn.SolverError, match="time limit"):
        incrsyn.synthesize(spec_of(chain_spec(12, 3)), time_limit=1e-3)


def test_affine_method_refuses_a_large_problem():
    with pytest.raises(incrsyn.InputError, match="size limit"):
        incrsyn.synthesize(spec_of(chain_spec(8, 8)), method="affine")
