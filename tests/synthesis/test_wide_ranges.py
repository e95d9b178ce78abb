"""Plants that one constant storage serves badly or not at all, through the command."""

import json

import numpy as np
import pytest

import incrsyn
from tests.plants import plant_text
from tests.support import variant, written

pytestmark = pytest.mark.long

SLOW_GAP = "signals:", "  rates: {gap: 0.1}\nsynthesis: {realization: velocity}\nsignals:"


def designed(cli, name, *changes):
    record = json.loads(cli("synthesize", written(plant_text(name, *changes)), "--json").out)
    assert cli("verify", record["file"]).code == 0
    return record


@pytest.mark.parametrize(
    ("name", "changes", "gamma"), [("ignition", (), 1.5), ("levitation_wide", SLOW_GAP, 1.45), ("bicycle", (), 3.6)]
)
def test_gamma_is_near_the_frozen_gain(cli, name, changes, gamma):
    record = designed(cli, name, *changes)
    assert record["exactly_sampled_gain"] < record["gamma"] < gamma


def test_a_vessel_turns_either_way_to_any_heading(cli):
    headings = [-3.14, -2, -0.7, 1.2, 2.5, 3.14]
    turns = "".join(
        f'  to{index}: {{duration: 150, inputs: {{rn: "min(t/20, 2)", rp: "{np.sign(to)}*min(0.1*t, {abs(to)})"}}}}\n'
        for index, to in enumerate(headings)
    )
    record = designed(cli, "vessel", "scenarios:\n", f"scenarios:\n{turns}")
    assert record["gamma"] < 1.05
    controller = incrsyn.load_controller(record["file"])
    for index, heading in enumerate(headings):
        run = incrsyn.simulate(controller, f"to{index}", continuous=True)
        assert run.left_region is None
        assert not run.status.any()
        assert [run.columns[name][-1] for name in ("north", "east", "psi")] == pytest.approx([2, 0, heading], abs=1e-3)


def test_without_its_rate_the_vessel_is_refused_and_the_rate_is_named(cli):
    result = cli("synthesize", written(plant_text("vessel", "  rates: {psi: 0.2}\n", "")), "--json")
    record = json.loads(result.out)
    assert (result.code, list(record["suggested_rates"])) == (3, ["psi"])
    assert record["suggested_gamma"] < 1.05
    assert f"add `rates: {{psi: {record['suggested_rates']['psi']:g}}}` under `plant`" in result.err


def test_a_winch_that_is_at_its_limit_keeps_to_the_rate_derived_from_it():
    controller = incrsyn.synthesize(variant("crane", "depth: 0.4}", "depth: 4}"))
    assert controller.gamma < 0.75
    controller.reset()
    rope, seen = 11.0, []
    for _ in range(300):
        hoist = controller.step({"position": 0, "camera": 0, "length": rope, "r": 0, "depth": 2.0})["hoist"]
        rope += 0.05 * hoist
        seen.append((hoist, controller.status & (incrsyn.Status.TOO_FAST | incrsyn.Status.UNPROVEN)))
    hoists, faults = zip(*seen, strict=True)
    assert (min(hoists), any(faults)) == (-0.5, False)
