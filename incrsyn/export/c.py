"""The deployed controller as C99, from templates. The templates mirror `runtime`, step for step."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from incrsyn.base.files import write_files
from incrsyn.controller import Controller, realized_of
from incrsyn.equilibria import newton
from incrsyn.errors import InputError
from incrsyn.export.c_syntax import Dialect, identifier, identifiers, prefix_for
from incrsyn.export.example import example_context
from incrsyn.export.ports import input_roles
from incrsyn.export.stack import stack_bound
from incrsyn.expressions.program import Program
from incrsyn.runtime import path_mean, saturation, start, varying
from incrsyn.runtime.deployment import Deployment
from incrsyn.runtime.pointwise_gain import SHARES
from incrsyn.runtime.state import Status
from incrsyn.runtime.vertex_gain import POLYTOPE_TOLERANCE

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
    files = {
        Path(folder, name): text for name, text in (code.files | example_files(controller, code, scenario)).items()
    }
    write_files(files)
    return list(files)


@dataclass(frozen=True)
class Code:
    """The controller's header and source by their file names, and what a template that calls them needs to know."""

    prefix: str
    files: dict[str, str]
    context: dict[str, Any]


def controller_code(controller: Controller, prefix: str | None, single: bool) -> Code:
    """Print the controller's record and its step as C."""
    if prefix is not None and not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", prefix):
        raise InputError(
            f"'{prefix}' is not a C identifier", "Use up to 48 ASCII letters, digits and '_', a letter first."
        )
    spec = controller.spec
    prefix = prefix or prefix_for(spec.name) + "_standard" * (controller.design == "standard")
    dialect, deployment = Dialect(prefix, single), realized_of(controller).deployment
    period = f"{controller.sample_time} {identifier(spec.time_unit)}" if spec.has_sample_time else ""
    context = _sizes(deployment) | _syntax(dialect) | _contents(deployment, dialect)
    context |= {"kind": controller.design, "sample_time": period}
    source = render("controller.c", context | {"helpers": dialect.helpers})
    # The header states the stack, and declares the types that the stack is computed from.
    stack = stack_bound(render("controller.h", context | {"stack": 0}) + source)
    header = render("controller.h", context | {"stack": stack})
    return Code(prefix, {f"{prefix}_controller.h": header, f"{prefix}_controller.c": source}, context)


def example_files(controller: Controller, code: Code, scenario: str | None) -> dict[str, str]:
    """The example program by its file name, and with `scenario` the header that holds its trajectory."""
    context = code.context | example_context(realized_of(controller), code.prefix, scenario)
    files = {f"{code.prefix}_example.c": render("example.c", context)}
    return files | ({} if scenario is None else {f"{code.prefix}_trajectory.h": render("trajectory.h", context)})


def render(name: str, context: dict[str, Any]) -> str:
    """Fill in one of the templates."""
    return _TEMPLATES.get_template(f"{name}.jinja").render(context)


def _programs(deployment: Deployment) -> dict[str, Program]:
    """Collect the programs that the templates call for this controller. C warns of a function that is never called."""
    gain, observer, scheduling = deployment.gain, deployment.observer, deployment.scheduling
    programs = {
        "sensing": deployment.sensing,
        "acting": deployment.acting,
        "present": deployment.start.present,
        "holding_residual": deployment.start.holding.residual,
        "holding_jacobian": deployment.start.holding.jacobian,
    }
    if scheduling.psi.expressions:
        programs["psi"] = scheduling.psi
        if scheduling.path_mean:
            programs["potentials"] = scheduling.path_mean.potentials
        if slabs := scheduling.region.slabs:
            programs["slabs"] = Program([slab.expression for slab in slabs], scheduling.psi.names)
    if deployment.is_incremental:
        programs |= {"residual": deployment.equations.residual, "jacobian": deployment.equations.jacobian}
    if observer:
        programs["prediction"] = observer.prediction
        if scheduling.states:
            programs["scheduling"] = observer.scheduling
    return programs | gain.programs


def _sizes(deployment: Deployment) -> dict[str, int]:
    """The templates' names for the sizes. FILTERS and CONTROLS are where those start among a step's values."""
    signals, scheduling, observer = deployment.signals, deployment.scheduling, deployment.observer
    return {
        "NX": deployment.equations.order,
        "NC": deployment.gain.order,
        "NU": len(signals.controls),
        "NY": len(deployment.y_offset),
        "NR": len(signals.references),
        "NW": deployment.Dyw.shape[1],
        "NT": len(signals.varying),
        "NV": len(deployment.equations.unknowns),
        "NSENSORS": len(signals.sensors),
        "NS": len(scheduling.states),
        "NQ": len(deployment.rates.places),
        "NA": len(scheduling.psi.names),
        "NG": len(deployment.sensing.expressions) - len(deployment.y_offset),
        "NP": len(scheduling.psi.expressions),
        "NE": len(observer.states) if observer else 0,
        "ND": len(deployment.loads),
        "NIN": len(signals.inputs),
        "NF": len(signals.filters),
        "NOUT": len(signals.outputs),
        "FILTERS": signals.at_filters.start,
        "CONTROLS": signals.at_controls.start,
    }


def _syntax(dialect: Dialect) -> dict[str, Any]:
    """How to write numbers, and the tolerances that suit their precision."""
    rounding = float(dialect.limits.eps)
    return {
        "p": dialect.prefix,
        "real": dialect.real,
        "f": dialect.suffix,
        "number": dialect.number,
        "array": dialect.array,
        "epsilon": rounding,
        # In float the iteration's tolerances cannot lie below a few hundred roundings.
        "tolerance": lambda value: dialect.number(max(value, 300 * rounding)),
        # Nor can the room for a computed steady state at a limit, and that for a given parameter below a few.
        "limit_widening": max(1, 300 * rounding / saturation.ROUNDING),
        "varying_widening": max(1, 8 * rounding / varying.ROUNDING),
        "rate_rounding": max(varying.ROUNDING, 8 * rounding),
        "small_denominator": dialect.small_denominator,
    }


def _contents(deployment: Deployment, dialect: Dialect) -> dict[str, Any]:
    """The record, its names as C identifiers, its programs as C functions, and the constants of `runtime`."""
    signals = deployment.signals
    return vars(deployment) | {
        "target_size": deployment.target_size,
        "incremental": deployment.is_incremental,
        "velocity": deployment.is_velocity,
        "limited": deployment.saturation.is_active,
        "inputs": list(zip(identifiers(signals.inputs), input_roles(signals), strict=True)),
        "outputs": identifiers(signals.outputs),
        "filters": identifiers(signals.filters),
        "unknowns": identifiers(deployment.equations.unknowns),
        "functions": [
            dialect.function(name, program.expressions, program.names)
            for name, program in _programs(deployment).items()
        ],
        "status": {flag.name.lower(): flag.value for flag in Status if flag.name},
        "quadrature": path_mean,
        "newton": newton,
        "starting": start,
        "shares": SHARES,
        "polytope_tolerance": POLYTOPE_TOLERANCE,
    }
