from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import incrsyn
from incrsyn.cli import options, terminal
from incrsyn.errors import InputError


class Form(StrEnum):
    c = "c"
    fmu = "fmu"


def command(
    path: Annotated[Path, typer.Argument(metavar="CONTROLLER", help="A controller file.", show_default=False)],
    form: Annotated[Form, typer.Option("--to", case_sensitive=False, help="C99, or an FMI 2.0 FMU.")] = Form.c,
    output: options.FolderOption = Path(),
    realization: options.RealizationOption = None,
    single: Annotated[bool, typer.Option("--float", help="Use float instead of double.")] = False,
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
    if form is Form.fmu:
        with terminal.progress("compiling"):
            title, files = (
                "FMI 2.0 co-simulation",
                [incrsyn.export_fmu(controller, output, prefix=prefix, single=single)],
            )
    else:
        title, files = "C99", incrsyn.export_c(controller, output, prefix=prefix, single=single, scenario=scenario)
    rows = [("inputs", ", ".join(controller.inputs)), ("outputs", ", ".join(controller.outputs))]
    rows += [("realization", controller.realization), ("wrote", ", ".join(map(str, files)))]
    terminal.show_table(f"{controller.spec.name}: {title}", rows)
