"""The deployed controller as C99, from templates. The templates mirror `realization`, step for step."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from sympy import Rational, Symbol

from incrsyn.errors import InputError
from incrsyn.export.c_syntax import Dialect, identifiers, prefix_for
from incrsyn.files import write_files
from incrsyn.plant.discretization import next_states
from incrsyn.realization import path_mean, set_point
from incrsyn.realization.controller import Controller, Deployment, deployment_of
from incrsyn.realization.feedback import Status
from incrsyn.realization.inputs import Inputs
from incrsyn.simulation.run import scenario_of, steady_state
from incrsyn.spec.algebra import substitute
from incrsyn.spec.program import SMALL_DENOMINATOR, Program

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("incrsyn.export"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)


def export_c(
    controller: Controller,
    folder: str | Path,
    *,
    prefix: str | None = None,
    single: bool = False,
    scenario: str | None = None,
) -> list[Path]:
    """Write the header, the source and an example program. With `scenario`, also its precomputed trajectory."""
    if prefix is not None and not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", prefix):
        raise InputError(
            f"'{prefix}' is not a C identifier", "Use up to 48 ASCII letters, digits and '_', a letter first."
        )
    prefix = prefix or prefix_for(controller.spec.name) + "_standard" * (controller.design == "standard")
    dialect, deployment = Dialect(prefix, single), deployment_of(controller)
    context = _controller_context(controller, deployment, dialect)
    helpers, dialect.helpers = dialect.helpers, set()
    example = context | _example_context(controller, deployment, dialect, scenario) | {"helpers": dialect.helpers}
    parts = {"controller.h": context, "controller.c": context | {"helpers": helpers}, "example.c": example}
    if scenario is not None:
        parts["trajectory.h"] = example
    files = {
        Path(folder, f"{prefix}_{name}"): _TEMPLATES.get_template(f"{name}.jinja").render(part)
        for name, part in parts.items()
    }
    write_files(files)
    return list(files)


def _controller_context(controller: Controller, deployment: Deployment, dialect: Dialect) -> dict[str, Any]:
    feedback = deployment.feedback
    design, equations, mean = feedback.design, feedback.equations, feedback.path_mean
    channels, system = design.plant.channels, design.form.system
    programs: dict[str, Program] = {"sensing": deployment.sensing, "acting": deployment.acting}
    if deployment.early_outputs:
        programs["early"] = deployment.early
    if design.form.psi:
        programs |= {"psi": feedback.psi} | ({"potentials": mean.potentials} if mean else {})
    if design.is_incremental:
        programs |= {"residual": equations.residual, "jacobian": equations.jacobian}
    if design.observer:
        programs |= {"prediction": feedback.prediction} | (
            {"scheduling": feedback.scheduling} if design.form.psi else {}
        )
    sizes = {
        "NX": len(design.plant.states),
        "NU": len(channels.controls),
        "NY": len(channels.measurements),
        "NR": len(channels.references),
        "NW": len(channels.outside),
        "NV": len(equations.unknowns),
        "NZERO": equations.shape[0],
        "NS": len(feedback.scheduled),
        "NG": len(feedback.given),
        "NP": len(design.form.psi),
        "NE": len(feedback.estimated),
        "ND": len(feedback.loads),
        "NIN": len(deployment.inputs),
        "NF": len(deployment.filters),
        "NOUT": len(deployment.outputs),
    }
    inputs = identifiers(deployment.inputs)
    roles = (
        ["sensor"] * len(feedback.boundary.sensors)
        + ["reference"] * sizes["NR"]
        + ["unmeasured state"] * len(feedback.unmeasured)
    )
    rounding = float(dialect.limits.eps)
    return sizes | {
        "p": dialect.prefix,
        "real": f"{dialect.prefix}_real",
        "f": dialect.suffix,
        "number": dialect.number,
        "array": dialect.array,
        "controller": controller,
        "design": design,
        "feedback": feedback,
        "equations": equations,
        "system": system,
        "status": {flag.name.lower(): flag.value for flag in Status if flag.name},
        "inputs": list(zip(inputs, roles, strict=True)),
        "outputs": identifiers(deployment.outputs),
        "early": [deployment.outputs.index(name) for name in deployment.early_outputs],
        "filters": identifiers(deployment.filters),
        "unknowns": identifiers(equations.unknowns),
        "functions": [dialect.function(name, program.expressions, program.names) for name, program in programs.items()],
        "quadrature": path_mean,
        "newton": set_point,
        "epsilon": rounding,
        # In float the iteration's tolerances cannot lie below a few hundred roundings.
        "tolerance": lambda value: dialect.number(max(value, 300 * rounding)),
        "small_denominator": max(SMALL_DENOMINATOR, rounding ** (1 / 3)),
    }


def _example_context(
    controller: Controller, deployment: Deployment, dialect: Dialect, scenario: str | None
) -> dict[str, Any]:
    """The undisturbed plant, started as in the scenario; by default the first, held at its first set-point."""
    plant = deployment.feedback.design.plant
    spec, diagram, references = plant.spec, plant.diagram, plant.spec.diagram.channels.references
    chosen = scenario_of(spec, scenario) if scenario is not None else next(iter(spec.scenarios.values()), None)
    values = Inputs(spec, chosen, references).values if chosen else np.zeros((100, len(references)))
    initial = chosen.initial if chosen else {}
    # The model's arguments: its states, the actuators, the references.
    names = [
        *diagram.dynamics,
        *(f"out {name}" for name in deployment.outputs),
        *(f"ref {name}" for name in references),
    ]
    meaning = {
        name: Rational(0) for name in [*diagram.inputs, *deployment.feedback.unmeasured] if name not in diagram.dynamics
    }
    meaning |= {name: Symbol(f"ref {name}") for name in references} | {
        name: Symbol(f"out {name}") for name in deployment.outputs
    }
    replaced = {Symbol(name): value for name, value in meaning.items()}
    readings = [substitute(diagram.outputs.get(name, Symbol(name)), replaced) for name in deployment.inputs]
    following = [substitute(value, replaced) for value in next_states(diagram, spec.sample_time, spec.region).values()]
    return {
        "model": [dialect.function("plant_read", readings, names), dialect.function("plant_advance", following, names)],
        "plant_states": len(diagram.dynamics),
        "start": [*(initial.get(name, 0.0) for name in [*diagram.dynamics, *deployment.outputs]), *values[0]],
        "initial_filters": {
            c: initial[name]
            for c, name in zip(identifiers(deployment.filters), deployment.filters, strict=True)
            if name in initial
        },
        "steps": len(values),
        "uses_targets": controller.design == "incremental" or (chosen is not None and chosen.feedforward),
        "references": values,
        "targets": None if scenario is None else steady_state(controller, scenario),
    }
