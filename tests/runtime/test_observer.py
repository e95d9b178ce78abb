import numpy as np
import pytest

import incrsyn
from incrsyn.controller import design_of, realized_of
from incrsyn.expressions.program import Program
from tests.plant.test_twins import loop
from tests.support import variant

LOADED = "{r: pi/2 + sin(2*t)}", "{r: pi/2 + sin(2*t), d: 3}"


def test_disk_follows_a_sine_under_an_unknown_load():
    blind = incrsyn.synthesize(variant("disk", *LOADED))
    run = incrsyn.simulate(incrsyn.synthesize(variant("disk", *LOADED, "", "observer: {disturbances: [d]}")), "swing")
    assert run.metrics["final_error"] < 1e-6 < incrsyn.simulate(blind, "swing").metrics["final_error"]
    assert run.columns["d_star"][-1] == pytest.approx(3)


@pytest.mark.parametrize("scenario", ["step", "sine"])
def test_a_load_that_does_not_enter_with_the_control(scenario):
    changes = (
        "inputs: [F]",
        "inputs: [F, d]",
        "x: v\n",
        "x: v + d\n",
        "-delta*v",
        "-delta*v - 0.3*v^3",
        "{x: [-1.5, 1.5]}",
        "{x: [-1.5, 1.5], v: [-2, 2]}",
    )
    more = (
        "  controls:",
        "  disturbances: [d]\n  controls:",
        "r: 0.8",
        "r: 0.2, d: 0.3",
        "r: 0.5*sin(t)",
        "r: 0.5*sin(t), d: 0.3",
    )
    sensor = "{position: x}", "{position: x, speed: v}", "measurements: [m]", "measurements: [m, speed]"
    run = incrsyn.simulate(
        incrsyn.synthesize(variant("duffing", *changes, *more, *sensor, "", "observer: {disturbances: [d]}")), scenario
    )
    assert run.metrics["final_error"] < 1e-6


@pytest.mark.parametrize(("name", "scenario"), [("van_der_pol", "step"), ("four_tanks", "fill")])
def test_tracks_from_the_sensors_alone(name, scenario):
    controller = incrsyn.synthesize(variant(name, "", "observer: {}"))
    channels = controller.spec.diagram.channels
    assert controller.inputs == (*controller.spec.diagram.outputs, *channels.references)
    run = incrsyn.simulate(controller, scenario)
    assert run.metrics["final_error"] < 1e-6
    assert run.notes == ()


def test_an_observer_far_faster_than_the_plant():
    controller = incrsyn.synthesize(
        variant("pendulum", "0.01 ", "1e-4 ", "", "observer: {disturbances: load, decay: 0.7}")
    )
    assert design_of(controller).observer.decay == 0.7


@pytest.mark.parametrize("name", ["van_der_pol", "four_tanks", "exothermic"])
def test_error_contracts_from_any_estimate(name):
    controller = incrsyn.synthesize(variant(name, *(() if name == "exothermic" else ("", "observer: {}"))))
    deployment, observer, generator = (
        realized_of(controller).deployment,
        design_of(controller).observer,
        np.random.default_rng(0),
    )
    plant = design_of(controller).plant
    rows = [plant.wiring.next[state] for state in deployment.observer.states] + [
        plant.wiring.signals[y] for y in plant.channels.measurements
    ]
    truth, n = Program(rows, plant.variables), len(deployment.observer.states)
    low, high = np.nan_to_num([plant.range_of(state) for state in plant.states], posinf=3, neginf=-3).T
    for _ in range(300):
        x, inputs = generator.uniform(low, high), generator.normal(size=len(plant.variables) - len(low))
        estimate = x[deployment.observer.observed] + generator.normal(size=n) * (high - low)[
            deployment.observer.observed
        ] * 10 ** generator.uniform(-3, 1)
        actual = truth(np.r_[x, inputs])
        known = x[deployment.observer.observed][deployment.observer.read_off]
        predicted = deployment.observer.prediction(np.r_[estimate, known, inputs])
        error = actual[:n] - predicted[:n] - observer.gain @ (np.r_[actual[n:], known] - predicted[n:])
        assert np.linalg.norm(observer.factor @ error) <= observer.decay * np.linalg.norm(
            observer.factor @ (x[deployment.observer.observed] - estimate)
        )


def test_a_cancelled_pole_does_not_slow_the_observer():
    """Nothing moves the mode at 0.999999, and no signal shows it."""
    plant = {
        "next": {"x": "0.5*x + 0.3*sin(h) + 0.2*h", "h": "0.6*h + u", "idle": "0.999999*idle"},
        "outputs": {"y": "x"},
    }
    spec = loop(plant | {"region": {"h": [-1, 1]}}, observer={})
    assert design_of(incrsyn.synthesize(spec)).observer.decay < 0.999


def test_an_observer_slows_down_to_a_mode_that_no_sensor_sees():
    plant = {"next": {"x": "0.5*x + u", "h": "0.999999*h + 1e-7*sin(h)"}, "outputs": {"y": "x"}}
    assert 0.999999 < design_of(incrsyn.synthesize(loop(plant, observer={}))).observer.decay < 1
