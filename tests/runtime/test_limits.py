"""Limits, anti-windup, ramps and bumpless starts."""

from functools import cache

import numpy as np
import pytest

import incrsyn
from incrsyn import Status
from tests.support import shipped, shipped_run, spec_of, variant

BOTH = pytest.mark.parametrize("realization", ["trajectory", "velocity"])


@cache
def oven():
    """It radiates, its sensor reads degrees Celsius, and its heater cannot cool."""
    return incrsyn.synthesize(
        spec_of(
            {
                "sample_time": 1,
                "plant": {
                    "inputs": "heat",
                    "derivative": {"T": "0.005*(293.15 - T) + 3e-11*(293.15^4 - T^4) + 0.006*heat"},
                    "outputs": {"y": "T - 273.15"},
                    "region": {"T": [280, 400]},
                },
                "signals": {"e": "r - y"},
                "filters": {
                    "m": {"input": "e", "tf": "(s + 0.02)/s"},
                    "ze": {"input": "m", "tf": 0.5},
                    "zu": {"input": "heat", "tf": 0.1},
                },
                "channels": {
                    "references": "r",
                    "controls": "heat",
                    "measurements": "m",
                    "performance": "ze, zu",
                    "tracking": "e",
                },
                "limits": {"heat": [0, 100]},
                "rate_limits": {"heat": 10},
                "scenarios": {
                    "warm": {"duration": 1200, "initial": "steady", "inputs": {"r": "25 + 45*step(t - 50)"}},
                    "too_hot": {"duration": 600, "initial": "steady", "inputs": {"r": "25 + 90*step(t - 50)"}},
                },
            }
        )
    )


@BOTH
def test_a_saturated_step_keeps_to_the_limits_and_does_not_wind_up(realization):
    run = incrsyn.simulate(oven().realized(realization), "warm")
    heat, y = run.columns["heat"], run.columns["y"]
    assert heat.max() <= 100
    assert np.diff(heat).max() == pytest.approx(10)
    assert np.ptp(y[:50]) < 1e-9
    assert y.max() < 73
    assert y[-1] == pytest.approx(70, abs=0.01)
    assert any("at its limit" in note for note in run.notes)


@BOTH
def test_a_set_point_beyond_the_limits_is_reported(realization):
    notes = incrsyn.simulate(oven().realized(realization), "too_hot").notes
    assert any("the limits cannot reach the set-point" in note and "heat" in note for note in notes)
    controller = oven().realized(realization)
    for _ in range(30):
        controller.step({"y": 25, "r": 115})
    assert controller.status == Status.SATURATED | Status.UNREACHABLE


@BOTH
def test_a_takeover_has_no_jump_and_goes_on_to_the_set_point(realization):
    controller, T, applied = oven().realized(realization), 320.0, []
    controller.take_over({"heat": 37})
    for _ in range(1500):
        applied.append(controller.step({"y": T - 273.15, "r": 50})["heat"])
        T += 0.005 * (293.15 - T) + 3e-11 * (293.15**4 - T**4) + 0.006 * applied[-1]
    assert applied[0] == pytest.approx(37)
    assert np.abs(np.diff(applied)).max() < 1
    assert pytest.approx(50, abs=0.02) == T - 273.15


def test_a_takeover_needs_every_output():
    with pytest.raises(incrsyn.InputError, match="Give all of: heat"):
        oven().take_over({"heat": np.nan})


@BOTH
def test_an_inserted_filter_starts_at_the_steady_state(realization):
    controller = shipped("cruise").realized(realization)
    inputs = dict.fromkeys(controller.inputs, 20.0)
    first = controller.step(inputs)["throttle"]
    assert first > 0.1
    assert [controller.step(inputs)["throttle"] for _ in range(5)] == pytest.approx([first] * 5)


def test_a_rate_limit_on_a_reference_ramps_it():
    spec = oven().spec.document | {"rate_limits": {"r": [-1, 0.1]}}
    run = incrsyn.simulate(incrsyn.synthesize(spec_of(spec)), "warm")
    np.testing.assert_allclose(run.columns["r"], np.clip(25 + 0.1 * (np.arange(1200) - 49), 25, 70))
    assert run.columns["r_wanted"][50] == 70


def test_a_control_may_fall_faster_than_it_rises():
    controller = incrsyn.synthesize(spec_of(oven().spec.document | {"rate_limits": {"heat": [-20, 2]}}))
    controller.take_over({"heat": 50})
    heat = [controller.step({"y": y, "r": 50})["heat"] for y in (50, 0, 120)]
    assert heat == pytest.approx([50, 52, 32])


@pytest.mark.long
def test_the_motor_keeps_to_its_ratings():
    run = shipped_run("motor", "start")
    assert np.abs(run.columns["vq"]).max() == 150
    assert np.abs(run.columns["iq"]).max() < 240
    assert run.columns["speed"].max() < 210
    assert run.columns["speed"][-1] == pytest.approx(200, abs=1)


def test_an_exact_estimate_stays_exact_through_saturation():
    """So the run with an observer is the run of a controller that is given the true states."""
    limits = "limits: {u: [-1, 1.5]}\n"
    informed, observing = (
        incrsyn.simulate(incrsyn.synthesize(variant("van_der_pol", "", more)), "step")
        for more in (limits, limits + "observer: {}")
    )
    assert informed.columns["u"].max() == 1.5
    np.testing.assert_allclose(observing.columns["u"], informed.columns["u"], atol=1e-9)
