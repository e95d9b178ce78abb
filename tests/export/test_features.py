"""C and python-control against the Python step, through each feature of a deployed controller."""

import ctypes
from functools import reduce
from operator import or_

import numpy as np
import pytest

import incrsyn
from incrsyn import Status
from incrsyn.controller import design_of, realized_of
from tests.export.cases import CASES, LIMITS, MANUAL, RATE, SLAB, case, eventful_run, in_python, plant_of
from tests.export.harness import CC, assert_same, compiled
from tests.support import mostly_long

REALIZED = [(name, "trajectory") for name in CASES] + [(name, "velocity") for name in CASES if "standard" not in name]


def assert_reports_its_events(name, realization, run):
    seen = Status(reduce(or_, run["status"].tolist()))
    assert Status.NOT_FINITE in seen
    assert Status.OK in run["status"]
    assert (Status.VARYING in seen) == ("a" in run)
    assert [run["v"][k] for k in MANUAL] == pytest.approx(list(MANUAL.values()), abs=1e-9)
    if LIMITS in CASES[name]:
        assert Status.SATURATED in seen
        assert (Status.UNREACHABLE in seen) == ("standard" not in name)
    if SLAB in CASES[name]:
        assert Status.OUTSIDE_REGION | Status.UNPROVEN in seen
        assert (Status.NO_STEADY_STATE in seen) == (realization == "trajectory")


@pytest.mark.parametrize(("name", "realization"), mostly_long(sorted(REALIZED), *sorted(REALIZED)[::5]))
def test_c_matches_python(name, realization):
    controller = case(name, realization)
    code, columns = compiled(controller, scenario="tour"), [*controller.outputs, "status"]
    assert_reports_its_events(name, realization, in_python(controller))
    assert_same(eventful_run(controller, code), in_python(controller), columns)
    if realization == "trajectory":
        targets = incrsyn.steady_state(controller, "tour")
        assert_same(eventful_run(controller, code, targets), eventful_run(controller, controller, targets), columns)
    assert_same(code.example(), plant_of(controller).columns, controller.outputs)
    stated, used = code.stack()
    assert used <= stated <= 5 * used


# Between them these have every feature.
BROAD = [
    ("vertex, warm", "trajectory"),
    ("vertex, early output", "velocity"),
    ("pointwise, slab", "trajectory"),
    ("pointwise, cells", "velocity"),
    ("pointwise, rate", "trajectory"),
    ("pointwise, rate", "velocity"),
]


@pytest.mark.parametrize(("name", "realization"), BROAD)
def test_float_follows_python(name, realization):
    controller = case(name, realization)
    code = compiled(controller, single=True)
    assert_same(eventful_run(controller, code), in_python(controller), [*controller.outputs, "status"], 2e-4)
    stated, used = code.stack()
    assert used <= stated <= 5 * used


def test_the_gain_falls_back_as_in_python_where_the_certificate_fails():
    """No run on a box gets there, so this calls the gain itself, with a storage that depends on the parameters."""
    deployment, code = (
        realized_of(case("pointwise, rate")).deployment,
        compiled(case("pointwise, rate"), scenario="tour"),
    )
    (code.folder / "gain.c").write_text(
        '#include "k_controller.c"\n'
        "int gain(double *rho, double *before, double *now, double *fed, double *result)\n"
        "{ return k_gain(rho, before, now, fed, result); }\n"
    )
    code.run(*CC, "-shared", "-fPIC", "gain.c", "-lm", "-o", "gain.so")
    in_c, gain, generator = ctypes.CDLL(str(code.folder / "gain.so")).gain, deployment.gain, np.random.default_rng(0)
    verdicts = set()
    for spread in np.geomspace(1e-3, 1e3, 60):
        rho, fed = gain.centre + spread * generator.normal(size=len(gain.centre)), generator.normal(size=4)
        before, now = deployment.varying.usual + spread * generator.normal(size=(2, 2))
        expected, is_proven = gain.apply(rho, before, now, fed)
        result = np.zeros(len(expected))
        assert in_c(rho.ctypes, before.ctypes, now.ctypes, fed.ctypes, result.ctypes) == is_proven
        assert result == pytest.approx(expected, abs=1e-9)
        verdicts.add(is_proven)
    assert verdicts == {True, False}


class Block:
    """A python-control system behind the interface of a Controller."""

    def __init__(self, controller):
        self.system, self.controller = incrsyn.to_control(controller, supervised=True), controller

    def reset(self):
        self.state, self.present = np.zeros(self.system.nstates), {}

    def take_over(self, outputs):
        self.present = {f"{name}_present": value for name, value in outputs.items()} | {"manual": 1}

    def early_outputs(self):
        return {}

    def step(self, inputs, target):
        values = [(inputs | self.present).get(name, 0) for name in self.system.input_labels]
        *outputs, self.status = self.system.output(0, self.state, values)
        self.state, self.present = self.system.dynamics(0, self.state, values), {}
        return dict(zip(self.controller.outputs, outputs, strict=True))


@pytest.mark.parametrize(("name", "realization"), [each for each in BROAD if "early" not in each[0]])
def test_python_control_matches_python(name, realization):
    controller = case(name, realization)
    assert_same(eventful_run(controller, Block(controller)), in_python(controller), [*controller.outputs, "status"])


@pytest.mark.parametrize("name", CASES)
def test_each_case_has_the_law_that_it_is_named_for(name):
    law = design_of(case(name)).law
    assert hasattr(law, "claim") == ("pointwise" in name)
    if RATE in CASES[name]:
        assert law.claim.storage.basis
