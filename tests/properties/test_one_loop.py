"""On random loops, a run's readings give its controls again, and a plant written here gives its states again."""

import random

import numpy as np
import pytest

import incrsyn
from tests.export.harness import compiled, printed
from tests.support import seeds, spec_of

STEPS, PERIOD = 150, 0.1


def draw(seed):
    """A mass on a spring with a random choice of sensors, biases, an observer, a parameter and limits."""
    rng = random.Random(f"one loop {seed}")

    def maybe(value, chance=0.5):
        return value if rng.random() < chance else type(value)()

    has_speed, varies, measures_load, is_curved = (rng.random() < chance for chance in (0.5, 0.4, 0.3, 0.3))
    spring, friction, gain = (round(rng.uniform(*ends), 2) for ends in ((0.2, 0.8), (0.1, 0.4), (0.5, 2)))
    acceleration = f"-{'p' if varies else 1}*x - {spring}*sin(x) - 1.2*v - {friction}*tanh(v) + force"
    run = {
        "steps": STEPS,
        "inputs": {"r": f"{rng.uniform(-1, 1):.2f} + {rng.choice(['step(k - 60)', '0.3*sin(t)'])}"}
        | {"b": f"{rng.uniform(-0.3, 0.3):.2f}", "n": "sin(7*k)", "d": f"{rng.uniform(-1, 1):.2f}*step(k - 90)"}
        | ({"p": "1.5 + 0.4*sin(t/3)"} if varies else {}),
        "initial": rng.choice([{}, {"x": 0.4}, "steady"]),
        "noise": maybe({"y": 0.01}) | maybe({"e": 0.02}, 0.3) | maybe({"force": 0.05}, 0.3),
        "seed": seed,
    }
    if run["initial"] == "steady":
        # Under a first load the trajectory realization starts in a state that no call of the API gives.
        run["inputs"]["b"] += "*step(k - 20)"
    document = {
        "name": "k",
        "sample_time": PERIOD,
        "varying": {"p": {"range": [1, 2]} | maybe({"rate": 0.2})} if varies else {},
        "plant": {
            "inputs": ["force"],
            "discretization": "euler",
            "derivative": {"x": "v", "v": acceleration + " + 0.1*sin(force)" * is_curved},
            "outputs": {"y": "x", "speed": "v"},
        },
        "signals": {"force": f"{gain}*u + 0.3*d", "e": "r - y - b - 0.02*n"}
        | ({"tacho": "2*speed + 0.05*n"} if has_speed else {})
        | ({"felt": "d + 0.1*n"} if measures_load else {}),
        "filters": {"m": {"input": "e", "tf": "(s + 0.5)/s"}, "zu": {"input": "u", "tf": 0.3}},
        "channels": {
            "references": ["r"],
            "disturbances": ["d", "b", "n"],
            "controls": ["u"],
            "measurements": ["m", *["tacho"] * has_speed, *["felt"] * measures_load, *maybe(["r"], 0.3)],
            "performance": ["m", "zu"],
            "tracking": ["e"],
        },
        "limits": maybe({"u": [round(-2 / gain, 2), round(3 / gain, 2)]}, 0.7),
        "rate_limits": maybe({"u": 4}) | maybe({"r": 2}, 0.3),
        "synthesis": maybe({"method": "pointwise"}, 0.3),
        "scenarios": {"run": run},
    } | maybe({"observer": maybe({"disturbances": ["d"]})})
    return document, (spring, friction, is_curved)


def replayed(controller, stepped, run, document):
    scenario = document["scenarios"]["run"]
    moves = "sin" in scenario["inputs"]["r"] or document["varying"]
    targets = incrsyn.steady_state(controller, "run") if moves and controller.realization == "trajectory" else None
    stepped.reset()
    if scenario["initial"] == "steady":
        stepped.take_over({"force": run.outputs["force"][0]})
    return [
        stepped.step({name: values[k] for name, values in run.inputs.items()}, None if targets is None else targets[k])
        for k in range(STEPS)
    ]


@pytest.mark.parametrize("seed", seeds(40, 8))
def test_a_run_is_the_deployed_step_around_the_plant(seed):
    document, (spring, friction, is_curved) = draw(seed)
    design = incrsyn.synthesize(spec_of(document))
    for controller in map(design.realized, ("trajectory", "velocity")):
        run = incrsyn.simulate(controller, "run")
        columns, force = run.columns, run.outputs["force"]
        assert np.ptp(force) > 0.1
        for stepped in (controller, compiled(controller, scenario="run")):
            again = [outputs["force"] for outputs in replayed(controller, stepped, run, document)]
            np.testing.assert_allclose(again, force, rtol=0, atol=1e-9)
        np.testing.assert_allclose(printed(controller, scenario="run")["force"], force, rtol=0, atol=1e-8)

        # The sensors read what the spec says, and so the controller forms the spec's own error.
        np.testing.assert_allclose(columns["r"] - run.inputs["y"], columns["e"], atol=1e-12)
        if "speed" in run.inputs:
            np.testing.assert_allclose(run.inputs["speed"], columns["v"] + 0.025 * columns["n"], atol=1e-12)
        if "felt" in run.inputs:
            np.testing.assert_allclose(run.inputs["felt"], columns["d"] + 0.1 * columns["n"], atol=1e-12)

        # The plant gets the controller's output and the load, the latter through the filter that may be inserted.
        x, v, felt = columns["x"], columns["v"], columns["force"]
        if not (is_curved or "force" in document["scenarios"]["run"]["noise"]):
            np.testing.assert_allclose(felt, force + 0.3 * columns["d"], atol=1e-12)
        acceleration = -columns.get("p", 1) * x - spring * np.sin(x) - 1.2 * v - friction * np.tanh(v) + felt
        acceleration += 0.1 * np.sin(felt) * is_curved
        np.testing.assert_allclose(np.diff(v), PERIOD * acceleration[:-1], atol=1e-12)
        for low, high in document["limits"].values():
            assert low <= columns["u"].min() <= columns["u"].max() <= high
