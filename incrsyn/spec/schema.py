"""The shape of a spec, as pydantic models. `incrsyn schema` prints their JSON Schema."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from incrsyn.expressions.parser import NAME, normalized


class ShapeError(ValueError):
    """pydantic passes it on whole, so that `shape` can report the cause and the remedy apart."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause)
        self.cause, self.remedy = cause, remedy


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ShapeError("a number or an expression is expected here", "Write it after the colon, without brackets.")
    return str(value)


def _name(value: Any) -> str:
    if not isinstance(value, str) or not NAME.fullmatch(name := normalized(value)) or len(name) > 100:
        raise ShapeError(
            f"'{str(value)[:100]}' is not a name",
            "Use letters, digits and '_', a letter first, and commas between names."
            " An expression needs a name of its own under `signals`.",
        )
    return name


def _names(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _row(value: Any) -> Any:
    """A list, or a lone number. In a list without commas, spaces separate entries by MATLAB's rule: [1 -a] has two."""
    if not (isinstance(value, list) and len(value) == 1 and isinstance(value[0], str)):
        return _listed(value)
    entries: list[str] = []
    depth = 0
    for piece in re.split(r"(?<=[\w.)])\s+(?=[\w(]|\.\d|[-+]\S)", normalized(value[0])):
        entries += [entries.pop() + " " + piece] if depth else [piece]
        depth += piece.count("(") - piece.count(")")
    return entries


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


def _lower(value: Any) -> Any:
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
Equations = dict[Name, Expression]
Domain = Annotated[Literal["s", "z", "q"], Field(description="s for continuous time; z or q for discrete time.")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_keys_are_absent(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return {} if data is None else data
        return {key: value for key, value in data.items() if value is not None or key not in cls.model_fields}


class StateSpace(Section):
    """A linear plant as matrices. The columns of B and D follow `plant.inputs`."""

    domain: Domain
    A: Rows
    B: Rows
    C: Rows | None = None
    D: Rows | None = None
    states: Names | None = None
    """Default: x1, x2, ..."""
    outputs: Names | None = None
    """The names of the rows of C. Default: y1, y2, ..."""


class Operating(Section):
    """The region is all that lies within these distances of a steady state for these set-points."""

    set_points: dict[Name, Range] = {}
    """[low, high] for a reference. One that is left out is zero."""
    within: Equations
    """A distance for a state."""


class Plant(Section):
    inputs: Names = []
    """Signals that drive the plant."""
    next: Equations | None = None
    """The next value of each state."""
    derivative: Equations | None = None
    """The time derivative of each state."""
    state_space: StateSpace | None = None
    discretization: Annotated[Literal["zoh", "euler"], BeforeValidator(_lower)] = "zoh"
    outputs: Equations = {}
    """Named expressions of states and inputs."""
    region: dict[Expression, Range] = {}
    """[low, high] for a state, or for a linear combination of states; the guarantee holds inside."""
    operating: Operating | None = None
    scheduling: Annotated[
        list[Expression] | None,
        BeforeValidator(lambda value: list(value.values()) if isinstance(value, dict) else _listed(value)),
    ] = None
    """Scheduling variables of your own choice, as expressions of the states."""
    filter_bandwidth: Expression | None = None
    """Of the filters that incrsyn inserts, in rad/s. Default: half the Nyquist frequency."""


class Filter(Section):
    """Give `tf`, or `num` and `den`, or `A`, `B`, `C` and `D`. The last two need `domain`."""

    input: Name
    tf: Expression | None = None
    """A transfer function in q, z or s."""
    num: Row | None = None
    """Coefficients, the highest power first."""
    den: Row | None = None
    A: Rows | None = None
    B: Rows | None = None
    C: Rows | None = None
    D: Rows | None = None
    domain: Domain | None = None


class Channels(Section):
    references: Names = []
    """Outside inputs that the controller knows."""
    disturbances: Names = []
    """Outside inputs that it does not know."""
    controls: Names = []
    measurements: Names = []
    performance: Names
    tracking: Names = []
    """Signals that are zero on the steady-state trajectory."""


class Supply(Section):
    """The supply w'Qw + 2 w'Sz + z'Rz. A number stands for that multiple of the identity."""

    Q: Rows = [["0"]]
    S: Rows = [["0"]]
    R: Rows = [["0"]]


class Synthesis(Section):
    objective: Annotated[Literal["l2", "h2", "linf", "passivity"] | Supply, BeforeValidator(_lower)] = "l2"
    decay: Expression = "1"
    """A guaranteed factor, in (0, 1], by which the error shrinks at each step."""
    backoff: Expression = "0.005"
    """How far above the least gamma the controller is designed, as a fraction."""
    method: Annotated[Literal["auto", "projection", "affine", "pointwise"], BeforeValidator(_lower)] = "auto"
    realization: Annotated[Literal["trajectory", "velocity"], BeforeValidator(_lower)] = "trajectory"
    solver: str | None = None


class Observer(Section):
    disturbances: Names = []
    """Constant disturbances to estimate."""
    decay: Expression | None = None
    """The factor, in (0, 1), by which the estimation error shrinks at each step."""


# Stands in `Scenario.initial` for the word `steady`.
STEADY = "_the_steady_state_"
_INITIAL = {"anyOf": [{"const": "steady"}, {"type": "object", "additionalProperties": _SCALAR}]}


def _initial(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if _lower(value) != "steady":
        raise ShapeError(f"it cannot be '{value[:40]}'", "Write `steady`, or give states as in {x: 1}.")
    return {STEADY: 0}


class Varying(Section):
    """A measured parameter that changes during a run."""

    range: Range
    rate: Expression | None = None
    """Its greatest change per second. Without it, it may jump."""


class Scenario(Section):
    steps: Expression | None = None
    duration: Expression | None = None
    """In seconds."""
    inputs: Equations = {}
    """Expressions of k and t, with step(.)."""
    file: str | None = None
    """A CSV file with a column for each of its inputs, and one for t or k."""
    table: dict[str, list[float]] | None = None
    """The same columns, written out. A controller file holds them in this form."""
    initial: Annotated[Equations, BeforeValidator(_initial), WithJsonSchema(_INITIAL)] = {}
    """Initial states, or `steady` to start at the steady state of the first inputs."""
    feedforward: bool = False
    """Gives the standard design u* too."""
    noise: Equations = {}
    """The standard deviation of white noise added to a signal."""
    seed: Annotated[int, Field(ge=0)] = 0
    limits: dict[Name, Range] = {}
    """[low, high] at which a signal saturates."""


class Document(Section):
    """A spec for incrsyn."""

    model_config = ConfigDict(title="incrsyn spec")

    name: Expression | None = None
    """Names the output files. Default: the file's stem."""
    sample_time: Expression | None = None
    """In seconds."""
    parameters: Equations = {}
    varying: dict[Name, Varying] = {}
    plant: Plant
    signals: Equations = {}
    filters: dict[Name, Filter] = {}
    channels: Channels
    limits: dict[Name, Range] = {}
    """[low, high] for a control. The controller knows it."""
    rate_limits: Equations = {}
    """The greatest change per second of a control, or of a reference's set-point."""
    uncertain: dict[Name, Row] = {}
    """[low, high] or a share such as 10% for a parameter, for `review`."""
    synthesis: Synthesis = Field(default_factory=Synthesis)
    observer: Observer | None = None
    scenarios: dict[str, Scenario] = {}
