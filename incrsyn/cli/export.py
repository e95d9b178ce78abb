from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import incrsyn
from incrsyn.cli import options, terminal


class Language(StrEnum):
    c = "c"


def command(
    path: Annotated[Path, typer.Argument(metavar="CONTROLLER", help="A controller file.", show_default=False)],
    language: Annotated[Language, typer.Option("--to", case_sensitive=False, help="The language.")] = Language.c,
    output: options.FolderOption = Path(),
    realization: options.RealizationOption = None,
    single: Annotated[bool, typer.Option("--float", help="Use float instead of double.")] = False,
    prefix: Annotated[
        str | None, typer.Option("--prefix", metavar="NAME", help="Of every symbol. [default: the spec's name]")
    ] = None,
    scenario: Annotated[
        str | None, typer.Option("--scenario", metavar="NAME", help="Also write its trajectory.")
    ] = None,
) -> None:
    """Write the deployed controller as C99, with an example program.

    \b
    Examples:
      incrsyn export paper.controller.json --to c -o firmware
      incrsyn export paper.controller.json --to c --float --scenario sine
    """
    with terminal.progress(f"reading {path}"):
        controller = incrsyn.load_controller(path)
    controller = controller.realized(realization) if realization else controller
    terminal.tell("warning", controller.warnings)
    files = incrsyn.export_c(controller, output, prefix=prefix, single=single, scenario=scenario)
    rows = [("inputs", ", ".join(controller.inputs)), ("outputs", ", ".join(controller.outputs))]
    terminal.show_table(f"{controller.spec.name}: C99", [*rows, ("wrote", ", ".join(map(str, files)))])
