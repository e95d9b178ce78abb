"""The claims, checked against their definitions along runs of the nonlinear loop."""

import numpy as np
import pytest

import incrsyn
from incrsyn.controller import design_of
from incrsyn.realization.gains import vertex_weights
from tests.support import deviations, pointwise, seeds, shipped, variant


def steps_of(controller, scenario, offset, kick, seed=0, count=80):
    plant, generator = design_of(controller).plant, np.random.default_rng(seed)
    start = offset * generator.choice([-1, 1], len(plant.states))
    start[len(plant.diagram.dynamics) :] = 0
    return list(
        deviations(controller, scenario, start, kick * generator.normal(size=(count, len(plant.channels.exogenous))))
    )


def storage(controller, state):
    return np.sum((design_of(controller).law.factor @ state) ** 2)


@pytest.mark.parametrize("seed", seeds(2, quick=1))
@pytest.mark.parametrize(
    ("name", "scenario", "offset", "kick"),
    [
        ("paper", "sine", 0, 0),
        ("paper", "sine", 1e-9, 1e-9),
        ("paper", "sine", 1, 1),
        ("paper", "step2", 100, 30),
        ("paper", "sine", 1e6, 1),
        ("disk", "swing", 100, 5),
        ("duffing", "sine", 0.2, 0.05),
        ("reactor", "step", 0.1, 0.05),
        ("van_der_pol", "step", 0.2, 0.02),
        ("four_tanks", "fill", 0.3, 0.2),
        ("cruise", "speed_up", 0.05, 0.1),
        ("levitation", "bob", 1e-5, 1e-3),
        pytest.param("cart_pole", "sway", 1e-3, 1e-3, marks=pytest.mark.long),
    ],
)
def test_identity_and_storage_inequality_at_every_step(name, scenario, offset, kick, seed):
    controller = shipped(name)
    design, gamma = design_of(controller), controller.gamma
    H, weights = design.law.factor, vertex_weights(design.law.polytope)
    rounding = 1e-12 * np.linalg.norm(
        np.abs(H[:, : len(H) // 2]) @ np.abs(incrsyn.steady_state(controller, scenario)[:, : len(H) // 2]).max(axis=0)
    )
    for now, then, dw, dz, rho in steps_of(controller, scenario, offset, kick, seed):
        A, B, C, D = design.form.system.at(rho).closed_loop(np.tensordot(weights(rho), design.law.gains, 1))
        assert np.linalg.norm(H @ (then - A @ now - B @ dw)) <= rounding + 1e-11 * np.linalg.norm(H @ then)
        np.testing.assert_allclose(dz, C @ now + D @ dw, rtol=1e-10, atol=rounding)
        assert storage(controller, then) - storage(controller, now) <= gamma * dw @ dw - dz @ dz / gamma + rounding**2


@pytest.mark.parametrize("seed", seeds(2, quick=1))
@pytest.mark.parametrize(
    ("name", "scenario", "offset", "kick"),
    [
        ("paper", "sine", 1, 1),
        ("paper", "step2", 100, 30),
        ("duffing", "sine", 0.2, 0.05),
        ("van_der_pol", "step", 0.2, 0.02),
        ("levitation", "bob", 1e-5, 1e-3),
    ],
)
def test_storage_inequality_of_a_pointwise_controller(name, scenario, offset, kick, seed):
    controller = pointwise(name)
    gamma = controller.gamma
    assert gamma <= 1.02 * shipped(name).gamma
    for now, then, dw, dz, _ in steps_of(controller, scenario, offset, kick, seed):
        assert storage(controller, then) - storage(controller, now) <= gamma * dw @ dw - dz @ dz / gamma


@pytest.mark.parametrize(
    ("name", "decay", "supply"),
    [
        ("spring_passivity", 1, lambda w, z: 2 * w @ z),
        ("spring_qsr", 1, lambda w, z: 0.3 * w[0] ** 2 + w[1] ** 2 + 0.2 * w[0] * z[0] - z @ z),
        ("spring_decay", 0.9, lambda w, z: (gamma := pointwise("spring_decay").gamma) * w @ w - z @ z / gamma),
    ],
)
def test_other_objectives_of_a_pointwise_controller(name, decay, supply):
    controller = pointwise(name)
    for kick in (0, 0.1, 5):
        for now, then, dw, dz, _ in steps_of(controller, "push", 3, kick):
            assert storage(controller, then) - decay**2 * storage(controller, now) <= supply(dw, dz)


def signals(controller, seed, kick):
    _, _, dw, dz, _ = map(np.array, zip(*steps_of(controller, "push", 0, kick, seed, 250), strict=True))
    return dw, dz


@pytest.mark.parametrize("kick", [0.1, 5])
@pytest.mark.parametrize("seed", range(3))
class TestObjectives:
    def test_l2(self, seed, kick):
        dw, dz = signals(controller := shipped("spring_decay"), seed, kick)
        assert (np.cumsum(np.sum(dz**2, axis=1)) <= controller.gamma**2 * np.cumsum(np.sum(dw**2, axis=1))).all()

    def test_energy_to_peak(self, seed, kick):
        dw, dz = signals(controller := shipped("spring_h2"), seed, kick)
        assert (np.sum(dz**2, axis=1) <= controller.gamma**2 * np.cumsum(np.sum(dw**2, axis=1))).all()

    def test_peak_to_peak(self, seed, kick):
        dw, dz = signals(controller := shipped("spring_linf"), seed, kick)
        assert (
            np.linalg.norm(dz, axis=1) <= controller.gamma * np.maximum.accumulate(np.linalg.norm(dw, axis=1))
        ).all()

    def test_passivity(self, seed, kick):
        controller = shipped("spring_passivity")
        for now, then, dw, dz, _ in steps_of(controller, "push", kick, kick, seed):
            assert storage(controller, then) - storage(controller, now) <= 2 * dw @ dz

    def test_general_supply(self, seed, kick):
        controller = shipped("spring_qsr")
        for now, then, dw, dz, _ in steps_of(controller, "push", kick, kick, seed):
            assert (
                storage(controller, then) - storage(controller, now)
                <= 0.3 * dw[0] ** 2 + dw[1] ** 2 + 0.2 * dw[0] * dz[0] - dz @ dz
            )

    def test_decay(self, seed, kick):
        controller = shipped("spring_decay")
        for now, then, *_ in steps_of(controller, "push", kick, 0, seed):
            assert storage(controller, then) <= 0.9**2 * storage(controller, now)


@pytest.mark.parametrize("name", ["spring_h2", "spring_linf"])
def test_worst_input_of_the_linearized_loop_comes_near_the_peak_bounds(name):
    """Random inputs stay far below these bounds, so they would not notice a gamma that is too small."""
    controller = shipped(name)
    design = design_of(controller)
    A, B, C, D = design.form.system.at(design.law.polytope.vertices[0]).closed_loop(design.law.gains[0])
    pulses, reaches = np.array([D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(200))]), []
    for angle in np.linspace(0, np.pi, 12):
        kicks = (np.array([np.cos(angle), np.sin(angle)]) @ pulses)[::-1]
        kicks = kicks / (
            np.linalg.norm(kicks) if name == "spring_h2" else 1e-300 + np.linalg.norm(kicks, axis=1, keepdims=True)
        )
        *_, last = deviations(controller, "push", 0.0, 1e-3 * kicks)
        reaches.append(np.linalg.norm(last[3]) / 1e-3)
    assert 0.7 * controller.gamma < max(reaches) <= controller.gamma


@pytest.mark.parametrize("objective", ["h2", "linf"])
def test_decay_holds_with_the_other_objectives(objective):
    controller = incrsyn.synthesize(
        variant("spring_decay", "objective: l2", f"objective: {objective}", "decay: 0.9", "decay: 0.7")
    )
    for now, then, *_ in steps_of(controller, "push", 3, 0):
        assert storage(controller, then) <= 0.7**2 * storage(controller, now)
