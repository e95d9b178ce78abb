"""What the controller's inputs must read, for disturbances in many places between the sensors and the measurements."""

import numpy as np
import pytest

import incrsyn
from tests.export.cases import LINEAR, case_spec
from tests.export.harness import printed

LAG = "0.5/(q - 0.5)"
RUN = {"steps": 40, "inputs": {"r": "1", "d": "step(k - 10)", "n": "sin(k)"}}


def controller_with(changes, **run):
    noisy = {"channels": {"disturbances": ["d", "n"]}, "scenarios": {"tour": RUN | run}}
    return incrsyn.synthesize(case_spec(LINEAR, noisy, changes))


def measuring(*names):
    return {"measurements": ["m", *names]}


# For each: the changes, the inputs, and what some of them read in the run's columns.
WIRINGS = {
    "through a named noise": (
        {"signals": {"noise": "0.1*n", "ym": "2*y + noise", "e": "r - 0.5*ym"}},
        {"y": lambda c: c["x"] + 0.05 * c["n"], "r": None},
    ),
    "coloured noise": (
        {"signals": {"e": "r - y - hum"}, "filters": {"hum": {"input": "n", "tf": LAG}}},
        {"y": lambda c: c["x"] + c["hum"], "r": None},
    ),
    "two sensors in sums": (
        {
            "plant": {"outputs": {"yh": "h"}},
            "signals": {"e": "r - y - yh - 0.1*n", "ym": "yh + 0.3*n"},
            "channels": measuring("ym"),
        },
        {"y": lambda c: c["x"] - 0.2 * c["n"], "yh": lambda c: c["h"] + 0.3 * c["n"], "r": None},
    ),
    "a gain after the noise": (
        {"signals": {"ym": "y + 0.1*n", "e": "r - ym", "back": "0.5*ym"}, "channels": measuring("back")},
        {"y": lambda c: c["x"] + 0.1 * c["n"], "r": None},
    ),
    "a clean and a noisy reading": (
        {"signals": {"ym": "y + 0.1*n", "e": "r - ym"}, "channels": measuring("y")},
        {"y": lambda c: c["x"], "r": None, "ym": lambda c: c["x"] + 0.1 * c["n"]},
    ),
    "a second reading inside an error": (
        {"signals": {"e": "r - y - 0.1*n"}, "channels": measuring("y")},
        {"y": lambda c: c["x"], "r": None, "e_reading": lambda c: -c["x"] - 0.1 * c["n"]},
    ),
    "the load itself": (
        {"signals": {"e": "r - y - 0.1*n"}, "channels": measuring("d")},
        {"y": None, "r": None, "d": lambda c: c["d"]},
    ),
    "a filtered load": (
        {
            "signals": {"e": "r - y - 0.1*n"},
            "filters": {"slow": {"input": "d", "tf": LAG}},
            "channels": measuring("slow"),
        },
        {"y": None, "r": None, "slow": lambda c: c["slow"]},
    ),
    "the loaded actuator": (
        {"signals": {"e": "r - y - 0.1*n"}, "channels": measuring("v")},
        {"y": None, "r": None, "v": lambda c: c["u"] + 0.2 * c["d"]},
    ),
    "a clipped reading": (
        {"signals": {"ym": "clip(y + 0.1*n, -1, 1.05)", "e": "r - ym"}},
        {"y": lambda c: c["x"] + 0.1 * c["n"], "r": None},
    ),
    "an inner loop on the noisy reading": (
        {"signals": {"ym": "y + 0.1*n", "e": "r - ym", "v": "u + 0.2*d - 0.3*ym"}},
        {"y": lambda c: c["x"] + 0.1 * c["n"], "r": None},
    ),
}


@pytest.mark.parametrize("name", WIRINGS)
def test_the_controller_forms_the_measurements_of_the_design(name):
    """The run is then that of the design's own linear loop, u = K y on the whole diagram."""
    changes, readings = WIRINGS[name]
    controller = controller_with(changes).realized("velocity")
    run = incrsyn.simulate(controller, "tour")
    assert controller.inputs == tuple(readings)
    for signal, expected in readings.items():
        np.testing.assert_allclose(
            run.inputs[signal], expected(run.columns) if expected else run.inputs[signal], atol=1e-12
        )
    gain, own = controller._design.law.gains[0], np.zeros(controller._design.order)
    control = controller._design.plant.channels.controls[0]
    for k in range(40):
        y = [run.columns[each][k] for each in controller._design.plant.channels.measurements]
        *own, u = gain @ np.r_[own, y]
        assert u == pytest.approx(run.columns[control][k], abs=1e-8)
    assert not [note for note in run.notes if "did not see" in note]
    np.testing.assert_allclose(printed(controller, scenario="tour")["v"], run.outputs["v"], atol=1e-9)


def test_an_inner_loop_on_a_reading_that_the_design_has_clean_is_run_as_deployed_and_warned_of():
    controller = controller_with({"signals": {"e": "r - y - 0.1*n", "v": "u + 0.2*d - 0.3*y"}})
    columns = incrsyn.simulate(controller, "tour").columns
    np.testing.assert_allclose(columns["v"], columns["u"] + 0.2 * columns["d"] - 0.3 * columns["y_read"], atol=1e-12)
    assert any("gamma does not cover n" in each.cause for each in controller.warnings)


def test_noise_inside_the_controller_adds_no_input_and_a_run_says_that_it_was_not_seen():
    controller = controller_with({"signals": {"ym": "m + 0.1*n"}, "channels": {"measurements": ["ym"]}})
    assert controller.inputs == ("y", "r")
    assert any("did not see what this run adds to 'ym'" in note for note in incrsyn.simulate(controller, "tour").notes)


def test_a_scenarios_noise_and_limits_on_a_reading_reach_the_sensor():
    changes = {"signals": {"ym": "y + 0.1*n", "e": "r - ym"}}
    run = incrsyn.simulate(controller_with(changes, noise={"ym": 0.01}, limits={"ym": [-1, 0.9]}), "tour")
    np.testing.assert_allclose(run.inputs["y"], run.columns["ym"], atol=1e-12)
    assert run.columns["ym"].max() == 0.9


def test_another_specs_sensor_reaches_the_controller():
    controller = controller_with({"signals": {"e": "r - y - 0.1*n"}})
    other = case_spec(LINEAR, {"signals": {"e": "r - 1.1*y - 0.2"}})
    run = incrsyn.simulate(controller, "tour", spec=other)
    np.testing.assert_allclose(run.inputs["y"], 1.1 * run.columns["x"] + 0.2, atol=1e-12)
