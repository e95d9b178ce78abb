import control
import numpy as np
import pytest

import incrsyn
from incrsyn.embedding.system import System
from incrsyn.lmi.objectives import Level, Objective
from incrsyn.proof.vertices import certify
from tests.support import linear_spec, spec_of, system_spec


@pytest.mark.parametrize(("objective", "gain"), [("l2", 2.5), ("h2", 1.25), ("linf", 2.5)])
def test_gains_in_closed_form(objective, gain):
    result = incrsyn.analyze(system_spec({"x": "0.6*sin(x)"}, objective=objective))
    assert gain <= result.gamma <= 1.01 * gain
    assert result.frozen_gain == pytest.approx(gain, rel=1e-4)


def test_stable_at_the_origin_but_not_incrementally():
    spec = system_spec({"x": "-0.2*x + 0.9*sin(x)"})
    with pytest.raises(incrsyn.InfeasibleError, match=r"at x = -?3\.1\d* the mode .* is not stable"):
        incrsyn.analyze(spec)
    assert 1 / 0.3 <= incrsyn.analyze(spec, design="standard").gamma <= 1.01 / 0.3


def test_input_that_enters_nonlinearly():
    plant = {
        "inputs": "w",
        "next": {"x": "0.5*x + w^3"},
        "outputs": {"z": "tanh(x) + 0.5*sin(w)"},
        "region": {"w": [-0.5, 0.5]},
    }
    result = incrsyn.analyze(spec_of({"plant": plant, "channels": {"disturbances": "w", "performance": "z"}}))
    worst = 0.75 / 0.5 + 0.5 * np.cos(0.5)
    assert worst <= result.gamma <= 1.02 * worst


@pytest.mark.parametrize(("weight", "holds"), [(6.3, True), (6.2, False)])
def test_supply_is_decided_either_way_near_its_boundary(weight, holds):
    spec = system_spec({"x": "0.6*sin(x)"}, objective={"Q": weight, "R": -1})
    if holds:
        assert incrsyn.analyze(spec).gamma is None
    else:
        with pytest.raises(incrsyn.InfeasibleError, match="supply"):
            incrsyn.analyze(spec)


@pytest.mark.parametrize("seed", range(5))
def test_linear_system_against_an_independent_norm(seed):
    generator = np.random.default_rng(seed)
    A, B, C, D = (generator.normal(size=shape) for shape in ((5, 5), (5, 2), (3, 5), (3, 2)))
    A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
    norm = control.linfnorm(control.ss(A, B, C, D, dt=1))[0]
    result = incrsyn.analyze(linear_spec(A, B, B[:, :0], C, D, D[:, :0], C[:0], D[:0]))
    assert norm <= result.gamma <= 1.003 * norm
    assert result.frozen_gain == pytest.approx(norm, rel=1e-3)


@pytest.mark.parametrize(("gamma", "holds"), [(2 + 1e-9, True), (2.0, False), (2 - 1e-9, False)])
def test_proof_is_strict(gamma, holds):
    """x+ = 0.5 x + w, z = x has the gain 2 exactly, and V = x^2 shows it."""
    model = System.split(np.array([[[0.5, 1.0], [1.0, 0.0]]]), 1, 1, 1)
    assert bool(certify(Objective("l2"), Level(gamma), np.eye(1), model, np.zeros((1, 0)), None)) == holds


def test_proof_does_not_rest_on_the_floating_point_estimate(monkeypatch):
    monkeypatch.setattr("incrsyn.proof.vertices.estimated_margins", lambda *_: [1e-12])
    model = System.split(np.array([[[0.5, 1.0], [1.0, 0.0]]]), 1, 1, 1)
    assert certify(Objective("l2"), Level(1.999999), np.eye(1), model, np.zeros((1, 0)), None) is None
