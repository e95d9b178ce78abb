"""The choice between vertex and pointwise controllers, regions that follow the plant, and files of version 2."""

import json
from functools import cache

import numpy as np
import pytest

import incrsyn
from benchmarks.network import network_spec
from incrsyn import GuaranteeError, InputError, Status
from incrsyn.controller import design_of, realized_of
from incrsyn.plant.generalized import plant_for_synthesis
from tests.support import ROOT, SHIPPED, mostly_long, pointwise, saved, shipped, spec_of, system_spec, variant


@cache
def network():
    return incrsyn.synthesize(spec_of(network_spec(12)))


@pytest.mark.parametrize("name", mostly_long(SHIPPED, "paper", "exothermic", "van_der_pol"))
def test_the_first_examples_still_give_version_1(name):
    assert json.loads(saved(shipped(name)).read_text())["version"] == 1


def test_many_terms_are_proven_by_multipliers():
    assert "by 12 multipliers" in incrsyn.verify(saved(network())).proof


def scaled(*keys, by):
    def edit(document):
        for key in keys[:-1]:
            document = document[key]
        document[keys[-1]] = (np.array(document[keys[-1]]) * by).tolist()

    return edit


@pytest.mark.parametrize(
    "edit",
    [
        scaled("gamma", by=0.97),
        scaled("certificate", "R", by=-1),
        scaled("certificate", "S", by=0.3),
        scaled("certificate", "coordinates", by=0),
        scaled("scheduling", "ranges", by=0.9),
    ],
)
@pytest.mark.parametrize("controller", [network, lambda: pointwise("van_der_pol")])
def test_a_changed_pointwise_file_is_refused(controller, edit):
    with pytest.raises(GuaranteeError):
        incrsyn.verify(saved(controller(), edit))


@pytest.mark.parametrize("key", ["columns", "rows", "weights"])
def test_changed_multipliers_are_refused(key):
    with pytest.raises(GuaranteeError):
        incrsyn.verify(saved(network(), scaled("certificate", "multipliers", key, by=0.01)))


def test_the_proof_by_boxes_finds_a_fault_that_no_sample_shows():
    """The slope is 0.5 but for a peak of 0.9 that is a millionth of the region wide."""
    spec = system_spec({"x": "0.5*x + 0.4e-5*tanh(1e5*(x - 1.2345))"}, {"x": [-5, 5]})
    assert 10 <= incrsyn.analyze(spec).gamma <= 10.2


def test_a_pointwise_step_says_when_its_guarantee_does_not_hold():
    gain, none = realized_of(pointwise("paper")).gain, np.zeros(0)
    fed = np.ones(gain.into.shape[1])
    results = [gain.apply(np.array([rho]), none, none, fed) for rho in (1.0, 50.0)]
    assert [is_proven for _, is_proven in results] == [True, False]
    assert np.isfinite(results[1][0]).all()


def test_a_pointwise_controller_joins_a_trajectory_from_the_known_states():
    """No disturbance turns this cart, so its estimate of the heading is slow to learn of a wrong start."""
    plant = {
        "inputs": "u",
        "next": {"side": "side + 0.2*sin(angle)", "angle": "angle + 0.1*u"},
        "outputs": {"y": "side", "compass": "angle"},
        "region": {"angle": [-0.6, 0.6]},
    }
    channels = {"references": "r", "disturbances": "n", "controls": "u", "measurements": "m, noisy", "tracking": "e"}
    spec = {
        "plant": plant,
        "signals": {"e": "r - y", "noisy": "compass + 0.01*n", "zu": "3*u"},
        "filters": {"m": {"input": "e", "tf": "(z - 0.99)/(z - 1)"}},
        "channels": channels | {"performance": "m, zu"},
        "scenarios": {"weave": {"steps": 600, "inputs": {"r": "2*sin(0.01*k)"}}},
    }
    run = incrsyn.simulate(incrsyn.synthesize(spec_of(spec), method="pointwise"), "weave")
    assert run.metrics["final_error"] < 0.02 * run.metrics["peak_error"]


def test_a_pointwise_step_without_a_target_gives_the_simulated_run():
    controller = pointwise("paper").realized("trajectory")
    columns = incrsyn.simulate(controller, "step1").columns
    stepped = [controller.step({"y": y, "r": 1})["u"] for y in columns["y"]]
    np.testing.assert_allclose(stepped, columns["u"], atol=1e-9)


def test_objectives_of_two_inequalities_have_no_pointwise_controller():
    with pytest.raises(InputError, match="two inequalities"):
        pointwise("spring_h2")


def test_a_slab_gives_the_gain_that_holds_along_it():
    equations = {"x": "0.2*x + 0.5*(x - y)^2", "y": "0"}
    assert incrsyn.analyze(system_spec(equations, {"x - y": [0, 0.3], "y": [-50, 50]})).gamma == pytest.approx(
        2, rel=0.01
    )


def test_an_operating_region_holds_all_within_reach_of_the_steady_states():
    region, generator = plant_for_synthesis(variant("levitation_travel")).region, np.random.default_rng(0)
    gap = np.r_[2e-3, 14e-3, generator.uniform(2e-3, 14e-3, 500)]
    steady = np.column_stack([gap, gap * np.sqrt(2 * 0.068 * 9.81 / 6.53e-5)])
    reach = generator.choice([-1, 1], steady.shape) * [3e-4, 0.06]
    assert region.contains(["gap", "amps"], steady + reach).all()
    assert not region.contains(["gap", "amps"], steady + np.array([0, 0.15])).any()


@pytest.mark.long
def test_the_levitator_follows_its_whole_travel():
    controller = incrsyn.load_controller(saved(shipped("levitation_travel")))
    run = incrsyn.simulate(controller, "sweep")
    assert run.left_region is None
    assert run.metrics["final_error"] < 1e-6
    controller.step({"gap_mm": 3, "shunt": 1.8, "r": 8})
    assert controller.status & Status.OUTSIDE_REGION


@pytest.mark.parametrize("stage", ["bounding", "minimizing", "centring", "proving the region"])
def test_a_time_limit_names_the_stage_that_it_ran_out_in(stage, monkeypatch):
    def run_out(doing):
        if doing.startswith(stage):
            monkeypatch.setattr("incrsyn.base.deadline.time.monotonic", lambda: 1e12)

    with pytest.raises(incrsyn.SolverError, match=f"ran out while {stage}"):
        incrsyn.synthesize(variant("van_der_pol"), method="pointwise", time_limit=1e6, progress=run_out)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "fixtures" / "version_2").glob("*.json")), ids=lambda path: path.name
)
def test_files_of_format_version_2_load_and_simulate(path):
    document, controller = json.loads(path.read_text()), incrsyn.load_controller(path)
    assert (document["version"], design_of(controller).law.gamma) == (2, document["gamma"])
    for scenario in list(controller.spec.scenarios)[:1]:
        run = incrsyn.simulate(controller, scenario)
        assert run.left_region is None
        assert run.metrics["final_error"] <= 0.01 * run.metrics["peak_error"] + 1e-9


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "fixtures" / "version_3").glob("*.json")), ids=lambda path: path.name
)
def test_files_of_format_version_3_verify(path):
    document = json.loads(path.read_text())
    assert (document["version"], incrsyn.verify(path).gamma) == (3, document["gamma"])
