from __future__ import annotations

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import incrsyn
from incrsyn.cli import describe, options, terminal
from incrsyn.errors import Finding, InputError

if TYPE_CHECKING:
    from incrsyn import Controller
    from incrsyn.export.fmu import Written


class Form(StrEnum):
    """The formats that `--to` accepts."""

    c = "c"
    fmu = "fmu"


def command(
    path: Annotated[Path, typer.Argument(metavar="CONTROLLER", help="A controller file.", show_default=False)],
    form: Annotated[Form, typer.Option("--to", case_sensitive=False, help="C99, or an FMI 2.0 FMU.")] = Form.c,
    output: options.FolderOption = Path(),
    realization: options.RealizationOption = None,
    single: Annotated[bool, typer.Option("--float", help="Use float, and try it against double.")] = False,
    prefix: Annotated[
        str | None, typer.Option("--prefix", metavar="NAME", help="Of every symbol. [default: the spec's name]")
    ] = None,
    scenario: Annotated[
        str | None, typer.Option("--scenario", metavar="NAME", help="With C, also write its trajectory.")
    ] = None,
) -> None:
    """Write the deployed controller as C99 with an example program, or as a co-simulation FMU.

    \b
    Examples:
      incrsyn export paper.controller.json --to c -o firmware
      incrsyn export paper.controller.json --to c --float --scenario sine
      incrsyn export paper.controller.json --to fmu --realization velocity
    """
    if form is Form.fmu and scenario is not None:
        raise InputError(
            "an FMU takes its references as set-points, and holds no trajectory", "Leave out --scenario, or use --to c."
        )
    with terminal.progress(f"reading {path}"):
        controller = incrsyn.load_controller(path)
    controller = controller.realized(realization) if realization else controller
    terminal.tell("warning", controller.warnings)
    rows = [("inputs", ", ".join(controller.inputs)), ("outputs", ", ".join(controller.outputs))]
    rows.append(("realization", controller.realization))
    if form is Form.fmu:
        from incrsyn.export.fmu import write_fmu

        with terminal.progress("compiling"):
            fmu = write_fmu(controller, output, prefix, single)
        title, files = "FMI 2.0 co-simulation", [fmu.path]
        rows += _fmu_rows(fmu)
    else:
        title, files = "C99", incrsyn.export_c(controller, output, prefix=prefix, single=single, scenario=scenario)
    if single:
        rows.append(("float", _tried_in_float(controller)))
    terminal.show_table(f"{controller.spec.name}: {title}", [*rows, ("wrote", ", ".join(map(str, files)))])


def _fmu_rows(fmu: Written) -> describe.Rows:
    timing = fmu.timing
    yield "binary", f"for the platform {fmu.platform}; for another, build the sources inside"
    yield "sample time", f"{timing.period:g} {timing.unit}"
    yield "step", f"{timing.step:g} {timing.unit} or less; the standard's order of calls delays the outputs by one step"
    margin = f"{timing.delay_margin:.3g} {timing.unit}" if math.isfinite(timing.delay_margin) else "unlimited"
    yield "delay margin", f"{margin}, measured at the worst frozen point"


def _tried_in_float(controller: Controller) -> str:
    from incrsyn.export.float_trial import try_float

    try:
        with terminal.progress("trying float against double"):
            trial = try_float(controller)
    except InputError as error:
        found = error.findings[0]
        terminal.tell("warning", [Finding(f"float was not tried against double: {found.cause}", found.remedy)])
        return "not tried"
    if warning := trial.warning():
        terminal.tell("warning", [warning])
        return f"will not do: {trial.signal} is off by {trial.difference:.3g} in '{trial.scenario}'"
    return f"within {trial.share:.1g} of each signal's range of double, measured on {', '.join(trial.scenarios)}"
