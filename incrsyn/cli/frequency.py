from pathlib import Path
from typing import Annotated

import typer

from incrsyn.base.files import design_stem, write_files
from incrsyn.cli import options, sources, terminal


def command(
    path: Annotated[
        Path, typer.Argument(metavar="CONTROLLER|SPEC", help="A spec is synthesized first.", show_default=False)
    ],
    settings: options.SetOption = None,
    output: options.FolderOption = Path(),
) -> None:
    """Plot the closed loop's gains against their bounds, to tune the weights.

    \b
    Examples:
      incrsyn frequency paper.controller.json
      incrsyn frequency pendulum.yaml --set bandwidth=8
    """
    from incrsyn.controller import design_of
    from incrsyn.plots.frequency import frequency_figure

    controller = sources.controller_from(path, settings)
    plot = output / f"{design_stem(controller.spec.name, controller.design)}.frequency.png"
    write_files({plot: frequency_figure(design_of(controller))})
    terminal.show(f"wrote {plot}")
