"""Each form of a plant against a twin that is written out by hand in `next` or `derivative`."""

import math

import numpy as np
import pytest
import yaml

import incrsyn
from tests.support import spec_of

LOOP = """
sample_time: 0.1
signals: {e: r - y}
filters: {m: {input: e, tf: (s + 0.5)/s}, ze: {input: m, tf: 0.5}, zu: {input: u, tf: 0.3}}
channels: {references: r, controls: u, measurements: m, performance: [ze, zu], tracking: e}
scenarios: {step: {steps: 400, inputs: {r: 0.5}}}
"""


def loop(plant, **more):
    data = yaml.safe_load(LOOP)
    data |= {key: data[key] | value if key in data else value for key, value in more.items()}
    return spec_of(data | {"plant": {"inputs": "u"} | plant})


def assert_twins(spec, twin, same_states=True, columns=("y", "u")):
    """With other states the solver stops at another controller, so each is also run on the other's plant."""
    controller, other = incrsyn.synthesize(spec), incrsyn.synthesize(twin)
    assert controller.gamma == pytest.approx(other.gamma, rel=3e-3)
    run = incrsyn.simulate(controller, "step").columns
    assert abs(run["e"][-1]) < 0.01
    runs = [incrsyn.simulate(controller, "step", spec=twin).columns]
    runs += [incrsyn.simulate(other, "step").columns] * same_states
    for name in columns:
        for each, tolerance in zip(runs, (1e-9, 1e-5), strict=False):
            np.testing.assert_allclose(each[name], run[name], atol=tolerance)


SPRING = {"derivative": {"x": "v", "v": "(u - 0.8*v - x - 0.3*sin(x))/2"}, "outputs": {"y": "x"}}
A = math.exp(-0.1 / 2)
LAG = {"x": f"{A}*x + {3 * (1 - A)}*u2", "u1": "u", "u2": "u1"}
# The form, its twin, and whether both have the same states in the same order.
TWINS = {
    "terms": (
        {
            "terms": {"force": "u - friction - spring", "spring": "x + 0.3*sin(x)", "friction": "0.8*v"},
            "derivative": {"x": "v", "v": "force/2"},
            "outputs": {"y": "x"},
        },
        SPRING,
        True,
    ),
    "equations": ({"equations": ["x' = v", "2*v' + 0.8*x' + x = u - 0.3*sin(x)"], "outputs": {"y": "x"}}, SPRING, True),
    "second order": (
        {"equations": ["2*x'' + 0.8*x' + x + 0.3*sin(x) = u"], "outputs": {"y": "x"}},
        SPRING,
        True,
    ),
    "a coefficient that varies": (
        {
            "equations": ["(2 + sin(x))*x' = a - x", "a' + a = u"],
            "outputs": {"y": "x"},
            "region": {"x": [-1, 1], "a": [-2, 2]},
        },
        {
            "derivative": {"x": "(a - x)/(2 + sin(x))", "a": "u - a"},
            "outputs": {"y": "x"},
            "region": {"x": [-1, 1], "a": [-2, 2]},
        },
        True,
    ),
    "tf in s": (
        {"tf": {"y": "(1 - s)/(2*s^2 + 0.8*s + 1)*u"}},
        {"derivative": {"x": "v", "v": "(u - 0.8*v - x)/2"}, "outputs": {"y": "x - v"}},
        False,
    ),
    "tf in z": (
        {"tf": {"y": f"{3 * (1 - A)}*z^-3/(1 - {A}*z^-1)*u"}},
        {"next": LAG, "outputs": {"y": "x"}},
        False,
    ),
    "dead time": ({"tf": {"y": "3*exp(-0.2*s)/(2*s + 1)*u"}}, {"next": LAG, "outputs": {"y": "x"}}, False),
    "dead time of half a step": (
        {"tf": {"y": "3*exp(-0.15*s)/(2*s + 1)*u"}},
        {"next": LAG | {"x": f"{A}*x + {3 * (1 - A**0.5)}*u1 + {3 * (A**0.5 - A)}*u2"}, "outputs": {"y": "x"}},
        False,
    ),
    "delayed input and output": (
        {"next": {"x": "0.9*x + 0.05*sin(x) + 0.1*u"}, "outputs": {"y": "x"}, "delays": {"u": 0.2, "y": 0.1}},
        {"next": {"x": "0.9*x + 0.05*sin(x) + 0.1*u2", "u1": "u", "u2": "u1", "y1": "x"}, "outputs": {"y": "y1"}},
        True,
    ),
}


@pytest.mark.parametrize("form", TWINS)
def test_same_gamma_and_run(form):
    plant, twin, same_states = TWINS[form]
    assert_twins(loop(plant), loop(twin), same_states)


def test_a_signal_that_an_equation_uses_is_a_term():
    plant = SPRING | {"derivative": {"x": "v", "v": "(u - load)/2"}}
    spec = loop(plant, signals={"load": "0.8*v + spring", "spring": "x + 0.3*sin(x)"})
    assert not spec.warnings
    assert_twins(spec, loop(SPRING))
    columns = incrsyn.simulate(incrsyn.synthesize(spec), "step").columns
    np.testing.assert_allclose(columns["spring"], columns["x"] + 0.3 * np.sin(columns["x"]))


def test_the_region_of_a_delayed_input_is_that_of_its_last_state():
    plant = {"next": {"x": "0.9*x + 0.1*(u + 0.1*u^3)"}, "outputs": {"y": "x"}, "delays": {"u": 0.2}}
    twin = {
        "next": {"x": "0.9*x + 0.1*(u_delayed + 0.1*u_delayed^3)", "u1": "u", "u_delayed": "u1"},
        "outputs": {"y": "x"},
    }
    assert_twins(loop(plant | {"region": {"u": [-1, 1]}}), loop(twin | {"region": {"u_delayed": [-1, 1]}}))


def test_a_filter_on_a_list():
    weights = {"m": {"input": "e", "tf": "(s + 0.5)/s"}, "ze": {"input": "m", "tf": "0.3/(s + 1)"}}
    twin = loop(SPRING, filters=weights | {"zu": {"input": "u", "tf": "0.3/(s + 1)"}})
    data = dict(twin.document)
    data["filters"] = {"m": weights["m"], "a": {"input": ["m", "u"], "tf": 0.3}, "b": {"input": "a", "tf": "1/(s + 1)"}}
    spec = spec_of(data | {"channels": data["channels"] | {"performance": "b"}})
    assert spec.diagram.channels.performance == ("b_m", "b_u")
    assert_twins(spec, twin)


def test_a_table_is_its_kinks():
    def spring(force):
        return loop(SPRING | {"derivative": {"x": "v", "v": f"(u - 0.8*v - {force})/2"}, "discretization": "euler"})

    table, kinks = (
        spring("interp(x, [-1, 0.2, 2], [-1, 0.2, 2.9])"),
        "max(-1, min(x, 0.2)) + 1.5*max(0, min(x, 2) - 0.2)",
    )
    controller = incrsyn.synthesize(spring("x"))
    runs = [incrsyn.simulate(controller, "step", spec=spec).columns["y"] for spec in (table, spring(f"({kinks})"))]
    np.testing.assert_allclose(*runs, atol=1e-9)


def test_a_clip_is_absent_from_the_design_and_present_in_the_run():
    def with_force(force):
        return SPRING | {
            "derivative": {"x": "v", "v": f"({force} - 0.8*v - x - 0.3*sin(x))/2"},
            "discretization": "euler",
        }

    controller = incrsyn.synthesize(loop(with_force("clip(u - v, -0.1, 0.66) + v")))
    assert controller.gamma == incrsyn.synthesize(loop(with_force("u"))).gamma
    run = incrsyn.simulate(controller, "step").columns
    twin = incrsyn.simulate(controller, "step", spec=loop(with_force("min(max(u - v, -0.1), 0.66) + v"))).columns
    assert (run["u"] - run["v"]).max() > 0.7
    np.testing.assert_allclose(run["y"], twin["y"], atol=1e-9)
