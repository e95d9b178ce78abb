"""Names and text for people to read."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping


def in_words(point: Mapping[str, float] | Iterable[tuple[str, float]]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in dict(point).items())


def shortened(words: str, length: int) -> str:
    """Less its middle: the end of a formula holds its denominator, and that of a message its point."""
    if len(words) <= length:
        return words
    tail = (length - 5) // 3
    return f"{words[: length - 5 - tail].rstrip()} ... {words[len(words) - tail :].lstrip()}"


def fresh_name(wanted: str, taken: Collection[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


def printable(text: str, stand_in: str | None = None) -> str:
    """Control and direction characters could hide or reorder the text around them. They are escaped by default."""
    return "".join(c if c.isprintable() else stand_in or c.encode("unicode_escape").decode() for c in text)
