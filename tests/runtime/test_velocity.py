"""The velocity realization, against the definitions and on the cases that the trajectory realization does badly."""

from functools import cache

import numpy as np
import pytest

import incrsyn
from incrsyn.controller import design_of, realized_of
from incrsyn.expressions.program import Program
from tests.support import fed_back, linear_spec, pointwise, shipped, variant


def run(controller, inputs):
    """The generalized plant from rest at zero: its state, the controller's, and z, one row a step."""
    deployment, plant = realized_of(controller.realized("velocity")).deployment, design_of(controller).plant
    n, nz, nr = len(plant.states), len(plant.channels.performance), len(plant.channels.references)
    model, idle = Program([value for _, value in plant.rows], plant.variables), np.zeros(len(plant.channels.controls))
    x, memory, rows = np.zeros(n), deployment.reset(), []
    for w in inputs:
        after, status, _ = fed_back(deployment, memory, model(np.r_[x, w, idle])[n + nz :], w[:nr], x, None)
        assert status == incrsyn.Status.OK
        following = model(np.r_[x, w, after.controls])
        rows.append((x, memory.controller, following[n : n + nz], after.controls))
        x, memory = following[:n], after
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("design", [shipped, pointwise])
@pytest.mark.parametrize(("name", "size"), [("paper", 0.1), ("paper", 10), ("van_der_pol", 0.03), ("duffing", 0.02)])
def test_the_inequality_for_increments_holds_at_every_step(design, name, size):
    controller = design(name)
    count, gamma = len(design_of(controller).plant.channels.exogenous), controller.gamma
    w = np.cumsum(size * np.random.default_rng(0).normal(size=(120, count)), axis=0)
    x, own, z, _ = run(controller, w)
    dx, dw, dz = (np.diff(part, axis=0) for part in (x, w, z))
    storage = np.sum((np.hstack([dx, own[1:]]) @ design_of(controller).law.factor.T) ** 2, axis=1)
    supply = gamma * np.sum(dw**2, axis=1) - np.sum(dz**2, axis=1) / gamma
    assert (np.diff(storage) <= supply[:-1]).all()


def test_on_a_linear_plant_it_is_the_plain_loop():
    generator = np.random.default_rng(1)
    shapes = (3, 3), (3, 2), (3, 2), (2, 3), (2, 2), (2, 2), (2, 3), (2, 2)
    A, Bw, Bu, Cz, Dzw, Dzu, Cy, Dyw = (generator.normal(size=shape) for shape in shapes)
    controller = incrsyn.synthesize(linear_spec(0.6 * A, Bw, Bu, Cz, Dzw, Dzu, Cy, Dyw))
    gains, w = design_of(controller).law.gains[0], generator.normal(size=(60, 2))
    x, own, expected = np.zeros(3), np.zeros(3), []
    for each in w:
        own, u = np.split(gains @ np.r_[own, Cy @ x + Dyw @ each], [3])
        x = 0.6 * A @ x + Bw @ each + Bu @ u
        expected.append(u)
    np.testing.assert_allclose(list(run(controller, w))[3], expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("scenario", ["step1", "step2"])
def test_a_step_no_longer_overshoots(scenario):
    controller = shipped("paper")
    assert incrsyn.simulate(controller, scenario).metrics["overshoot"] > 0.5
    metrics = incrsyn.simulate(controller.realized("velocity"), scenario).metrics
    assert metrics["overshoot"] < 0.01
    assert metrics["final_error"] < 1e-6


def test_it_settles_under_any_unknown_constant_load():
    controller = shipped("paper").realized("velocity")
    for r in range(4):
        for load in range(-6, 7, 2):
            controller.reset()
            x1 = x2 = 0.0
            for _ in range(150):
                u = controller.step({"y": x1, "r": r})["u"]
                x1, x2 = 0.1 * x1 - x2, 0.9 * np.sin(x1) + x2 + u + load
            assert x1 == pytest.approx(r, abs=1e-6)


def test_simulate_names_the_feedforward_and_the_remedies(cli):
    incrsyn.save_controller(shipped("paper"), "paper.controller.json")
    plain, velocity = (cli("simulate", "--scenario", "step1", *flags) for flags in ((), ("--realization", "velocity")))
    assert all(words in plain.out + plain.err for words in ("feedforward", "--realization velocity", "rate_limits"))
    assert "feedforward" not in velocity.out + velocity.err


@cache
def without_integrator():
    return incrsyn.synthesize(variant("more/pendulum", "(s + bandwidth)/s", "(s + bandwidth)/(s + 0.1)"))


def test_missing_integral_action_is_warned_of():
    def warns(controller):
        return any("no integral action on e" in finding.cause for finding in controller.warnings)

    assert warns(without_integrator().realized("velocity"))
    assert not warns(without_integrator())
    assert not warns(shipped("paper").realized("velocity"))


def test_the_standard_design_has_none():
    with pytest.raises(incrsyn.InputError, match="no velocity realization"):
        shipped("paper", "standard").realized("velocity")


def test_a_start_the_wrong_way_is_noted_and_its_remedy_works():
    def turn(*changes):
        run = incrsyn.simulate(incrsyn.synthesize(variant("ship", *changes)), "alter")
        return run.columns["compass"].min(), [note for note in run.notes if "wrong way" in note]

    least, (note,) = turn("[m, course]", "[m]")
    assert f"by {-least / 90:.0%} of its size" in note
    assert "add course to channels.measurements" in note
    assert turn() == (0, [])


@pytest.mark.parametrize(
    ("inputs", "is_noted"),
    [
        ("course: 90}", True),
        ("course: step(t - 5), wind: -8*step(t - 5)}", False),
        ("course: step(t - 5), wind: -8*step(t - 4.8)}", False),
        ("course: step(t - 5)}, noise: {compass: 0.5}", False),
    ],
)
def test_only_the_step_itself_is_blamed_for_the_wrong_way(inputs, is_noted):
    spec = variant("ship", "[m, course]", "[m]", "course: 90*step(t - 5), wind: step(t - 200)}", inputs)
    run = incrsyn.simulate(incrsyn.synthesize(spec), "alter")
    assert run.columns["compass"].min() < -0.1 * run.columns["course"].max()
    assert any("wrong way" in note for note in run.notes) == is_noted
