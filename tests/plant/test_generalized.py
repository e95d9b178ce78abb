import control
import numpy as np
import pytest
from scipy import signal

import incrsyn
from incrsyn.embedding.form import affine_form
from incrsyn.expressions.program import Program
from incrsyn.lmi.frozen import frequency_response
from incrsyn.plant.generalized import plant_for_analysis, plant_for_synthesis
from tests.support import spec_of, variant


def linear_system(data):
    return affine_form(plant_for_analysis(spec_of(data)), "incremental").system[0]


def test_paper_example_has_the_response_of_its_block_diagram():
    plant = affine_form(plant_for_synthesis(variant("paper")), "incremental").system.at(np.array([0.3]))
    B, C = np.hstack([plant.Bw, plant.Bu]), np.vstack([plant.Cz, plant.Cy])
    D = np.block([[plant.Dzw, plant.Dzu], [plant.Dyw, np.zeros((1, 1))]])
    q = np.exp(0.4j)
    G, M, We = -1 / ((q - 0.1) * (q - 1) + 0.27), (q + 1 / np.pi) / (q - 1), 0.2 * (q - 0.5) / (q + 1 / np.pi)
    expected = [[We * M, -We * M * G], [0, 0.2], [M, -M * G]]
    np.testing.assert_allclose(frequency_response(plant.A, B, C, D, np.array([0.4]))[0], expected, atol=1e-13)


@pytest.mark.parametrize("sample_time", [0.1, 1e-5])
def test_filter_in_s_follows_tustins_rule(sample_time):
    system = linear_system(
        {
            "sample_time": sample_time,
            "plant": {"next": {"x": 0}},
            "filters": {"z": {"input": "w", "tf": "(s^2 + 3)/((s + 1)^3*(s + 20))"}},
            "channels": {"disturbances": "w", "performance": "z"},
        }
    )
    angles = np.array([0.3, 3, 10]) * sample_time
    s = 2j / sample_time * np.tan(angles / 2)
    response = frequency_response(system.A, system.Bw, system.Cz, system.Dzw, angles)[:, 0, 0]
    np.testing.assert_allclose(response, (s**2 + 3) / ((s + 1) ** 3 * (s + 20)), rtol=1e-8)


@pytest.mark.parametrize("stiffness", [1, 1e7])
def test_zoh_is_the_default_and_exact_for_a_linear_plant(stiffness):
    A, B = np.array([[0, 1, 0], [0, -0.3, 2], [0, -stiffness, -stiffness]]), np.array([[0], [0], [stiffness]])
    matrices = {"domain": "s", "A": A.tolist(), "B": B.tolist()}
    system = linear_system(
        {
            "sample_time": 0.5,
            "plant": {"inputs": "w", "state_space": matrices},
            "channels": {"disturbances": "w", "performance": "x1"},
        }
    )
    expected = signal.cont2discrete((A, B, np.eye(3), 0 * B), 0.5)
    np.testing.assert_allclose(np.hstack([system.A, system.Bw]), np.hstack(expected[:2]), atol=1e-8)
    assert system.A[:, 0].tolist() == [1, 0, 0]


def test_zoh_holds_the_nonlinear_remainder():
    plant = plant_for_synthesis(variant("disk", "  discretization: euler\n", ""))
    held = control.c2d(control.ss([[0, 1], [0, -1.33283]], [[0], [1]], np.eye(2), 0), 0.025)
    x, u = np.array([0.8, -2.0]), 0.3
    following = Program(list(plant.wiring.next.values())[:2], plant.variables)(np.r_[x, 0, 0, 0, 0, u])
    np.testing.assert_allclose(following, held.A @ x + held.B[:, 0] * (28.1362 * u - 11.3398**2 * np.sin(x[0])))


REGION = "  outputs:"
LARGER_CLASS = {
    "nonlinear actuator": (["u"], "x2 + u", "x2 + u + 0.1*tanh(u)"),
    "nonlinear signal": (
        ["u"],
        "x2 + u",
        "x2 + v",
        "inputs: [u]",
        "inputs: [v]",
        "  e: r - y",
        "  e: r - y\n  v: u + 0.1*sin(u)",
    ),
    "nonlinear sensor": (["m"], "y: x1", "y: x1 + 0.2*tanh(x1)"),
    "feedthrough": (["u"], "y: x1", "y: x1 - 0.1*u"),
}


@pytest.mark.parametrize("kind", LARGER_CLASS)
def test_larger_class_gets_filters_and_tracks(kind):
    expected, *changes = LARGER_CLASS[kind]
    spec = variant("paper", "0.9*sin", "0.3*sin", *changes)
    assert [added.signal for added in plant_for_synthesis(spec).insertions] == expected
    controller = incrsyn.synthesize(spec)
    for scenario in ("step2", "sine"):
        columns = incrsyn.simulate(controller, scenario).columns
        assert abs(columns["y"][-1] - columns["r"][-1]) < 1e-6


def test_spec_sets_the_bandwidth():
    plant = plant_for_synthesis(variant("cruise", REGION, "  filter_bandwidth: 2\n" + REGION))
    assert affine_form(plant, "incremental").system.A[0, 1, 1] == pytest.approx(np.exp(-2 * 0.25))


def test_a_reference_that_enters_nonlinearly_is_refused():
    with pytest.raises(incrsyn.InputError, match="'r' enters a signal nonlinearly"):
        plant_for_synthesis(variant("paper", "r - y", "sin(r) - y"))
