"""Runs and the exported example start where the plant rests, apply clips and have the true dead time."""

import numpy as np
import pytest

import incrsyn
from tests.export.test_example import printed
from tests.plant.test_boundary import heater
from tests.plant.test_twins import loop
from tests.plants import book_plant


def test_a_run_says_for_how_long_a_clip_was_active():
    run = incrsyn.simulate(incrsyn.synthesize(book_plant("ship")), "step")
    steps = np.sum(np.abs(np.clip(run.columns["dc"], -35, 35) - run.columns["delta"]) > 7)
    assert any(f"-7, 7) was active for {0.2 * steps:g} s, in {steps} of 1500 steps" in note for note in run.notes)


@pytest.mark.parametrize("delay", [0.3, 5])
def test_a_dead_time_starts_filled_with_its_source(delay):
    plant = {"derivative": {"x": "(u - x)/5"}, "outputs": {"y": "x"}, "delays": {"y": delay, "u": 0.2}}
    spec = loop(plant, scenarios={"step": {"steps": 60, "inputs": {"r": 1}, "initial": {"x": 2, "u": 2}}})
    y = incrsyn.simulate(incrsyn.synthesize(spec), "step").columns["y"]
    steps = round(delay / 0.1) + 3
    np.testing.assert_allclose(y[:steps], 2)
    assert abs(y[steps] - 2) > 1e-3


def test_a_filtered_disturbance_starts_at_its_nominal_value():
    controller = incrsyn.synthesize(heater({}, "m"))
    run = incrsyn.simulate(controller, "step")
    assert "Ta" in controller.inputs
    assert run.columns["Ta"][[0, -1]] == pytest.approx([296, 298])
    assert run.left_region is None


def test_a_filtered_disturbance_is_known_from_its_sensor():
    controller = incrsyn.synthesize(heater({"outside": "Ta - 273"}, "m, outside"))
    assert controller.inputs == ("y", "outside", "r")
    columns = incrsyn.simulate(controller, "step").columns
    stepped = [controller.step({name: columns[name][k] for name in controller.inputs})["u"] for k in range(30)]
    np.testing.assert_allclose(stepped, columns["u"], atol=1e-9)


@pytest.mark.parametrize("delay", [0.25, 4.05])
def test_the_example_program_has_the_clips_and_the_true_dead_time(delay):
    plant = {"derivative": {"x": "clip((u - x)/5, -0.05, 0.05)"}, "outputs": {"y": "x"}, "delays": {"y": delay}}
    spec = loop(plant, name="k", scenarios={"run": {"steps": 200, "inputs": {"r": 1}, "initial": {"x": 0.3}}})
    controller = incrsyn.synthesize(spec)
    run = incrsyn.simulate(controller, "run")
    assert any("was active" in note for note in run.notes)
    np.testing.assert_allclose(printed(controller, scenario="run")["y"], run.columns["y"], atol=1e-9)


def test_a_clip_among_the_signals_is_deployed():
    plant = {"inputs": "v", "tf": {"y": "v/(s + 1)"}}
    controller = incrsyn.synthesize(loop(plant, signals={"v": "clip(2*u, -0.6, 0.6)"}))
    assert max(controller.step({"y": 0, "r": 5})["v"] for _ in range(5)) == 0.6


def test_a_controller_that_the_true_dead_time_makes_unstable_says_so(monkeypatch):
    # Only an earlier release writes such a controller.
    monkeypatch.setattr("incrsyn.pipeline.true_loops", lambda _: None)
    controller = incrsyn.synthesize(loop({"tf": {"y": "exp(-4*s)/(0.5*s + 1)*u"}}))
    assert any("this loop is unstable" in warning.cause for warning in controller.warnings)
