"""YAML to plain data with line numbers. PyYAML only tokenizes: its guesses at types and its tags are not used."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from incrsyn.base import limits
from incrsyn.errors import Finding, InputError

Where = tuple[str | int, ...]

_JSON_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d{1,2})?", re.ASCII)
_QUOTED = re.compile(r'"(?:[^"\\\n]|\\.)*"?')
_ESCAPE = re.compile(r"(?P<pair>\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2})|\\.")
_FENCE = re.compile(r" *(`{3,}|~{3,}) *[\w{}.-]* *")
_TOO_DEEP = f"nesting is deeper than the limit of {limits.NESTING}", "Remove some brackets."
_TABLE_IN_BRACES = "YAML takes the lists of interp for its own, because it stands in braces", "Put it in quotes."
_HABITS = (
    (r" *%", "YAML has no comments with '%'", "Start a comment with '#'."),
    (r" *\w+'? *=", "an entry is written with '='", "Write `name: value`; in plant.equations, start it with '- '."),
    (r".*[{\[][^'\"]*\binterp\(", *_TABLE_IN_BRACES),
    (r" *\w+:\S", "a space is missing after the colon", "Write `name: value`."),
    (
        r" *\w+: +- ",
        "YAML takes a leading '- ' for a list",
        "Remove the space after the minus, or quote the expression.",
    ),
)


@dataclass(frozen=True)
class Source:
    """The file that a spec came from, and the line of each of its entries."""

    file: str
    lines: dict[Where, int] = field(default_factory=dict)

    def place(self, *where: str | int) -> str:
        """Return `file:line` of the entry at this path of keys, or of its nearest parent that has a line."""
        known = (self.lines[where[:length]] for length in range(len(where), -1, -1) if where[:length] in self.lines)
        line = next(known, None)
        return self.file if line is None else f"{self.file}:{line}"


def parse_yaml(text: str, file: str) -> tuple[Any, Source, list[Finding]]:
    """Parse a YAML text. Return the data, its line numbers, and the faults that do not stop the reading."""
    text = _unfenced(re.sub(r"(?m)^[ \t]+(?=#|$)", "", text))
    text = _QUOTED.sub(lambda quoted: _ESCAPE.sub(_joined_surrogates, quoted[0]), text)
    reader = _Reader(yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)), Source(file, {(): 1}))
    try:
        return reader.document(), reader.source, reader.findings
    except yaml.YAMLError as error:
        raise InputError.of([*reader.findings, _syntax_finding(error, text, file)]) from None


def _unfenced(text: str) -> str:
    """Blank out a Markdown fence around the whole text, as copied from a page. The lines keep their numbers."""
    lines = text.split("\n")
    written = [index for index, line in enumerate(lines) if line and not line.startswith("#")]
    for index in written[:1] + written[-1:]:
        lines[index] = "" if _FENCE.fullmatch(lines[index]) else lines[index]
    return "\n".join(lines)


def _joined_surrogates(escape: re.Match[str]) -> str:
    """Join the two escapes that JSON writes for a character past U+FFFF, which YAML accepts only as one."""
    if not escape["pair"]:
        return escape[0]
    character = json.loads(f'"{escape[0]}"')
    return f"\\U{ord(character):08x}"


class _Reader:
    """Builds plain data from YAML events, recording line numbers and enforcing the limits on size."""

    def __init__(self, events: Iterator[Any], source: Source) -> None:
        self.events, self.source = events, source
        self.findings: list[Finding] = []
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        self.nodes = self.characters = 0

    def document(self) -> Any:
        found = []
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                found.append(self.node(event, ()))
                if found[-1] is None:
                    found.pop()
                if len(found) > 1:
                    raise self.error(event, "the file holds more than one YAML document", "Keep one spec in a file.")
        return found[0] if found else None

    def place(self, event: Any) -> str:
        return f"{self.source.file}:{_line(event)}"

    def error(self, event: Any, cause: str, remedy: str) -> InputError:
        return InputError(cause, remedy, self.place(event))

    def grow(self, event: Any, nodes: int, characters: int) -> None:
        self.nodes, self.characters = self.nodes + nodes, self.characters + characters
        if self.nodes > limits.YAML_NODES or self.characters > 2 * limits.SPEC_BYTES:
            raise self.error(
                event,
                f"with its aliases expanded the spec is past the limit of {limits.YAML_NODES:,} entries"
                f" or {2 * limits.SPEC_BYTES:,} characters",
                "Use fewer or smaller aliases, and put long data in a CSV file.",
            )

    def node(self, event: Any, where: Where) -> Any:
        if len(where) > limits.NESTING:
            raise self.error(event, *_TOO_DEEP)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(
                    event, f"the alias *{event.anchor} has no complete anchor above it", "Define it first."
                )
            value, nodes, characters = self.anchors[event.anchor]
            self.grow(event, nodes, characters)
            return value
        if event.tag not in (None, "!", "tag:yaml.org,2002:str", "tag:yaml.org,2002:float", "tag:yaml.org,2002:int"):
            raise self.error(event, f"the YAML tag {event.tag} is not supported", "Remove it; a spec is plain data.")
        nodes, characters = self.nodes, self.characters
        self.grow(event, 1, len(getattr(event, "value", "")))
        if isinstance(event, yaml.ScalarEvent):
            value = _scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            for item in self.until(yaml.SequenceEndEvent):
                self.source.lines[(*where, len(value))] = _line(item)
                value.append(self.node(item, (*where, len(value))))
        else:
            value = self.mapping(where, bool(event.flow_style))
        if event.anchor:
            self.anchors[event.anchor] = (value, self.nodes - nodes, self.characters - characters)
        return value

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def mapping(self, where: Where, in_braces: bool) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        # Of an expression that has been cut at its commas, and reported at the first.
        open_brackets = 0
        for event in self.until(yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                if open_brackets > 0 or "interp(" in str(next(reversed(entries.values()), "")):
                    raise self.error(event, *_TABLE_IN_BRACES)
                raise self.error(event, "a key must be a plain name", "Write `name: value`.")
            key = event.value.strip()
            first = self.source.lines.setdefault((*where, key), _line(event))
            value = self.node(next(self.events), (*where, key))
            if key == "<<" and isinstance(value, dict):
                merged |= value
            elif key == "<<" and isinstance(value, list) and all(isinstance(item, dict) for item in value):
                # In YAML the earlier mapping of a list wins.
                listed: dict[str, Any] = {}
                for item in value:
                    listed |= {name: entry for name, entry in item.items() if name not in listed}
                merged |= listed
            elif value is None and in_braces and open_brackets > 0:
                open_brackets += key.count("(") - key.count(")")
            elif key in entries:
                cause = f"the key '{key}' is repeated; it is also on line {first}"
                self.findings.append(Finding(cause, "Remove or rename one of the two.", self.place(event)))
            elif value is None and in_braces and ":" in key:
                self.findings.append(
                    Finding(f"a space is missing after the colon in '{key}'", "Write `name: value`.", self.place(event))
                )
                entries[key.partition(":")[0]] = key.partition(":")[2]
            elif (
                value is None and in_braces and entries and _is_second_half(str(next(reversed(entries.values()))), key)
            ):
                last = next(reversed(entries))
                open_brackets = f"{entries[last]}{key}".count("(") - f"{entries[last]}{key}".count(")")
                self.findings.append(Finding(*_split_at_comma(str(entries[last]), key), self.place(event)))
                # Whatever the entry was meant to be, its first half is no second fault.
                entries[last] = "1"
            else:
                entries[key] = value
        return merged | entries


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _is_second_half(before: str, key: str) -> bool:
    return key[:1].isdigit() or key.count(")") > key.count("(") or before.count("(") > before.count(")")


def _split_at_comma(before: str, after: str) -> tuple[str, str]:
    if before.count("(") > before.count(")"):
        return f"YAML cuts '{before}, {after}' at the comma, because it stands in braces", "Put it in quotes."
    return f"'{before},{after}' looks like a decimal comma", f"Write a decimal point: {before}.{after}"


def _scalar(event: Any) -> str | float | None:
    """Read a scalar as text, but as a number where JSON holds it exactly, so that the stored spec reads naturally."""
    text: str = event.value
    if event.style:
        return text
    if text in ("", "~", "null"):
        return None
    if _JSON_NUMBER.fullmatch(text) and json.dumps(number := json.loads(text)) == text:
        return number
    return text


def _syntax_finding(error: yaml.YAMLError, text: str, file: str) -> Finding:
    lines = text.split("\n")
    if isinstance(error, yaml.reader.ReaderError):
        bad = next((i for i, line in enumerate(lines) if not line.replace("\t", "").isprintable()), 0)
        return Finding("the line holds a control character", "Delete it, and save as UTF-8 text.", f"{file}:{bad + 1}")
    assert isinstance(error, yaml.MarkedYAMLError) and error.problem_mark is not None
    index = min(error.problem_mark.line, len(lines) - 1)
    if "nesting depth" in str(error.problem):
        return Finding(*_TOO_DEEP, f"{file}:{index + 1}")
    for row in (row for row, line in enumerate(lines) if _FENCE.fullmatch(line)):
        remedy = "Keep only the spec: remove the fences, and the text outside them."
        return Finding("the line is a Markdown fence, with other text around it", remedy, f"{file}:{row + 1}")
    if re.match(r" *\t", lines[index]):
        return Finding(
            "the line is indented with a tab", "Indent with spaces; YAML forbids tabs.", f"{file}:{index + 1}"
        )
    # A line without its colon is noticed only on the line after it.
    for row in (index - 1, index):
        place, line = f"{file}:{row + 1}", lines[max(row, 0)].partition(" #")[0]
        for pattern, cause, remedy in _HABITS:
            if re.match(pattern, line):
                return Finding(cause, remedy, place)
    context = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
    return Finding(
        f"this is not valid YAML: {error.problem}{context}",
        "Check the indentation, the brackets and the space after each colon; quote text that holds ':' or ','.",
        f"{file}:{index + 1}",
    )
