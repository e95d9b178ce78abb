"""The shape of a spec, as pydantic models. `incrsyn schema` prints their JSON Schema."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from incrsyn.spec.fields import (
    ByOutput,
    ByState,
    Domain,
    EquationList,
    Expression,
    Initial,
    Name,
    NamedExpressions,
    Names,
    Peaks,
    PerError,
    Range,
    Row,
    Rows,
    Unit,
    listed,
    lowered,
)


class Section(BaseModel):
    """The base of all sections: an unknown key is refused, and an empty one counts as absent."""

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
    within: NamedExpressions
    """A distance for a state."""


class Plant(Section):
    """The plant and its region. Give one of `next`, `derivative`, `equations`, `state_space` and `tf`."""

    inputs: Names = []
    """Signals that drive the plant."""
    terms: NamedExpressions = {}
    """Named expressions of states, inputs and other terms."""
    next: ByState = None
    """The next value of each state."""
    derivative: ByState = None
    """The time derivative of each state."""
    equations: EquationList = None
    """LEFT = RIGHT, linear in the derivatives, which are written x'."""
    tf: ByOutput = None
    """For each output, a sum of transfer functions in s or z times inputs. exp(-T*s) is a dead time."""
    delays: NamedExpressions = {}
    """The dead time of an input or an output."""
    state_space: StateSpace | None = None
    discretization: Annotated[Literal["zoh", "euler"], BeforeValidator(lowered)] = "zoh"
    outputs: NamedExpressions = {}
    """Named expressions of states and inputs."""
    region: dict[Expression, Range] = {}
    """[low, high] for a state, or for a linear combination of states; the guarantee holds inside."""
    operating: Operating | None = None
    rates: NamedExpressions = {}
    """The greatest change of a measured state per second, for the velocity realization. The guarantee assumes it."""
    scheduling: Annotated[
        list[Expression] | None,
        BeforeValidator(lambda value: list(value.values()) if isinstance(value, dict) else listed(value)),
    ] = None
    """Scheduling variables of your own choice, as expressions of the states."""
    filter_bandwidth: Expression | None = None
    """Of the filters that incrsyn inserts, in rad/s. Default: half the Nyquist frequency."""


class Filter(Section):
    """Give `tf`, or `num` and `den`, or `A`, `B`, `C` and `D`. The last two need `domain`."""

    input: Annotated[Names, Field(min_length=1)]
    """With several, the filter acts on each."""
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
    """The signals that are the generalized plant's inputs and outputs."""

    references: Names = []
    """Outside inputs that the controller knows."""
    disturbances: Names = []
    """Outside inputs that it does not know."""
    controls: Names = []
    measurements: Names = []
    performance: Names = []
    """A spec with requirements may leave it out, and `incrsyn tune` then makes the weights."""
    tracking: Names = []
    """Signals that are zero on the steady-state trajectory."""


class Supply(Section):
    """The supply w'Qw + 2 w'Sz + z'Rz. A number stands for that multiple of the identity."""

    Q: Rows = [["0"]]
    S: Rows = [["0"]]
    R: Rows = [["0"]]


class Synthesis(Section):
    """The objective, and how the controller is designed and realized."""

    objective: Annotated[Literal["l2", "h2", "linf", "passivity"] | Supply, BeforeValidator(lowered)] = "l2"
    decay: Expression = "1"
    """A guaranteed factor, in (0, 1], by which the error shrinks at each step."""
    backoff: Expression = "0.005"
    """How far above the least gamma the controller is designed, as a fraction."""
    method: Annotated[Literal["auto", "projection", "affine", "pointwise"], BeforeValidator(lowered)] = "auto"
    realization: Annotated[Literal["trajectory", "velocity"], BeforeValidator(lowered)] = "trajectory"
    solver: str | None = None
    sizes: NamedExpressions = {}
    """The typical size of a reference or a disturbance. Gamma counts that input in units of it."""
    input_loads: NamedExpressions = {}
    """The size of a load that the design adds to a control. No run has it."""
    robust: bool = False
    """Whether gamma holds for all of `uncertain`."""
    unmeasured: Annotated[Literal["given", "robust"], BeforeValidator(lowered)] = "given"
    """With `robust`, the controller never schedules on a state that no sensor gives."""
    order: Expression | None = None
    """The number of the controller's own states, the spec's filters aside."""


class ModelError(Section):
    """Unmodelled dynamics: the signal is multiplied by 1 + relative * Delta, for any stable Delta of gain up to 1."""

    relative: Expression
    """A stable transfer function in q, z or s."""


Uncertainty = Annotated[
    Annotated[Row, Tag("(range)")] | Annotated[ModelError, Tag("(error)")],
    Discriminator(lambda given: "(error)" if isinstance(given, dict | ModelError) else "(range)"),
]


class Observer(Section):
    """An observer, which estimates the unmeasured scheduling states and any constant disturbances."""

    disturbances: Names = []
    """Constant disturbances to estimate."""
    decay: Expression | None = None
    """The factor, in (0, 1), by which the estimation error shrinks at each step."""


class Varying(Section):
    """A measured parameter that changes during a run."""

    range: Range
    rate: Expression | None = None
    """Its greatest change per second. With 0 it is constant in a run; without it, it may jump."""


class RunRequirements(Section):
    """Upper limits on a run. All but `peak` take one number for all tracking signals, or one for each."""

    settling_time: PerError = None
    overshoot: PerError = None
    """5% or 0.05."""
    final_error: PerError = None
    peak: Peaks = {}
    """The greatest magnitude of a signal or a state."""


class DesignRequirements(Section):
    """Limits on the whole design, for the nominal plant at its worst frozen point."""

    disk_margin: Expression | None = None
    """At least; for all actuators at once."""
    noise_gain: Expression | None = None
    """At most; the peak gain from any sensor to any actuator."""
    gamma: Expression | None = None
    """At most."""


class Scenario(Section):
    """One simulated run: its length, its inputs and its initial states."""

    steps: Expression | None = None
    duration: Expression | None = None
    """In seconds."""
    inputs: NamedExpressions = {}
    """Expressions of k and t, with step(.)."""
    file: str | None = None
    """A CSV file with a column for each of its inputs, and one for t or k."""
    table: dict[str, list[float]] | None = None
    """The same columns, written out. A controller file holds them in this form."""
    initial: Initial = {}
    """Initial states, or `steady` to start at the steady state of the first inputs."""
    feedforward: bool = False
    """Gives the standard design u* too."""
    noise: NamedExpressions = {}
    """The standard deviation of white noise added to a signal."""
    seed: Annotated[int, Field(ge=0)] = 0
    limits: dict[Name, Range] = {}
    """[low, high] at which a signal saturates."""
    requirements: RunRequirements | None = None


class Document(Section):
    """A spec for incrsyn."""

    model_config = ConfigDict(title="incrsyn spec")

    name: Expression | None = None
    """Names the output files. Default: the file's stem."""
    sample_time: Expression | None = None
    """In seconds, or in `time_unit`."""
    time_unit: Unit = "s"
    """A label for plots and messages, such as min. All times and rates are then in that unit."""
    parameters: NamedExpressions = {}
    varying: dict[Name, Varying] = {}
    plant: Plant
    signals: NamedExpressions = {}
    filters: dict[Name, Filter] = {}
    channels: Channels
    limits: dict[Name, Range] = {}
    """[low, high] for a control. The controller knows it."""
    rate_limits: dict[Name, Row] = {}
    """The greatest change per second of a control, or of a reference's set-point; or [down, up]."""
    uncertain: dict[Name, Uncertainty] = {}
    """[low, high] or a share such as 10% for a parameter; {relative: TF} for an input or output of the plant."""
    synthesis: Synthesis = Field(default_factory=Synthesis)
    observer: Observer | None = None
    scenarios: dict[str, Scenario] = {}
    requirements: DesignRequirements | None = None
    tune: dict[Name, Range] = {}
    """[low, high] for a parameter that `incrsyn tune` may change."""

    @property
    def has_requirements(self) -> bool:
        """Whether the design or a scenario has a `requirements` section."""
        return bool(self.requirements or any(run.requirements for run in self.scenarios.values()))
