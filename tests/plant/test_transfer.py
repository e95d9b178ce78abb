"""Transfer-function plants, against their step responses and frequency responses."""

import random
import re

import numpy as np
import pytest
from scipy import linalg, signal

import incrsyn
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import plant_for_analysis
from tests.plants import book_plant
from tests.support import spec_of


def plant_of(tf, inputs="u", sample_time=0.1, **more):
    channels = {"disturbances": inputs, "performance": list(tf)}
    data = {"sample_time": sample_time, "plant": {"inputs": inputs, "tf": tf} | more, "channels": channels}
    return plant_for_analysis(spec_of(data))


def matrices(plant):
    rows, n = [value for _, value in plant.rows], len(plant.states)
    columns = Program(rows, plant.variables).rows(np.eye(len(plant.variables))).T
    return columns[:n, :n], columns[:n, n:], columns[n:, :n], columns[n:, n:]


def step_responses(plant, steps):
    """Of shape (steps, outputs, inputs)."""
    A, B, C, D = matrices(plant)
    x, responses = 0 * B, []
    for _ in range(steps):
        responses.append(C @ x + D)
        x = A @ x + B
    return np.array(responses)


def delayed_step(numerator, denominator, delay, times):
    A, B, C, D = signal.tf2ss(numerator, denominator)
    block = np.block([[A, B], [np.zeros((1, len(A) + 1))]])
    return [(C @ linalg.expm(block * (t - delay))[:-1, -1:] + D).item() if t >= delay - 1e-12 else 0 for t in times]


def polynomial(coefficients):
    return " + ".join(f"({value})*s^{degree}" for degree, value in enumerate(coefficients[::-1]))


@pytest.mark.parametrize("seed", range(12))
def test_a_sampled_matrix_has_the_step_response_of_the_continuous_one(seed):
    """A zero-order hold is exact for a step, whatever the dead times are."""
    rng, times = random.Random(seed), 0.1 * np.arange(25)
    factors = [[1, 0], [1, -1], [2, 1], [2, 1], [1, 1, 4], [1, 0, 9], [1, -1, -1], [1, 3, 2, 1]]
    outputs, inputs = [f"y{i}" for i in range(rng.randint(1, 3))], [f"u{j}" for j in range(rng.randint(1, 2))]
    tf, expected = dict.fromkeys(outputs, "0"), np.zeros((len(times), len(outputs), len(inputs)))
    delays = {outputs[0]: rng.choice([0, 0.03]), inputs[0]: rng.choice([0, 0.1])}
    for i, output in enumerate(outputs):
        for j, source in enumerate(inputs):
            bottom = np.polymul(*rng.choices([*factors, [1]], k=2)) if rng.random() < 0.5 else rng.choice(factors)
            top, delay = (
                [rng.randint(1, 5) for _ in range(rng.randint(1, len(bottom)))],
                rng.choice([0, 0.1, 0.25, 0.32, 0.4]),
            )
            tf[output] += f" + ({polynomial(top)})/({polynomial(bottom)})*exp(-{delay}*s)*{source}"
            expected[:, i, j] = delayed_step(top, bottom, delay + delays.get(output, 0) + delays.get(source, 0), times)
    plant = plant_of(tf, inputs, delays=delays)
    assert not plant.diagram.delays.approximated
    np.testing.assert_allclose(step_responses(plant, len(times)), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("tf", "order"),
    [
        ({"a": "(s + 1)/(s^2 + 3*s + 2)*u"}, 1),
        ({"a": "(u + 2*v)/(s - 1)", "b": "(3*u + 6*v)/(s - 1)"}, 1),
        ({"a": "(u + 2*v)/(s - 1)", "b": "(3*u + 5*v)/(s - 1)"}, 2),
        ({"a": "u/s^2", "b": "u/s", "c": "u/(s^2*(s + 1))"}, 3),
        ({"a": "u/(s^2 - 2) + v/(s + 1)", "b": "s/(s^2 - 2)*u + v/(s + 2)"}, 4),
        ({"a": "u/(z - 1)", "b": "z/(z - 1)*u + v/(z - 0.5)"}, 2),
        # One line serves both outputs, and one both inputs.
        ({"a": "exp(-s)/(s + 1)*u", "b": "exp(-0.5*s)/(s + 2)*u"}, 12),
        ({"a": "exp(-s)/(s + 1)*u + exp(-s)/(s + 2)*v"}, 12),
        ({"a": "exp(-0.1*s)/(s + 1)*u", "b": "exp(-0.2*s)/(s + 1)*u"}, 3),
        ({"a": "2*exp(-0.3*s)*u"}, 3),
    ],
)
def test_minimal_order(tf, order):
    assert len(plant_of(tf, "u, v").states) == order


@pytest.mark.parametrize("pole", ["s", "(s - 1)", "(s^2 + 4)", "s^2"])
def test_an_unstable_mode_that_outputs_see_at_different_times_is_controllable(pole):
    tf = {"a": f"exp(-0.1*s)/{pole}*u + v/(s + 1)", "b": f"exp(-0.35*s)/({pole}*(s + 3))*u + v/(s + 2)"}
    A, B, _, _ = matrices(plant_of(tf, "u, v"))
    for mode in (mode for mode in np.linalg.eigvals(A) if abs(mode) > 0.999):
        assert linalg.svdvals(np.hstack([A - mode * np.eye(len(A)), B]))[-1] > 1e-4


@pytest.mark.parametrize(
    "bottom",
    [
        "(s + 1)^10",
        "(s + 1)*(s + 1.000001)",
        "(1000*s + 1)*(s + 1)*(0.001*s + 1)",
        "s^6 + 39*s^5 + 750*s^4 + 9100*s^3 + 75000*s^2 + 390000*s + 1e6",
    ],
)
def test_hard_poles_keep_their_gain(bottom):
    """Each is a low-pass, whose gain is the largest of its frequency response."""
    s = np.r_[0, 1j * np.logspace(-4, 1.4, 2000)]
    expected = np.abs(1 / eval(bottom.replace("^", "**"), {"s": s})).max()
    channels = {"disturbances": "u", "performance": "y"}
    spec = spec_of({"sample_time": 0.01, "plant": {"inputs": "u", "tf": {"y": f"u/({bottom})"}}, "channels": channels})
    assert incrsyn.analyze(spec).gamma == pytest.approx(expected, rel=3e-3)
    A = matrices(plant_for_analysis(spec))[0]
    assert np.linalg.norm(np.linalg.matrix_power(A, 30), 2) < 2


def test_a_long_dead_time_is_approximated_with_its_phase():
    A, B, C, D = matrices(plant_of({"y": "exp(-50*s)*u"}))
    angles = np.linspace(0, 2 * np.pi / 500, 20)
    response = [(C @ np.linalg.solve(np.exp(1j * angle) * np.eye(len(A)) - A, B) + D).item() for angle in angles]
    assert len(A) == 7
    assert np.abs(response - np.exp(-500j * angles)).max() < np.pi / 180


def test_column():
    controller = incrsyn.synthesize(book_plant("column"))
    columns = incrsyn.simulate(controller, "step").columns
    assert 0.755 <= controller.gamma <= 0.775
    assert (controller.inputs, controller.outputs) == (("y1", "y2", "r1", "r2"), ("u1", "u2"))
    assert not controller.spec.warnings
    assert max(abs(columns["e1"][-1]), abs(columns["e2"][-1])) < 0.01


def test_only_the_longest_stretch_of_the_column_is_approximated():
    (warning,) = book_plant("column", T=0.25).warnings
    assert "approximates 24 steps of 'u1' by 7 states;" in warning.cause
    assert warning.place == "spec.yaml:6"
    assert not book_plant("column", T=re.search(r"sample_time of ([\d.]+)", warning.remedy)[1]).warnings
