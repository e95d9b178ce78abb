import ctypes
import io
import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import incrsyn
from incrsyn import Status
from incrsyn.controller import deployment_of, design_of
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.plant.discretization import next_states
from tests.support import SHIPPED, linear_spec, shipped, text_of, variant, written

CC = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]


class Compiled:
    def __init__(self, controller, single=False):
        incrsyn.export_c(controller, ".", prefix="k", single=single)
        strict = ["-Wdouble-promotion", "-Wfloat-conversion"] * single
        subprocess.run([*CC, *strict, "-shared", "-fPIC", "k_controller.c", "-lm", "-o", "k.so"], check=True)
        subprocess.run([*CC, "k_example.c", "k_controller.c", "-lm", "-o", "example"], check=True)
        self.library, self.type = ctypes.CDLL(str(Path("k.so").resolve())), np.float32 if single else np.float64
        self.state, self.count = np.ones(4096, self.type), len(controller.outputs)
        self.library.k_reset(self.state.ctypes)

    def step(self, inputs, target=None):
        inputs, out = np.array(inputs, self.type), np.zeros(self.count, self.type)
        row = None if target is None else np.array(target, self.type)
        return self.library.k_step(
            self.state.ctypes, inputs.ctypes, None if row is None else row.ctypes, out.ctypes
        ), out


def assert_loop_matches(controller, scenario, compiled, tolerance):
    """Closes the loop around the C code, with the plant block alone."""
    spec, diagram = controller.spec, design_of(controller).plant.diagram
    columns, chosen = incrsyn.simulate(controller, scenario).columns, spec.scenarios[scenario]
    names = [*diagram.dynamics, *diagram.inputs]
    advance = Program(list(next_states(diagram, spec.sample_time, spec.region).values()), names)
    read = Program(list(diagram.outputs.values()), names)
    varying = any(np.ptp(columns[name]) and len(np.unique(columns[name])) > 3 for name in diagram.channels.references)
    wanted = varying if controller.design == "incremental" else chosen.feedforward
    targets = incrsyn.steady_state(controller, scenario) if wanted else [None] * chosen.steps
    compiled.library.k_reset(compiled.state.ctypes)
    for index, name in enumerate(deployment_of(controller).filters):
        compiled.state[index] = chosen.initial.get(name, 0)
    # What the disturbances add to the actuators is the plant's affair.
    loads = {
        name: diagram.signals[name].xreplace(dict.fromkeys(map(parse, diagram.channels.controls), parse("0")))
        for name in controller.outputs
        if name in diagram.signals
    }
    added = Program(list(loads.values()), diagram.channels.disturbances)
    x, path = np.array([columns[name][0] for name in diagram.dynamics]), []
    for k, target in enumerate(targets):
        known = {name: values[k] for name, values in columns.items()} | dict(zip(diagram.dynamics, x, strict=True))
        known |= dict(zip(diagram.outputs, read(np.array([known[name] for name in names])), strict=True))
        status, out = compiled.step([known[name] for name in controller.inputs], target)
        assert status == 0 or controller.design == "standard"
        known |= dict(zip(controller.outputs, out.tolist(), strict=True))
        for name, load in zip(loads, added(np.array([known[name] for name in added.names])), strict=True):
            known[name] += load
        path.append([known[name] for name in names])
        x = advance(np.array(path[-1]))
    expected = np.column_stack([columns[name] for name in names])
    assert (np.abs(path - expected) <= tolerance * (1 + np.abs(expected).max(axis=0) * (tolerance > 1e-9))).all()


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_spec_matches_simulate(name):
    compiled = Compiled(shipped(name))
    for scenario in shipped(name).spec.scenarios:
        assert_loop_matches(shipped(name), scenario, compiled, 1e-9)


@pytest.mark.parametrize(("name", "scenario"), [("paper", "step1"), ("duffing", "sine"), ("spring_h2", "push")])
def test_standard_design(name, scenario):
    assert_loop_matches(shipped(name, "standard"), scenario, Compiled(shipped(name, "standard")), 1e-9)


@pytest.mark.parametrize(
    ("name", "scenario"),
    [("paper", "sine"), ("disk_observer", "hold"), ("exothermic", "warm_up"), ("cruise", "speed_up")],
)
def test_float(name, scenario):
    assert_loop_matches(shipped(name), scenario, Compiled(shipped(name), single=True), 2e-3)


@pytest.mark.parametrize(
    "change", [("y: x1", "y: x1 + 0.2*tanh(x1)"), ("0.3*sin(x1) + ", ""), ("0.3*sin(x1) + ", "", "", "observer: {}")]
)
def test_nonlinear_sensor_and_linear_plants(change):
    controller = incrsyn.synthesize(variant("paper", "0.9*sin", "0.3*sin", *change))
    assert_loop_matches(controller, "step2", Compiled(controller), 1e-9)


@pytest.mark.parametrize("design", ["incremental", "standard"])
def test_controller_without_references_or_filters(design):
    one = np.ones((1, 1))
    controller = incrsyn.synthesize(linear_spec(1.1 * one, one, one, one, 0 * one, one, one, one), design=design)
    assert Compiled(controller).step([0.3])[1] == pytest.approx(list(controller.step({"y0": 0.3}).values()))


def test_status_and_recovery_match_python():
    controller, generator, seen = shipped("van_der_pol"), np.random.default_rng(0), set()
    compiled = Compiled(controller)
    controller.reset()
    for _ in range(200):
        inputs = [generator.choice([*generator.uniform(-1, 1, 12), 5, np.nan, np.inf]) for _ in controller.inputs]
        before, (status, out) = compiled.state.copy(), compiled.step(inputs)
        assert out[0] == pytest.approx(
            controller.step(dict(zip(controller.inputs, inputs, strict=True)))["u"], abs=1e-9
        )
        assert status == controller.status
        assert (before.tobytes() == compiled.state.tobytes()) == (status == Status.NOT_FINITE)
        seen.add(status)
    assert {Status.OK, Status.OUTSIDE_REGION, Status.NOT_FINITE, Status.NO_STEADY_STATE} <= seen


@pytest.mark.parametrize(("name", "scenario", "column"), [("paper", "sine", "u"), ("cruise", None, "throttle")])
def test_example_program_reproduces_the_run(name, scenario, column):
    files = incrsyn.export_c(shipped(name), "out", scenario=scenario)
    subprocess.run([*CC, *(path for path in files if path.suffix == ".c"), "-lm", "-o", "example"], check=True)
    table = np.genfromtxt(io.BytesIO(subprocess.check_output("./example")), delimiter=",", names=True)
    np.testing.assert_allclose(
        table[column], incrsyn.simulate(shipped(name), scenario or "speed_up").columns[column], atol=1e-9
    )


def test_feedthrough_is_served_by_the_early_outputs():
    controller = incrsyn.synthesize(variant("paper", "y: x1", "y: x1 + 0.3*u"))
    expected = incrsyn.simulate(controller, "step1").columns["u"]
    Compiled(controller)
    table = np.genfromtxt(io.BytesIO(subprocess.check_output("./example")), delimiter=",", names=True)
    np.testing.assert_allclose(table["u"], expected, atol=1e-9)
    assert controller.inputs == ("y", "r")
    for y, u in zip(table["y"], expected, strict=True):
        assert controller.early_outputs() == controller.step({"y": y, "r": 1}) == pytest.approx({"u": u}, abs=1e-9)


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
    subprocess.run([*CC, "-O0", "-c", "paper_controller.c"], check=True)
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


@pytest.mark.parametrize(
    "name", ["double", "y1", "θ", "a */ int main(void); /* b", "math", "9", "../up", 'x\\\n#error "injected"']
)
def test_names_cannot_break_or_inject(name):
    signals = {"y": "θ", "r": "theta", "u": "double", "x1": "y1", "x2": "errno", "m": "NULL"}
    text = re.sub(r"\w+", lambda match: signals.get(match[0], match[0]), text_of("paper"))
    controller = incrsyn.synthesize(
        incrsyn.load_spec(written(re.sub(r"(?m)^name: .*", lambda _: f"name: {json.dumps(name)}", text)))
    )
    files = incrsyn.export_c(controller, "out", scenario="sine")
    assert {path.parent for path in files} == {Path("out")}
    subprocess.run([*CC, "-Iout", *(path for path in files if path.suffix == ".c"), "-lm", "-o", "example"], check=True)
    last = subprocess.check_output("./example", text=True).splitlines()[-1].split(",")
    assert float(last[2]) == pytest.approx(float(last[3]))
