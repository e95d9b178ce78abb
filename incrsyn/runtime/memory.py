"""What a step keeps for the next, and what it reports."""

from __future__ import annotations

import enum
from dataclasses import dataclass

from incrsyn.arrays import Array


class Status(enum.IntFlag):
    """What a step has to report. The C export uses the same values."""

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


@dataclass(frozen=True)
class Memory:
    """All zeros is the state after a reset."""

    controller: Array
    estimate: Array
    # (x*, u*), and the outside inputs and varying parameters that it is a set-point for, if `settled`.
    steady: Array
    steady_for: Array
    settled: bool
    started: bool
    # The previous step's: the controls as applied, the references as ramped, and the varying parameters.
    controls: Array
    references: Array
    varying: Array
    # For the velocity realization, the previous step's scheduling states and measurements.
    states: Array
    measurements: Array
    # Whether the next step takes over from the actuators' present values.
    takes_over: bool
    # When the controller came in, the references at which the plant had no error, less those that it was given.
    lag: Array
    # After a takeover: what the controls then lacked, and the share of that and of `lag` that is still in use.
    bias: Array
    fade: float
