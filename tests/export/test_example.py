"""The example program against `simulate`, on diagrams with constants and filters outside the controller."""

import numpy as np
import pytest

import incrsyn
from tests.export.cases import case_spec
from tests.export.harness import printed
from tests.support import ROOT, hard_case, mostly_long

LAG = "0.5/(q - 0.5)"
_SUPPLIED = {
    "plant": {
        "inputs": ["v", "supply"],
        "next": {"x": "0.5*x + 0.1*sin(x) + v + 0.2*supply", "h": None},
        "region": None,
    },
    "signals": {"v": "u", "supply": "15 + d"},
}


def controller_with(initial=None, r="1 + 0.5*step(k - 20)", **changes):
    run = {"steps": 40, "inputs": {"r": r}, "initial": {"x": 0.3} | (initial or {})}
    return incrsyn.synthesize(case_spec(_SUPPLIED, changes, {"scenarios": {"tour": None, "run": run}}))


DIAGRAMS = {
    "nominal input": {},
    "offsets on the sensor, the error and the actuator": {
        "plant": {"outputs": {"y": "x - 273 + 0.1*supply"}},
        "signals": {"e": "r - y - 270", "v": "u + 2"},
    },
    "filtered nominal input": {
        "signals": {"supply": None, "mains": "15 + d"},
        "filters": {"supply": {"input": "mains", "tf": "(0.3*q + 0.1)/(q^2 - 0.8*q + 0.2)"}},
        "initial": {"supply": 4},
    },
    "nominal input that enters nonlinearly": {
        "plant": {"next": {"x": "0.5*x + v + 0.2*sin(supply)"}},
        "initial": {"supply": 14},
    },
    "nominal input that the controller also filters": {
        "signals": {"supply": None, "mains": "15 + d", "v": "u - 0.1*supply"},
        "filters": {"supply": {"input": "mains", "tf": LAG}},
    },
    "disturbed actuator that enters nonlinearly": {
        "plant": {"next": {"x": "0.5*x + v + 0.1*sin(v) + 0.2*supply"}},
        "signals": {"v": "u + 2 + d"},
        "initial": {"v": -1},
    },
    "unmeasured state of the plant": {
        "plant": {"next": {"x": "0.5*x + 0.1*sin(h) + v", "h": "0.5*h + 0.1*x + 0.2*supply"}},
        "initial": {"h": 2},
    },
    "unmeasured state of a weight on the control": {
        "signals": {"v": "3*u + 2", "effort": "0.1*sin(slow)"},
        "filters": {"slow": {"input": "u", "tf": LAG}},
        "channels": {"performance": ["ze", "zu", "effort"]},
    },
    "unmeasured state of a weight on a filtered control": {
        "signals": {"v": None, "effort": "0.1*sin(slow)"},
        "filters": {"slow": {"input": "u", "tf": LAG}, "v": {"input": "u", "tf": "0.8/(q - 0.2)"}},
        "channels": {"performance": ["ze", "zu", "effort"]},
    },
    "reference that enters the plant": {
        "plant": {"inputs": ["v", "supply", "r"], "next": {"x": "0.5*x + v + 0.2*supply + 0.1*r"}}
    },
    "actuator that the reference feeds through to a sensor": {
        "plant": {"inputs": ["v", "supply", "bias"], "outputs": {"y": "x + 0.1*bias"}},
        "signals": {"bias": "2*r + 1"},
    },
    "estimated load": {
        "plant": {"next": {"x": "0.5*x + 0.5*h + 0.05*sin(h) + v", "h": "0.5*h + 0.1*x + 0.2*supply"}},
        "signals": {"supply": "1 + d"},
        "observer": {"disturbances": ["d"]},
    },
}


@pytest.mark.parametrize("name", mostly_long(DIAGRAMS, *list(DIAGRAMS)[::3]))
def test_example_reproduces_simulate(name):
    controller = controller_with(**DIAGRAMS[name])
    expected = incrsyn.simulate(controller, "run").columns
    # Without a scenario the reference is held, so the runs part where it steps.
    for scenario, steps in (("run", 40), (None, 20)):
        columns = printed(controller, scenario=scenario)
        for signal in (*controller.inputs, *controller.outputs):
            np.testing.assert_allclose(columns[signal][:steps], expected[signal][:steps], atol=1e-8, err_msg=signal)
    assert (columns["r"] == 1).all()


def test_example_uses_targets_only_where_the_reference_moves():
    signals = {"v": "u + d", "supply": "15"}
    controller = controller_with(signals=signals, r="1 + step(k - 20)*sin(k/3)", observer={"disturbances": ["d"]})
    expected = incrsyn.simulate(controller, "run").columns
    np.testing.assert_allclose(printed(controller, scenario="run")["v"], expected["v"], atol=1e-8)


@pytest.fixture(scope="module")
def heaters():
    return incrsyn.synthesize(incrsyn.load_spec(ROOT / "tests" / "plants" / "heaters.yaml"))


@pytest.mark.parametrize("realization", ["trajectory", "velocity"])
def test_example_warms_the_heaters_within_their_limits(heaters, realization):
    columns = printed(heaters.realized(realization), scenario="warm_up")
    assert [columns["y1"][-1], columns["y2"][-1]] == pytest.approx([70, 50], abs=0.01)
    assert columns["Q1"].min() >= 0
    assert columns["Q1"].max() == 100
    assert columns["status"][-1] == 0


def test_float_does_not_take_a_set_point_on_a_limit_for_unreachable(heaters):
    """At room temperature both heaters rest at exactly zero."""
    columns = printed(heaters.realized("trajectory"), single=True)
    assert not (columns["status"].astype(int) & incrsyn.Status.UNREACHABLE).any()


@pytest.mark.parametrize("realization", ["trajectory", "velocity"])
def test_example_reaches_its_set_point_through_a_sensor_with_an_offset(realization):
    controller = incrsyn.synthesize(hard_case("sensor_offset", "r: 23", "r: 40", "600", "1200")).realized(realization)
    columns = printed(controller)
    assert [columns["y"][0], columns["y"][-1], columns["u"][-1]] == pytest.approx([23, 40, 17], abs=0.01)
