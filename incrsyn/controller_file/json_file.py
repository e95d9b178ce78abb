"""JSON as controller files have it: written one row a line, and read with every entry checked."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from incrsyn.base import limits
from incrsyn.base.arrays import Array
from incrsyn.base.files import decode, read_bytes
from incrsyn.errors import GuaranteeError, InputError

FORMAT, VERSION = "incrsyn-controller", 3
_NO_CONTROLLER = "this is not a controller file", "Make one with `incrsyn synthesize`."
_AGAIN = "Restore the file, or synthesize it again from its spec."


def as_json(value: Any, indent: str = "") -> str:
    """Format a value as indented JSON, with each row of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = (f"{inner}{json.dumps(key)}: {as_json(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        return "[\n" + ",\n".join(inner + as_json(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


class JsonFile:
    """A controller file's parsed JSON, with accessors that check each entry and name the one that is damaged."""

    def __init__(self, path: Path) -> None:
        self.place = str(path)
        content = decode(read_bytes(path, limits.CONTROLLER_BYTES), path)
        # A bracket takes far more memory parsed than written, and a real file has a number for each.
        if content.count("[") + content.count("{") > limits.CONTROLLER_ROWS:
            raise InputError(f"the file has more rows than the limit of {limits.CONTROLLER_ROWS:,}", _AGAIN, self.place)
        try:
            self.data = json.loads(content)
        except json.JSONDecodeError as error:
            if not content.lstrip().startswith("{") and content.strip():
                raise InputError(*_NO_CONTROLLER, self.place) from None
            is_cut = error.pos >= len(content.rstrip()) - 30 or "Unterminated" in error.msg
            fault = "is cut short" if is_cut else "is damaged"
            raise InputError(f"the file {fault}: {error.msg}", _AGAIN, f"{path}:{error.lineno}") from None
        except (RecursionError, ValueError):
            raise InputError("the file is nested too deeply, or holds an overlong number", _AGAIN, self.place) from None
        if not isinstance(self.data, dict) or self.data.get("format") != FORMAT:
            raise InputError(*_NO_CONTROLLER, self.place)
        version = self.get("version")
        if type(version) is not int or version < 1:
            raise self.damaged("version", "is not a positive whole number")
        if version > VERSION:
            cause = f"the file has format version {version}, newer than the {VERSION} that this incrsyn reads"
            raise InputError(cause, "Upgrade incrsyn.", self.place)
        if _depth(self.data.get("spec"), limits.NESTING) > limits.NESTING:
            raise self.damaged("spec", f"is nested deeper than the limit of {limits.NESTING}")
        if re.search("[\ud800-\udfff]", json.dumps(self.data.get("spec"), ensure_ascii=False)):
            raise self.damaged("spec", "holds text that is not valid Unicode")

    def damaged(self, label: str, fault: str) -> InputError:
        """Return the error for an entry that is missing or malformed."""
        return InputError(f"the file is damaged: {label} {fault}", _AGAIN, self.place)

    def mismatch(self, cause: str) -> GuaranteeError:
        """Return the error for an entry that contradicts the spec in the file."""
        return GuaranteeError(
            f"the step 'plant' failed: {cause}", "The file was changed after synthesis. " + _AGAIN, self.place
        )

    def get(self, *where: str | int) -> Any:
        """Return the entry at this path of keys and indices, or raise InputError if it is missing."""
        value = self.data
        try:
            for key in where:
                value = value[key]
        except (LookupError, TypeError):
            raise self.damaged(".".join(map(str, where)), "is missing") from None
        return value

    def numbers(self, shape: tuple[int | None, ...] | None, *where: str | int) -> Array:
        """Return an entry as an array of finite numbers of this shape, in which None stands for any length."""
        label, given = ".".join(map(str, where)), self.get(*where)
        try:
            values = np.array(given, dtype=float)
        except (ValueError, TypeError, OverflowError):
            raise self.damaged(label, "is not an array of numbers") from None
        if not (np.abs(values) < 1e150).all():
            raise self.damaged(label, "holds a value that is not finite")
        fits = shape is None or (
            values.ndim == len(shape)
            and all(want in (None, have) for want, have in zip(shape, values.shape, strict=True))
        )
        if not fits:
            raise self.damaged(label, f"has the shape {values.shape}, which does not fit the spec")
        return values

    def number(self, *where: str) -> float:
        """Return an entry that must be one finite number."""
        return float(self.numbers((), *where))

    def section(self, *where: str) -> dict[str, Any]:
        """Return an entry that must be a JSON object."""
        if not isinstance(section := self.get(*where), dict):
            raise self.damaged(".".join(where), "is not an object")
        return section

    def texts(self, *where: str) -> list[str]:
        """Return an entry that must be a list of strings."""
        texts = self.get(*where)
        if not isinstance(texts, list) or not all(isinstance(entry, str) for entry in texts):
            raise self.damaged(".".join(where), "is not a list of expressions")
        return texts

    def ranges(self, count: int, *where: str | int) -> list[tuple[float, float]]:
        """Return an entry that must be `count` pairs of a low and a high end."""
        return [(low, high) for low, high in self.numbers((count, 2), *where).tolist()] if count else []

    def origin(self) -> dict[str, Any]:
        """Return the unproven record of how the design was found; empty if it is missing or not a flat object."""
        origin = self.data.get("origin")
        return origin if isinstance(origin, dict) and _depth(origin, 1) == 1 else {}


def _depth(value: Any, limit: int) -> int:
    """The nesting of JSON data, counted no further than one past the limit."""
    if not isinstance(value, dict | list):
        return 0
    if limit == 0:
        return 1
    return 1 + max(
        (_depth(item, limit - 1) for item in (value.values() if isinstance(value, dict) else value)), default=0
    )
