"""Names and text for people to read."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from decimal import ROUND_FLOOR, Context, Decimal


def in_words(point: Mapping[str, float] | Iterable[tuple[str, float]]) -> str:
    """Format a point as `x = 1, y = 2`, with four significant digits."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in dict(point).items())


def decay_factor(decay: float) -> str:
    """Write a proven decay with four digits of its distance from 1, rounded toward 1 so that it stays true."""
    return f"{1 - Context(4, ROUND_FLOOR).create_decimal(1 - Decimal(f'{decay:.15g}')):f}"


def shortened(words: str, length: int) -> str:
    """Cut out the middle of a long text: the end of a formula holds its denominator, and of a message its point."""
    if len(words) <= length:
        return words
    tail = (length - 5) // 3
    return f"{words[: length - 5 - tail].rstrip()} ... {words[len(words) - tail :].lstrip()}"


def fresh_name(wanted: str, taken: Collection[str]) -> str:
    """Return the wanted name, with underscores appended until it is not taken."""
    while wanted in taken:
        wanted += "_"
    return wanted


def printable(text: str, stand_in: str | None = None) -> str:
    """Escape control and direction characters, which could hide or reorder text, or replace them by `stand_in`."""
    return "".join(c if c.isprintable() else stand_in or c.encode("unicode_escape").decode() for c in text)
