import numpy as np
import pytest

import incrsyn
from incrsyn import InputError
from incrsyn.planning.inputs import Inputs
from tests.support import saved, shipped, shipped_run, variant, written


def with_scenario(name, scenario, *changes):
    return variant(name, "scenarios:", f"scenarios:\n  new: {scenario}", *changes)


def test_feedforward_of_the_example_in_closed_form():
    r = np.sin(np.pi / 8 * np.arange(202)) + 2.5
    x2 = 0.1 * r[:-1] - r[1:]
    columns = shipped_run("paper", "sine").columns
    np.testing.assert_allclose(columns["u_star"], x2[1:] - x2[:-1] - 0.9 * np.sin(r[:-2]), atol=1e-12)
    columns = shipped_run("paper", "step2").columns
    np.testing.assert_allclose(
        [columns["u_star"], columns["x2_star"]], np.outer([-0.9 * np.sin(2), -1.8], np.ones(100))
    )


def test_non_minimum_phase_plant_gets_the_bounded_solution():
    k = np.arange(600)
    r, x1 = np.sin(0.1 * k) + 0.5 * np.sin(0.37 * k + 1), np.zeros(601)
    # The zero dynamics are stable backward in time.
    for step in k[::-1]:
        for _ in range(30):
            x1[step] = (x1[step + 1] + r[step] - 0.3 * np.sin(x1[step])) / 1.5
    run = shipped_run("inverse_response", "sines")
    np.testing.assert_allclose(run.columns["u_star"], (r[1:] - 1.2 * x1[:599] + 0.6 * r[:-1])[:400], atol=1e-10)
    assert run.metrics["final_error"] < 1e-10


def test_sampling_zero_near_minus_one_does_not_ring():
    columns = shipped_run("pendulum", "swing").columns
    t = columns["t"] + 0.005
    torque = (
        -0.08 * 4 * np.sin(2 * t)
        + 0.02 * 2 * np.cos(2 * t)
        + 0.5 * 9.81 * 0.4 * np.sin(np.pi + np.sin(2 * columns["t"]))
    )
    np.testing.assert_allclose(columns["u_star"], torque, atol=1e-3)


def test_two_tracked_outputs_that_vary():
    start = "initial: {h1: 12.4, h2: 12.7, h3: 1.8, h4: 1.4}"
    spec = with_scenario(
        "four_tanks", f"{{steps: 1500, {start}, inputs: {{r1: 12.5 + 0.5*sin(t/90), r2: 12.5 + t/3000}}}}"
    )
    assert incrsyn.simulate(shipped("four_tanks"), "new", spec=spec).metrics["final_error"] < 1e-6


@pytest.mark.parametrize(
    "reference",
    [
        "0.01*t",
        "1 - exp(-30*t)",
        "sqrt(t + 1)/9",
        "0.5*sign(sin(t/5 + 1))",
        "0.1*(t - 2)*step(t - 2) - 0.1*(t - 9)*step(t - 9)",
    ],
)
def test_references_that_are_awkward_outside_the_run_or_have_corners(reference):
    spec = with_scenario("duffing", f"{{duration: 24, inputs: {{r: {reference}}}}}")
    assert incrsyn.simulate(shipped("duffing"), "new", spec=spec).metrics["final_error"] < 1e-6


def test_a_jump_is_a_new_set_point_at_exactly_its_step():
    spec = with_scenario("van_der_pol", "{duration: 30, inputs: {r: 0.3*step(t - 0.15)}}")
    run = incrsyn.simulate(shipped("van_der_pol"), "new", spec=spec)
    np.testing.assert_allclose(run.columns["u_star"], 0.3 * (run.columns["k"] >= 3), atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "is_on"),
    [
        ("step(k - 3*step(k - 3) - 2)", lambda k: (k == 2) | (k >= 5)),
        ("step(t - 0.3*step(t - 0.3) - 0.2)", lambda k: ((k >= 4) & (k < 6)) | (k >= 10)),
        ("step(0.2 - abs(t - 1))", lambda k: (k >= 16) & (k <= 24)),
        ("step((t - 1)*(1.2 - t))", lambda k: (k >= 20) & (k <= 24)),
        ("step(sin(2*pi*t))", lambda k: (k == 0) | ((k - 1) % 20 < 10)),
        ("step(-abs(t - 0.35))", lambda k: k == 7),
        ("step(10*k - k^2 - 21)", lambda k: (k >= 3) & (k <= 7)),
    ],
)
def test_nested_and_curved_switches_keep_to_their_steps(formula, is_on):
    spec = with_scenario("van_der_pol", f"{{duration: 10, inputs: {{r: {formula}}}}}")
    values = Inputs(spec, spec.scenarios["new"], ["r"]).values[:, 0]
    np.testing.assert_array_equal(values, is_on(np.arange(len(values))))


def test_without_tracking_the_steady_state_has_zero_controls():
    controller = incrsyn.synthesize(
        variant(
            "spring_h2",
            "disturbances: [d, n]",
            "references: [d]\n  disturbances: [n]",
            "step(t - 1) - step(t - 3)",
            "3 + sin(t)",
        )
    )
    columns = incrsyn.simulate(controller, "push").columns
    assert np.abs(columns["u_star"]).max() < 1e-12
    assert np.ptp(columns["x_star"]) > 1
    assert columns["x"][-1] == pytest.approx(columns["x_star"][-1], abs=1e-8)


@pytest.mark.parametrize(
    ("name", "inputs", "words"),
    [
        ("duffing", "r: 2", r"at step 0 it needs x = 2, outside the region \[-1.5, 1.5\]"),
        ("duffing", "r: 0.011*k", "at step 137 it needs x = 1.507"),
        ("van_der_pol", "r: sin(5*t)", "at step 0 it needs x2 = 4.9"),
        ("four_tanks", "r1: 19, r2: 6", "outside the region"),
        ("four_tanks", "r1: 12 + 5*sin(t/5), r2: 12", "at step"),
        ("paper", "r: 1/(k - 7)", "not finite at step 7"),
    ],
)
def test_refusals_give_the_step_and_the_reason(name, inputs, words):
    spec = with_scenario(name, f"{{steps: 200, inputs: {{{inputs}}}}}")
    with pytest.raises(InputError, match=words):
        incrsyn.simulate(shipped(name), "new", spec=spec)


def test_samples_from_a_file_travel_inside_the_controller():
    k = np.arange(120)
    table = written(
        "k;r\n" + "".join(f"{step};{value!r}\n".replace(".", ",") for step, value in enumerate(np.sin(k / 9).tolist())),
        "r.csv",
    )
    path = saved(incrsyn.synthesize(with_scenario("paper", "{file: r.csv}")))
    table.unlink()
    columns = incrsyn.simulate(incrsyn.load_controller(path), "new").columns
    np.testing.assert_array_equal(columns["r"], np.sin(k / 9))
    assert np.abs(columns["e"][-10:]).max() < 1e-9
