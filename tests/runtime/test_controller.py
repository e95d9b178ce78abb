import math

import numpy as np
import pytest

import incrsyn
from incrsyn import Status
from tests.support import shipped


@pytest.mark.parametrize("scenario", ["step2", "sine"])
def test_step_around_a_plant_written_by_hand(scenario):
    controller = shipped("paper")
    columns = incrsyn.simulate(controller, scenario).columns
    targets = incrsyn.steady_state(controller, scenario) if scenario == "sine" else [None] * 100
    for _ in range(2):
        controller.reset()
        x1, x2, controls = 0.0, 0.0, []
        for r, target in zip(columns["r"], targets, strict=True):
            controls.append(controller.step({"y": x1, "r": r}, target)["u"])
            x1, x2 = 0.1 * x1 - x2, 0.9 * math.sin(x1) + x2 + controls[-1]
        np.testing.assert_allclose(controls, columns["u"], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "inputs", "outputs"),
    [
        ("disk", ("angle", "r"), ("voltage",)),
        ("reactor", ("y1", "y2", "r"), ("u",)),
        ("van_der_pol", ("y", "r", "x2"), ("u",)),
        ("cruise", ("speed", "r"), ("throttle",)),
    ],
)
def test_inputs_are_sensors_references_and_missing_states(name, inputs, outputs):
    assert (shipped(name).inputs, shipped(name).outputs) == (inputs, outputs)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1.7e308])
def test_a_bad_value_is_reported_and_leaves_no_trace(bad):
    controller, good = shipped("duffing"), {"position": 0.1, "r": 0.5}
    controller.reset()
    expected = [controller.step(good), controller.step(good)]
    controller.reset()
    controller.step(good)
    assert controller.step(good | {"position": bad}) == expected[0]
    assert controller.status == Status.NOT_FINITE
    assert controller.step(good) == expected[1]
    assert controller.status == Status.OK


def test_leaving_the_region_and_an_impossible_reference_are_reported():
    controller = shipped("duffing")
    controller.reset()
    assert math.isfinite(controller.step({"position": 9, "r": 0})["F"])
    assert controller.status == Status.OUTSIDE_REGION
    controller.step({"position": 0, "r": 9})
    assert controller.status == Status.NO_STEADY_STATE


def test_misuse_is_explained():
    with pytest.raises(incrsyn.InputError, match="lacks the input 'r'"):
        shipped("paper").step({"y": 0})
    with pytest.raises(incrsyn.InputError, match="shape"):
        shipped("paper").step({"y": 0, "r": 0}, [1, 2])
    with pytest.raises(incrsyn.InputError, match="Did you mean 'throttle'"):
        shipped("cruise").reset({"throtle": 1})
