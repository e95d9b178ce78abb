"""Writes the tuned spec: the user's own text and comments, and in it what the search chose, with the reasons."""

from __future__ import annotations

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.error import YAMLError

from incrsyn.base import limits
from incrsyn.base.files import read_text
from incrsyn.errors import InputError
from incrsyn.spec.document import parse_yaml
from incrsyn.spec.model import Spec
from incrsyn.tuning.weights import Sections

_HEADER = "# Tuned by `incrsyn tune`. `incrsyn synthesize` turns this spec into the same controller.\n"
# New sections take their place in this order.
_ORDER = ("parameters", "plant", "signals", "filters", "channels", "synthesis", "observer", "tune")
_COMMENT_COLUMNS = {"parameters": 32}


def tuned_text(spec: Spec, changes: Sections, folder: Path | None) -> str:
    """Return the text of the spec with these changes, for a file in `folder`.

    With no folder, the samples of the scenarios' files are written into the text.
    """
    wanted = _merged(_portable(spec, folder), changes)
    # The file may be gone or changed, or hold YAML that does not survive editing. Then only its comments are lost.
    with suppress(InputError, YAMLError, RecursionError, TypeError, AttributeError, KeyError):
        own = _yaml().load(read_text(Path(spec.source.file), limits.SPEC_BYTES, []))
        _bring_up_to(own, _portable(spec, folder))
        if _same(parse_yaml(text := _dumped(own, changes), "")[0], wanted):
            return text
    return _dumped(_block(_portable(spec, folder), depth=2), changes)


def _yaml() -> YAML:
    yaml = YAML()
    yaml.width, yaml.preserve_quotes = 4096, True
    yaml.indent(mapping=2, sequence=4, offset=2)
    return yaml


def _portable(spec: Spec, folder: Path | None) -> dict[str, Any]:
    """The spec's data, with each scenario's file as seen from this folder in place of its samples."""
    scenarios = {}
    for name, entry in (spec.document.get("scenarios") or {}).items():
        scenarios[name] = dict(entry)
        if entry.get("file") and folder:
            path = Path(spec.source.file).parent / entry["file"]
            # On Windows there is no relative path to another drive.
            with suppress(ValueError):
                path = (
                    path
                    if Path(entry["file"]).is_absolute()
                    else Path(os.path.relpath(path.resolve(), folder.resolve()))
                )
            scenarios[name] = {key: value for key, value in entry.items() if key != "table"} | {"file": path.as_posix()}
    return spec.document | ({"scenarios": scenarios} if scenarios else {})


def _merged(document: dict[str, Any], changes: Sections) -> dict[str, Any]:
    return document | {
        section: (document.get(section) or {}) | {key: entry.value for key, entry in entries.items()}
        for section, entries in changes.items()
    }


def _bring_up_to(own: CommentedMap, document: dict[str, Any]) -> None:
    """Give the file's data the name, the values of `--set` and the paths that the spec has now."""
    if own.get("name") is None:
        own.insert(0, "name", document["name"])
    for name, value in (document.get("parameters") or {}).items():
        if not _same(own["parameters"][name], value):
            own["parameters"][name] = value
    for name, entry in (document.get("scenarios") or {}).items():
        if entry.get("file"):
            own["scenarios"][name]["file"] = entry["file"]


def _dumped(document: CommentedMap, changes: Sections) -> str:
    for section, entries in changes.items():
        if not isinstance(document.get(section), dict):
            document.pop(section, None)
            document.insert(_place_of(section, list(document)), section, CommentedMap())
        mapping = document[section]
        if any(entry.comment for entry in entries.values()):
            mapping.fa.set_block_style()
        # A comment after a section's last entry belongs to the next section, so new entries go above that entry.
        place = 0 if mapping.ca.items else len(mapping)
        for key, entry in entries.items():
            if key in mapping:
                mapping[key] = _block(entry.value, depth=0)
            else:
                mapping.insert(place, key, _block(entry.value, depth=0))
                if entry.comment:
                    mapping.yaml_add_eol_comment(entry.comment, key, _COMMENT_COLUMNS.get(section, 64))
                place += 1
    text = io.StringIO()
    _yaml().dump(document, text)
    return _HEADER + text.getvalue().removeprefix(_HEADER)


def _place_of(section: str, keys: list[str]) -> int:
    earlier = [keys.index(key) for key in _ORDER[: _ORDER.index(section)] if key in keys]
    return max(earlier) + 1 if earlier else keys.index("plant")


def _block(value: Any, depth: int) -> Any:
    """Plain data as YAML that has a line for each entry down to this depth, and brackets below."""
    node: CommentedMap | CommentedSeq
    if isinstance(value, dict):
        node = CommentedMap({key: _block(each, depth - 1) for key, each in value.items()})
    elif isinstance(value, list):
        node = CommentedSeq(_block(each, depth - 1) for each in value)
    else:
        return value
    if depth <= 0:
        node.fa.set_flow_style()
    return node


def _same(left: Any, right: Any) -> bool:
    """Whether two pieces of a spec are equal, however their numbers are spelt."""
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(_same(left[key], right[key]) for key in left)
    if isinstance(left, list) and isinstance(right, list):
        return len(left) == len(right) and all(map(_same, left, right))
    with suppress(ValueError, TypeError):
        return float(left) == float(right)
    return str(left) == str(right)
