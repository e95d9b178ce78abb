"""The values that a spec's keys take, with the ways in which people write each of them."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.parser import NAME, VALUE, normalized, spaced_entries, with_plain_primes


class ShapeError(ExpressionError, ValueError):
    """A value of the wrong form. pydantic passes it on whole, so `shape` can report cause and remedy apart."""


def _text(value: Any) -> str:
    if isinstance(value, dict) and value.keys() & {"tf", "num", "den"}:
        remedy = "A plant's is an entry of plant.tf, as in `y: 2/(5*s + 1)*u`. Any other goes under `filters`."
        raise ShapeError("an expression is expected here, not a filter", remedy)
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ShapeError("a number or an expression is expected here", "Write it after the colon, without brackets.")
    return str(value)


def _name(value: Any) -> str:
    if isinstance(value, str) and re.search(r"\w'|/ *dt\b|\(k *\+ *1\)", written := with_plain_primes(value)):
        remedy = (
            "Under `derivative` and `next`, the key is the state alone: `x: v`. To write x' = v, use the list"
            " plant.equations."
        )
        if VALUE.fullmatch(written):
            remedy += " With x'' in that list, the state x' is named x_dot."
        raise ShapeError(f"{written[:100]} is not a name", remedy)
    if not isinstance(value, str) or not NAME.fullmatch(name := normalized(value)) or len(name) > 100:
        raise ShapeError(
            f"'{str(value)[:100]}' is not a name",
            "Use letters, digits and '_', a letter first, and commas between names."
            " An expression needs a name of its own under `signals`.",
        )
    return name


def _names(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def listed(value: Any) -> Any:
    """Wrap a lone value in a list, and leave a list as it is."""
    return value if isinstance(value, list) else [value]


def _row(value: Any) -> Any:
    """A list with commas or with spaces, or a lone number."""
    if not (isinstance(value, list) and len(value) == 1 and isinstance(value[0], str)):
        return listed(value)
    return spaced_entries(value[0])


def _equations(value: Any) -> Any:
    """A list, or the lines of one text."""
    lines = value.splitlines() if isinstance(value, str) else value
    if not isinstance(lines, list) or any(isinstance(line, dict | list) for line in lines):
        raise ShapeError("a list of equations is expected here", "Write each on its own line, as in `- m*v' = -k*x`.")
    return [with_plain_primes(_text(line)) for line in lines if line is not None and str(line).strip()]


def _by_state(value: Any) -> Any:
    if isinstance(value, list | str) and "=" in str(value):
        remedy = "Write `x: v` on a line for each state; or keep the equations, and rename the key to `equations`."
        raise ShapeError("it holds equations with '='", remedy)
    return value


def _by_output(value: Any) -> Any:
    if not isinstance(value, dict) or value.keys() >= {"num", "den"}:
        raise ShapeError("it needs an expression for each output", "Write it as in `tf: {y: 2*exp(-s)/(5*s + 1)*u}`.")
    return value


def _unit(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[^\W\d_]{1,20}", value.strip()):
        raise ShapeError(f"it cannot be '{str(value)[:40]}'", "Write one word, such as min. It is only a label.")
    return normalized(value)


def _matrix(value: Any) -> Any:
    if isinstance(value, list) and not any(isinstance(row, list) for row in value):
        if any(";" in str(entry) for entry in value):
            return [row.split(",") for row in ",".join(map(str, value)).split(";")]
        return [value]
    return value if isinstance(value, list) else [[value]]


def _range(value: Any) -> Any:
    value = _row(value)
    if len(value) != 2:
        hint = " A decimal comma splits a number in two; write a decimal point." * (len(value) > 2)
        raise ShapeError(f"a range has two entries, not {len(value)}", f"Write [low, high].{hint}")
    return value


def lowered(value: Any) -> Any:
    """Strip a text and put it in lower case, and leave other values as they are."""
    return value.strip().lower() if isinstance(value, str) else value


_SCALAR: dict[str, Any] = {"type": ["string", "number"]}
_LIST = {"type": ["array", "string", "number"], "items": _SCALAR}
Expression = Annotated[str, BeforeValidator(_text), WithJsonSchema(_SCALAR)]
Name = Annotated[str, BeforeValidator(_name)]
Names = Annotated[
    list[Name], BeforeValidator(_names), WithJsonSchema({"type": ["array", "string"], "items": {"type": "string"}})
]
Row = Annotated[list[Expression], BeforeValidator(_row), WithJsonSchema(_LIST)]
Rows = Annotated[list[Row], BeforeValidator(_matrix), WithJsonSchema(_LIST | {"items": _LIST})]
Range = Annotated[list[Expression], BeforeValidator(_range), Field(min_length=2, max_length=2)]
NamedExpressions = dict[Name, Expression]
Domain = Annotated[Literal["s", "z", "q"], Field(description="s for continuous time; z or q for discrete time.")]
ByState = Annotated[NamedExpressions | None, BeforeValidator(_by_state)]
ByOutput = Annotated[NamedExpressions | None, BeforeValidator(_by_output)]
EquationList = Annotated[list[str] | None, BeforeValidator(_equations)]
Unit = Annotated[str, BeforeValidator(_unit)]
# Stands in `Scenario.initial` for the word `steady`.
STEADY = "_the_steady_state_"
_INITIAL = {"anyOf": [{"const": "steady"}, {"type": "object", "additionalProperties": _SCALAR}]}


def _initial(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if lowered(value) != "steady":
        raise ShapeError(f"it cannot be '{value[:40]}'", "Write `steady`, or give states as in {x: 1}.")
    return {STEADY: 0}


Initial = Annotated[NamedExpressions, BeforeValidator(_initial), WithJsonSchema(_INITIAL)]


def _per_error(value: Any) -> str | dict[str, str]:
    return {_name(name): _text(each) for name, each in value.items()} if isinstance(value, dict) else _text(value)


def _peaks(value: Any) -> dict[str, str]:
    if not isinstance(value, dict):
        raise ShapeError("it needs a magnitude for each signal", "Write it as in `peak: {e: 0.1, u: 4}`.")
    return {with_plain_primes(str(name)): _text(each) for name, each in value.items()}


_BY_NAME = {"type": "object", "additionalProperties": _SCALAR}
PerError = Annotated[
    str | dict[str, str] | None, PlainValidator(_per_error), WithJsonSchema({"anyOf": [_SCALAR, _BY_NAME]})
]
Peaks = Annotated[dict[str, str], BeforeValidator(_peaks), WithJsonSchema(_BY_NAME)]
