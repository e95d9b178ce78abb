"""The sampled model against the differential equation, steady states within the limits, and true refusals."""

import json
import re

import numpy as np
import pytest
import yaml
from scipy.linalg import expm

import incrsyn
from incrsyn import InfeasibleError, Status
from incrsyn.controller import design_of, realized_of
from incrsyn.expressions.program import Program
from incrsyn.margins.true_loops import true_loops
from incrsyn.planning.set_points import set_points
from incrsyn.plant.generalized import other_samplings, plant_for_synthesis
from tests.export.harness import compiled
from tests.faults import controller_file, designed, fault, spec_file
from tests.support import saved, spec_of

LONG = pytest.mark.long


def changed(name, **plant):
    document = yaml.safe_load(spec_file(name).read_text())
    return spec_of(document | {"plant": document["plant"] | plant})


def test_a_drive_that_is_faster_than_the_sample_works_on_its_differential_equation():
    result = incrsyn.simulate(designed("fast_lag"), "move", continuous=True)
    assert result.settled
    assert result.metrics["final_error"] < 1e-8


def test_the_hold_counts_the_slope_of_a_term_with_an_unbounded_variable():
    """Within a step the drive's speed rises by u (1 - exp(-T/tau)), and the load gets about -1/L of that."""
    form = design_of(designed("fast_lag")).form
    at_rest = form.system.at(np.array([1.0, -9.81]))
    kick = at_rest.A[form.plant.states.index("omega"), form.plant.states.index("u")]
    assert kick == pytest.approx(-(1 - np.exp(-0.05 / 0.0128)) / 0.8, rel=form.plant.mismatch.size)
    assert form.plant.mismatch.size < 0.1


def test_a_file_with_a_fitted_rule_of_sampling_is_version_3_and_verifies():
    path = controller_file("fast_lag")
    document = json.loads(path.read_text())
    assert (document["version"], document["rules"]["sampling"]) == (3, 2)
    assert incrsyn.verify(path).gamma == designed("fast_lag").gamma
    document["sampling"]["centre"]["theta"] = 0.2
    path.write_text(json.dumps(document))
    with pytest.raises(incrsyn.GuaranteeError, match="is not what the spec in the file gives"):
        incrsyn.verify(path)


def test_the_summary_states_the_mismatch_and_the_gain_on_the_exactly_sampled_plant(cli):
    result = cli("synthesize", spec_file("robot"))
    assert re.search(r"measured mismatch: .* by \d+%", result.out)
    # Its third digit depends on which of the near-optimal controllers the machine's rounding picks.
    gain = float(re.search(r"with a gain of up to ([\d.]+)", result.out)[1])
    assert round(gain, 1) == 4.8
    assert f"a frozen loop has a gain of {gain:.3g} where v = 5, om = 5\n" in result.err


def test_the_model_is_the_same_whichever_key_gives_a_range():
    repeated = changed("stiff_mixer", region={"X": [0.3, 0.55], "L": [40, 140]})
    assert plant_for_synthesis(repeated).wiring.next == design_of(designed("stiff_mixer")).plant.wiring.next
    assert designed("stiff_mixer").gamma == pytest.approx(5.83, rel=0.01)


def test_operating_gives_the_hold_its_centre_too():
    plant = {"inputs": "u", "derivative": {"x": "-40*x^2 + u"}, "outputs": {"y": "x"}}
    operating = {"set_points": {"r": [0.9, 1.1]}, "within": {"x": 0.05}}
    channels = {"references": "r", "controls": "u", "measurements": "e", "performance": "e", "tracking": "e"}
    document = {"sample_time": 1, "plant": plant | {"operating": operating}, "signals": {"e": "r - y"}}
    # The pole of the plant is at exp(-80). A hold that left the term out would put it at -79.
    assert plant_for_synthesis(spec_of(document | {"channels": channels})).mismatch.size < 0.2


def stiff_reaction(sample_time=1):
    """An intermediate that decays 20 to 200 times faster than the sample, at a rate that follows the temperature."""
    plant = {
        "inputs": "u",
        "derivative": {"a": "0.2*(u - a)", "b": "10*a - rate*b", "c": "rate*b/10 - 0.3*c"},
        "outputs": {"y": "c"},
    }
    filters = {"m": {"input": "e", "tf": "(s + 0.2)/s"}, "zu": {"input": "u", "tf": 0.3}}
    return spec_of(
        {
            "sample_time": sample_time,
            "varying": {"rate": {"range": [20, 200]}},
            "plant": plant,
            "signals": {"e": "r - y"},
            "filters": filters,
            "channels": {
                "references": "r",
                "controls": "u",
                "measurements": "m",
                "performance": "m, zu",
                "tracking": "e",
            },
            "scenarios": {"step": {"steps": 150, "inputs": {"r": 1, "rate": "110 + 90*sign(sin(t/20) + 0.1)"}}},
        }
    )


def test_the_implicit_rule_fits_a_fast_state_whose_rate_varies_and_keeps_its_equilibria():

    spec = stiff_reaction()
    rule = next(other_samplings(plant_for_synthesis(spec), {}))
    assert rule.implicit == ("b",)
    plant = plant_for_synthesis(spec, rule)
    following = Program([plant.wiring.next[name] for name in "abc"], ["a", "b", "c", "u", "rate"])
    for rate in (20, 60, 200):
        flow = np.array([[-0.2, 0, 0, 0.2], [10, -rate, 0, 0], [0, rate / 10, -0.3, 0], [0, 0, 0, 0]])
        rest = np.array([1, 10 / rate, 1 / 0.3])
        np.testing.assert_allclose(following(np.r_[rest, 1, rate]), rest, rtol=1e-12)
        x = np.zeros(3)
        for k in range(1, 20):
            x = following(np.r_[x, 1, rate])
            assert (np.abs(x - expm(flow * k)[:3, 3]) < 0.2 * rest).all()


def test_a_stiff_plant_needs_no_faster_controller():
    controller = incrsyn.load_controller(saved(incrsyn.synthesize(stiff_reaction())))
    assert true_loops(realized_of(controller)).gain < 1.2 * controller.gamma
    assert incrsyn.simulate(controller, "step", continuous=True).metrics["final_error"] < 1e-3


@LONG
def test_the_crane_is_refused_for_its_corner_and_the_region_holds_the_start():
    with pytest.raises(InfeasibleError) as caught:
        incrsyn.synthesize(fault("crane"), time_limit=600)
    assert "aC = 38.76" in str(caught.value)
    assert "in 'omega'" in str(caught.value)
    low, high = caught.value.suggested_region["xL"]
    assert low <= 0.4
    assert high >= 0.8


@LONG
def test_a_plant_that_no_rule_fits_is_refused_for_its_sampling():
    with pytest.raises(InfeasibleError, match=r"sampling is too coarse(.|\n)*`sample_time: 0\.00"):
        incrsyn.synthesize(fault("extraction"))


def test_a_loop_that_is_unstable_on_the_exactly_sampled_plant_gives_way_to_a_gentler_one(cli):
    """The optimal controller of this reactor has a true pole of 3.4 in the hot corner."""
    result = cli("synthesize", spec_file("late_load"), "--json")
    record = json.loads(result.out)
    assert record["backoff"] == pytest.approx(0.5, abs=0.01)
    assert record["gamma"] / 2 < record["exactly_sampled_gain"] < 2 * record["gamma"]
    assert "the loop was unstable on the exactly sampled plant" in cli("synthesize", spec_file("late_load")).out


def test_a_plant_that_is_far_too_fast_is_refused_with_a_sample_time_that_works():
    def pendulum(sample_time):
        plant = {"inputs": "u, d", "derivative": {"x": "v", "v": "3*sin(x) - v + u + d"}}
        channels = {"disturbances": "d", "controls": "u", "measurements": "x, v", "performance": "x, u"}
        return spec_of({"sample_time": sample_time, "plant": plant, "channels": channels})

    with pytest.raises(InfeasibleError, match="sampling is too coarse") as caught:
        incrsyn.synthesize(pendulum(4), time_limit=600)
    assert incrsyn.synthesize(pendulum(float(re.search(r"sample_time: ([\d.]+)`", str(caught.value))[1]))).gamma


def test_a_load_does_not_pass_through_the_inserted_filter_in_a_continuous_run():
    level = incrsyn.simulate(designed("late_load"), "task", continuous=True).columns["h"]
    assert level[11] - level[10] == pytest.approx(0.01 / (np.pi * 0.219**2), rel=1e-6)


def test_nor_does_a_load_that_is_added_to_a_control():
    plant = {"inputs": "v", "derivative": {"x": "v + 0.1*sin(v)"}, "outputs": {"y": "x"}}
    channels = {"references": "r", "disturbances": "d", "controls": "u", "measurements": "e", "performance": "e, u"}
    document = {"sample_time": 0.1, "plant": plant, "signals": {"v": "u + d", "e": "r - y"}, "channels": channels}
    spec = spec_of(document | {"observer": {}, "scenarios": {"load": {"steps": 5, "inputs": {"d": "step(k - 2)"}}}})
    x = incrsyn.simulate(incrsyn.synthesize(spec), "load", continuous=True).columns["x"]
    assert x[:4] == pytest.approx([0, 0, 0, 0.1 * (1 + 0.1 * np.sin(1))], abs=1e-9)


def test_a_spare_control_takes_over_from_one_at_its_limit():
    result = incrsyn.simulate(designed("spare_heater"), "up")
    assert result.metrics["final_error"] < 1e-9
    assert not (result.status & Status.UNREACHABLE).any()
    assert not any("cannot reach" in note for note in result.notes)


def test_a_set_point_beyond_both_limits_is_unreachable():
    spec = fault("spare_heater", "r: 5", "r: 11.01")
    assert any(
        "limits cannot reach" in note for note in incrsyn.simulate(designed("spare_heater"), "up", spec=spec).notes
    )


def test_a_moving_reference_shares_spare_controls_within_their_limits():
    spec = fault("spare_heater", "r: 5", "r: 5 + 3*sin(t/20)")
    result = incrsyn.simulate(designed("spare_heater"), "up", spec=spec)
    assert 0 <= result.columns["u1_star"].min() <= result.columns["u1_star"].max() <= 1
    assert result.metrics["final_error"] < 1e-6


@pytest.mark.parametrize("scenario", ["hold", "rest"])
def test_equal_flows_are_chosen_within_both_limits(scenario):
    result = incrsyn.simulate(designed("spare_flow"), scenario)
    assert result.metrics["peak_error"] < 1e-9
    assert 1 <= result.columns["fin"][-1] <= 2


def test_the_rest_point_lies_inside_the_limits_and_the_region():
    spec = fault("spare_inputs")
    ranges = spec.region | spec.limits
    (point,) = set_points(plant_for_synthesis(spec), spec, list(ranges))
    assert all(low <= value <= high for value, (low, high) in zip(point, ranges.values(), strict=True))
    T, M, I, F, Tf, Mf, _ = point  # noqa: E741
    rate = 6e10 * np.exp(-7750 / T) * np.sqrt(0.5 * 4 / 9 * np.exp(-250 / T) * I)
    assert (M, F * (Mf - M), F * (T - Tf)) == pytest.approx((3, rate, 12.5 * rate))


def test_a_state_that_the_scheduling_leaves_out_does_not_widen_the_region():
    controller = designed("smaller_tube")
    assert controller.gamma <= 2.18
    given = {"y": 0, "y1": 1.0, "r": 1}
    controller.reset()
    controller.step(given | {"y2": 0.2})
    assert controller.status & Status.OUTSIDE_REGION


def test_the_steady_states_stay_on_the_branch_of_the_scenarios():
    controller = designed("two_branches")
    assert controller.gamma == pytest.approx(3.8, rel=0.02)
    cells = design_of(controller).plant.region.cells
    x1, x2 = ((cells.low + cells.high) / 2).T
    np.testing.assert_allclose(x2, x1**2, atol=1e-9)
    loaded = incrsyn.load_controller(controller_file("two_branches"))
    assert incrsyn.simulate(loaded, "a").columns["x2"] == pytest.approx(1)
    assert incrsyn.simulate(loaded, "b").metrics["peak_error"] < 0.002


def test_a_range_that_reaches_unstable_states_is_refused_for_those():
    spec = fault("two_branches", "-1.5, 1.5", "-2, 2", "x1: 0.01, x2: 0.02", "x1: 0.02, x2: 0.03")
    with pytest.raises(InfeasibleError, match=r"at x1 = 2.02, x2 = 3.9\d+ the mode .* is not detectable"):
        incrsyn.synthesize(spec, time_limit=600)


def test_clipping_an_estimate_does_not_cost_a_rotating_frame_its_observer():
    """From far outside the region, at a speed that jumps, the error's storage shrinks by the proven factor."""
    controller = incrsyn.load_controller(controller_file("rotating_currents"))
    proven, observer = design_of(controller).observer, realized_of(controller).deployment.observer
    rng, names = np.random.default_rng(0), proven.errors.states
    for _ in range(200):
        true = dict(zip(["id", "iq", "w"], rng.uniform(-20, 20, 3), strict=True))
        error, we = rng.normal(size=len(names)) * 60, rng.uniform(-1200, 1200)
        rates = {
            "id": -100 * true["id"] + we * true["iq"],
            "iq": -100 * true["iq"] - we * true["id"],
            "w": -2 * true["w"] + 100 * np.tanh(true["iq"] / 20),
        }
        x = np.array([true[name] for name in names])
        estimate = observer.next_estimate(
            x + error, np.array([-true["w"]]), np.array([0, we]), np.array([true["w"]]), np.zeros(2)
        )
        following = estimate - x - 1e-4 * np.array([rates[name] for name in names])
        assert np.linalg.norm(proven.factor @ following) <= proven.decay * np.linalg.norm(proven.factor @ error)


def test_c_shares_three_controls_between_two_outputs_as_python_does():
    """The states have no range, and the first set-point lies in a corner of the limits."""
    plant = {"inputs": "a, b, c", "next": {"x": "0.5*x + a + 0.5*b + 0.1*c", "y": "0.5*y + 0.1*a + 0.4*b + 0.6*c"}}
    channels = {"references": "r, q", "controls": "a, b, c", "measurements": "e, f", "tracking": "e, f"}
    document = {"plant": plant, "signals": {"e": "r - x", "f": "q - y"}}
    document |= {"channels": channels | {"performance": "e, f, a, b, c"}, "limits": {name: [0, 1] for name in "abc"}}
    controller = incrsyn.synthesize(spec_of(document))
    code, gains = compiled(controller), np.array([[2, 1, 0.2], [0.2, 0.8, 1.2]])
    for u in [np.zeros(3), *np.random.default_rng(0).uniform(0.01, 0.99, (200, 3))]:
        r, q = gains @ u
        inputs = {"x": r, "y": q, "r": r, "q": q}
        assert code.step(inputs) == pytest.approx(controller.step(inputs), abs=1e-7)
        assert not (controller.status | code.status) & Status.UNREACHABLE
