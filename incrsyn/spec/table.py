"""Columns of numbers from a CSV file, as spreadsheets save it."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Collection
from pathlib import Path

from incrsyn import limits
from incrsyn.errors import Finding, InputError, did_you_mean
from incrsyn.expressions.parser import normalized
from incrsyn.files import read_text
from incrsyn.spec.time_units import plain_unit

CLOCKS = {"t": "t", "time": "t", "k": "k"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Not a spreadsheet's error, such as #DIV/0! or #N/A.
_COMMENT = re.compile(r"\s*#(?![A-Z]+[/!?]|#)")
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")
# What stands for a missing or faulty number is no unit.
_NO_UNIT = re.compile(r"[-+]?(\.?\d(?!/)|\.?inf|nan$|n/?a$|null$|none$|#)", re.IGNORECASE)


def read_table(
    path: Path, inputs: Collection[str], warnings: list[Finding], time_unit: str = "s"
) -> dict[str, list[float]]:
    """The columns named after an input, and the clock (`t` or `k`) if there is one. Others are passed over."""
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
    units = rows[0][1] + [""] * width if rows else []
    has_units = bool(rows) and _is_row_of_units({name: units[index].strip() for name, index in columns.items()})
    if "t" in columns and "t" not in inputs:
        in_header = _UNIT.search(normalized(header[columns["t"]]))
        _check_time_unit(in_header[1] if in_header else "", time_unit, f"{path}:{start + 1}")
        if has_units:
            _check_time_unit(units[columns["t"]], time_unit, f"{path}:{rows[0][0]}")
    rows = rows[has_units:]
    if not rows:
        raise InputError("the table has no rows", "Put the samples below the header.", f"{path}:{start + 1}")
    for label in (label for index, label in enumerate(header[:100]) if index not in columns.values()):
        if hint := did_you_mean(label, set(inputs) - columns.keys()):
            warnings.append(Finding(f"the column '{label}' is not used", hint.strip(), f"{path}:{start + 1}"))
    for line, row in rows:
        if any(cell.strip() for cell in row[width:]):
            remedy = "If these are decimal commas, write decimal points or separate the columns with ';'."
            raise InputError("the row has more cells than the header", remedy, f"{path}:{line}")
    cells = {
        name: [(line, row[index].strip() if index < len(row) else "") for line, row in rows]
        for name, index in columns.items()
    }
    comma = _has_decimal_commas([cell for column in cells.values() for cell in column], delimiter, path)
    return {name: [_number(text, comma, name, path, line) for line, text in column] for name, column in cells.items()}


def _is_row_of_units(cells: dict[str, str]) -> bool:
    """A first row of samples with a fault in it must not pass for one, so a time that is a word decides."""
    words = {name for name, cell in cells.items() if cell and not _NO_UNIT.match(normalized(cell))}
    others = {cell for name, cell in cells.items() if name not in words}
    return bool(words) and others <= ({"", "1"} if "t" in words else {""})


def _check_time_unit(written: str, time_unit: str, place: str) -> None:
    if plain_unit(written) not in ("", "-", plain_unit(time_unit)):
        wanted, found = "seconds" if time_unit == "s" else time_unit, written.strip("[]() ")[:20]
        remedy = f"Give the time in {wanted}; or, if all times in the spec are in {found}, add `time_unit: {found}`."
        raise InputError(f"the column of the time is not in {wanted}, but in '{found}'", remedy, place)


def _column_name(cell: str, inputs: Collection[str]) -> str | None:
    name = _UNIT.sub("", normalized(cell.lstrip("# ")))
    alike = [known for known in inputs if known.casefold() == name.casefold()]
    if name in inputs or (len(alike) == 1 and name.casefold() not in CLOCKS):
        return name if name in inputs else alike[0]
    return CLOCKS.get(name.casefold())


def _header(lines: list[str], inputs: Collection[str], path: Path) -> tuple[int, str, dict[str, int]]:
    """The header's line, the delimiter, and the column of each name. Titles above the header are skipped."""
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
