"""`tune` takes the advice on rates, and keeps only rates that the runs keep to."""

import json
from pathlib import Path

import numpy as np
import pytest

import incrsyn
from tests.support import text_of, written

pytestmark = pytest.mark.long

VESSEL = """
sample_time: 0.25
plant:
  inputs: [X, Y, N]
  derivative:
    north: u*cos(psi) - v*sin(psi)
    east: u*sin(psi) + v*cos(psi)
    psi: r
    u: (X - 2*u)/25.8
    v: (Y - 7*v)/33.8
    r: (N - 0.5*r)/2.76
  outputs: {pn: north, pe: east, heading: psi, surge: u, sway: v}
  region: {psi: [-3.2, 3.2], u: [-0.3, 0.3], v: [-0.3, 0.3]}
signals: {en: rn - pn, ee: re - pe, ep: rp - heading}
channels: {references: [rn, re, rp], controls: [X, Y, N], tracking: [en, ee, ep]}
limits: {X: [-2, 2], Y: [-2, 2], N: [-1, 1]}
rate_limits: {rp: 0.1}
scenarios:
  turn:
    duration: 200
    inputs: {rn: step(t - 1), re: 0.5*step(t - 1), rp: 3*step(t - 1)}
    requirements: {final_error: 0.02, overshoot: 20%}
"""
# No constant storage reaches this gamma. The scenario `dash` has no requirements, and moves faster than `stroke`.
SPRING = (
    *("  rates: {x: 1}", "", "tf: 0.005", "tf: effort", "rate_limits: {r: 0.5}", ""),
    *("  stroke: {duration: 24, inputs: {r: 1.8*step(t - 1) - 3.6*step(t - 10)}}", "  stroke:"),
    *("", '    {duration: 6, inputs: {r: "min(0.1*t, 0.2)"}, requirements: {final_error: 0.05}}'),
    *("", '  dash: {duration: 3, inputs: {r: "min(1.5*t, 1.8)"}}'),
    *("", "parameters: {effort: 0.005}\ntune: {effort: [0.0045, 0.0055]}\nrequirements: {gamma: 1}"),
)


def assert_keeps_to(controller, state, rate):
    for name in controller.spec.scenarios:
        run = incrsyn.simulate(controller, name, continuous=True)
        assert np.abs(np.diff(run.columns[state])).max() <= rate * controller.sample_time
        assert run.left_region is None


def test_a_vessel_without_weights_gets_a_rate_for_its_heading(cli):
    result = cli("tune", written(VESSEL), "--jobs", 1, "--json")
    record = json.loads(result.out)
    assert (result.code, list(record["added_rates"])) == (0, ["psi"])
    assert "searching again with plant.rates for psi" in result.err
    assert record["assumptions"]["rates"] == record["added_rates"]
    assert_keeps_to(incrsyn.load_controller(record["file"]), "psi", record["added_rates"]["psi"])


def test_a_search_that_stalls_adds_a_rate_and_says_so(cli):
    result = cli("tune", written(text_of("hard_spring", *SPRING)), "--jobs", 1)
    assert result.code == 0, result.err
    (line,) = (each for each in Path("spec.tuned.yaml").read_text().splitlines() if each.startswith("  rates:"))
    tuned = incrsyn.load_spec("spec.tuned.yaml")
    assert "# the proof assumes these" in line
    assert f"`rates: {{x: {tuned.rates['x']:g}}}` under `plant`" in result.out
    controller = incrsyn.load_controller("spec.controller.json")
    assert incrsyn.synthesize(tuned).gamma == controller.gamma < 1
    assert_keeps_to(controller, "x", tuned.rates["x"])


def test_a_realization_that_rules_rates_out_is_kept():
    text = text_of("hard_spring", *SPRING, "realization: velocity", "realization: trajectory")
    found = incrsyn.tune(incrsyn.load_spec(written(text)))
    assert not (found.met or found.controller.spec.rates)
