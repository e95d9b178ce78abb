import numpy as np
import pytest
from scipy.integrate import solve_ivp

import incrsyn
from incrsyn.controller import design_of
from incrsyn.plots.frequency import frozen_responses, weight_of
from incrsyn.plots.runs import _tightest_states
from incrsyn.simulation.guidance import exit_remedy
from tests.support import SHIPPED, mostly_long, shipped, shipped_run, variant

TRACKING = [name for name in SHIPPED if not name.startswith("spring")]


@pytest.mark.parametrize("name", mostly_long(TRACKING, "paper", "exothermic", "cruise"))
def test_shipped_specs_track_inside_their_regions(name):
    for scenario in shipped(name).spec.scenarios:
        run = shipped_run(name, scenario)
        assert (run.left_region, run.diverged) == (None, None)
        assert run.metrics["final_error"] < 1e-4 * run.metrics["peak_error"]


def test_paper_example_converges_where_the_standard_design_does_not():
    for scenario in ("step1", "step2", "sine"):
        assert shipped_run("paper", scenario).metrics["final_error"] < 1e-8
    assert incrsyn.simulate(shipped("paper", "standard"), "step1").metrics["final_error"] < 1e-8
    assert incrsyn.simulate(shipped("paper", "standard"), "sine").metrics["final_error"] > 1


def test_feedforward_is_added_to_the_standard_design_on_request():
    controller = shipped("paper", "standard")
    fed = incrsyn.simulate(controller, "sine").columns
    unfed = incrsyn.simulate(controller, "sine", spec=variant("paper", ", feedforward: true", "")).columns
    assert fed["u"][0] - unfed["u"][0] == pytest.approx(fed["u_star"][0])


def test_continuous_run_integrates_the_differential_equation():
    columns = incrsyn.simulate(shipped("disk"), "swing", continuous=True).columns
    states = np.column_stack([columns["theta"], columns["omega"]])
    for k in (0, 5, 200):

        def slope(_, x, voltage=columns["voltage"][k]):
            return [x[1], -(11.3398**2) * np.sin(x[0]) - 1.33283 * x[1] + 28.1362 * voltage]

        np.testing.assert_allclose(
            solve_ivp(slope, (0, 0.025), states[k], rtol=1e-11, atol=1e-12).y[:, -1], states[k + 1], rtol=1e-7
        )
    assert 1e-4 < np.abs(columns["e"][-50:]).max() < 0.05


def test_noise_is_seeded_and_reaches_the_controller():
    def run(seed):
        spec = variant(
            "paper", "steps: 100, inputs: {r: 1}", f"steps: 2000, inputs: {{r: 1}}, noise: {{y: 0.01}}, seed: {seed}"
        )
        return incrsyn.simulate(shipped("paper"), "step1", spec=spec).columns

    first = run(1)
    assert np.std(first["y"] - first["x1"]) == pytest.approx(0.01, rel=0.1)
    assert np.std(first["u"][100:]) > 1e-3
    assert (first["u"] == run(1)["u"]).all()
    assert (first["u"] != run(2)["u"]).any()


def test_limits_saturate_and_are_reported():
    run = incrsyn.simulate(
        shipped("disk"), "upright", spec=variant("disk", "{r: pi}", "{r: pi}, limits: {voltage: [-10, 10]}")
    )
    columns = run.columns
    assert np.abs(columns["voltage"]).max() == 10 < np.abs(columns["u"]).max()
    assert columns["omega"][1] == pytest.approx(0.025 * 28.1362 * 10)
    assert "'voltage' was at its limit" in run.notes[0]


def test_a_changed_plant_runs_under_the_controllers_own_filters():
    heavier = variant("disk", "w0: 11.3398", "w0: 12", "(s + 5)/s", "(s + 50)/s")
    columns, nominal = (
        incrsyn.simulate(shipped("disk"), "load", spec=heavier).columns,
        shipped_run("disk", "load").columns,
    )
    assert columns["u"][0] == nominal["u"][0]
    assert columns["voltage"][-1] == pytest.approx(144 * np.sin(2) / 28.1362)


def test_a_changed_plant_must_fit():
    with pytest.raises(incrsyn.InputError, match=r"sample_time is 0\.05"):
        incrsyn.simulate(shipped("disk"), "load", spec=variant("disk", "0.025", "0.05"))
    with pytest.raises(incrsyn.InputError, match="needs the signal 'angle'"):
        incrsyn.simulate(shipped("disk"), "load", spec=variant("disk", "angle", "angel"))


def test_unmeasured_states_are_mentioned():
    assert "(h3, h4)" in shipped_run("four_tanks", "fill").notes[0]


def test_signals_named_like_columns_keep_both():
    spec = variant("paper", "x2", "t", "    y: x1", "    y: x1\n    y_star: 2*x1")
    columns = incrsyn.simulate(incrsyn.synthesize(spec), "step1").columns
    assert [columns[name][-1] for name in ("t", "t_", "t_star", "y_star", "y_star_")] == pytest.approx(
        [99, -0.9, -0.9, 2, 1]
    )


def test_frozen_responses_come_near_gamma_and_stay_below():
    controller = shipped("paper")
    angles, responses = frozen_responses(design_of(controller))
    assert 1.09 < np.linalg.norm(responses, 2, axis=(2, 3)).max() < controller.gamma
    source, weight = weight_of(design_of(controller), "ze", angles)
    assert source == "e"
    np.testing.assert_allclose(weight, np.abs(0.2 * (np.exp(1j * angles) - 0.5) / (np.exp(1j * angles) - 1)))


def test_the_plot_shows_the_range_of_a_filtered_control():
    assert "throttle" in _tightest_states(design_of(shipped("cruise")), shipped_run("cruise", "speed_up"))


def test_a_run_that_ends_before_it_settles_says_so():
    def run(steps):
        return incrsyn.simulate(shipped("paper"), "step1", spec=variant("paper", "steps: 100", f"steps: {steps}"))

    error = np.abs(run(5).columns["e"])
    assert any(note.startswith(f"{error[-1] / error.max():.0%} of the peak error is left") for note in run(5).notes)
    assert run(100).notes == ()


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ("{steps: 5, initial: {v: 5}, inputs: {r: 20}}", "Give the scenario `initial: steady`"),
        ("{steps: 5, initial: steady, inputs: {r: 8}}", "first steady state lies outside"),
        ("{steps: 50, initial: steady, inputs: {r: 12 + 20*step(k - 2)}}", "`limits` that keep throttle within [0, 1]"),
        ("{steps: 400, initial: steady, inputs: {r: 10.01, d: step(k - 2)}}", "A load drives it out"),
        ("{steps: 400, initial: steady, inputs: {r: 10.05 - 0.04999*step(k - 2)}}", "Ramp the set-point"),
    ],
)
def test_the_remedy_for_a_run_that_leaves_the_region_fits_its_cause(scenario, words):
    spec = variant("cruise", "scenarios:", f"scenarios:\n  out: {scenario}")
    controller = shipped("cruise").realized("velocity")
    assert words in exit_remedy(controller, incrsyn.simulate(controller, "out", spec=spec), spec)
