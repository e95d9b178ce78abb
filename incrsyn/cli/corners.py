"""The runs that `simulate` adds for a scenario with requirements: one at each corner of `uncertain`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from incrsyn.base.files import design_stem, write_files
from incrsyn.controller import Controller, design_of
from incrsyn.plots.spread import spread_figure, traces_of
from incrsyn.requirements.of_runs import at_corners, verdicts_on
from incrsyn.requirements.verdict import Verdict, worst_of
from incrsyn.simulation.columns import as_csv
from incrsyn.simulation.run import Run
from incrsyn.spec.model import Spec


@dataclass(frozen=True)
class Judgement:
    """A scenario's worst verdicts, the CSV file of the run behind each, and all files that were added."""

    verdicts: list[Verdict]
    tables: list[Path | None]
    files: list[Path]

    def records(self) -> list[dict[str, Any]]:
        """The verdicts as `--json` has them."""
        pairs = zip(self.verdicts, self.tables, strict=True)
        return [verdict.record() | {"csv": table and str(table)} for verdict, table in pairs]


def judged(controller: Controller, nominal: Run, spec: Spec, table: Path) -> Judgement:
    """Run the corners. Write a plot of them all, and a CSV file for each that is the worst for some requirement."""
    design, stem = design_of(controller), design_stem(nominal.scenario, controller.design)
    verdicts, traces = verdicts_on(nominal, controller, spec, {}), {}
    kept: dict[int, tuple[dict[str, float], Run]] = {}
    for number, each in enumerate(at_corners(controller, nominal.scenario, spec), 1):
        verdicts = worst_of([*verdicts, *each.verdicts])
        if each.run:
            kept[number] = each.corner, each.run
            traces[number] = each.run.metrics["rms_error"] or 0.0, traces_of(design, each.run)
        # A long run is large, so only those that are still the worst are kept.
        kept = {number: pair for number, pair in kept.items() if pair[0] in (verdict.corner for verdict in verdicts)}
    paths = {number: table.with_name(f"{stem}.corner{number}.csv") for number in kept}
    write_files({paths[number]: as_csv(run.columns) for number, (_, run) in kept.items()})
    files = list(paths.values())
    if traces:
        worst = max(traces.values(), key=lambda pair: pair[0])[1]
        files.append(table.with_name(f"{stem}.corners.png"))
        write_files({files[-1]: spread_figure(design, nominal, [pair[1] for pair in traces.values()], worst)})
    by_corner = [({}, table), *((corner, paths[number]) for number, (corner, _) in kept.items())]
    tables = [next((path for corner, path in by_corner if corner == verdict.corner), None) for verdict in verdicts]
    return Judgement(verdicts, tables, files)
