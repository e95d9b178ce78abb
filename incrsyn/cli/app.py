"""The `incrsyn` command: its subcommands and its own options."""

import glob
from typing import Annotated

import typer

from incrsyn import __version__
from incrsyn.cli import (
    analyze,
    check,
    export,
    frequency,
    init,
    review,
    schema,
    simulate,
    sweep,
    synthesize,
    terminal,
    tune,
    verify,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for module in (init, check, tune, synthesize, simulate, frequency, review, analyze, verify, export, sweep, schema):
    app.command(module.__name__.rpartition(".")[2])(module.command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"incrsyn {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")] = False,
) -> None:
    """Certified controllers for nonlinear plants, from a YAML spec.

    \b
    Example:
      incrsyn init
      incrsyn tune pendulum.yaml
      incrsyn simulate -o results

    \b
    Exit codes: 0 done, 2 bad input, 3 no solution, 4 a guarantee or a requirement
    does not hold, 5 the solvers failed or ran out of time.
    """


def run(arguments: list[str]) -> int:
    """Run a command line. An error that no command has reported is passed on."""
    # Taken out here, so that it may stand anywhere on the line.
    terminal.show_tracebacks = "--debug" in arguments
    try:
        app([argument for argument in arguments if argument != "--debug"], prog_name="incrsyn")
    except SystemExit as stop:
        if stop.code == 130:
            terminal.message("interrupted")
        return int(stop.code or 0)
    return 0


def with_wildcards_expanded(arguments: list[str]) -> list[str]:
    """Expand * and ?, which the shells of Windows leave to the program. A pattern with no match stays as it is."""
    expanded = []
    for argument in arguments:
        is_pattern = "*" in argument or "?" in argument
        # Square brackets are plain characters there.
        matches = sorted(glob.glob(argument.replace("[", "[[]"))) if is_pattern else []
        expanded += matches or [argument]
    return expanded
