"""An FMU's clock: its sample time in the importer's unit, and the communication step that it asks for."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from incrsyn.margins.frozen_loops import frozen_loops
from incrsyn.margins.ports import LoopOpening
from incrsyn.margins.stability_margins import loop_margins
from incrsyn.realization.realized import Realized
from incrsyn.spec.time_units import seconds_in

# The communication step is the sample time over the first of these that makes it this share of the delay margin.
_DIVISORS, _SHARE_OF_MARGIN = (10, 20, 50, 100, 200, 500, 1000), 0.02
_FROZEN_POINTS = 12


@dataclass(frozen=True)
class Timing:
    """An FMU's sample time, communication step and delay margin, in one unit.

    In the standard's order of calls, each output reaches the plant one communication step late.
    """

    # Seconds, unless the spec's unit is not known. It is then declared to the importer.
    unit: str
    period: float
    step: float
    # Measured: the least of any actuator, on loops that are frozen across the region. It may be infinite.
    delay_margin: float


def timing_of(realized: Realized) -> Timing:
    """Convert the sample time, measure the delay margin, and choose a communication step well inside that."""
    spec, ports = realized.design.spec, LoopOpening(realized)
    scale = seconds_in(spec.time_unit)
    period = float(f"{float(spec.sample_time) * scale:.15g}") if scale and scale != 1 else float(spec.sample_time)
    with np.errstate(all="ignore"):
        loops = ports.all_closed(frozen_loops(realized, _FROZEN_POINTS)) if ports.actuators and ports.sensors else []
        samples = min((each.delay for loop in loops for each in loop_margins(loop)), default=math.inf)
    divisor = next((each for each in _DIVISORS if 1 / each <= _SHARE_OF_MARGIN * samples), _DIVISORS[-1])
    return Timing("s" if scale else spec.time_unit, period, float(f"{period / divisor:.15g}"), samples * period)
