"""The figures of the requirements, against the CSV files and against python-control."""

import json
from pathlib import Path

import control
import numpy as np
import pytest

import incrsyn
from tests.support import saved, written

SERVO = """
name: servo
sample_time: 0.02
parameters: {lag: 0.5}
plant:
  inputs: [u]
  derivative: {x: v, v: (u - v)/lag}
  outputs: {y: x}
signals: {e: r - y, read: e - 0.05*n}
filters:
  m: {input: read, tf: (s + 1)/s}
  zu: {input: u, tf: 0.2}
channels: {references: [r], disturbances: [n], controls: [u], measurements: [m], performance: [m, zu], tracking: [e]}
uncertain: {lag: 30%}
synthesis: {realization: velocity, backoff: 0.1}
scenarios:
  step:
    duration: 15
    inputs: {r: 2*step(k - 10)}
    requirements: {settling_time: SETTLING, overshoot: 90%, final_error: 0.1, peak: {v: 100}}
requirements: {disk_margin: 0.1, noise_gain: 1000, gamma: 100}
"""


def servo(settling="14"):
    return incrsyn.synthesize(incrsyn.load_spec(written(SERVO.replace("SETTLING", settling))))


def figures(result):
    records = map(json.loads, result.out.splitlines())
    return {each["name"]: each for record in records for each in record.get("requirements", ())}


def test_a_runs_figures_are_the_worst_in_its_csv_files(cli):
    result = cli("simulate", saved(servo()), "-o", "runs", "--json")
    runs = [np.genfromtxt(path, delimiter=",", names=True) for path in Path("runs").glob("*.csv")]
    assert (result.code, len(runs) > 1) == (0, True)
    expected = {
        "settling_time": max((np.flatnonzero(np.abs(run["e"]) > 0.04)[-1] + 1 - 10) * 0.02 for run in runs),
        "overshoot": max(run["x"].max() / 2 - 1 for run in runs),
        "final_error": max(np.abs(run["e"][-len(run) // 20 :]).max() for run in runs),
        "peak.v": max(np.abs(run["v"]).max() for run in runs),
    }
    for name, value in expected.items():
        assert figures(result)[name]["value"] == pytest.approx(value, rel=0.02 if name == "final_error" else 1e-6)


def test_the_designs_figures_are_python_controls(cli):
    result = cli("review", path := saved(controller := servo()), "--json", "--jobs", "1", "--samples", "0")
    vertex, omega = json.loads(path.read_text())["controller"]["vertices"][0], np.geomspace(1e-3, np.pi / 0.02, 4000)
    K = control.ss(*(vertex[key] for key in "ABCD"), 0.02) * control.c2d(control.tf([1, 1], [1, 0]), 0.02, "tustin")
    G, z = control.c2d(control.tf(1, [0.5, 1, 0]), 0.02), np.exp(0.02j * omega)
    found = figures(result)
    assert found["disk_margin"]["value"] == pytest.approx(1 / np.abs(1 / (1 + G(z) * K(z)) - 0.5).max(), rel=0.005)
    assert found["noise_gain"]["value"] == pytest.approx(np.abs(K(z) / (1 + G(z) * K(z))).max(), rel=0.005)
    assert found["gamma"]["value"] == controller.gamma


@pytest.mark.parametrize("command", [("simulate", "-o", "runs"), ("review", "--jobs", "1", "--samples", "0")])
def test_a_failed_requirement_exits_4(command, cli):
    result = cli(command[0], saved(servo("0.5")), *command[1:], "--json")
    assert result.code == 4
    assert [name for name, each in figures(result).items() if not each["met"]] == ["settling_time"]
    assert "proven" not in result.err
