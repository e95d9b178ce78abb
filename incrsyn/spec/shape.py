"""Validates a spec's shape, and mends a copy far enough that the faults in its content can be found too."""

from __future__ import annotations

import re
from copy import deepcopy
from typing import Any

from pydantic import ValidationError

from incrsyn.errors import Finding, did_you_mean, nearest
from incrsyn.expressions.parser import NAME, normalized
from incrsyn.spec import schema
from incrsyn.spec.document import Source, Where
from incrsyn.spec.fields import ShapeError

_SECTIONS: dict[Where, type[schema.Section]] = {
    (): schema.Document,
    ("plant",): schema.Plant,
    ("plant", "state_space"): schema.StateSpace,
    ("plant", "operating"): schema.Operating,
    ("varying", "*"): schema.Varying,
    ("filters", "*"): schema.Filter,
    ("channels",): schema.Channels,
    ("synthesis",): schema.Synthesis,
    ("synthesis", "objective"): schema.Supply,
    ("uncertain", "*"): schema.ModelError,
    ("observer",): schema.Observer,
    ("scenarios", "*"): schema.Scenario,
    ("scenarios", "*", "requirements"): schema.RunRequirements,
    ("requirements",): schema.DesignRequirements,
}
_MATLAB_WORDS = {
    "Ts": "sample_time",
    "ts": "sample_time",
    "dt": "sample_time",
    "hinf": "l2",
    "h_inf": "l2",
    "hinfty": "l2",
}
_ELSEWHERE = {
    **dict.fromkeys(
        ("delay", "delays", "dead_time", "deadtime", "InputDelay", "OutputDelay"),
        "A dead time goes under plant.delays, as in {u: 0.5}. ",
    ),
    **dict.fromkeys(
        ("num", "den", "transfer_function"), "A plant's transfer function is written `tf: {y: 1/(s + 1)*u}`. "
    ),
    "rise_time": "Ask for a settling_time instead. ",
    "steady_state_error": "That is final_error, in a scenario's requirements. ",
    **dict.fromkeys(
        ("phase_margin", "gain_margin"), "Ask for both with a disk_margin: 0.7 gives 39 degrees, or a factor of 2. "
    ),
    **dict.fromkeys(("saturation", "saturations"), "Write clip(x, low, high) in the equations, or use `limits`. "),
}
_EXPECTED = {
    "dict_type": ("`name: value` entries", "Put each on its own indented line, with a space after the colon."),
    "model_type": ("`key: value` entries", "Put each on its own indented line, with a space after the colon."),
    "list_type": ("a list", "Write it as [a, b]."),
    "bool_parsing": ("true or false", "Write one of the two."),
    "bool_type": ("true or false", "Write one of the two."),
}


def validate(data: Any, source: Source) -> tuple[schema.Document | None, list[Finding], set[str]]:
    """Check data against the schema. Return the document less its faulty entries, the faults, and the dropped keys."""
    findings: list[Finding] = []
    dropped: set[str] = set()
    data = _unaliased(data, (), source, findings)
    if isinstance(data, dict) and "observer" in data and data["observer"] is None:
        data["observer"] = {}
    for _ in range(5):
        try:
            return schema.Document.model_validate(data), findings, dropped
        except ValidationError as error:
            faults = [(_where(fault["loc"]), fault) for fault in error.errors() if not _other_branch(fault)]
        # A misspelt key is also a missing one, so those are mended first.
        faults = [(where, fault) for where, fault in faults if fault["type"] == "extra_forbidden"] or faults
        for where, fault in reversed(faults):
            if fault["type"] != "missing" or where[-1] not in dropped:
                findings.append(Finding(*_explained(where, fault), source.place(*where)))
            dropped |= _mend(data, where, fault["type"], source)
    return None, findings, dropped


def _unaliased(data: Any, where: Where, source: Source, findings: list[Finding]) -> Any:
    """A copy in which no two entries share a value. Keys that only look different are found here."""
    if not isinstance(data, dict):
        return deepcopy(data)
    spellings: dict[str, str] = {}
    for key in data:
        if spellings.setdefault(normalized(key), key) != key:
            cause = f"'{key}' and '{spellings[normalized(key)]}' are one name, defined twice"
            findings.append(Finding(cause, "Rename one of the two.", source.place(*where, key)))
    return {key: _unaliased(value, (*where, key), source, findings) for key, value in data.items()}


def _where(location: Where) -> Where:
    """Turn pydantic's location into a path of keys, without its labels for keys and for the branches of a union."""
    return tuple(
        part for part in location if not re.match(r"\[key\]$|literal\[|function-|Supply$|\((range|error)\)$", str(part))
    )


def _other_branch(fault: Any) -> bool:
    """Whether a fault is about the form of `objective`, a word or a supply, that the writer did not mean."""
    if fault["loc"][:2] != ("synthesis", "objective"):
        return False
    return fault["type"] == "model_type" or (fault["type"] == "literal_error" and isinstance(fault["input"], dict))


def _keys(where: Where) -> list[str]:
    section = _SECTIONS.get(where) or _SECTIONS[(where[0], "*", *where[2:])]
    return list(section.model_fields)


def _explained(where: Where, fault: Any) -> tuple[str, str]:
    kind, label = fault["type"], ".".join(map(str, where)) or "the spec"
    inside = ".".join(map(str, where[:-1])) or "the spec"
    if kind == "extra_forbidden":
        key, known = str(where[-1]), _keys(where[:-1])
        homes = [".".join(map(str, path)) or "the top level" for path in _SECTIONS if key in _keys(path)]
        hint = did_you_mean(_MATLAB_WORDS.get(key, key), known)
        if homes and not (hint and nearest(key, known) in (f"{key}s", key.removesuffix("s"))):
            hint = f"It belongs under {homes[0]}; check its indentation. "
        if key in _ELSEWHERE and not (key in ("num", "den") and where[0] != "plant"):
            hint = _ELSEWHERE[key]
        if where[0] == "requirements" and len(where) == 2 and not (hint or key in _ELSEWHERE):
            hint = "A requirement on a run goes under that scenario, as scenarios.NAME.requirements. "
        if ":" in key:
            hint = "Put a space after the colon. "
        return f"'{key}' is not a key of {inside}", f"{hint}Its keys are: {', '.join(known)}."
    if kind == "missing":
        return f"{inside} has no '{where[-1]}'", "Add it. `incrsyn init` writes a complete example."
    if kind == "value_error" and isinstance(error := fault["ctx"]["error"], ShapeError):
        return f"{label}: {error.cause}", error.remedy
    if kind == "literal_error":
        choices, given = re.findall(r"'(\w+)'", fault["ctx"]["expected"]), str(fault["input"])[:60]
        return (
            f"{label} cannot be '{given}'",
            f"{did_you_mean(_MATLAB_WORDS.get(given, given), choices)}Choose one of: {', '.join(choices)}.",
        )
    if kind in _EXPECTED:
        return f"{label} must hold {_EXPECTED[kind][0]}", _EXPECTED[kind][1]
    return f"{label}: {fault['msg'].lower()}", "Correct the value; `incrsyn schema` gives its type."


def _mend(data: Any, where: Where, kind: str, source: Source) -> set[str]:
    """Rename a misspelt key, or drop the faulty entry. Returns the keys that are gone."""
    if kind == "missing" and where[0] == "channels" and isinstance(data, dict):
        data["channels"] = (data.get("channels") or {}) | {"performance": []}
        return {"performance"}
    if kind == "missing" and len(where) > 2:
        where = where[:-1]
    holder, key = None, None
    for part in where:
        if not isinstance(data, dict) or part not in data:
            break
        holder, key, data = data, part, data[part]
    if holder is None or (kind == "missing" and len(where) <= 2 and key != where[-1]):
        return set()
    del holder[key]
    meant = nearest(_MATLAB_WORDS.get(str(key), str(key)), _keys(where[:-1])) if kind == "extra_forbidden" else None
    if meant and meant not in holder:
        holder[meant] = data
        for path, line in list(source.lines.items()):
            if path[: len(where)] == where:
                source.lines[(*where[:-1], meant, *path[len(where) :])] = line
        return set()
    gone = [str(key), *(map(str, data) if isinstance(data, dict | list) else [str(data)])]
    # The names inside a faulty key or list count as defined, and a scenario that lost a key is not checked for it.
    return {
        *gone,
        *re.findall(r"^d(\w+) */ *dt$", str(key)),
        *(name for text in gone for name in NAME.findall(text[:1000])),
        *map(str, where[1:2] * (where[0] == "scenarios")),
    }
