import json
import re
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import incrsyn
from incrsyn import Status
from incrsyn.controller import design_of
from tests.export.cases import case_spec
from tests.export.harness import CC, Plant, compiled, printed
from tests.support import SHIPPED, linear_spec, mostly_long, shipped, text_of, variant, written


def assert_loop_matches(controller, scenario, single=False):
    """Closes the loop around the C code, with the plant block alone."""
    plant, chosen, code = Plant(controller, scenario), controller.spec.scenarios[scenario], compiled(controller, single)
    varying = any(len(np.unique(plant.columns[name])) > 3 for name in controller.spec.diagram.channels.references)
    wanted = varying if controller.design == "incremental" else chosen.feedforward
    code.reset({name: value for name, value in chosen.initial.items() if name in code.filters})
    run = plant.loop(code, targets=incrsyn.steady_state(controller, scenario) if wanted else None)
    assert not run["status"].any() or controller.design == "standard"
    for name in plant.names:
        tolerance = 2e-3 * (1 + np.abs(plant.columns[name]).max()) if single else 1e-9
        assert np.abs(run[name] - plant.columns[name]).max() <= tolerance, name


@pytest.mark.parametrize("name", mostly_long(SHIPPED, "paper", "exothermic", "spring_h2"))
def test_every_shipped_spec_matches_simulate(name):
    for scenario in shipped(name).spec.scenarios:
        assert_loop_matches(shipped(name), scenario)
    stated, used = compiled(shipped(name)).stack()
    assert used <= stated <= 5 * used


@pytest.mark.parametrize(("name", "scenario"), [("paper", "step1"), ("duffing", "sine"), ("spring_h2", "push")])
def test_standard_design(name, scenario):
    assert_loop_matches(shipped(name, "standard"), scenario)


@pytest.mark.parametrize(
    ("name", "scenario"),
    [("paper", "sine"), ("disk_observer", "hold"), ("exothermic", "warm_up"), ("cruise", "speed_up")],
)
def test_float(name, scenario):
    assert_loop_matches(shipped(name), scenario, single=True)


@pytest.mark.parametrize(
    "change", [("y: x1", "y: x1 + 0.2*tanh(x1)"), ("0.3*sin(x1) + ", ""), ("0.3*sin(x1) + ", "", "", "observer: {}")]
)
def test_nonlinear_sensor_and_linear_plants(change):
    controller = incrsyn.synthesize(variant("paper", "0.9*sin", "0.3*sin", *change))
    assert_loop_matches(controller, "step2")


@pytest.mark.parametrize("design", ["incremental", "standard"])
def test_controller_without_references_or_filters(design):
    one = np.ones((1, 1))
    controller = incrsyn.synthesize(linear_spec(1.1 * one, one, one, one, 0 * one, one, one, one), design=design)
    assert compiled(controller).step({"y0": 0.3}) == pytest.approx(controller.step({"y0": 0.3}))


def test_status_and_recovery_match_python():
    controller, generator, seen = shipped("van_der_pol"), np.random.default_rng(0), set()
    code = compiled(controller)
    controller.reset()
    for _ in range(200):
        inputs = {name: generator.choice([*generator.uniform(-1, 1, 12), 5, np.nan, np.inf]) for name in code.inputs}
        before = code.state.tobytes()
        assert code.step(inputs) == pytest.approx(controller.step(inputs), abs=1e-9)
        assert code.status == controller.status
        assert (before == code.state.tobytes()) == (code.status == Status.NOT_FINITE)
        seen.add(code.status)
    assert {Status.OK, Status.OUTSIDE_REGION, Status.NOT_FINITE, Status.NO_STEADY_STATE} <= seen


@pytest.mark.parametrize(("name", "scenario", "column"), [("paper", "sine", "u"), ("cruise", None, "throttle")])
def test_example_program_reproduces_the_run(name, scenario, column):
    table = printed(shipped(name), scenario=scenario)
    np.testing.assert_allclose(
        table[column], incrsyn.simulate(shipped(name), scenario or "speed_up").columns[column], atol=1e-9
    )


def test_feedthrough_is_served_by_the_early_outputs():
    controller = incrsyn.synthesize(variant("paper", "y: x1", "y: x1 + 0.3*u"))
    expected = incrsyn.simulate(controller, "step1").columns["u"]
    table = printed(controller)
    np.testing.assert_allclose(table["u"], expected, atol=1e-9)
    assert controller.inputs == ("y", "r")
    for y, u in zip(table["y"], expected, strict=True):
        assert controller.early_outputs() == controller.step({"y": y, "r": 1}) == pytest.approx({"u": u}, abs=1e-9)


def test_a_takeover_from_a_value_that_is_not_finite_changes_nothing():
    code = compiled(shipped("paper"))
    before = code.state.tobytes()
    assert code.take_over({"u": np.nan}) == Status.NOT_FINITE
    assert code.state.tobytes() == before


def test_named_terms_are_computed_once_in_each_function():
    """Written out, the last term would hold the first nine times."""
    terms = {"t0": "tanh(x)"} | {f"t{i + 1}": f"0.4*sin(t{i}) + 0.1*t{i}*cos(t{i})" for i in range(2)}
    following = {"x": "0.6*x + 0.3*h + 0.1*t2", "h": "0.5*h - 0.1*t2 + v"}
    controller = incrsyn.synthesize(case_spec({"plant": {"terms": terms, "next": following}}))
    incrsyn.export_c(controller, ".")
    functions = dict(re.findall(r"(?ms)^static void k_(\w+)\(.*?\)\n\{(.*?)^\}", Path("k_controller.c").read_text()))
    for name in ("psi", "residual", "jacobian"):
        assert [functions[name].count(f" {call}(") for call in ("tanh", "sin", "cos")] == [1, 2, 2], name


def test_two_exports_link_and_need_only_libm():
    for design in ("incremental", "standard"):
        incrsyn.export_c(shipped("paper", design), ".")
    written(
        '#include "paper_controller.h"\n#include "paper_standard_controller.h"\n'
        "int main(void) { paper_state a; paper_standard_state b; double in[2] = {0, 1}, u, v;\n"
        "paper_reset(&a); paper_standard_reset(&b);\n"
        "return paper_step(&a, in, 0, &u) | paper_standard_step(&b, in, 0, &v) | !(u < v || v < u); }\n",
        "main.c",
    )
    subprocess.run(
        [*CC, "main.c", "paper_controller.c", "paper_standard_controller.c", "-lm", "-o", "both"], check=True
    )
    subprocess.run("./both", check=True)
    subprocess.run([*CC, "-c", "paper_controller.c"], check=True)
    symbols = [
        line.split()[-2:] for line in subprocess.check_output(["nm", "paper_controller.o"], text=True).splitlines()
    ]
    assert {name for kind, name in symbols if kind == "U"} <= {
        "sin",
        "cos",
        "sqrt",
        "fmax",
        "memcpy",
        "memmove",
        "memset",
        "__stack_chk_fail",
    }
    assert all(name.startswith("paper_") and kind in "tTr" for kind, name in symbols if kind != "U")


def oddly_named(name):
    signals = {"y": "θ", "r": "theta", "u": "double", "x1": "y1", "x2": "errno", "m": "NULL"}
    text = re.sub(r"\w+", lambda match: signals.get(match[0], match[0]), text_of("paper"))
    return incrsyn.load_spec(written(re.sub(r"(?m)^name: .*", lambda _: f"name: {json.dumps(name)}", text)))


@cache
def oddly_named_design():
    return design_of(incrsyn.synthesize(oddly_named("k")))


@pytest.mark.parametrize(
    "name", ["double", "y1", "θ", "a */ int main(void); /* b", "math", "9", "../up", 'x\\\n#error "injected"']
)
def test_names_cannot_break_or_inject(name):
    controller = incrsyn.Controller(replace(oddly_named_design(), spec=oddly_named(name)))
    files = incrsyn.export_c(controller, "out", scenario="sine")
    assert {path.parent for path in files} == {Path("out")}
    subprocess.run([*CC, "-Iout", *(path for path in files if path.suffix == ".c"), "-lm", "-o", "example"], check=True)
    last = subprocess.check_output("./example", text=True).splitlines()[-1].split(",")
    assert float(last[2]) == pytest.approx(float(last[3]))


@pytest.mark.parametrize(
    ("keys", "stated"),
    [
        ("", "design."),
        ("sample_time: 0.5", "a sample time of 0.5 s."),
        ("sample_time: 0.5\ntime_unit: min", "a sample time of 0.5 min."),
    ],
)
def test_the_header_states_the_sample_time_in_its_unit(keys, stated):
    header, *_ = incrsyn.export_c(incrsyn.synthesize(variant("paper", "", keys)), "out")
    assert header.read_text().splitlines()[0].endswith(stated)
