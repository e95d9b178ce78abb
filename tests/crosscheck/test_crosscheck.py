"""With a fault put into the proofs or the realization, the cross-check alone must stop the result."""

import math

import numpy as np
import pytest

import incrsyn
from incrsyn.crosscheck.equations import PlainFunctions
from incrsyn.errors import CrossCheckError
from incrsyn.expressions.functions import DEFINITIONS
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.lmi.objectives import Certificate
from tests.support import SPECS, hard_case, saved, shipped, variant


def accept(*_):
    return None


FAULTS = {
    "period": ("intervals.rewriting._period", lambda *_: 2 * math.pi, incrsyn.analyze),
    "smooth_pieces": ("realization.path_mean.is_continuous", lambda *_: True, incrsyn.synthesize),
    "step_at_zero": ("embedding.model.check_as_written", accept, incrsyn.analyze),
    "nested_sign": ("intervals.smoothness._possible_discontinuity", accept, incrsyn.analyze),
    "undefined_switch": ("embedding.model.check_as_written", accept, incrsyn.analyze),
    "idle_switch": ("embedding.estimation.nonlinear_terms", lambda _: {}, incrsyn.synthesize),
    "sensor_offset": ("realization.realized.terms_of", lambda _: {}, incrsyn.synthesize),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_false_claim_is_caught(name, monkeypatch):
    target, faulty, command = FAULTS[name]
    monkeypatch.setattr(f"incrsyn.{target}", faulty)
    with pytest.raises(CrossCheckError):
        command(hard_case(name))


def test_a_gamma_below_a_frozen_gain_is_caught_and_nothing_is_written(cli, monkeypatch):
    def halved(objective, level, factor, *_):
        return Certificate(factor, type(level)(level.gamma / 2), 0.1)

    monkeypatch.setattr("incrsyn.synthesis.projection.certify", halved)
    result = cli("synthesize", SPECS / "paper.yaml", "-o", "k.json")
    assert (result.code, result.out) == (1, "")
    assert "above gamma" in result.err
    assert cli("verify", "k.json").code == 2


def test_a_set_point_that_is_none_is_caught(monkeypatch):
    monkeypatch.setattr("incrsyn.equilibria.set_point.SteadyEquations.set_point", lambda _, w, v: (v + 0.1, True))
    with pytest.raises(CrossCheckError, match="not a fixed point"):
        incrsyn.synthesize(variant("duffing"))


def test_verify_cross_checks_too(monkeypatch):
    path = saved(shipped("paper"))
    monkeypatch.setattr("incrsyn.runtime.path_mean.PathMean.__call__", lambda *_: (np.zeros(1), True))
    with pytest.raises(CrossCheckError, match="does not reproduce"):
        incrsyn.verify(path)


@pytest.mark.parametrize("name", [*DEFINITIONS, "sqrt", "cbrt"])
def test_values_and_slopes_of_each_function(name):
    expression = parse(f"{name}(x)^3 - 1/x")
    points = np.array(
        [[1.3], [2.0]] if name == "acosh" else [[0.3], [0.8]] if name in ("log", "sqrt") else [[-0.4], [0.7]]
    )
    program, equations = Program([expression], ["x"]), PlainFunctions([expression], ["x"])
    np.testing.assert_allclose(equations(points), program.rows(points), rtol=1e-13)
    differences = (program.rows(points + 1e-6) - program.rows(points - 1e-6)) / 2e-6
    np.testing.assert_allclose(equations.jacobians(points)[:, 0], differences, rtol=1e-7)
