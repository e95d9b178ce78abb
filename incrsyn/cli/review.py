import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import incrsyn
from incrsyn.base import limits
from incrsyn.base.files import design_stem, make_folder, write_files
from incrsyn.cli import describe, options, sources, terminal
from incrsyn.errors import Finding


def command(
    path: Annotated[Path, typer.Argument(metavar="CONTROLLER|SPEC", help="A spec is synthesized first.")],
    samples: Annotated[
        int,
        typer.Option(
            "--samples", min=0, max=limits.SWEEP_POINTS, metavar="N", help="Draws of `uncertain`, besides its corners."
        ),
    ] = 20,
    jobs: options.JobsOption = None,
    scheduler: options.SchedulerOption = None,
    output: options.FolderOption = Path(),
    as_json: options.JsonOption = False,
) -> None:
    """Write NAME.review.html: what is proven, the margins, the scenarios, and the effect of model error.

    \b
    Examples:
      incrsyn review paper.controller.json
      incrsyn review pendulum.yaml --samples 100 -o reviews
    """
    from incrsyn.batch.workers import usable_cores
    from incrsyn.review.result import verdicts_of

    make_folder(output)
    controller = sources.controller_from(path)
    spec = controller.spec
    if scheduler and not spec.uncertain:
        unused = Finding("--scheduler is not used: the spec has no `uncertain`", "Add it, or leave the option out.")
        terminal.tell("warning", [unused])
    file = output / f"{design_stem(spec.name, controller.design)}.review.html"
    with terminal.progress(spec.name) as progress:
        # Only the changed plants take long enough to be worth lines in a log.
        tell = terminal.message if spec.uncertain and not sys.stderr.isatty() else progress
        review = incrsyn.review_controller(
            controller, samples=samples, jobs=jobs or usable_cores(), scheduler=scheduler, progress=tell
        )
        progress("drawing the page")
        write_files({file: review.html()})
    code = terminal.report_unmet(verdicts_of(review), spec)
    if as_json:
        terminal.show_json(review.record() | {"exit_code": code, "file": str(file)})
        raise typer.Exit(code)
    verdicts = describe.verdicts(verdicts_of(review), spec)
    rows = [
        *describe.guarantee(spec.settings.objective, controller.design, controller.gamma),
        *describe.labelled("measured", [*_margins(review.record()), *(text for _, text in verdicts)]),
        *describe.labelled("look at", review.concerns),
        ("wrote", str(file)),
    ]
    terminal.show_table(f"{spec.name}: design review", rows)
    raise typer.Exit(code)


def _margins(record: dict[str, Any]) -> Iterator[str]:
    cases = {
        "at the worst frozen point": record,
        "for the best linear design at the centre": record["linear"],
        "on the worst of the changed plants": record["model_error"],
    }
    for words, case in cases.items():
        if case and (margin := case["disk_margin"]) is not None:
            yield f"disk margin {margin:.3g}{' (unstable)' * (margin == 0)} {words}"
