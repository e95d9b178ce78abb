"""A design at each point of a grid of parameters. A journal of finished points lets it go on after an interruption."""

from __future__ import annotations

import csv
import hashlib
import io
import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from incrsyn import __version__
from incrsyn.base import limits
from incrsyn.base.files import design_stem, file_stem, make_folder, write_files
from incrsyn.base.wording import printable
from incrsyn.batch.lock import held
from incrsyn.batch.workers import completed
from incrsyn.controller_file.document import file_name, serialized
from incrsyn.errors import IncrsynError, InputError
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.parser import parse
from incrsyn.pipeline import chosen_solver, synthesize
from incrsyn.simulation.metrics import METRICS
from incrsyn.simulation.run import run_or_refusal
from incrsyn.spec.document import Source
from incrsyn.spec.loader import resolve, with_parameters
from incrsyn.spec.model import Spec

Row = dict[str, Any]
_OWN_COLUMNS = ("gamma", "exit_code", "controller", "notes")


@dataclass(frozen=True)
class Point:
    """One point of a sweep's grid: the spec, its parameter values there, and the options for the design."""

    document: dict[str, Any]
    source: Source
    values: dict[str, str]
    # Keyword arguments of `synthesize`.
    options: dict[str, Any]

    @property
    def file(self) -> str:
        """The name of this point's controller file, which no other point has."""
        name = file_stem(str(self.document["name"]))[:40]
        label = ".".join([name, *(f"{key}={value}" for key, value in self.values.items())])
        # A label that had to be changed to be a file name could be another point's too.
        unique = label if file_stem(label) == label else f"{label[:25]}.{_digest(label)[:8]}"
        return file_name(unique, self.options["design"])


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def design_point(point: Point) -> tuple[Row, str | None]:
    """Design and simulate at one point. Return its row of the table, and its controller file if it has one."""
    try:
        spec = resolve(with_parameters(point.document, point.values, point.source), point.source)
        controller = synthesize(spec, **point.options)
    except IncrsynError as error:
        return {"exit_code": error.exit_code, "notes": error.findings[0].cause}, None
    row: Row = {"gamma": controller.gamma, "exit_code": 0, "controller": point.file}
    notes = []
    for name in spec.scenarios:
        if isinstance(run := run_or_refusal(controller, name), str):
            notes.append(run)
            continue
        row |= {f"{name}.{key}": value for key, value in run.metrics.items()}
        if run.left_region is not None or run.diverged is not None:
            notes.append(f"{name} {'left the region' if run.diverged is None else 'diverged'}")
        elif run.settled is False:
            notes.append(f"{name} did not settle")
    return row | {"notes": "; ".join(notes)}, serialized(controller)


def sweep(
    spec: Spec,
    grid: Mapping[str, Sequence[str]],
    folder: Path,
    options: dict[str, Any],
    jobs: int,
    scheduler: str | None,
    report: Callable[[int, int], None],
    notify: Callable[[str], None],
) -> tuple[list[Row], list[Path]]:
    """Design at each point of the grid. Return the table of results, and the paths of its CSV file and plot.

    `report` gets the finished and the total count, and `notify` the reason for a wait.
    """
    if (count := math.prod(map(len, grid.values()))) > limits.SWEEP_POINTS:
        raise InputError(
            f"the grid has {count:,} points, past the limit of {limits.SWEEP_POINTS:,}", "Vary fewer values."
        )
    with_parameters(spec.document, dict.fromkeys(grid, 0), spec.source)
    chosen_solver(spec, time_limit=options["time_limit"])
    numbers = {name: _numbers(name, texts) for name, texts in grid.items()}
    points = [
        Point(spec.document, spec.source, dict(zip(grid, values, strict=True)), options)
        for values in itertools.product(*grid.values())
    ]
    stem = design_stem(spec.name, options["design"])
    make_folder(journal := folder / f".{stem}.sweep")
    remedy = "Wait until it has ended, or choose another folder with -o."
    with held(journal / "lock", InputError(f"another sweep of '{spec.name}' is writing here", remedy, str(folder))):
        rows = _rows(
            points, folder, journal, lambda tasks: completed(design_point, tasks, jobs, scheduler, notify), report
        )
        labels = {name: f"{name}_" if name in _OWN_COLUMNS else name for name in grid}
        table = [
            {labels[name]: numbers[name][text] for name, text in point.values.items()} | (row or {})
            for point, row in zip(points, rows, strict=True)
        ]
        return table, _write_results(spec, table, list(labels.values()), folder / stem)


def _rows(
    points: list[Point],
    folder: Path,
    journal: Path,
    designed: Callable[[list[Point]], Iterable[tuple[int, tuple[Row, str | None]]]],
    report: Callable[[int, int], None],
) -> list[Row | None]:
    """Each point's row: from the journal, or else designed now and entered in it."""
    count = len(points)
    context = _digest(json.dumps([__version__, points[0].document, points[0].options["design"]]))
    entries = [journal / f"{_digest(context + json.dumps(point.values))[:24]}.json" for point in points]
    rows = [_finished(entry, folder / point.file) for entry, point in zip(entries, points, strict=True)]
    pending = [index for index, row in enumerate(rows) if row is None]
    report(count - len(pending), count)
    for done, (position, (row, controller)) in enumerate(designed([points[i] for i in pending]), 1):
        index = pending[position]
        # The entry comes first, so a controller file that exists is never designed again.
        entry = {entries[index]: json.dumps({"row": row, "controller": controller and _digest(controller)})}
        write_files(entry | ({folder / points[index].file: controller} if controller else {}))
        rows[index] = row
        report(count - len(pending) + done, count)
    return rows


def _numbers(name: str, texts: Sequence[str]) -> dict[str, float]:
    numbers = {}
    for text in texts:
        try:
            value = parse(text)
        except ExpressionError as error:
            raise InputError(
                f"--vary {name}={text}: {error.cause}", "List the values as V1,V2,... with decimal points."
            ) from None
        if not value.is_Rational or text in numbers:
            raise InputError(f"--vary {name}: '{text}' is repeated or is not a number", "List numbers, each once.")
        numbers[text] = float(value)
    return numbers


def _finished(entry: Path, controller: Path) -> Row | None:
    """The recorded row, if its controller file is still the one that was written. A solver's failure is tried again."""
    try:
        record = json.loads(entry.read_text())
        intact = record["controller"] is None or record["controller"] == _digest(controller.read_text())
        return dict(record["row"]) if intact and record["row"]["exit_code"] != 5 else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _as_text(cell: Any) -> Any:
    """Make a cell safe for a spreadsheet, which must not take text for a formula."""
    if not isinstance(cell, str):
        return cell
    plain = printable(cell, " ")
    return f"'{plain}" if plain.lstrip().startswith(("=", "+", "-", "@")) else plain


def _write_results(spec: Spec, table: list[Row], parameters: list[str], stem: Path) -> list[Path]:
    from incrsyn.plots.tradeoff import tradeoff_figure

    metrics = [f"{name}.{key}" for name in spec.scenarios for key in METRICS]
    columns = [*parameters, _OWN_COLUMNS[0], *metrics, *_OWN_COLUMNS[1:]]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    writer.writerows([_as_text(row.get(column)) for column in columns] for row in table)
    files: dict[Path, bytes | str] = {
        Path(f"{stem}.sweep.csv"): text.getvalue(),
        Path(f"{stem}.sweep.png"): tradeoff_figure(spec.name, table, parameters, list(spec.scenarios)),
    }
    write_files(files)
    return list(files)
