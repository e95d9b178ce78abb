"""What a step keeps for the next, and what it reports."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace

from incrsyn.base.arrays import Array


class Status(enum.IntFlag):
    """The flags that a step reports. The C export uses the same values."""

    OK = 0
    # A scheduling state or the steady state is outside the region; the nearest point of its box was used.
    OUTSIDE_REGION = 1
    # An input or a result was not finite; the state is unchanged and the outputs are the last good ones.
    NOT_FINITE = 2
    # The references have no steady state inside the region; the last one is kept.
    NO_STEADY_STATE = 4
    # The path mean ran out of its time budget.
    INEXACT = 8
    # The certificate does not cover this step; the controller of a nearby point was used.
    UNPROVEN = 16
    # A varying parameter is outside its range, or has changed faster than its rate.
    VARYING = 32
    # A control was cut by its limits or its rate limit.
    SATURATED = 64
    # The set-point needs a control beyond its limits.
    UNREACHABLE = 128
    # A state that the storage function depends on has changed faster than its rate.
    TOO_FAST = 256


@dataclass(kw_only=True)
class State:
    """All that a step keeps for the next. All zeros is the state after a reset.

    A step fills in a copy, and writes to no array of the state that it was given.
    """

    filters: Array
    outputs: Array
    controller: Array
    estimate: Array
    # The steady state (x*, u*). If `settled`, it is the set-point for the inputs `steady_for`.
    steady: Array
    steady_for: Array
    settled: bool = False
    started: bool = False
    # Whether the next step takes over from `outputs`, the actuators' present values.
    takes_over: bool = False
    # The previous step's: the controls as applied, the references as ramped, and the varying parameters.
    controls: Array
    references: Array
    varying: Array
    # For the velocity realization, the previous step's scheduling states and measurements.
    states: Array
    measurements: Array
    # The reference offset at a start or a takeover: r(zero error) - r.
    lag: Array
    # The control offset at a takeover: the present u less the feedback's. Both offsets count with the factor `fade`.
    bias: Array
    fade: float = 0.0

    def taking_over(self, outputs: Array) -> State:
        """A copy whose next step gives these outputs, and whose later steps go on from there without a jump."""
        return replace(self, outputs=outputs, takes_over=True)
