import sys
from pathlib import Path
from typing import Annotated

import typer

from incrsyn.cli import options, sources, terminal
from incrsyn.errors import InputError


def command(
    path: options.SpecArgument,
    vary: Annotated[
        list[str],
        typer.Option("--vary", metavar="PARAMETER=V1,V2,...", help="One axis of the grid.", show_default=False),
    ],
    jobs: options.JobsOption = None,
    scheduler: options.SchedulerOption = None,
    output: options.FolderOption = Path(),
    design: options.DesignOption = options.Design.incremental,
    settings: options.SetOption = None,
    time_limit: options.TimeLimitOption = None,
) -> None:
    """Design and simulate at each point of a grid. Run it again to go on after an interruption.

    \b
    Example:
      incrsyn sweep pendulum.yaml --vary effort=0.02,0.05,0.1 --vary bandwidth=3,6 -o sweep
    """
    from incrsyn.batch.sweep import sweep
    from incrsyn.batch.workers import usable_cores

    grid = {
        name: [value.strip() for value in values.split(",")]
        for name, values in options.assignments(vary, "--vary").items()
    }
    for name in grid.keys() & options.assignments(settings):
        raise InputError(f"'{name}' is given both to --vary and to --set", "Remove one of the two.")
    spec, keywords = sources.spec_from(path, settings), {"design": design.value, "time_limit": time_limit}
    with terminal.progress(spec.name) as progress:
        tell = progress if sys.stderr.isatty() else terminal.message
        table, files = sweep(
            spec,
            grid,
            output,
            keywords,
            jobs or usable_cores(),
            scheduler,
            lambda done, count: tell(f"{done} of {count} points done"),
            lambda reason: terminal.message(f"note: {reason}"),
        )
    failed = [row for row in table if row["exit_code"]]
    for row in failed:
        point = ", ".join(f"{name} = {value:g}" for name, value in list(row.items())[: len(grid)])
        terminal.message(f"error: at {point}: {row['notes']}")
    terminal.show(
        f"{len(table) - len(failed)} of {len(table)} points have a controller", f"wrote {', '.join(map(str, files))}"
    )
    raise typer.Exit(max(row["exit_code"] for row in table))
