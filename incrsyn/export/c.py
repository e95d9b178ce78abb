"""The deployed controller as C99, from templates. The templates mirror `runtime`, step for step."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from incrsyn.controller import Controller, deployment_of
from incrsyn.errors import InputError
from incrsyn.export.c_syntax import Dialect, identifier, identifiers, prefix_for
from incrsyn.export.example import example_context
from incrsyn.export.ports import input_roles
from incrsyn.export.stack import stack_bound
from incrsyn.expressions.program import SMALL_DENOMINATOR, Program
from incrsyn.files import write_files
from incrsyn.runtime import path_mean, saturation, set_point, start, varying
from incrsyn.runtime.controller import Deployment
from incrsyn.runtime.feedback import Feedback
from incrsyn.runtime.memory import Status
from incrsyn.runtime.pointwise import SHARES, PointwiseGain
from incrsyn.runtime.weights import OUTSIDE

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
    code = controller_code(controller, prefix, single)
    dialect = Dialect(code.prefix, single)
    example = (
        code.context | example_context(deployment_of(controller), dialect, scenario) | {"helpers": dialect.helpers}
    )
    texts = code.files | {f"{code.prefix}_example.c": render("example.c", example)}
    if scenario is not None:
        texts[f"{code.prefix}_trajectory.h"] = render("trajectory.h", example)
    files = {Path(folder, name): text for name, text in texts.items()}
    write_files(files)
    return list(files)


@dataclass(frozen=True)
class Code:
    """The controller's header and source by their file names, and what a template that calls them needs to know."""

    prefix: str
    files: dict[str, str]
    context: dict[str, Any]


def controller_code(controller: Controller, prefix: str | None, single: bool) -> Code:
    if prefix is not None and not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", prefix):
        raise InputError(
            f"'{prefix}' is not a C identifier", "Use up to 48 ASCII letters, digits and '_', a letter first."
        )
    prefix = prefix or prefix_for(controller.spec.name) + "_standard" * (controller.design == "standard")
    dialect = Dialect(prefix, single)
    context = _controller_context(controller, deployment_of(controller), dialect)
    source = render("controller.c", context | {"helpers": dialect.helpers})
    # The header states the stack, and declares the types that the stack is computed from.
    stack = stack_bound(render("controller.h", context | {"stack": 0}) + source)
    header = render("controller.h", context | {"stack": stack})
    return Code(prefix, {f"{prefix}_controller.h": header, f"{prefix}_controller.c": source}, context)


def render(name: str, context: dict[str, Any]) -> str:
    return _TEMPLATES.get_template(f"{name}.jinja").render(context)


def _programs(deployment: Deployment) -> dict[str, Program]:
    feedback, start = deployment.feedback, deployment.start
    design, gain, observer = feedback.design, feedback.gain, feedback.observer
    programs = {
        "sensing": deployment.sensing,
        "acting": deployment.acting,
        "present": start.present,
        "holding": start.holding[0],
    }
    if deployment.early_outputs:
        programs["early"] = deployment.early
    if design.form.psi:
        programs |= {"psi": feedback.psi} | (
            {"potentials": feedback.path_mean.potentials} if feedback.path_mean else {}
        )
    if design.is_incremental:
        programs |= {"residual": feedback.equations.residual, "jacobian": feedback.equations.jacobian}
    if observer:
        programs |= {"prediction": observer.prediction} | (
            {"scheduling": observer.scheduling} if feedback.scheduled else {}
        )
    if isinstance(gain, PointwiseGain) and gain.storage.basis:
        programs["basis"] = gain.basis
    if slabs := design.plant.region.seen_through(design.form.arguments).slabs:
        programs["slabs"] = Program([slab.expression for slab in slabs], design.form.arguments)
    return programs


def _region_context(feedback: Feedback) -> dict[str, Any]:
    """The slabs and the cells that the step can test, since they involve only psi's arguments."""
    names = feedback.design.form.arguments
    region = feedback.design.plant.region.seen_through(names)
    return {
        "slabs": [(slab.low, slab.high) for slab in region.slabs],
        "cells": region.cells,
        "cell_columns": [names.index(name) for name in region.cells.names] if region.cells else [],
    }


def _controller_context(controller: Controller, deployment: Deployment, dialect: Dialect) -> dict[str, Any]:
    feedback = deployment.feedback
    design, equations, programs = feedback.design, feedback.equations, _programs(deployment)
    channels, system = design.plant.channels, design.form.system
    sizes = {
        "NX": len(design.plant.states),
        "NU": len(channels.controls),
        "NY": len(channels.measurements),
        "NR": len(channels.references),
        "NW": len(channels.outside),
        "NT": len(design.plant.varying),
        "NV": len(equations.unknowns),
        "NZERO": equations.shape[0],
        "NSENSORS": len(feedback.boundary.sensors),
        "NS": len(feedback.scheduled),
        "NA": len(design.form.arguments),
        "NG": len(feedback.given),
        "NP": len(design.form.psi),
        "NE": len(feedback.observer.states) if feedback.observer else 0,
        "ND": len(feedback.loads),
        "NIN": len(deployment.inputs),
        "NF": len(deployment.filters),
        "NOUT": len(deployment.outputs),
    }
    rounding = float(dialect.limits.eps)
    return (
        sizes
        | _region_context(feedback)
        | {
            "p": dialect.prefix,
            "real": f"{dialect.prefix}_real",
            "f": dialect.suffix,
            "number": dialect.number,
            "array": dialect.array,
            "controller": controller,
            "time_unit": identifier(design.spec.time_unit) if design.spec.has_sample_time else None,
            "design": design,
            "deployment": deployment,
            "feedback": feedback,
            "incremental": design.is_incremental,
            "velocity": feedback.is_velocity,
            "pointwise": isinstance(feedback.gain, PointwiseGain),
            "equations": equations,
            "system": system,
            "status": {flag.name.lower(): flag.value for flag in Status if flag.name},
            "inputs": list(zip(identifiers(deployment.inputs), input_roles(deployment), strict=True)),
            "outputs": identifiers(deployment.outputs),
            "early": [deployment.outputs.index(name) for name in deployment.early_outputs],
            "filters": identifiers(deployment.filters),
            "unknowns": identifiers(equations.unknowns),
            "functions": [
                dialect.function(name, program.expressions, program.names) for name, program in programs.items()
            ],
            "quadrature": path_mean,
            "newton": set_point,
            "starting": start,
            "shares": SHARES,
            "outside": OUTSIDE,
            "epsilon": rounding,
            # In float the iteration's tolerances cannot lie below a few hundred roundings.
            "tolerance": lambda value: dialect.number(max(value, 300 * rounding)),
            # Nor can the room for a computed steady state at a limit, and that for a given parameter below a few.
            "limit_widening": max(1, 300 * rounding / saturation.ROUNDING),
            "varying_widening": max(1, 8 * rounding / varying.ROUNDING),
            "small_denominator": max(SMALL_DENOMINATOR, rounding ** (1 / 3)),
        }
    )
