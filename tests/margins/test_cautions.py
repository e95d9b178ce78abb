"""Each warning comes where it should, goes with its own remedy, and does not depend on the units."""

import json
import re

import pytest

import incrsyn
from tests.support import ROOT, hard_case, spec_of

NOISY = "channels: {disturbances: [w, n], controls: [u], measurements: [read],"
FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("*.controller.json"))


def causes(spec):
    return [warning.cause for warning in incrsyn.synthesize(spec).warnings]


def tracking_loop(next_state, weight="0.5*(q - 0.5)/(q - 0.9)"):
    return spec_of(
        {
            "plant": {"inputs": "u", "next": next_state, "outputs": {"y": "x"}},
            "signals": {"e": "r - y"},
            "filters": {"ze": {"input": "e", "tf": weight}},
            "channels": {"references": "r", "controls": "u", "measurements": "e", "performance": ["ze", "u"]}
            | {"tracking": "e"},
        }
    )


def test_a_design_without_noise_warns_of_it(cli):
    result = cli("synthesize", ROOT / "tests" / "hard_cases" / "noise_free.yaml", "--json")
    (warning,) = json.loads(result.out)["warnings"]
    assert result.code == 0 and "sensor noise" in result.err
    assert re.search(r"from y to u by \d\.\d+e\+0\d at Nyquist", warning)


def test_ringing_is_named(monkeypatch):
    monkeypatch.setattr("incrsyn.margins.noise_reduction.MOST_STATES", 0)
    assert "at Nyquist, and rings" in causes(hard_case("noise_free"))[0]


def test_the_noise_warning_goes_with_its_remedy():
    old = "channels: {disturbances: [w], controls: [u], measurements: [y],"
    assert causes(hard_case("noise_free", old, f"signals: {{read: y + 0.001*n}}\n{NOISY}")) == []


def test_a_large_gain_that_is_only_a_matter_of_units_does_not_warn():
    spec = spec_of(
        {
            "plant": {"inputs": ["u", "w"], "next": {"x": "0.9*x + 1e-4*u + w"}, "outputs": {"y": "1e-4*x"}},
            "signals": {"read": "y + 1e-4*n", "effort": "1e-4*u"},
            "channels": {"disturbances": ["w", "n"], "controls": "u", "measurements": "read"}
            | {"performance": ["x", "effort"]},
        }
    )
    controller = incrsyn.synthesize(spec)
    assert abs(controller.step({"y": 1.0})["u"]) > 1e7
    assert controller.warnings == ()


def test_a_plant_that_no_controller_holds_with_room_warns_of_the_margin():
    # With a pole at p, no controller brings the peak of S below p.
    (warning,) = [cause for cause in causes(tracking_loop({"x": "15*x + u"})) if "margin" in cause]
    assert 0 < float(re.search(r"disk margin of ([\d.]+)", warning)[1]) <= 1 / (15 - 0.5)


def test_a_cancelled_slow_pole_warns_until_the_suggested_decay_is_set():
    def autopilot(**synthesis):
        """No load acts on its integrator, so the controller is free to cancel it."""
        filters = {"m": {"input": "e", "tf": "(q - 0.99)/(q - 1)"}}
        channels = {"references": "r", "controls": "u", "measurements": "m", "performance": ["m", "u"], "tracking": "e"}
        plant = {"inputs": "u", "next": {"x": "0.9999*x + 0.2*u"}, "outputs": {"y": "x"}}
        data = {"plant": plant, "signals": {"e": "r - y"}, "filters": filters, "channels": channels}
        return spec_of(data | {"synthesis": synthesis})

    (warning,) = incrsyn.synthesize(autopilot()).warnings
    assert "far slower than the loop" in warning.cause
    decay = re.search(r"to ([\d.]+) for a start", warning.remedy)[1]
    assert causes(autopilot(decay=decay)) == []
    (warning,) = incrsyn.synthesize(autopilot(decay=0.99999)).warnings
    assert "Set synthesis.decay" not in warning.remedy
    assert "lower it" in warning.remedy


def test_the_slow_pole_of_a_weight_is_no_slow_tail():
    assert causes(tracking_loop({"x": "0.8*x + u"}, "0.5*(q - 0.8)/(q - 0.99999)")) == []


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_released_designs_do_not_warn(path):
    assert incrsyn.load_controller(path).warnings == ()
