"""Small specs on which a careless proof or realization goes wrong, each with its right answer."""

import json
import os
import subprocess

import numpy as np
import pytest

import incrsyn
from incrsyn import GuaranteeError, InputError
from incrsyn.controller import deployment_of, design_of
from tests.support import COMMAND, ROOT, hard_case, saved, shipped, variant

CASES = ROOT / "tests" / "hard_cases"


def test_mixed_periods_give_one_gamma_whatever_the_hash_order():
    def gamma(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        output = subprocess.check_output([*COMMAND, "analyze", CASES / "period.yaml", "--json"], env=environment)
        return json.loads(output)["gamma"]

    assert 4 <= gamma("2") == gamma("3") < 4.2


def test_pieces_that_jump_are_no_potentials():
    controller = incrsyn.synthesize(hard_case("smooth_pieces"))
    columns = incrsyn.simulate(controller, "b").columns
    z = np.r_[columns["e"] - columns["e_star"], columns["zu"] - columns["zu_star"]]
    assert 0 < np.linalg.norm(z) <= controller.gamma * np.linalg.norm(columns["d"])


@pytest.mark.parametrize(
    ("name", "words"),
    [("step_at_zero", "has a jump"), ("nested_sign", "has a jump"), ("undefined_switch", r"sqrt\(x\) is undefined")],
)
def test_switches_that_hide_a_fault(name, words):
    with pytest.raises(InputError, match=words):
        incrsyn.analyze(hard_case(name))


def test_an_estimate_on_the_far_side_of_an_idle_switch_improves():
    controller = incrsyn.synthesize(hard_case("idle_switch"))
    design, feedback = design_of(controller), deployment_of(controller).feedback
    truth, estimate = np.array([0.06, 1.0, 0.0]), np.array([-0.01, 1.0, 0.0])
    following = np.array([0.9 * 0.06 - 0.5, 0.53, 0.0])
    corrected = feedback.observer.next_estimate(estimate, np.array([-1.0]), np.zeros(1), np.ones(1), np.zeros(1))
    before, after = (np.linalg.norm(design.observer.factor @ e) for e in (truth - estimate, following - corrected))
    assert after <= 0.8 * before


@pytest.mark.parametrize(
    "changes",
    [
        (),
        ("", "observer: {}"),
        ("e: r - y", "e: r - y + 5", "r: 23", "r: 18"),
        ("T + u)", "T + heat - 7)", "inputs: [u]", "inputs: [heat]", "{e: r - y}", "{e: r - y, heat: u + 7}"),
        ("measurements: [m]", "measurements: [m, y]"),
    ],
)
def test_a_plant_at_rest_stays_there_whatever_the_offsets(changes):
    run = incrsyn.simulate(incrsyn.synthesize(hard_case("sensor_offset", *changes)), "rest")
    assert run.metrics["peak_error"] < 1e-9


def test_the_standard_design_does_not_schedule_a_sensors_offset():
    changes = "y: x1", "y: x1\n    raw: x1 + 100", "measurements: [m]", "measurements: [m, raw]"
    with_offset, without = (
        incrsyn.simulate(incrsyn.synthesize(variant("paper", *changes, "100\n", last), design="standard"), "step1")
        for last in ("100\n", "0\n")
    )
    np.testing.assert_allclose(with_offset.columns["u"], without.columns["u"], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "design", "least", "most"),
    [
        ("rounded_corner", "incremental", 2 * np.cosh(7) ** 2, 6.1e5),
        ("loose_hull", "incremental", 100, 101),
        ("quotient", "standard", 4 / 3, 1.335),
        ("fast_filter", "incremental", 1.307, 1.309),
    ],
)
def test_gains_that_are_hard_to_prove(name, design, least, most):
    assert least <= incrsyn.analyze(hard_case(name), design=design).gamma <= most


def test_a_quotient_in_small_units():
    changes = "z: x^2*step(x-1) - 2*x*step(x-1) + step(x-1)", "z: 1e-7*tanh(1e7*x)", "[-1, 3]", "[-1e-6, 1e-6]"
    assert 1 <= incrsyn.analyze(hard_case("quotient", *changes), design="standard").gamma <= 1.002


def test_a_determinant_whose_terms_cancel(cli):
    assert cli("check", CASES / "determinant.yaml").code == 0


def test_a_slow_weight_under_fast_sampling():
    controller = incrsyn.synthesize(hard_case("fast_servo"))
    assert 4.46 <= controller.gamma <= 4.6
    assert incrsyn.verify(saved(controller)).gamma == controller.gamma


def test_references_without_tracking_are_warned_of(cli):
    designed = cli("synthesize", CASES / "no_tracking.yaml", "--json")
    assert "channels.tracking" in designed.err
    assert "channels.tracking" in json.loads(designed.out)["warnings"][0]
    assert "channels.tracking" in cli("simulate").err


@pytest.mark.parametrize(("decay", "warned"), [(0.999, True), (0.8, False)])
def test_an_observer_that_is_slower_than_the_loop_is_warned_of(decay, warned):
    controller = incrsyn.synthesize(variant("disk_observer", "[d]}", f"[d], decay: {decay}}}"))
    assert ["observer.decay" in finding.remedy for finding in controller.warnings] == [True] * warned


def test_every_reader_refuses_a_region_that_was_widened_by_hand(cli):
    path = saved(shipped("duffing"), lambda document: document["spec"]["plant"]["region"].update(x=[-3, 3]))
    assert [cli(command, path).code for command in ("export", "simulate", "frequency", "verify")] == [4] * 4


def test_an_observer_slower_than_its_spec_asks_for_is_refused():
    path = saved(shipped("disk_observer"), lambda document: document["spec"]["observer"].update(decay=0.1))
    with pytest.raises(GuaranteeError, match=r"asks for 0\.1"):
        incrsyn.verify(path)


@pytest.mark.parametrize(
    ("name", "words"), [("nested_sign", "has a jump"), ("step_at_zero", "has a jump"), ("period", "does not cover")]
)
def test_a_version_1_file_with_a_false_claim_fails_with_the_reason(name, words):
    with pytest.raises(GuaranteeError, match=words):
        incrsyn.verify(ROOT / "tests" / "fixtures" / "false" / f"{name}.controller.json")


@pytest.mark.parametrize("name", ["smooth_pieces", "sensor_offset", "idle_switch"])
def test_a_version_1_file_whose_certificate_was_true_verifies(name):
    path = ROOT / "tests" / "fixtures" / "mended" / f"{name}.controller.json"
    assert incrsyn.verify(path).gamma == json.loads(path.read_text())["gamma"]
