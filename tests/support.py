"""Specs, cached designs and closed-loop runs that many tests share."""

import json
import os
import pickle
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest

import incrsyn
from incrsyn.controller import design_of, realized_of
from incrsyn.embedding.model import embed
from incrsyn.expressions.program import Program
from incrsyn.planning.steady_state import SteadyState
from incrsyn.plant.generalized import plant_for_analysis
from incrsyn.runtime.feedback import feedback
from incrsyn.spec.document import Source
from incrsyn.spec.loader import resolve

ROOT = Path(__file__).parents[1]
SPECS = ROOT / "specs"
FOR_TUNE = {path.stem: path for path in sorted(SPECS.glob("requirements/*.yaml"))}
EXAMPLES = {path.stem: path for path in sorted(SPECS.rglob("*.yaml")) if path.stem not in FOR_TUNE}
# The examples that came with format version 1. The others are slower to design, and have tests of their own.
SHIPPED = sorted(
    EXAMPLES.keys()
    - {
        "arm",
        "car",
        "column",
        "crane",
        "distillation",
        "flexible_joint",
        "hard_spring",
        "levitation_travel",
        "missile",
        "motor",
        "ship",
        "sine",
        "starter",
        "two_masses",
    }
)
COMMAND = [sys.executable, "-m", "incrsyn"]


def mostly_long(cases, *quick):
    """The cases of a test. `make test` runs the quick ones, and `make test-long` the others."""
    assert all(each in cases for each in quick)
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=() if case in quick else pytest.mark.long)
        for case in cases
    ]


def seeds(count, quick):
    return mostly_long(range(count), *range(quick))


def text_of(name, *replacements):
    """A shipped spec's text, with each old text replaced by the one after it; "" stands for the end."""
    text = (EXAMPLES | FOR_TUNE).get(name, SPECS / f"{name}.yaml").read_text()
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in text
        text = text.replace(old, new) if old else f"{text}\n{new}\n"
    return text


def written(text, name="spec.yaml"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return Path(name)


def variant(name, *replacements):
    return incrsyn.load_spec(written(text_of(name, *replacements)))


def hard_case(name, *replacements):
    """One of the small specs on which a careless proof or realization goes wrong."""
    return incrsyn.load_spec(written(text_of(ROOT / "tests" / "hard_cases" / name, *replacements)))


def spec_of(data):
    return resolve(data, Source("test"))


def once_a_run(function):
    """Like `cache`, but shared between the workers. The arguments' texts name the result."""

    @cache
    def kept(*arguments):
        path = Path(os.environ["INCRSYN_TEST_RESULTS"], quote(f"{function.__name__}{arguments}", safe=""))
        if not path.exists():
            draft = path.with_name(f"{path.name}.{os.getpid()}")
            draft.write_bytes(pickle.dumps(function(*arguments)))
            draft.replace(path)
        return pickle.loads(path.read_bytes())

    return kept


@once_a_run
def _design(name, design, method):
    return design_of(incrsyn.synthesize(incrsyn.load_spec(EXAMPLES[name]), design=design, method=method))


@cache
def shipped(name, design="incremental"):
    return incrsyn.Controller(_design(name, design, None))


@cache
def pointwise(name):
    return incrsyn.Controller(_design(name, "incremental", "pointwise"))


@once_a_run
def shipped_run(name, scenario):
    return incrsyn.simulate(shipped(name), scenario)


def saved(controller, edit=lambda document: None, name="k.controller.json"):
    incrsyn.save_controller(controller, name)
    document = json.loads(Path(name).read_text())
    edit(document)
    return written(json.dumps(document), name)


def system_spec(equations, region=None, objective="l2", **plant):
    """x+ = equations, with w added to the first, and z the first state."""
    first = next(iter(equations))
    equations = equations | {first: f"{equations[first]} + w"}
    return spec_of(
        {
            "plant": {"inputs": "w", "next": equations, "outputs": {"z": first}, "region": region or {}} | plant,
            "channels": {"disturbances": "w", "performance": "z"},
            "synthesis": {"objective": objective},
        }
    )


def embedded(equations, region=None, design="incremental", **plant):
    spec = system_spec(equations, region, **plant)
    return embed(plant_for_analysis(spec), design, spec.scheduling)


def linear_spec(A, Bw, Bu, Cz, Dzw, Dzu, Cy, Dyw, **synthesis):
    w, u, z, y = (
        [f"{letter}{i}" for i in range(size)]
        for letter, size in zip("wuzy", (Bw.shape[1], Bu.shape[1], len(Cz), len(Cy)), strict=True)
    )
    D = np.block([[Dzw, Dzu], [Dyw, np.zeros((len(y), len(u)))]])
    matrices = {"A": A, "B": np.hstack([Bw, Bu]), "C": np.vstack([Cz, Cy]), "D": D}
    state_space = {key: matrix.tolist() for key, matrix in matrices.items()} | {"domain": "z", "outputs": z + y}
    return spec_of(
        {
            "plant": {"inputs": w + u, "state_space": state_space},
            "channels": {"disturbances": w, "controls": u, "measurements": y, "performance": z},
            "synthesis": synthesis,
        }
    )


def fed_back(deployment, state, y, commands, x, target):
    """The gain's part of a step, on the generalized plant's own y: the next state, the status and rho."""
    state = replace(state)
    status, rho, _ = feedback(deployment, state, y, commands, x[deployment.scheduling.states], target)
    return state, status, rho


@cache
def _plan(controller, scenario):
    realized, spec = realized_of(controller), controller.spec
    return SteadyState(realized.plant, realized.equations, spec, spec.scenarios[scenario], realized.deployment.loads)


def deviations(controller, scenario, offset, kicks):
    """At each step of a nonlinear run with w = w* + kicks[k]: the error state now and next, dw, dz and rho-bar."""
    deployment, plant = realized_of(controller).deployment, design_of(controller).plant
    n, nz, nr = len(plant.states), len(plant.channels.performance), len(plant.channels.references)
    model = Program([value for _, value in plant.rows], [*plant.variables, *plant.varying])
    plan = _plan(controller, scenario)
    targets, commands = plan.targets, plan.commands.values
    x, state = targets[0, :n] + offset, deployment.reset()
    for k, kick in enumerate(kicks):
        w = np.zeros(len(kick))
        w[:nr], theta = np.split(commands[k], [nr])
        y = model(np.r_[x, w + kick, targets[k, n:], theta])[n + nz :]
        after, status, rho = fed_back(deployment, state, y, np.r_[w[:nr], theta], x, targets[k])
        assert status == incrsyn.Status.OK
        actual, ideal = (
            model(np.r_[x, w + kick, after.controls, theta]),
            model(np.r_[targets[k, :n], w, targets[k, n:], theta]),
        )
        own = state.controller
        if k == 0 and deployment.first_state is not None:
            own = deployment.first_state @ (x - targets[0, :n])[deployment.scheduling.states]
        now, then = np.r_[x - targets[k, :n], own], np.r_[actual[:n] - targets[k + 1, :n], after.controller]
        yield now, then, kick, (actual - ideal)[n : n + nz], rho
        x, state = actual[:n], after
