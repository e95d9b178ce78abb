"""Columns of numbers from a CSV file, as spreadsheets save it."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Collection
from decimal import Decimal
from pathlib import Path

from incrsyn.base import limits
from incrsyn.base.files import read_text
from incrsyn.errors import Finding, InputError, did_you_mean
from incrsyn.expressions.parser import normalized
from incrsyn.spec.clocks import UNIT, Clock, clock_of, seconds_since_first
from incrsyn.spec.time_units import plain_unit, seconds_in

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Not a spreadsheet's error, such as #DIV/0! or #N/A.
_COMMENT = re.compile(r"\s*#(?![A-Z]+[/!?]|#)")
# What stands for a missing or faulty number is no unit.
_NO_UNIT = re.compile(r"[-+]?(\.?\d(?!/)|\.?inf|nan$|n/?a$|null$|none$|#)", re.IGNORECASE)
# Seconds since 1970 lie between these, from 1973 on. Milliseconds lie above.
_UNIX_TIMES = 1e8, 1e11
_MOST_NAMED = 8


def read_table(
    path: Path, inputs: Collection[str], warnings: list[Finding], time_unit: str = "s"
) -> dict[str, list[float]]:
    """Read the CSV columns that are named after an input, and the clock (`t` or `k`). Others get a warning."""
    lines = read_text(path, limits.TABLE_BYTES, warnings).split("\n")
    start, delimiter, columns = _header(lines, inputs, path)
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    try:
        width = len(header := next(reader))
        rows = [(start + reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise InputError(
            f"this is not valid CSV: {error}", "Save it again.", f"{path}:{start + reader.line_num}"
        ) from None
    rows = [(line, row) for line, row in rows if not _COMMENT.match(row[0])]
    place = f"{path}:{start + 1}"
    clock = _clock(header, columns, inputs, place)
    columns = ({clock[1].name: clock[0]} if clock else {}) | columns
    units = rows[0][1] + [""] * width if rows else []
    has_units = bool(rows) and _is_row_of_units({name: units[index].strip() for name, index in columns.items()})
    written_units = [(clock[1].unit, place)] if clock else []
    written_units += [(units[clock[0]], f"{path}:{rows[0][0]}")] if clock and has_units else []
    rows = rows[has_units:]
    if not rows:
        raise InputError("the table has no rows", "Put the samples below the header.", place)
    filled = {index for _, row in rows for index, cell in enumerate(row) if cell.strip()}
    unused = [
        label.strip() or f"number {index + 1}"
        for index, label in enumerate(header)
        if index in filled and index not in columns.values()
    ]
    warnings += _unused(unused, set(inputs) - columns.keys(), clock is not None, place)
    for line, row in rows:
        if any(cell.strip() for cell in row[width:]):
            remedy = "If these are decimal commas, write decimal points or separate the columns with ';'."
            raise InputError("the row has more cells than the header", remedy, f"{path}:{line}")
    cells = {
        name: [(line, row[index].strip() if index < len(row) else "") for line, row in rows]
        for name, index in columns.items()
    }
    is_timed = clock is not None and clock[1].name == "t"
    dated = {"t": times} if is_timed and (times := _dates(cells["t"], time_unit, path)) else {}
    cells = {name: column for name, column in cells.items() if name not in dated}
    comma = _has_decimal_commas([cell for column in cells.values() for cell in column], delimiter, path)
    table = {name: [_number(text, comma, name, path, line) for line, text in column] for name, column in cells.items()}
    if is_timed and not dated:
        for unit, unit_place in written_units:
            _check_time_unit(unit, time_unit, unit_place)
        has_unit = any(seconds_in(unit) for unit, _ in written_units)
        table["t"] = _from_start(table["t"], has_unit, time_unit, f"{path}:{rows[0][0]}", warnings)
    return dated | table


def _clock(header: list[str], columns: dict[str, int], inputs: Collection[str], place: str) -> tuple[int, Clock] | None:
    """The column that is likeliest to be the time or the step."""
    found = {index: clock_of(label, not index) for index, label in enumerate(header) if index not in columns.values()}
    clocks = {index: clock for index, clock in found.items() if clock and clock.name not in inputs}
    least = min((clock.doubt for clock in clocks.values()), default=0)
    best = [index for index, clock in clocks.items() if clock.doubt == least]
    if len(best) > 1:
        cause = f"the time stands twice, as '{header[best[0]].strip()[:40]}' and as '{header[best[1]].strip()[:40]}'"
        raise InputError(cause, "Name the one to use t, and remove or rename the other.", place)
    return (best[0], clocks[best[0]]) if best else None


def _unused(labels: list[str], missing: set[str], has_clock: bool, place: str) -> list[Finding]:
    """The warning for columns that are passed over, if there are any."""
    if not labels:
        return []
    listed = ", ".join(f"'{label[:40]}'" for label in labels[:_MOST_NAMED]) + ", ..." * (len(labels) > _MOST_NAMED)
    cause = f"the column {listed} is not used" if len(labels) == 1 else f"the columns {listed} are not used"
    hint = next(filter(None, (did_you_mean(label, missing) for label in labels[:100])), "")
    remedy = f"{hint}Name a column after a reference, a disturbance or a varying parameter, or remove it."
    if not has_clock:
        cause, remedy = f"{cause}, and each row is taken as one step", f"{remedy} A column of time is named t."
    return [Finding(cause, remedy, place)]


def _dates(cells: list[tuple[int, str]], time_unit: str, path: Path) -> list[float] | None:
    """The time since the first row, if the cells are dates or times of day."""
    seconds = seconds_since_first([text for _, text in cells])
    if seconds is None and not re.search(r"\d[:/]\d|\d[-.]\d+[-.]\d", cells[0][1]):
        return None
    times, length = [], seconds_in(time_unit)
    for (line, text), value in zip(cells, seconds or [None] * len(cells), strict=True):
        if value is None or length is None:
            remedy = "Give the time as a number" + ", or as in 2024-12-31 23:59:59.5" * bool(length)
            raise InputError(f"the time '{text[:40]}' cannot be read", f"{remedy}.", f"{path}:{line}")
        times.append(value / length)
    return times


def _from_start(times: list[float], has_unit: bool, time_unit: str, place: str, warnings: list[Finding]) -> list[float]:
    """Count Unix times from the first row. Any other times are the run's own, and stay."""
    first = times[0]
    if first < _UNIX_TIMES[0]:
        if first > times[-1] - first > 0:
            cause = f"the time starts at {first:g}, so the run holds the first row until then"
            warnings.append(Finding(cause, "To start with the first row, count the time from there.", place))
        return times
    if not has_unit and (first > _UNIX_TIMES[1] or plain_unit(time_unit) != "s"):
        cause = f"the time starts at {first:.0f}, which looks like a timestamp in an unknown unit"
        raise InputError(cause, f"Count it from the first row, in {time_unit}.", place)
    # In decimals, since the difference of the floats has only a few digits.
    return [float(Decimal(repr(time)) - Decimal(repr(first))) for time in times]


def _is_row_of_units(cells: dict[str, str]) -> bool:
    """Whether the row under the header holds units, and not samples.

    A first row of samples with a fault in it must not pass for one, so a time that is a word decides.
    """
    words = {name for name, cell in cells.items() if cell and not _NO_UNIT.match(normalized(cell))}
    others = {cell for name, cell in cells.items() if name not in words}
    return bool(words) and others <= ({"", "1"} if "t" in words else {""})


def _check_time_unit(written: str, time_unit: str, place: str) -> None:
    if plain_unit(written) not in ("", "-", plain_unit(time_unit)):
        wanted, found = "seconds" if time_unit == "s" else time_unit, written.strip("[]() ")[:20]
        remedy = f"Give the time in {wanted}; or, if all times in the spec are in {found}, add `time_unit: {found}`."
        raise InputError(f"the column of the time is not in {wanted}, but in '{found}'", remedy, place)


def _column_name(cell: str, inputs: Collection[str]) -> str | None:
    """The input that this header names, if any."""
    name = UNIT.sub("", normalized(cell.lstrip("# ")))
    alike = [known for known in inputs if known.casefold() == name.casefold()]
    if name in inputs:
        return name
    return alike[0] if len(alike) == 1 and name.casefold() not in ("t", "time", "k") else None


def _header(lines: list[str], inputs: Collection[str], path: Path) -> tuple[int, str, dict[str, int]]:
    """The header's line, the delimiter, and the column of each input. Titles above the header are skipped."""
    seen: list[str] = []
    for index, line in enumerate(lines[:50]):
        place = f"{path}:{index + 1}"
        below = "".join(lines[index + 1 : index + 4])
        delimiter = next((mark for mark in "\t;|," if mark in line), ";")
        if delimiter not in line and " " in line.strip() and re.search(r"\d +[-\d]", below):
            delimiter = " "
        cells = next(csv.reader([line[:100_000].replace("\0", "")], delimiter=delimiter, skipinitialspace=True), [])
        names = [_column_name(cell, inputs) for cell in cells]
        seen += cells
        if any(name in inputs for name in names):
            for name in filter(None, names):
                if names.count(name) > 1:
                    raise InputError(f"the column '{name}' stands twice", "Remove or rename one of the two.", place)
            return index, delimiter, {name: column for column, name in enumerate(names) if name}
    hint = next(filter(None, (did_you_mean(cell, inputs) for cell in seen[:20])), "")
    remedy = f"{hint}Start with a header that names the columns: t, and any of {', '.join(inputs)}."
    raise InputError("no column is named after a reference or a disturbance", remedy, f"{path}:1")


def _has_decimal_commas(cells: list[tuple[int, str]], delimiter: str, path: Path) -> bool:
    commas, points = ([cell for cell in cells if mark in cell[1]] for mark in ",.")
    # A spreadsheet that separates with ';' writes a thousand as 1.000, and one that does not, as 1,000.
    doubtful = points if delimiter == ";" and not commas else commas if delimiter != ";" else []
    if (commas and points) or (doubtful and all(_GROUPED.fullmatch(text) for _, text in doubtful)):
        line, text = (commas or points)[0]
        raise InputError(
            f"'{text}' is ambiguous: it may hold a decimal mark or a thousands separator",
            "Save the file with commas between the columns, decimal points and no thousands separator.",
            f"{path}:{line}",
        )
    return bool(commas)


def _number(text: str, comma: bool, column: str, path: Path, line: int) -> float:
    plain = text.replace(",", ".") if comma else text
    if not plain.isascii():
        plain = normalized(plain)
    if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        shown = f"holds '{text[:20]}', which is not a finite number" if text else "is empty"
        raise InputError(f"the cell of column '{column}' {shown}", "Put a plain number there.", f"{path}:{line}")
    return float(plain)
