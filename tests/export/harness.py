"""The exported C behind the interface of a Controller, and a plant to close the loop around either."""

import atexit
import ctypes
import re
import shutil
import subprocess
import tempfile
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pytest

import incrsyn
from incrsyn.controller import design_of, realized_of
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.plant.discretization import next_states
from incrsyn.plant.generalized import written_sampling

CC = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-pipe"]
IS_GCC = "Free Software Foundation" in subprocess.check_output(["cc", "--version"], text=True)
_STACK_RECORD = ["-fstack-usage", "-fcallgraph-info=su"] * IS_GCC
_BUILDS = Path(tempfile.mkdtemp())
_BUILT = {}
atexit.register(shutil.rmtree, _BUILDS)


class Compiled:
    def __init__(self, controller, single, scenario):
        self.inputs, self.outputs, self.filters = (
            controller.inputs,
            controller.outputs,
            realized_of(controller).signals.filters,
        )
        self.early, self.type = (
            [self.outputs[place] for place in realized_of(controller).deployment.early],
            np.float32 if single else np.float64,
        )
        self.folder = Path(tempfile.mkdtemp(dir=_BUILDS))
        incrsyn.export_c(controller, self.folder, prefix="k", single=single, scenario=scenario)
        self.flags = [*CC, *["-Wdouble-promotion", "-Wfloat-conversion"] * single]
        source = "".join((self.folder / f"k_controller.{kind}").read_text() for kind in "hc")
        # Exports that differ only in their scenario share the controller's object file.
        self.built = _BUILT.setdefault(source, self.folder)
        if self.built == self.folder:
            self.run(*self.flags, "-fPIC", *_STACK_RECORD, "-c", "k_controller.c")
        self.state = np.ones(4096, self.type)

    @cached_property
    def library(self):
        self.run("cc", "-shared", self.built / "k_controller.o", "-lm", "-o", "k.so")
        return ctypes.CDLL(str(self.folder / "k.so"))

    def run(self, *command):
        return subprocess.check_output(command, cwd=self.folder, text=True)

    def example(self):
        self.run(*self.flags, "k_example.c", self.built / "k_controller.o", "-lm", "-o", "example")
        header, *rows = self.run("./example").splitlines()
        return dict(zip(header.split(","), np.array([row.split(",") for row in rows], dtype=float).T, strict=True))

    def stack(self, levels=()):
        """The header's bound, and the most that gcc uses in this build or at these other levels of optimization."""
        if not IS_GCC:
            pytest.skip("needs gcc")
        for level in levels:
            self.run(*self.flags, level, *_STACK_RECORD, "-S", "k_controller.c", "-o", self.built / f"level{level}.s")
        stated = re.search(r"#define k_stack_bytes (\d+)", (self.folder / "k_controller.h").read_text())
        return int(stated[1]), max(_deepest_chain(path.read_text()) for path in self.built.glob("*.ci"))

    def reset(self, initial=None):
        self.library.k_reset(self.state.ctypes)
        for name, value in (initial or {}).items():
            self.state[self.filters.index(name)] = value

    def take_over(self, outputs):
        present = np.array([outputs[name] for name in self.outputs], self.type)
        return self.library.k_take_over(self.state.ctypes, present.ctypes)

    def early_outputs(self):
        out = np.full(len(self.outputs), np.nan, self.type)
        if self.early:
            self.library.k_early_outputs(self.state.ctypes, out.ctypes)
        return {name: value for name, value in zip(self.outputs, out.tolist(), strict=True) if not np.isnan(value)}

    def step(self, inputs, target=None):
        values, out = (
            np.array([inputs[name] for name in self.inputs], self.type),
            np.zeros(len(self.outputs), self.type),
        )
        row = None if target is None else np.array(target, self.type)
        self.status = self.library.k_step(
            self.state.ctypes, values.ctypes, None if row is None else row.ctypes, out.ctypes
        )
        return dict(zip(self.outputs, out.tolist(), strict=True))


def _deepest_chain(graph):
    """Of frames, in bytes, by gcc's own sizes and call graph."""
    frames = {name: int(size) for name, size in re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph)}
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    @cache
    def deepest(name):
        return frames.get(name, 0) + max((deepest(callee) for caller, callee in calls if caller == name), default=0)

    return max(map(deepest, frames))


@cache
def _compiled(controller, single, scenario):
    return Compiled(controller, single, scenario)


def compiled(controller, single=False, scenario=None):
    """Built once, and reset each time."""
    result = _compiled(controller, single, scenario)
    result.reset()
    return result


def printed(controller, single=False, scenario=None):
    """The columns that the example program prints."""
    return _compiled(controller, single, scenario).example()


class Plant:
    """The spec's plant block alone, with the start and the outside inputs of a simulated run."""

    def __init__(self, controller, scenario):
        spec, diagram = controller.spec, design_of(controller).plant.diagram
        self.columns = incrsyn.simulate(controller, scenario).columns
        self.states, self.sensors = list(diagram.dynamics), list(diagram.outputs)
        self.names = [*diagram.dynamics, *diagram.inputs, *diagram.varying]
        self._next = Program(list(next_states(diagram, written_sampling(spec)).values()), self.names)
        self._read = Program(list(diagram.outputs.values()), self.names)
        # What the disturbances add to the actuators is the plant's affair.
        idle, calm = (
            dict.fromkeys(map(parse, names), parse("0"))
            for names in (diagram.channels.controls, diagram.channels.disturbances)
        )
        self._loaded = [name for name in controller.outputs if name in diagram.signals]
        loads = [diagram.signals[name].xreplace(idle) for name in self._loaded]
        self._loads = Program([load - load.xreplace(calm) for load in loads], diagram.channels.disturbances)

    def loop(self, controller, before_step=lambda k, known: None, targets=None):
        """The columns of a run, with its `status`. `before_step` may tamper with what the controller reads."""
        x, rows = [self.columns[name][0] for name in self.states], []
        for k in range(len(self.columns["k"])):
            known = {name: values[k] for name, values in self.columns.items()}
            # A reference with a rate limit is given as it was wanted.
            known |= {name.removesuffix("_wanted"): value for name, value in known.items() if name.endswith("_wanted")}
            known |= dict(zip(self.states, x, strict=True)) | controller.early_outputs()
            known |= dict(zip(self.sensors, _at(self._read, known), strict=True))
            read = dict(known)
            before_step(k, read)
            outputs = controller.step(read, None if targets is None else targets[k])
            known |= outputs | {"status": controller.status}
            for name, load in zip(self._loaded, _at(self._loads, known), strict=True):
                known[name] += load
            rows.append(known)
            x = _at(self._next, known)
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def assert_same(run, expected, names, tolerance=1e-9):
    for name in names:
        np.testing.assert_allclose(run[name], expected[name], rtol=0, atol=tolerance, equal_nan=False, err_msg=name)


def _at(program, known):
    return program(np.array([known[name] for name in program.names]))
