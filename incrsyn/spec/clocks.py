"""Knows a CSV file's column of time by its name, and reads the dates and times of day that loggers write."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time

from incrsyn.expressions.parser import normalized
from incrsyn.spec.time_units import seconds_in

_TIME = {"time", "times", "timestamp", "datetime", "elapsed", "runtime", "uptime", "simtime", "clock", "epoch", "tout"}
_TIME |= {"zeit", "zeitstempel", "uhrzeit", "laufzeit", "messzeit", "temps", "horodatage", "tiempo", "tempo", "tijd"}
_TIME |= {"tid", "aika", "czas", "čas", "idő", "zaman", "время", "时间", "時間", "時刻", "시간"}
# Words that may stand beside one of those, and leave it the time.
_BESIDE = {"in", "stamp", "date", "sim", "simulation", "run", "test", "log", "rel", "relative", "abs", "absolute"}
_BESIDE |= {"unix", "utc", "local", "system", "sample", "total", "since", "start"}
_STEP = {"k", "step", "steps", "timestep"}
# Units that name a column of time by themselves, unlike `min`, `h` or `d`.
_LONE_UNITS = {"sec", "secs", "seconds", "millis", "milliseconds", "microseconds", "minutes", "hours", "days"}
UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z][a-z]*|[^\W_A-Z]+")
_NO_DAY = date(2000, 1, 1)


@dataclass(frozen=True)
class Clock:
    """A column that may be the time (`t`) or the step (`k`). The one of least `doubt` is taken."""

    name: str
    unit: str
    doubt: int


def clock_of(label: str, is_first: bool) -> Clock | None:
    """Interpret a column's header as the time or the step, with its unit; None if it is no likely name for either."""
    label = normalized(label.lstrip("#% "))
    bare, unit = UNIT.sub("", label), in_brackets[1] if (in_brackets := UNIT.search(label)) else ""
    words = [word.casefold() for word in _WORD.findall(bare)]
    if "".join(words) in _STEP:
        return Clock("k", "", 4 if words == ["k"] else 5)
    if len(words) == 1 and words[0] in _LONE_UNITS:
        return Clock("t", words[0], 2)
    if len(words) > 1 and seconds_in(words[-1]) and not unit:
        *words, unit = words
    others = set(words) - _TIME - _BESIDE
    # T is as often a temperature, and T_amb always.
    if others == {"t"} and (bare.startswith("t") or len(words) == 1):
        return Clock("t", unit, 0 if bare == "t" else 1 if bare.startswith("t") else 3)
    if _TIME & set(words) and (is_first or not others):
        return Clock("t", unit, 0 if words == ["time"] else 3 if others else 1)
    return None


def seconds_since_first(cells: list[str]) -> list[float | None] | None:
    """Convert dates as in ISO 8601, or times of day, to seconds since the first cell.

    A cell that is neither gives None, and the whole result is None if the first is neither.
    """
    if (first := _moment(cells[0])) is None:
        return None
    moments = map(_moment, cells)
    return [(moment - first).total_seconds() if moment else None for moment in moments]


def _moment(text: str) -> datetime | None:
    try:
        if re.match(r"\d?\d:\d\d:", text):
            moment = datetime.combine(_NO_DAY, time.fromisoformat(text if text[2] == ":" else f"0{text}"))
        elif re.match(r"\d{4}[-/]", text):
            moment = datetime.fromisoformat(text.replace("/", "-"))
        else:
            return None
    except ValueError:
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
