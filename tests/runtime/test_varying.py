"""Measured parameters, with and without bounds on their rates."""

import json
from functools import cache

import numpy as np
import pytest

import incrsyn
from benchmarks.baseline import least_gamma
from incrsyn import InfeasibleError, Status
from incrsyn.embedding.system import System
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from tests.support import deviations, mostly_long, saved, spec_of


def spec(rate=None, spring="p*x", weight="0.3"):
    """A mass whose stiffness p is measured. The scenario sweeps p to and fro at its full rate."""
    sweep = f"1 + abs(16 - abs({rate or 10}*t - 16) - 8)"
    return spec_of(
        {
            "sample_time": 0.1,
            "varying": {"p": {"range": [1, 9]} | ({"rate": rate} if rate else {})},
            "plant": {"inputs": "u, d", "next": {"x": "x + 0.1*v", "v": f"v + 0.1*(u + d - {spring} - 0.2*v)"}},
            "signals": {"y": "x + 0.1*n", "zu": f"{weight}*u"},
            "channels": {"disturbances": "d, n", "controls": "u", "measurements": "y", "performance": "x, zu"},
            "scenarios": {"sweep": {"duration": 32 / (rate or 10), "inputs": {"p": sweep}}},
        }
    )


@cache
def designed(*arguments):
    return incrsyn.synthesize(spec(*arguments))


def test_without_a_rate_gamma_is_that_of_the_vertex_lmis():
    A = np.array([[[1, 0.1], [-0.1 * p, 0.98]] for p in (1, 9)])
    others = {
        "Bw": [[0, 0], [0.1, 0]],
        "Bu": [[0], [0.1]],
        "Cz": [[1, 0], [0, 0]],
        "Dzw": [[0, 0], [0, 0]],
        "Dzu": [[0], [0.3]],
        "Cy": [[1, 0]],
        "Dyw": [[0, 0.1]],
    }
    optimum = least_gamma(System(A=A, **{key: np.array([value] * 2, dtype=float) for key, value in others.items()}))
    assert optimum <= designed().gamma <= 1.01 * optimum
    assert designed().inputs == ("x", "p")


@pytest.mark.parametrize("spring", mostly_long(["p*x", "p*x - 0.3*sin(x)"], "p*x"))
def test_the_storage_inequality_holds_at_the_full_rate(spring):
    controller = designed(2, spring)
    gamma, certificate = controller.gamma, json.loads(saved(controller).read_text())["certificate"]
    basis, T = Program(list(map(parse, certificate["basis"])), ["p"]), np.array(certificate["coordinates"])
    assert gamma < 0.95 * designed(None, spring).gamma

    def storage(state, p):
        R, S = (np.tensordot([1, *basis(np.array([p]))], certificate[key], 1) for key in "RS")
        x, both = T @ state[:2], T @ state[:2] + state[2:]
        return x @ np.linalg.solve(R, x) + both @ (S - np.linalg.inv(R)) @ both

    path = incrsyn.simulate(controller, "sweep").columns["p"]
    assert np.abs(np.diff(path)) == pytest.approx(0.2)
    for size in (0, 3):
        kicks = size * np.random.default_rng(0).normal(size=(len(path) - 1, 2))
        for k, (now, then, dw, dz, _) in enumerate(deviations(controller, "sweep", np.ones(2), kicks)):
            change = storage(then, path[k]) - storage(now, path[max(k - 1, 0)])
            assert change <= gamma * dw @ dw - dz @ dz / gamma


def test_a_parameter_outside_its_range_or_too_fast_is_reported():
    controller, reported = designed(2, "p*x").realized("trajectory"), []
    for p in (5, 5.2, 5.6, 5.6, 9.5):
        controller.step({"x": 0.1, "p": p})
        reported.append(controller.status)
    assert reported == [Status.OK, Status.OK, Status.VARYING, Status.OK, Status.VARYING]
    run = incrsyn.simulate(controller, "sweep", spec=spec(4))
    assert run.left_region == 1
    assert "above its `rate` of 2" in run.notes[0]


def test_a_weight_may_change_over_the_envelope():
    least, most = (incrsyn.synthesize(spec(None, "4*x", weight)).gamma for weight in ("0.1", "0.9"))
    assert least < most <= incrsyn.synthesize(spec(None, "4*x", "0.1*p")).gamma * 1.01


@pytest.mark.long
def test_a_rate_bound_that_would_help_is_named_and_works():
    def turning(**rate):
        """Every frozen angle is stable, but a quick turn brings the growing direction back."""
        equations = {
            "a": "0.5*a + 1.6*(cos(angle)*b - sin(angle)*a)*cos(angle) + w",
            "b": "0.5*b + 1.6*(cos(angle)*b - sin(angle)*a)*sin(angle)",
        }
        return spec_of(
            {
                "varying": {"angle": {"range": [0, 1.5]} | rate},
                "plant": {"inputs": "w", "next": equations},
                "channels": {"disturbances": "w", "performance": "a"},
            }
        )

    with pytest.raises(InfeasibleError, match="A rate bound would help") as caught:
        incrsyn.analyze(turning())
    found = incrsyn.analyze(turning(rate=float(str(caught.value).split("`rate: ")[1].split("`")[0])))
    assert found.gamma >= found.frozen_gain
