"""Whoever has to choose a region is told where their scenarios rest."""

import numpy as np
import pytest
import yaml

import incrsyn
from incrsyn.planning.set_points import set_point_ranges, set_points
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


def rests(plant, scenarios=STEPS):
    spec = loop(plant, scenarios=scenarios)
    return set_point_ranges(plant_for_synthesis(spec), spec)


def test_a_tiny_state_is_not_taken_for_zero_beside_a_large_one():
    equations = {"c": "1e-9*u - 1e8*c^2", "p": "1e5 - 1e-5*p^2"}
    plant = {"derivative": equations, "outputs": {"y": "1e9*c"}, "region": {"c": [1e-9, 1e-8], "p": [5e4, 2e5]}}
    assert rests(plant) == "c 2e-09 to 3e-09, p 1e+05"


def test_a_state_may_rest_highest_between_the_extremes_of_the_inputs():
    plant = {"derivative": {"x": "u - x", "h": "x*(2 - x) - h^3"}, "outputs": {"y": "x"}, "region": {"h": [0.5, 2]}}
    stairs = {"up": {"steps": 11, "inputs": {"r": "0.5 + 0.1*k"}}}
    assert "h 0.9086 to 1" in rests(plant, stairs)


def test_a_pole_is_no_steady_state():
    scenarios = {name: {"steps": 5, "inputs": {"r": r}} for name, r in (("step", 0), ("beside_it", 2))}
    assert rests({"derivative": {"x": "u - 0.1/x"}, "outputs": {"y": "x"}}, scenarios) == "x 2"


def test_the_steady_state_of_a_saturating_drug_effect_is_found():
    """From every plain start, Newton's method leaps over the pole at c = -2."""
    infection = "7.5e-6*(1 - c/(c + 2))*cells*virus"
    equations = {
        "cells": f"10 - 0.01*cells - {infection}",
        "infected": f"{infection} - 0.5*infected",
        "virus": "1000*infected - 3*virus",
        "c": "u/100 - 2*c",
    }
    operating = {"set_points": {"r": [3, 3.1]}, "within": {"c": 0.1, "cells": 10, "virus": 100}}
    plant = {"derivative": equations, "outputs": {"y": "log10(virus)"}, "operating": operating}
    region = plant_for_synthesis(loop(plant)).region
    cells = 1000 - 0.15 * 1000
    assert region.contains(["cells", "virus", "c"], np.array([[cells, 1000, 0.01 * cells - 2]])).all()


def test_a_root_of_a_negative_number_comes_with_a_point_that_shows_it():
    plant = {"derivative": {"x": "u - sqrt(x - v)", "v": "-v"}, "outputs": {"y": "x"}}
    with pytest.raises(incrsyn.InputError, match="undefined in part of the region, as at v = 2, x = 1"):
        incrsyn.synthesize(loop(plant | {"region": {"x": [1, 5], "v": [0, 2]}}))
