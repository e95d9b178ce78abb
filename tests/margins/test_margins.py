"""Margins against python-control, on loops that are put together here from the plant and the controller."""

import json
from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest
from scipy import signal

import incrsyn
from incrsyn.controller import realized_of
from incrsyn.margins.frozen_loops import frozen_loops
from incrsyn.margins.ports import LoopOpening, PortLoop
from incrsyn.margins.stability_margins import disk_margin, loop_margins
from incrsyn.margins.survey import survey
from tests.support import ROOT, saved, spec_of

T = 0.1
OMEGA = np.geomspace(1e-3, np.pi / T * (1 - 1e-9), 1500)
# A, B and C. The first is unstable, and so has a margin for less gain too.
SISO = [[1.02, 0.1], [0, 0.8]], [[0], [0.2]], [[1, 0]]
MIMO = [[0.9, 0.1, 0], [-0.1, 0.95, 0.1], [0, 0, 0.7]], [[0.1, 0], [0, 0.05], [0.3, -0.2]], [[1, 0, 0.2], [0, 2, 0]]
PLANTS = {"siso": SISO, "mimo": MIMO}
# What each error goes through before it is measured.
INTEGRATOR = control.tf([1, -0.9], [1, -1], T)


@cache
def designed(name, observer=False):
    """The actuator is twice the control, so that the two cannot be mistaken for each other."""
    A, B, C = PLANTS[name]
    a, u, y, r, e, d, m = ([f"{letter}{i}" for i in range(len(C))] for letter in "auyredm")
    signals = {f"a{i}": f"2*u{i} + 0.3*d{i}" for i in range(len(C))} | {f"e{i}": f"r{i} - y{i}" for i in range(len(C))}
    filters = {each: {"input": error, "tf": "(q - 0.9)/(q - 1)"} for each, error in zip(m, e, strict=True)}
    channels = {"references": r, "disturbances": d, "controls": u, "measurements": m, "performance": m + u}
    data = {
        "sample_time": T,
        "plant": {"inputs": a, "state_space": {"A": A, "B": B, "C": C, "domain": "z", "outputs": y}},
        "signals": signals,
        "filters": filters,
        "channels": channels | {"tracking": e},
    }
    return incrsyn.synthesize(spec_of(data | ({"observer": {"disturbances": d}} if observer else {})))


def surveyed(controller):
    realized = realized_of(controller)
    ports = LoopOpening(realized)
    return survey(ports, ports.all_closed(frozen_loops(realized, 12)))


def plant_and_controller(name):
    """G and K of the negative feedback loop, the latter from the controller's file."""
    vertex = json.loads(saved(designed(name)).read_text())["controller"]["vertices"][0]
    G = control.ss(*PLANTS[name], 0, T)
    integrators = control.append(*[control.ss(INTEGRATOR)] * G.noutputs)
    return G, 2 * control.ss(*(vertex[key] for key in "ABCD"), T) * integrators


def one_loop(L, index):
    """Broken at one input, with the others closed."""
    others = np.eye(L.ninputs)
    others[index, index] = 0
    return control.feedback(L, others)[index, index]


def is_stable(L):
    return np.abs(control.feedback(L).poles()).max() < 1


@pytest.mark.parametrize("name", PLANTS)
def test_the_disk_margin_is_that_of_python_control(name):
    G, K = plant_and_controller(name)
    identity, found = np.eye(G.ninputs), surveyed(designed(name))
    S = control.feedback(control.ss([], [], [], identity, T), K * G)
    assert found.disk_margin == pytest.approx(1 / control.norm(S - identity / 2, "inf"), rel=1e-4)
    for index, margins in enumerate(found.worst.values()):
        assert margins.disk == pytest.approx(control.disk_margins(one_loop(K * G, index), OMEGA)[0], rel=1e-3)


@pytest.mark.parametrize(("name", "index"), [("siso", 0), ("mimo", 0), ("mimo", 1)])
def test_gain_phase_and_delay_margins_are_those_of_python_control(name, index):
    G, K = plant_and_controller(name)
    L, margins = one_loop(K * G, index), surveyed(designed(name)).worst[f"a{index}"]
    _, phases, _, _, crossovers, _ = control.stability_margins(control.frd(L, OMEGA), returnall=True)
    assert margins.phase == pytest.approx(np.abs(phases).min(), rel=1e-4)
    assert margins.crossover / T == pytest.approx(crossovers.max(), rel=1e-4)
    assert margins.delay * T == pytest.approx((np.radians(phases % 360) / crossovers).min(), rel=1e-4)
    assert [is_stable(L * margins.gain_up * share) for share in (0.999, 1.001)] == [True, False]
    assert is_stable(L * max(margins.gain_down * 1.001, 1e-3))
    if name == "siso":
        assert not is_stable(L * margins.gain_down * 0.999)
        delayed = [L * control.ss(control.tf(1, [1] + [0] * (int(margins.delay) + more), T)) for more in (0, 1)]
        assert list(map(is_stable, delayed)) == [True, False]


def test_noise_gains_are_those_of_python_control():
    G, K = plant_and_controller("mimo")
    KS = control.feedback(K, G)
    gains = surveyed(designed("mimo")).noise
    assert len(gains) == 4
    for gain in gains:
        path = KS[int(gain.actuator[1]), int(gain.sensor[1])]
        assert gain.peak == pytest.approx(control.norm(path, "inf"), rel=2e-3)
        assert gain.nyquist == pytest.approx(abs(path(-1)), rel=1e-6)
        assert gain.white == pytest.approx(control.norm(path, 2), rel=1e-6)


def sensitivity_of_the_step(controller, steps=400):
    """S, from a pulse at the input of the SISO plant while the deployed controller runs."""
    A, B, C = map(np.array, SISO)
    x, applied = np.zeros(2), []
    controller.reset()
    for k in range(steps):
        applied.append(controller.step({"y0": (C @ x)[0], "r0": 0.0})["a0"] + (k == 1))
        x = A @ x + B[:, 0] * applied[-1]
    return np.fft.rfft(applied[1:], 8192)


@pytest.mark.parametrize("realization", ["trajectory", "velocity"])
def test_the_margin_is_that_of_the_deployed_step_with_its_observer(realization):
    controller = designed("siso", observer=True).realized(realization)
    margin = surveyed(controller).disk_margin
    assert margin == pytest.approx(1 / np.abs(sensitivity_of_the_step(controller) - 0.5).max(), rel=1e-3)
    # Only in the trajectory realization does the estimated load come back to the actuator.
    assert (margin == pytest.approx(surveyed(designed("siso")).disk_margin, rel=1e-2)) == (realization == "velocity")


def test_each_frozen_loop_of_a_nonlinear_plant_is_its_linearization():
    realized = realized_of(incrsyn.load_controller(ROOT / "tests/fixtures/paper.controller.json"))
    ports, measured = LoopOpening(realized), control.ss(control.tf([1, 1 / np.pi], [1, -1], True))
    for loop in frozen_loops(realized, 5):
        G = control.ss([[0.1, -1], [0.9 * np.cos(loop.point["x1"]), 1]], [[0], [1]], [[1, 0]], 0, True)
        K = loop.controller
        L = control.ss(K[:-1, :-1], K[:-1, -1:], K[-1:, :-1], K[-1:, -1:], True) * measured * G
        expected = 1 / control.norm(control.feedback(1, L) - 0.5, "inf")
        assert disk_margin(ports.closed(loop).sensitivity) == pytest.approx(expected, rel=1e-3)
        assert disk_margin(ports.closed(replace(loop, controller=50 * K)).sensitivity) == 0


def test_a_sensor_may_be_a_state_and_a_measurement_at_once():
    spec = spec_of(
        {
            "plant": {"inputs": ["u", "w"], "next": {"x": "1.2*x + u + w"}},
            "channels": {"disturbances": "w", "controls": "u", "measurements": "x", "performance": ["x", "u"]},
        }
    )
    controller = incrsyn.synthesize(spec)
    vertex = json.loads(saved(controller).read_text())["controller"]["vertices"][0]
    K, G = -control.ss(*(vertex[key] for key in "ABCD"), 1), control.ss(1.2, 1, 1, 0, 1)
    assert surveyed(controller).noise[0].white == pytest.approx(control.norm(control.feedback(K, G), 2), rel=1e-6)


@pytest.mark.parametrize("resonances", [0, 3])
def test_no_delay_within_the_margin_makes_a_loop_of_high_gain_unstable(resonances):
    """A delay of f steps gives the plant (1 - f) u + f u/z."""
    generator, limited_by_it = np.random.default_rng(0), 0
    for _ in range(60):
        sharp = generator.uniform(0.97, 0.999, resonances) * np.exp(1j * generator.uniform(0, np.pi, resonances))
        poles = np.poly([*generator.uniform(-0.7, 0.7, 3), *sharp, *sharp.conj()]).real
        top = generator.normal(size=len(poles) - 1)
        bottom = poles - np.r_[0, top]
        A, B, C, D = signal.tf2ss(bottom, poles)
        (margins,) = loop_margins(PortLoop({}, A, B, C, D, 1))

        def radius(f, top=top, bottom=bottom):
            return np.abs(np.roots(np.polyadd(np.r_[bottom, 0], np.polymul(top, [1 - f, f])))).max()

        assert all(radius(f) < 1 for f in np.linspace(0, 0.999, 50) * min(margins.delay, 1))
        limited_by_it += margins.delay < 1 and radius(1.001 * margins.delay) > 1
    assert limited_by_it > 10
