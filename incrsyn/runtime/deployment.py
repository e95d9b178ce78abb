"""The record of a deployed controller. `runtime.controller.step` runs it, and the C templates print it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.equilibria.newton import Equations
from incrsyn.equilibria.set_point import SteadyEquations
from incrsyn.expressions.program import Program
from incrsyn.runtime.affine_gain import AffineGain
from incrsyn.runtime.observer import Observer
from incrsyn.runtime.pointwise_gain import PointwiseGain
from incrsyn.runtime.saturation import Saturation
from incrsyn.runtime.scheduling import Scheduling
from incrsyn.runtime.state import State
from incrsyn.runtime.state_rates import StateRates
from incrsyn.runtime.varying import Varying
from incrsyn.runtime.vertex_gain import VertexGain

# The scheduled controller K(rho) = [[A, B], [C, D]], from its state and y to its next state and u. Each kind has its
# `order`, a `centre` of rho with the storage's `usual` arguments, `apply`, and its C `template` and `programs`.
Gain = VertexGain | PointwiseGain | AffineGain


@dataclass(frozen=True)
class Signals:
    """The names of a step's values. Every program of the step takes one vector: the inputs, filters and controls."""

    sensors: list[str]
    references: list[str]
    varying: list[str]
    # Scheduling states that the controller can neither read off its sensors nor estimate.
    unmeasured: list[str]
    # Signals that a measurement needs and the sensors do not give, such as a measured load.
    further: list[str]
    filters: list[str]
    controls: list[str]
    outputs: list[str]

    @cached_property
    def inputs(self) -> list[str]:
        """The names of all inputs that a step reads, in their order in the vector."""
        return [*self.sensors, *self.references, *self.varying, *self.unmeasured, *self.further]

    @cached_property
    def at_references(self) -> slice:
        """Where the references stand in the vector."""
        return slice(len(self.sensors), len(self.sensors) + len(self.references))

    @cached_property
    def at_commands(self) -> slice:
        """Where the references and the varying parameters stand in the vector."""
        return slice(len(self.sensors), self.at_references.stop + len(self.varying))

    @cached_property
    def at_filters(self) -> slice:
        """Where the filters' states stand in the vector."""
        return slice(len(self.inputs), len(self.inputs) + len(self.filters))

    @cached_property
    def at_controls(self) -> slice:
        """Where the controls stand in the vector."""
        return slice(self.at_filters.stop, self.at_filters.stop + len(self.controls))


@dataclass(frozen=True)
class Start:
    """The data for a bumpless first step or takeover. The lists hold indices among the filters."""

    # Whether the plant can rest at zero. It is then taken to start there.
    rests_at_zero: bool
    # The references at which the tracking errors would now be zero.
    present: Program
    # The filters between the controls and the actuators, and all others.
    driven: list[int]
    sensing: list[int]
    # The inserted filters that start at the steady state, and each filter's place in that.
    inserted: list[int]
    in_steady_state: list[int]
    # Pairs of a control and the filter that is inserted on it.
    filtered_controls: list[tuple[int, int]]
    # In the driven filters and the controls: those rest, and the actuators have given values. Its inputs are the step's
    # vector and then those values. `usual_drive` is a second place to start from.
    holding: Equations
    usual_drive: Array
    # The factor by which a takeover's offsets shrink at each step.
    fade: float


@dataclass(frozen=True)
class Deployment:
    """A controller as it is deployed: matrices and programs, from sensors and references to actuators."""

    signals: Signals
    # The standard design is not incremental. Only an incremental one has the velocity realization.
    is_incremental: bool
    is_velocity: bool
    # The measurements y, and then the states that the scheduling or the observer is given.
    sensing: Program
    # The filters' next states, and then the outputs.
    acting: Program
    # The places of the outputs that the filters' states alone fix, and of the filters that each is made of.
    early: dict[int, list[int]]
    # What the `further` inputs are when no disturbance acts.
    undisturbed: Program
    # y = y_offset + Cy x + Dyw w.
    y_offset: Array
    Cy: Array
    Dyw: Array
    # The places in w of the disturbances that the observer estimates.
    loads: list[int]
    # The least and the greatest change of each reference in a step.
    reference_steps: tuple[Array, Array]
    gain: Gain
    # The gain's state at the first step, for each unit of x - x* in the scheduling states. None if it is zero.
    first_state: Array | None
    scheduling: Scheduling
    varying: Varying
    rates: StateRates
    equations: SteadyEquations
    observer: Observer | None
    saturation: Saturation
    start: Start

    @property
    def target_size(self) -> int:
        """The length of a target: (x*, u*), and then its slope in each estimated disturbance."""
        return (1 + len(self.loads)) * len(self.equations.unknowns)

    def reset(self) -> State:
        """The state before the first step."""
        signals, zeros = self.signals, np.zeros
        return State(
            filters=zeros(len(signals.filters)),
            outputs=zeros(len(signals.outputs)),
            controller=zeros(self.gain.order),
            estimate=zeros(len(self.observer.states) if self.observer else 0),
            steady=zeros(len(self.equations.unknowns)),
            steady_for=zeros(self.Dyw.shape[1] + len(signals.varying)),
            controls=zeros(len(signals.controls)),
            references=zeros(len(signals.references)),
            varying=zeros(len(signals.varying)),
            states=zeros(len(self.scheduling.states) * self.is_velocity),
            measurements=zeros(len(self.y_offset) * self.is_velocity),
            lag=zeros(len(signals.references)),
            bias=zeros(len(signals.controls)),
        )

    def load_estimate(self, state: State) -> Array:
        """The observer's estimates of the disturbances."""
        return state.estimate[len(state.estimate) - len(self.loads) :]

    def exogenous(self, commands: Array, state: State) -> Array:
        """Return w as far as it is known or estimated, and then the varying parameters."""
        w, nr, nw = np.zeros(len(state.steady_for)), len(self.signals.references), self.Dyw.shape[1]
        w[:nr], w[nw:], w[self.loads] = commands[:nr], commands[nr:], self.load_estimate(state)
        return w
