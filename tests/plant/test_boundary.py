"""What a run has that the design's model has not: clips, true dead times, and nominal starts."""

import numpy as np
import pytest
from scipy import signal

import incrsyn
from incrsyn.plant.boundary import boundary_of
from incrsyn.plant.generalized import plant_for_synthesis
from incrsyn.plant.start import initial_states
from tests.export.harness import printed
from tests.plant.test_twins import loop
from tests.plants import book_plant


def test_the_ship_turns_through_its_limits():
    spec = book_plant("ship")
    controller = incrsyn.synthesize(spec)
    run = incrsyn.simulate(controller, "step")
    rates = np.abs(np.diff(run.columns["delta"])) / 0.2
    assert controller.gamma <= 0.62
    assert run.columns["heading"][-1] == pytest.approx(20, abs=0.1)
    assert rates.max() == pytest.approx(7)
    assert np.abs(run.columns["delta"]).max() <= 35
    exact = incrsyn.simulate(controller, "step", continuous=True)
    np.testing.assert_allclose(run.columns["heading"], exact.columns["heading"], atol=0.05)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("side", ["u", "y"])
@pytest.mark.parametrize("delay", [0.25, 4.05])
def test_a_run_has_the_true_dead_time(delay, side, continuous):
    plant = {"derivative": {"x": "(u - x)/5"}, "outputs": {"y": "x"}, "delays": {side: delay}}
    controller = incrsyn.synthesize(loop(plant))
    assert any("approximates" in each.cause for each in controller.warnings) == (delay > 1)
    columns = incrsyn.simulate(controller, "step", continuous=continuous).columns
    # At twice the rate, the dead time is a whole number of steps.
    pole = np.exp(-0.05 / 5)
    late = np.r_[np.zeros(round(delay / 0.05)), np.repeat(columns["u"], 2)]
    np.testing.assert_allclose(columns["y"], signal.lfilter([0, 1 - pole], [1, -pole], late)[:800:2], atol=1e-8)
    assert columns["y"].max() > 0.3


def heater(outputs, measurements, ambient="296 + d"):
    plant = {
        "inputs": "u, Ta",
        "derivative": {"T": "u + 1e-8*(Ta^4 - T^4)"},
        "outputs": {"y": "T - 296"} | outputs,
        "region": {"T": [280, 320], "Ta": [280, 310]},
    }
    return loop(
        plant,
        signals={"Ta": ambient},
        channels={"disturbances": "d", "measurements": measurements},
        scenarios={"step": {"steps": 30, "inputs": {"d": 2}, "initial": {"T": 296}}},
    )


@pytest.mark.parametrize(("ambient", "d", "start"), [("296 + d", 2, 296), ("d", 290, 290)])
def test_a_filtered_disturbance_starts_at_its_nominal_value_if_that_is_in_the_region(ambient, d, start):
    plant = plant_for_synthesis(heater({}, "m", ambient))
    assert initial_states(plant, {}, {"d": d})[plant.states.index("Ta")] == start


def test_a_sensor_makes_a_filtered_disturbance_known():
    assert "Ta" not in boundary_of(plant_for_synthesis(heater({"outside": "Ta - 273"}, "m"))).known
    assert (
        str(boundary_of(plant_for_synthesis(heater({"outside": "Ta - 273"}, "m, outside"))).known["Ta"])
        == "outside + 273"
    )


def test_a_disturbance_that_is_measured_without_a_sensor_is_an_input():
    controller = incrsyn.synthesize(heater({}, "m, Ta"))
    assert controller.inputs == ("y", "r", "Ta")
    run = incrsyn.simulate(controller, "step")
    assert run.inputs["Ta"][[0, -1]] == pytest.approx([296, 298])
    assert not [note for note in run.notes if "no sensor measures" in note]


@pytest.mark.parametrize(
    ("tf", "weight", "is_stable"),
    [
        ("exp(-4*s)/(0.5*s + 1)", "0.3", False),
        ("exp(-4*s)/(0.5*s + 1)", "0.3*(10*s + 1)/(0.1*s + 1)", True),
        pytest.param("exp(-20*s)/(3*s + 1)", "0.3", False, marks=pytest.mark.long),
        ("0.1*exp(-5*s)/s", "0.3", True),
        pytest.param("(exp(-4*s)/(9*s + 1) + exp(-8.05*s)/(20*s + 1))", "2", True, marks=pytest.mark.long),
    ],
)
def test_a_loop_that_the_true_dead_time_makes_unstable_is_a_failed_design(tf, weight, is_stable, monkeypatch):
    scenarios = {"step": {"steps": 4000, "inputs": {"r": 1}}}
    spec = loop({"tf": {"y": f"{tf}*u"}}, filters={"zu": {"input": "u", "tf": weight}}, scenarios=scenarios)
    if not is_stable:
        with pytest.raises(incrsyn.InfeasibleError, match="with the true dead time this loop is unstable"):
            incrsyn.synthesize(spec)
        # A file of an earlier release may hold such a controller.
        monkeypatch.setattr("incrsyn.pipeline.true_loops", lambda _: None)
    controller = incrsyn.synthesize(spec)
    assert (abs(incrsyn.simulate(controller, "step").columns["e"][-20:]).max() < 0.01) == is_stable
    assert any("this loop is unstable" in warning.cause for warning in controller.warnings) != is_stable


def test_a_delayed_state_stays_inside_the_plant():
    plant = {"inputs": "u, x_past", "next": {"x": "0.5*x + 0.3*sin(x_past) + u"}, "outputs": {"y": "x"}}
    controller = incrsyn.synthesize(loop(plant | {"delays": {"x_past": 0.3}}, signals={"x_past": "x"}))
    assert controller.outputs == ("u",)
    x, u = (incrsyn.simulate(controller, "step").columns[name] for name in "xu")
    np.testing.assert_allclose(x[4:], 0.5 * x[3:-1] + 0.3 * np.sin(x[:-4]) + u[3:-1], atol=1e-12)
    np.testing.assert_allclose(printed(controller, scenario="step")["u"], u, atol=1e-9)


@pytest.mark.parametrize(
    ("wire", "delay", "outputs"), [("x", 0, ("u",)), ("y", 0.1, ("u",)), ("-0.3*y", 0.1, ("u", "back"))]
)
def test_only_a_plain_copy_belongs_to_the_plant(wire, delay, outputs):
    plant = {"inputs": "u, back", "next": {"x": "0.5*x + 0.3*back + u"}, "outputs": {"y": "x"}}
    assert incrsyn.synthesize(loop(plant | {"delays": {"back": delay}}, signals={"back": wire})).outputs == outputs


def test_a_recycle_that_is_delayed_in_a_transfer_function_belongs_to_the_plant():
    plant = {"inputs": "u, back", "tf": {"y": "1/(2*s + 1)*u + 0.3*exp(-0.2*s)/(3*s + 1)*back"}}
    assert incrsyn.synthesize(loop(plant, signals={"back": "y"})).outputs == ("u",)
