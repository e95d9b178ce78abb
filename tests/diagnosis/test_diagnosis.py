import pickle
import re

import pytest

import incrsyn
from incrsyn import InfeasibleError
from tests.support import spec_of, variant


@pytest.mark.parametrize("solver", [None, "clarabel", "scs"])
def test_an_integrator_that_no_measurement_sees(solver):
    with pytest.raises(InfeasibleError, match=r"integrator .* filter 'm' is not detectable: no measurement \(e\)"):
        incrsyn.synthesize(variant("paper", "measurements: [m]", "measurements: [e]"), solver=solver)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            ("    x2:", "    drift: 1.2*drift\n    x2:", "y: x1", "y: x1 + drift"),
            r"pole at 1.2\) in 'drift' is not stabilizable",
        ),
        (("    x2:", "    lag: 0.95*lag\n    x2:", "", "synthesis: {decay: 0.9}"), "'lag'.*slower than decay = 0.9"),
        (("y: x1", "y: x1 - (0.1*x1 - x2)"), "integrator.*not stabilizable"),
        (("", "synthesis: {objective: {Q: 1, R: -1}}"), r"supply cannot be had at x1 = -?3\.1"),
    ],
)
def test_causes(changes, words):
    with pytest.raises(InfeasibleError, match=words):
        incrsyn.synthesize(variant("paper", *changes))


def test_a_state_at_which_the_control_is_lost():
    spec = variant(
        "paper",
        "0.1*x1 - x2",
        "1.1*x1 - x2^3",
        "0.9*sin(x1) + ",
        "",
        "  outputs:",
        "  region: {x2: [-1, 1]}\n  outputs:",
    )
    with pytest.raises(InfeasibleError, match=r"at x2 = 0 the integrator .* not stabilizable"):
        incrsyn.synthesize(spec)


def test_a_dc_gain_that_changes_sign_inside_the_region():
    changes = "0.9*sin(x1) + x2 + u", "0.5*x2 + u^2", "  outputs:", "  region: {u: [-1, 16]}\n  outputs:"
    with pytest.raises(InfeasibleError, match=r"at u = 0 the integrator .* not stabilizable"):
        incrsyn.synthesize(variant("paper", *changes))


def bilinear(width):
    """Only x2 can be moved, and the sign of its effect on x1 changes at x2 = -1."""
    plant = {
        "inputs": "u, w",
        "next": {"x1": "1.5*x1 + x2 + 0.5*x2^2", "x2": "u + w"},
        "region": {"x2": [-width, width]},
    }
    return spec_of(
        {
            "plant": plant,
            "channels": {"disturbances": "w", "controls": "u", "measurements": "x1, x2", "performance": "x1, u"},
        }
    )


def test_a_region_that_is_too_wide_comes_with_one_that_works():
    with pytest.raises(InfeasibleError, match="too wide for one storage function") as caught:
        incrsyn.synthesize(bilinear(2))
    assert caught.value.suggested_rates is None
    low, width = caught.value.suggested_region["x2"]
    assert f"x2: [{low:g}, {width:g}]" in str(caught.value)
    assert incrsyn.synthesize(bilinear(width)).gamma > 0
    with pytest.raises(InfeasibleError):
        incrsyn.synthesize(bilinear(1.4 * width))


def test_a_plant_that_is_too_fast_for_its_samples_gets_a_shorter_sample_time():
    def damped(sample_time):
        """At x = 2 the slope is -12, so the held term overshoots in a long step."""
        plant = {"inputs": "u, w", "derivative": {"x": "-x^3 + u + w"}, "delays": {"u": 0.4}, "region": {"x": [-2, 2]}}
        channels = {"disturbances": "w", "controls": "u", "measurements": "x", "performance": "x, u"}
        return spec_of({"sample_time": sample_time, "plant": plant, "channels": channels})

    with pytest.raises(InfeasibleError, match="too fast for its sampled model") as caught:
        incrsyn.synthesize(damped(0.4))
    shorter = float(re.search(r"sample_time: ([\d.]+)", str(caught.value))[1])
    assert shorter < 0.4
    assert incrsyn.synthesize(damped(shorter)).gamma > 0


def test_a_disturbance_that_cannot_be_estimated():
    spec = variant(
        "disk",
        "u + 0.5*d",
        "u + 0.5*d + d2",
        "disturbances: [d]",
        "disturbances: [d, d2]",
        "",
        "observer: {disturbances: [d, d2]}",
    )
    with pytest.raises(InfeasibleError, match=r"no observer exists.*'d2?'"):
        incrsyn.synthesize(spec)


def cubic(low):
    """The control's effect changes sign at v = 1. The scenario's set-points lie beyond."""
    plant = {"inputs": "u, feed", "next": {"v": "0.5*v + u", "y": "0.5*y + v^3/3 - v + 0.01*feed*v"}}
    channels = {"references": "r", "disturbances": "d", "controls": "u", "measurements": "m, v", "tracking": "e"}
    return spec_of(
        {
            "plant": plant | {"region": {"v": [low, 4]}},
            "signals": {"e": "r - y", "feed": "2 + 0.5*d"},
            "filters": {"m": {"input": "e", "tf": "(z - 0.8)/(z - 1)"}},
            "channels": channels | {"performance": "m, u"},
            "scenarios": {"up": {"steps": 20, "inputs": {"r": "6 + 14*step(k - 10)"}}},
        }
    )


@pytest.mark.long
def test_a_suggested_region_keeps_the_set_points_of_the_scenarios():
    with pytest.raises(InfeasibleError) as caught:
        incrsyn.synthesize(cubic(low=-0.5))
    low, high = caught.value.suggested_region["v"]
    assert 1 < low < 2.5 < 3.4 < high
    assert "It leaves out a start" in str(caught.value)


def test_a_disturbed_input_with_no_range_gets_that_of_a_unit_disturbance():
    controller = incrsyn.synthesize(cubic(low=2))
    assert controller.spec.region["feed"] == pytest.approx((1.5, 2.5), abs=0.01)
    assert "needs a range for feed" in controller.warnings[0].cause


def test_a_solver_failure_can_be_sent_back_by_a_worker_process(monkeypatch):
    monkeypatch.setattr("incrsyn.diagnosis.solving.by_method", lambda *_: None)
    with pytest.raises(incrsyn.SolverError, match="no result that could be certified") as caught:
        incrsyn.synthesize(variant("starter"))
    assert type(caught.value) is incrsyn.SolverError
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
