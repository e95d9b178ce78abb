"""Whoever has to choose a region is told where their scenarios rest."""

import numpy as np
import pytest
import yaml

import incrsyn
from incrsyn.planning.set_points import set_points
from incrsyn.plant.generalized import plant_for_synthesis
from tests.plant.test_twins import loop
from tests.support import written

STEPS = {"step": {"steps": 30, "inputs": {"r": "2 + step(k - 10)"}}}


def test_a_missing_range_comes_with_the_steady_states(cli):
    """The outflow is measured, so the level rests at r^2."""
    spec = loop({"derivative": {"h": "u - sqrt(h)"}, "outputs": {"y": "sqrt(h)"}}, scenarios=STEPS)
    with pytest.raises(incrsyn.InputError, match="Your scenarios can rest at h 4 to 9;"):
        incrsyn.synthesize(spec)
    assert "can rest at h 4 to 9;" in cli("check", written(yaml.safe_dump(spec.document))).err
    spec.document["plant"]["region"] = {"h": [1, 5]}
    assert "they rest at h 4 to 9\n" in cli("check", written(yaml.safe_dump(spec.document))).out


def test_a_washout_is_not_taken_for_the_operating_point():
    """x = 0 is steady at any s. The other steady state has x = 6 - s."""
    plant = {"derivative": {"x": "x*(6 - x - s)", "s": "u - s - x*s"}, "outputs": {"y": "s"}}
    spec = loop(plant, scenarios=STEPS)
    np.testing.assert_allclose(set_points(plant_for_synthesis(spec), spec, ["x", "s"]), [[4, 2], [3, 3]])


def test_no_advice_is_given_where_nothing_rests():
    spec = loop({"derivative": {"x": "u - x^3"}, "outputs": {"y": "tanh(x)"}}, scenarios=STEPS)
    with pytest.raises(incrsyn.InputError, match="Add a range") as caught:
        incrsyn.synthesize(spec)
    assert "can rest" not in str(caught.value)
