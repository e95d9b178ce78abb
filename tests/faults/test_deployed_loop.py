"""The loop that `simulate` runs is the one that is deployed, and no more is claimed of it than is proven."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import incrsyn
from incrsyn import Status
from incrsyn.controller import design_of
from incrsyn.plots.runs import shown_outputs
from tests.export.harness import compiled, printed
from tests.faults import controller_file, designed, fault, spec_file
from tests.support import saved, spec_of

BOTH = pytest.mark.parametrize("realization", ["trajectory", "velocity"])


def causes(controller):
    return " ".join(f"{each.cause} {each.remedy}" for each in controller.warnings)


def record(result):
    return json.loads(result.out)


def test_a_moving_parameter_is_warned_of_and_its_runaway_exits_4(cli):
    made = cli("synthesize", spec_file("moving_parameter"), "--json")
    assert "realization: trajectory" in made.err
    assert record(made)["assumptions"]["destabilizing_parameters"] == ["k_s"]
    lost, fine = (cli("simulate", "--json", *flags) for flags in ((), ("--realization", "trajectory")))
    assert (lost.code, fine.code) == (4, 0)
    assert record(lost)["diverged"] == 1500
    assert "The motion of k_s causes it" in lost.err
    assert record(fine)["final_error"] < 1e-20
    assert "proven only while" not in fine.err


def test_a_parameter_that_only_adds_to_the_plant_gets_no_warning():
    controller = incrsyn.synthesize(fault("moving_parameter", "-k_s*x", "k_s - 4*x"))
    assert "proven only while" not in causes(controller)
    assert incrsyn.simulate(controller, "pump").diverged is None


def test_controls_that_drift_apart_exit_4(cli):
    inputs = "{r: 1, k_s: 5 + 4*sin(2*pi*t/65), c: 1.25 + 0.75*cos(2*pi*t/65)}"
    other = spec_file("drifting_controls", "", f"scenarios: {{slow: {{duration: 780, inputs: {inputs}}}}}")
    lost, fine = (
        cli("simulate", controller_file("drifting_controls"), "--spec", other, *flags)
        for flags in ((), ("--realization", "trajectory"))
    )
    assert (lost.code, fine.code) == (4, 0)
    assert "is still growing" in lost.err


def test_a_biased_estimate_is_warned_of_and_nothing_false_is_claimed(cli):
    path = controller_file("biased_estimate")
    review, verified, run = cli("review", path), cli("verify", path), cli("simulate", path)
    assert "observer.disturbances" in review.err
    for text in (Path("biased_estimate.review.html").read_text(), verified.out):
        assert "comes to rest" not in text
        assert "Only with d and n at zero" in text
    assert "did not settle; d makes the controller schedule on a wrong state" in run.err


def test_an_estimated_load_gets_no_such_warning():
    assert "observer.disturbances" not in causes(designed("manual_observer").realized("velocity"))
    blind = incrsyn.synthesize(fault("manual_observer", "{disturbances: [d]}", "{}"))
    assert "observer.disturbances" in causes(blind.realized("velocity"))


def test_simulate_feeds_the_controller_what_a_biased_sensor_reads():
    controller, x, v, states = designed("sensor_bias").realized("velocity"), 0.0, 0.0, []
    run = incrsyn.simulate(controller, "off")
    for _ in range(600):
        states.append(x)
        u = controller.step({"y": x + 0.8, "r": -1.4})["u"]
        x, v = x + 0.05 * v, v + 0.05 * (-9.8 * np.sin(x) - 0.3 * v + u)
    np.testing.assert_allclose(run.columns["x"][:600], states, atol=1e-8)
    np.testing.assert_allclose(run.columns["y_read"], run.columns["y"] + 0.8, atol=1e-12)
    assert run.metrics["final_error"] == pytest.approx(1.74, abs=0.01)
    assert run.settled is False
    assert incrsyn.verify(saved(controller)).assumptions["misread_states"] == {"x": ("b",)}
    np.testing.assert_allclose(printed(controller, scenario="off")["u"][:600], run.columns["u"][:600], atol=1e-7)


def test_a_bias_on_a_sensor_that_the_observer_trusts_cannot_be_estimated():
    controller = incrsyn.synthesize(fault("sensor_bias", "", "observer: {disturbances: [b]}", "velocity", "trajectory"))
    assert "cannot estimate b" in causes(controller)


def test_a_second_reading_is_an_input_with_which_gamma_holds(cli):
    assert "'ym2' cannot be formed from the sensors" in cli("check", spec_file("two_readings")).err
    controller, x = designed("two_readings").realized("trajectory"), 0.0
    assert "'ym2' cannot be formed from the sensors" in causes(controller)
    assert controller.inputs == ("y", "ym2")
    for _ in range(300):
        u = controller.step({"y": x, "ym2": x + 1})["u"]
        x += (1 - np.exp(-0.1)) * (u + 1 - x)
    assert np.hypot(x, 0.05 * u) <= controller.gamma


def test_a_measured_load_is_an_input_and_the_step_agrees_with_simulate():
    controller = designed("feedforward").realized("trajectory")
    assert (controller.inputs, controller.warnings) == (("y", "r", "ff"), ())
    columns = incrsyn.simulate(controller, "load").columns
    stepped = [controller.step({"y": y, "r": 1, "ff": d})["u"] for y, d in zip(columns["y"], columns["d"], strict=True)]
    np.testing.assert_allclose(stepped, columns["u"], atol=1e-12)


def test_a_program_that_does_not_give_the_measured_load_still_runs_and_is_told():
    informed, blind = (designed("feedforward").realized("trajectory") for _ in range(2))
    with pytest.warns(UserWarning, match="lacks the input 'ff'"):
        assert blind.step({"y": 0.2, "r": 1}) == informed.step({"y": 0.2, "r": 1, "ff": 0})


@pytest.fixture(params=["python", "c"])
def started(request):
    def start(name, realization):
        controller = designed(name).realized(realization)
        return controller if request.param == "python" else compiled(controller)

    return start


@BOTH
@pytest.mark.parametrize("first", [0.0, np.nan])
def test_limits_hold_from_the_first_step(started, realization, first):
    controller = started("limits_at_start", realization)
    for y in (first, 0, 3, float("nan"), 500, 500):
        early, outputs = controller.early_outputs(), controller.step({"y": y, "r": 40})
        assert early == outputs or (np.isnan(y) and y is not first)
        assert 20 <= outputs["u"] <= 80


@BOTH
@pytest.mark.parametrize("first", [20.0, np.nan])
def test_limits_hold_after_a_takeover(started, realization, first):
    controller, outputs = started("limits_at_takeover", realization), []
    controller.take_over({"throttle": 1.0})
    for speed in (first, 20, 20, 25, 25, 25):
        early = controller.early_outputs()
        outputs.append(controller.step({"speed": speed, "r": 20})["throttle"])
        assert early == {"throttle": outputs[-1]}
    assert outputs[0] == max(outputs) == 0.8
    assert np.abs(np.diff(outputs)).max() <= 0.05 + 1e-12


@BOTH
def test_a_first_output_that_is_not_yet_fixed_is_not_announced(started, realization):
    controller = started("limits_at_takeover", realization)
    assert controller.early_outputs() == {}
    assert controller.step({"speed": 20, "r": 20})["throttle"] == pytest.approx(0.169, abs=1e-3)


@BOTH
def test_rate_limits_hold_after_a_first_step_that_was_skipped(started, realization):
    controller = started("limits_at_takeover", realization)
    outputs = [controller.step({"speed": speed, "r": 30})["throttle"] for speed in (np.nan, 30, 30, 30)]
    assert outputs[0] == 0.1
    assert np.abs(np.diff(outputs)).max() <= 0.05 + 1e-12


def test_limits_reach_a_filter_that_is_inserted_behind_a_sum():
    changes = (
        "inputs: [u, d]",
        "inputs: [v]",
        "u + d}",
        "v + 0.1*sin(v)}",
        "x + 0.5*u",
        "x + 0.5*v",
        "signals: {",
        "signals: {v: 2*u + 1 + d, ",
    )
    controller = incrsyn.synthesize(fault("limits_at_start", *changes))
    inputs = dict.fromkeys(controller.inputs, 0.0)
    assert [controller.step(inputs)["v"] for _ in range(3)] == pytest.approx([41] * 3)


@BOTH
def test_saturation_keeps_the_direction_of_the_controls(realization):
    run = incrsyn.simulate(designed("directions").realized(realization), "step")
    assert run.metrics["peak_error"] == pytest.approx(0.79)
    assert run.metrics["overshoot"] < 0.1
    assert run.metrics["peak_control"] == 1


@BOTH
def test_a_saturated_loop_leaves_one_that_is_not_coupled_to_it_alone(realization):
    # The loops differ: between two equal ones, rounding decides which of many optimal controllers couples them.
    changes = " - 50/(100*s + 1)*u2", "", "-30/(100*s + 1)*u1 + 40/(100*s + 1)", "25/(60*s + 1)"
    controller = incrsyn.synthesize(fault("directions", *changes)).realized(realization)
    calm, stuck = (
        incrsyn.simulate(controller, "step", spec=fault("directions", *changes, "r1: 0.63", f"r1: {r1}")).columns
        for r1 in (0, 100)
    )
    assert stuck["u1"][-1] == 1
    np.testing.assert_allclose(stuck["y2"], calm["y2"], atol=1e-3)


@BOTH
@pytest.mark.parametrize("pole", [0.01, 0.03])
def test_the_anti_windup_holds_an_unstable_plant(realization, pole):
    spec = fault(
        "directions",
        "(100*s + 1)",
        f"(100*s - {100 * pole})",
        "r1: 0.63, r2: 0.79",
        f"r1: {0.004 / pole}, r2: {0.005 / pole}",
    )
    run = incrsyn.simulate(incrsyn.synthesize(spec).realized(realization), "step")
    assert (run.status & Status.SATURATED).any()
    assert run.settled


@BOTH
def test_float_recovers_from_hours_of_saturation(realization):
    code = compiled(designed("float_windup").realized(realization), single=True)
    (code.folder / "hours.c").write_text(
        '#include <stdio.h>\n#include "k_controller.h"\n'
        "int main(void) { k_state state; float in[2], u = 0; double x = 0; k_reset(&state);\n"
        "for (long k = 0; k < 4*3600000L + 60000; k++) {\n"
        "in[k_in_y] = (float)x; in[k_in_r] = k < 4*3600000L ? 2.5f : 1.0f; k_step(&state, in, 0, &u);\n"
        'x += 0.001*(u - x - 0.1*x*x*x); } printf("%.9f", x); }\n'
    )
    code.run("cc", "-O2", "hours.c", "k_controller.c", "-lm", "-o", "hours")
    assert float(code.run("./hours")) == pytest.approx(1, abs=1e-3)


@BOTH
@pytest.mark.parametrize("weight", ["(s + 2)/s", "(s + 2)^2/s^2", "(s + 2)/s/(0.1*s + 1)"])
def test_integrators_stay_bounded_in_saturation(realization, weight):
    spec = fault("float_windup", "(s + 2)/s", weight, "0.001", "0.05")
    system = incrsyn.to_control(incrsyn.synthesize(spec).realized(realization))
    state, sizes = np.zeros(system.nstates), []
    for _ in range(2000):
        state = system.dynamics(0, state, [1.3, 2.5])
        sizes.append(np.abs(state).max())
    assert sizes[-1] == pytest.approx(sizes[1000], rel=1e-3)


def test_export_says_whether_float_will_do(cli):
    far_from_zero = incrsyn.synthesize(fault("feedforward", "{y: x}", "{y: x + 3e6}", "r: 1,", "r: 3e6 + 1,"))
    bad, good = (cli("export", path, "--float") for path in (saved(far_from_zero), controller_file("feedforward")))
    assert (bad.code, good.code) == (0, 0)
    assert "float will not do" in bad.err
    assert (good.err, "measured on load" in good.out) == ("", True)


def test_an_ill_conditioned_storage_costs_the_step_no_digits(cli):
    # A stored file, since a new design of that plant need not be ill-conditioned.
    result = cli("export", Path(__file__).with_name("float_conditioning.controller.json"), "--float")
    assert float(result.out.partition("within ")[2].split()[0]) <= 1e-4


def test_export_says_when_float_was_not_tried(cli, monkeypatch):
    assert "has no scenario" in cli("export", controller_file("float_windup"), "--float").err
    monkeypatch.setenv("CC", "absent-compiler")
    result = cli("export", controller_file("feedforward"), "--float")
    assert (result.code, "float was not tried" in result.err) == (0, True)


@BOTH
def test_the_observer_finds_the_load_under_manual_control(realization):
    system = incrsyn.to_control(designed("manual_observer").realized(realization), supervised=True)
    state, x1, x2 = np.zeros(system.nstates), 0.0, 0.0
    for _ in range(600):
        state = system.dynamics(0, state, [x1, 1.0, 1, 0.2])
        x1, x2 = x1 + 0.1 * x2, x2 + 0.1 * (-x1 - x2 - 0.3 * x2**3 + 0.2 + 0.3)
    estimates = [value for name, value in zip(system.state_labels, state, strict=True) if name.startswith("estimate")]
    assert estimates[-1] == pytest.approx(0.3, abs=1e-6)


def test_fewer_integrators_than_errors_is_a_warning():
    assert "as many measured integrators as errors" in causes(designed("one_integrator"))
    both = fault("one_integrator", "input: total", "input: [total, split]", "[m, split", "[m")
    assert "integral action" not in causes(incrsyn.synthesize(both))


def test_an_integrator_counts_however_its_input_is_written():
    spec = fault("sensor_bias", "e: r - y - b", "e: r - y, seen: 2*(r - y - b)", "input: e,", "input: seen,")
    assert "integral action" not in causes(incrsyn.synthesize(spec))


@pytest.mark.parametrize(
    ("changes", "is_covered"),
    [
        ((), False),
        (("p: 3", "p: 1"), False),
        (("limits: {u: [-1, 1]}", ""), False),
        (("p: 3", "p: 1", "limits: {u: [-1, 1]}", ""), True),
    ],
)
def test_a_start_is_covered_only_if_the_run_is_the_proven_one(cli, changes, is_covered):
    result = cli("verify", saved(incrsyn.synthesize(fault("unsafe_start", *changes))), "--json")
    assert record(result)["starts"]["a"]["covers_initial"] is is_covered


def test_a_run_without_tracking_is_judged_too():
    near, hanging = (incrsyn.simulate(designed("lost_run"), name) for name in ("near", "hanging"))
    assert (near.settled, hanging.settled) == (True, False)
    assert "did not settle; a control is still at its limit" in hanging.notes[-1]


@pytest.mark.long
def test_a_load_that_drives_a_run_out_is_named_and_a_faster_loop_stays_in(cli):
    slow, fast = (
        cli("simulate", spec_file("turbine"), *flags)
        for flags in ((), ("--set", "bandwidth=1", "--set", "effort=0.004"))
    )
    assert (slow.code, fast.code) == (4, 0)
    assert "A load drives it out: the change of wind" in slow.err
    assert "Ramp" not in slow.err


@pytest.mark.long
def test_each_tracking_signal_has_its_own_metrics(cli):
    found = record(cli("simulate", controller_file("boiler"), "--json"))
    assert found["settling_time"] is found["signals"]["e3"]["settling_time"] is None
    assert found["signals"]["e2"]["settling_time"] < 1000
    assert found["signals"]["e3"]["peak_error"] < 1
    assert any("in e3, so the run did not settle" in note for note in found["notes"])


def test_each_step_is_timed_from_itself(cli):
    found = record(cli("simulate", controller_file("two_tanks"), "--json"))
    with open("task.csv") as file:
        rows = list(csv.DictReader(file))
    for name in ("e1", "e2"):
        error, steps = np.array([float(row[name]) for row in rows]), found["signals"][name]["steps"][1:]
        for first, size, step in zip((150, 300, 450, 600), (0.3, -0.65, 0.2, 0.3), steps, strict=True):
            shares = error[first : first + 150] / size
            assert (step["time"], step["size"]) == pytest.approx((10 * first, size))
            assert step["settling_time"] == 10 * (np.flatnonzero(np.abs(shares) > 0.02)[-1] + 1)
            assert step["overshoot"] == pytest.approx(max(-shares.min(), 0))
    assert found["overshoot"] == pytest.approx(0.02, abs=0.005)


def test_plots_show_the_weighted_outputs_and_leave_rho_to_an_option(cli):
    plant = design_of(designed("lost_run")).plant
    assert shown_outputs(plant) == ["angle", "speed"]
    heights = []
    for flags in ((), ("--rho",)):
        assert cli("simulate", controller_file("lost_run"), "--scenario", "near", *flags).code == 0
        heights.append(int.from_bytes(Path("near.png").read_bytes()[20:24]))
    assert heights[1] > heights[0]


def lag(signals, filters, offset=0, scenarios=None, **more):
    """A first-order plant under integral action, with these signals and filters before the error."""
    plant = {"inputs": "v, d", "derivative": {"x": f"{offset} - x + v + d"}, "outputs": {"y": "x"}}
    weights = {"m": {"input": "e", "tf": "(s + 0.5)/s"}, "zu": {"input": "u", "tf": 0.2}}
    channels = {"references": "r", "disturbances": "d", "controls": "u", "measurements": "m", "tracking": "e"}
    document = {"sample_time": 0.1, "plant": plant, "signals": {"v": "u"} | signals, "filters": filters | weights}
    return spec_of(document | {"channels": channels | {"performance": "m, zu"}, "scenarios": scenarios or {}} | more)


PREFILTER = {"e": "rf - y"}, {"rf": {"input": "r", "tf": "1/(2*s + 1)"}}
SENSOR_FILTER = {"e": "r - yf"}, {"yf": {"input": "y", "tf": "1/(s^2 + 2*s + 1)"}}


@BOTH
@pytest.mark.parametrize("wiring", [PREFILTER, SENSOR_FILTER], ids=["prefilter", "sensor filter"])
def test_a_plant_at_rest_stays_there_after_a_takeover_through_a_filter(wiring, realization):
    hold = {"hold": {"steps": 100, "initial": "steady", "inputs": {"r": 60}}}
    controller = incrsyn.synthesize(lag(*wiring, offset=20, scenarios=hold)).realized(realization)
    assert incrsyn.simulate(controller, "hold").columns["y"] == pytest.approx(60)
    for k in range(40):
        if k < 20:
            controller.take_over({"v": 40})
        assert controller.step({"y": 60, "r": 60})["v"] == pytest.approx(40)


def test_a_step_through_a_prefilter_is_judged_by_where_it_ends():
    run = incrsyn.simulate(
        incrsyn.synthesize(lag(*PREFILTER, scenarios={"up": {"steps": 600, "inputs": {"r": "step(t - 1)"}}})), "up"
    )
    y = run.columns["y"]
    assert run.metrics["overshoot"] == pytest.approx(max(y.max() - 1, 0), abs=1e-9)
    assert run.metrics["settling_time"] == pytest.approx(0.1 * (np.flatnonzero(abs(y - 1) > 0.02)[-1] + 1 - 10))


def test_a_takeover_inverts_a_curved_valve():
    controller = incrsyn.synthesize(lag({"e": "r - y", "v": "0.02*50^u"}, {}, limits={"u": [0.3, 1]}))
    code = compiled(controller)
    for flow in (0.1, 0.6, 0.8, 0.95):
        for each in (controller, code):
            each.reset()
            each.take_over({"v": flow})
            assert each.step({"y": 0.5, "r": 0.5})["v"] == pytest.approx(flow, rel=1e-9)


@pytest.mark.parametrize("reference", ["0.01*t", "1 + 0.1*step(t - 50)"])
def test_a_run_that_explodes_has_diverged_though_its_reference_moves(reference):
    plant = {"inputs": "v, d", "derivative": {"x": "0.2*x + v + d"}, "outputs": {"y": "x"}}
    lost = {"lost": {"duration": 60, "inputs": {"r": reference, "d": 2}}}
    spec = lag({"e": "r - y"}, {}, scenarios=lost, plant=plant, limits={"u": [-1, 1]})
    assert incrsyn.simulate(incrsyn.synthesize(spec), "lost").diverged is not None


def test_a_stable_plant_that_sags_under_a_stuck_control_has_not_diverged():
    plant = {"inputs": "v, d", "derivative": {"x": "(v + d - x)/90"}, "outputs": {"y": "x"}}
    sag = {"sag": {"duration": 40, "initial": "steady", "inputs": {"r": 0.9, "d": "-step(t - 1)"}}}
    run = incrsyn.simulate(
        incrsyn.synthesize(lag({"e": "r - y"}, {}, scenarios=sag, plant=plant, limits={"u": [0, 1]})), "sag"
    )
    assert (run.diverged, run.settled) == (None, False)


def test_sensor_noise_is_no_load_and_no_part_of_the_settling_time():
    scenarios = {"up": {"steps": 400, "inputs": {"r": "step(t - 5)"}, "noise": {"n": 1}}}
    channels = {"references": "r", "disturbances": "d, n", "controls": "u", "measurements": "m", "tracking": "e"}
    spec = lag({"e": "r - y - 0.008*n"}, {}, scenarios=scenarios, channels=channels | {"performance": "m, zu"})
    run = incrsyn.simulate(incrsyn.synthesize(spec), "up")
    (response,) = run.signals["e"]["steps"]
    outside = np.flatnonzero(abs(run.columns["r"] - run.columns["y"]) > 0.02)
    assert response["settling_time"] == pytest.approx(0.1 * (outside[-1] + 1) - 5)
