"""The units of time that incrsyn knows. Any other word is only a label."""

from __future__ import annotations

from incrsyn.expressions.parser import normalized

# Each unit's length in seconds, and its other spellings.
_UNITS = {
    "s": (1.0, ("sec", "sek", "с", "秒", "secs", "second", "seconds")),
    "ms": (1e-3, ("msec", "millis", "millisecond", "milliseconds")),
    "μs": (1e-6, ("us", "usec", "micros", "microsecond", "microseconds")),
    "ns": (1e-9, ("nsec", "nanosecond", "nanoseconds")),
    "min": (60.0, ("mins", "minute", "minutes")),
    "h": (3600.0, ("hr", "hrs", "hour", "hours")),
    "d": (86400.0, ("day", "days")),
    "wk": (604800.0, ("week", "weeks")),
}


def plain_unit(written: str) -> str:
    """The usual spelling of a unit, without brackets."""
    unit = normalized(written).strip("[]() ").lower()
    return next((short for short, (_, others) in _UNITS.items() if unit in others), unit)


def seconds_in(written: str) -> float | None:
    """The length of a unit in seconds, if it is known."""
    return _UNITS[unit][0] if (unit := plain_unit(written)) in _UNITS else None
