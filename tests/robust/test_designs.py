"""No parameter value, model error or run beats the gamma of a design by search."""

import numpy as np
import pytest
from scipy.signal import cont2discrete

import incrsyn
from incrsyn.controller import design_of, realized_of
from incrsyn.spec.corners import corners, with_plant_parameters
from tests.export.harness import compiled
from tests.robust.loops import ANGLES, PERIOD, controller_matrices, designed, peak, pendulum, response, sampled
from tests.support import mostly_long, seeds, shipped, spec_of, variant

STATIC = "synthesis: {robust: true, backoff: 0.03, order: 0}"
# Under the full gravity a static gain barely has a storage, and so its gamma is far above any run.
STATIC_AND_LIGHT = f"{STATIC}\nparameters: {{g: 0.5, b: 1, c: 1}}"
UNSURE_SENSOR = "uncertain: {c: 20%, u: {relative: 0.1}}"


@pytest.mark.parametrize("seed", seeds(8, 1))
def test_no_sampled_plant_has_a_gain_above_gamma(seed):
    """A random linear plant, with parameters in A, B and C, and a model error at its input."""
    generator = np.random.default_rng(seed)
    A0, A1 = generator.normal(size=(2, 2, 2)).round(2)
    # Stable for every a, so that some controller exists.
    growth = max(np.linalg.eigvals(A0 + a * A1).real.max() for a in np.linspace(-0.2, 0.2, 9))
    A0, (B, Bd, C) = A0 - max(1.2, round(growth + 0.3, 1)) * np.eye(2), generator.normal(size=(3, 2)).round(2)
    rates = {
        f"x{i}": f"({A0[i, 0]} + a*{A1[i, 0]})*x0 + ({A0[i, 1]} + a*{A1[i, 1]})*x1 + b*{B[i]}*u + {Bd[i]}*d"
        for i in (0, 1)
    }
    document = {
        "sample_time": PERIOD,
        "parameters": {"a": 0, "b": 1},
        "plant": {"inputs": ["u", "d"], "derivative": rates, "outputs": {"y": f"({C[0]}*x0 + {C[1]}*x1)/(1 + a)"}},
        "signals": {"read": "y + 0.1*n", "zu": "0.2*u"},
        "channels": {"disturbances": ["d", "n"], "controls": "u", "measurements": "read", "performance": ["y", "zu"]},
        "uncertain": {"a": [-0.2, 0.2], "b": "30%", "u": {"relative": "(0.5*s + 0.2)/(0.3*s + 1)"}},
        "synthesis": {"robust": True, "backoff": 0.02, "order": seed % 3 + 1},
    }
    controller = incrsyn.synthesize(spec_of(document))
    K = response(*controller_matrices(controller))[:, 0, 0]
    (top,), bottom, _ = cont2discrete(([0.5, 0.2], [0.3, 1]), PERIOD, "bilinear")
    W, gains = np.polyval(top, np.exp(1j * ANGLES)) / np.polyval(bottom, np.exp(1j * ANGLES)), []
    for a, b in np.array([0, 1]) + [0.2, 0.3] * generator.uniform(-1.5, 1.5, (16, 2)).clip(-1, 1):
        Ad, inputs = sampled(A0 + a * A1, np.column_stack([b * B, Bd]))
        G, Gd = response(Ad, inputs, C[None] / (1 + a), 0)[:, 0].T
        Ak, Bk, Ck, Dk = controller_matrices(controller)
        row = C[None] / (1 + a)
        closed = np.block([[Ad + inputs[:, :1] @ Dk @ row, inputs[:, :1] @ Ck], [Bk @ row, Ak]])
        assert np.abs(np.linalg.eigvals(closed)).max() < 1
        assert np.abs(W * G * K / (1 - G * K)).max() < 1
        for turn in np.exp(2j * np.pi * np.arange(12) / 12):
            true = G * (1 + W * turn)
            S = 1 / (1 - true * K)
            gains.append(
                peak(np.array([[S * Gd, 0.1 * S * true * K], [0.2 * K * S * Gd, 0.02 * K * S]]).transpose(2, 0, 1))
            )
    assert 0.8 * controller.gamma < max(gains) <= controller.gamma


@pytest.mark.parametrize("changes", mostly_long(["{}", STATIC_AND_LIGHT, UNSURE_SENSOR], "{}"))
def test_no_run_of_the_nonlinear_loop_has_a_gain_above_gamma(changes):
    """The plant is written out here. A model error is a gain, or a dead time, of full size."""
    controller, generator, ratios = designed(changes), np.random.default_rng(0), []
    ranges = controller.spec.uncertain
    for number in range(12):
        p = controller.spec.parameters | {
            name: generator.choice([*ends, np.mean(ends)]) for name, ends in ranges.items()
        }
        error, late = 0.1 * generator.choice([-1, 1]) * bool(controller.spec.model_errors), number % 4
        wave = np.sin(np.arange(500) * 10 ** generator.uniform(-2, -0.5)) * np.hanning(500)
        w = np.cumsum(np.outer(wave, generator.normal(size=2)), axis=0) * 0.01
        w[:, 0] += np.clip(np.arange(500) / 100 - 0.1, 0, 1) * (number % 3)
        controller.reset()
        x = v = integral = last = 0.0
        controls, z = [0.0] * 4, [[0.0, 0.0]]
        for r, d in np.vstack([[0, 0], w]):
            controls.append(u := controller.step({"y": p["c"] * x, "r": r})["u"])
            e = r - p["c"] * x
            integral, last = integral + 0.5 * PERIOD * (e + last) / 2, e
            z.append([e + integral, 0.3 * u])
            force = p["b"] * (u + error * controls[-1 - late]) + 0.5 * d
            x, v = x + PERIOD * v, v + PERIOD * (-p["g"] * np.sin(x) - 1.5 * v + force)
            assert controller.status == incrsyn.Status.OK
        ratios.append(np.linalg.norm(np.diff(z, axis=0)) / np.linalg.norm(np.diff(np.vstack([[0, 0], w]), axis=0)))
    assert 0.2 * controller.gamma < max(ratios) <= controller.gamma


def test_a_misread_state_is_not_scheduled_on():
    assert design_of(designed()).scheduled == [0]
    assert design_of(designed(UNSURE_SENSOR)).scheduled == []


@pytest.mark.parametrize("changes", mostly_long(["{}", STATIC, UNSURE_SENSOR], "{}", STATIC))
def test_it_tracks_at_every_corner_and_c_does_the_same(changes):
    controller = designed(changes)
    assert controller.realization == "velocity"
    for corner in corners(controller.spec.uncertain):
        run = incrsyn.simulate(controller, "step", spec=with_plant_parameters(controller.spec, corner))
        assert run.settled
    in_c = compiled(controller)
    in_c.reset()
    again = [in_c.step({name: values[k] for name, values in run.inputs.items()})["u"] for k in range(600)]
    np.testing.assert_allclose(again, run.outputs["u"], rtol=0, atol=1e-9)


def test_the_order_is_the_one_asked_for_and_its_cost_is_recorded():
    static, dynamic = design_of(designed(STATIC)), design_of(designed())
    assert (static.order, dynamic.order, realized_of(designed(STATIC)).deployment.gain.order) == (0, 2, 0)
    assert static.origin["full_order_gamma"] < 1.03 * dynamic.law.gamma < static.law.gamma


def test_the_trajectory_realization_is_refused_where_the_steady_state_moves():
    with pytest.raises(incrsyn.InputError, match="the true one moves"):
        designed().realized("trajectory")
    with pytest.raises(incrsyn.InputError, match="cannot have the trajectory realization"):
        incrsyn.synthesize(pendulum(synthesis={"robust": True, "realization": "trajectory"}))


def test_without_a_sensor_the_step_needs_no_state_and_no_observer():
    document = pendulum().document
    plant = document["plant"] | {"derivative": {"x": "v", "v": "-g*sin(x) - 1.5*v + tanh(v) + u + 0.5*d"}}
    synthesis = {"unmeasured": "robust", "backoff": 0.03}
    controller = incrsyn.synthesize(pendulum(plant=plant, uncertain={}, synthesis=synthesis))
    assert controller.inputs == ("y", "r")
    assert (len(design_of(controller).form.psi), len(design_of(controller).scheduled)) == (2, 1)
    for realization in ("trajectory", "velocity"):
        run = incrsyn.simulate(controller.realized(realization), "step")
        assert run.settled
        in_c = compiled(controller.realized(realization))
        in_c.reset()
        again = [in_c.step({name: values[k] for name, values in run.inputs.items()})["u"] for k in range(600)]
        np.testing.assert_allclose(again, run.outputs["u"], rtol=0, atol=1e-9)


def test_with_every_state_measured_the_design_stays_the_convex_one():
    plain = incrsyn.synthesize(pendulum(synthesis={}))
    assert incrsyn.synthesize(pendulum(synthesis={"unmeasured": "robust"})).gamma == plain.gamma


@pytest.mark.long
def test_the_search_reaches_the_convex_optimum_where_there_is_one():
    plain = incrsyn.synthesize(pendulum(synthesis={}))
    assert incrsyn.synthesize(pendulum(synthesis={"order": 3})).gamma == pytest.approx(plain.gamma, rel=0.03)


@pytest.mark.long
@pytest.mark.parametrize("order", [None, 2])
def test_two_masses_are_held_for_every_spring(order):
    controller = (
        incrsyn.synthesize(variant("two_masses", "robust: true", "robust: true, order: 2"))
        if order
        else shipped("two_masses")
    )
    assert controller.gamma < 0.96
    assert controller.realization == "trajectory"
    (Ak, Bk, Ck, Dk), C, gains = controller_matrices(controller), np.eye(4)[[2]], []
    for k in np.linspace(0.5, 2, 31):
        flow = np.array([[0, 1, 0, 0], [-k, 0, k, 0], [0, 0, 0, 1], [k, 0, -k, 0]])
        A, B = sampled(flow, np.array([[0, 0], [1, 0], [0, 0], [0, 0.1]]), 0.05)
        closed = np.block([[A + B[:, :1] @ Dk @ C, B[:, :1] @ Ck], [Bk @ C, Ak]])
        assert np.abs(np.linalg.eigvals(closed)).max() < 1
        inputs = np.block([[B[:, 1:], 0.01 * B[:, :1] @ Dk], [0 * Bk, 0.01 * Bk]])
        outputs = np.block([[C, 0 * Ck], [0.3 * Dk @ C, 0.3 * Ck]])
        gains.append(peak(response(closed, inputs, outputs, np.diag([0, 0.003 * Dk.item()]))))
    assert 0.95 * controller.gamma < max(gains) <= controller.gamma


@pytest.mark.long
@pytest.mark.parametrize(("name", "gamma"), [("distillation", 1.1), ("flexible_joint", 4)])
def test_the_examples_reach_their_gamma_and_settle(name, gamma):
    controller = shipped(name)
    assert controller.gamma < gamma
    for corner in corners(controller.spec.uncertain) or [{}]:
        changed = with_plant_parameters(controller.spec, corner)
        assert all(
            incrsyn.simulate(controller, scenario, spec=changed).settled for scenario in controller.spec.scenarios
        )
