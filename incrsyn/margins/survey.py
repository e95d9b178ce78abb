"""The worst margins and noise gains among loops that are frozen across the region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from incrsyn.margins.ports import LoopOpening, PortLoop
from incrsyn.margins.responses import Responses
from incrsyn.margins.stability_margins import LoopMargins, disk_margin, loop_margins

_FREQUENCIES = 300


@dataclass(frozen=True)
class NoiseGain:
    """The closed loop's gains from one sensor's noise to one actuator, each at its own worst point."""

    sensor: str
    actuator: str
    peak: float
    nyquist: float
    # The ratio of the standard deviations, for white noise.
    white: float


@dataclass(frozen=True)
class Survey:
    """The stability margins and noise gains of loops that are frozen across the region."""

    # The last loop is that at the centre.
    loops: Sequence[PortLoop]
    # For all actuators at once, of each loop.
    disk_margins: Sequence[float]
    # By actuator. In `worst` each figure is that of its own worst point.
    centre: dict[str, LoopMargins]
    worst: dict[str, LoopMargins]
    # Of the stable loops.
    responses: Sequence[Responses]
    noise: Sequence[NoiseGain]

    @property
    def disk_margin(self) -> float:
        """The smallest disk margin among the loops, for all actuators at once."""
        return min(self.disk_margins)

    @property
    def worst_point(self) -> dict[str, float]:
        """The point whose loop has the smallest disk margin."""
        return self.loops[int(np.argmin(self.disk_margins))].point

    @property
    def unstable(self) -> int:
        """The number of unstable loops."""
        return len(self.loops) - len(self.responses)


def survey(ports: LoopOpening, loops: Sequence[PortLoop]) -> Survey:
    """Measure the margins and noise gains of these loops, of which the last is that at the centre."""
    margins = [loop_margins(loop) for loop in loops]
    responses = [Responses.of(loop, _FREQUENCIES) for loop in loops if loop.is_stable]
    return Survey(
        loops=loops,
        disk_margins=[
            disk_margin(loop.sensitivity) if len(each) > 1 else each[0].disk
            for loop, each in zip(loops, margins, strict=True)
        ],
        centre=dict(zip(ports.actuators, margins[-1], strict=True)),
        worst={name: _worst([each[index] for each in margins]) for index, name in enumerate(ports.actuators)},
        responses=responses,
        noise=_noise_gains(ports, responses) if responses else [],
    )


def peak_noise_gain(loop: PortLoop) -> float:
    """The largest gain of a stable loop from any sensor's noise to any actuator."""
    return float(Responses.of(loop, _FREQUENCIES).noise.max())


def loudest_path(ports: LoopOpening, loops: Sequence[PortLoop]) -> NoiseGain | None:
    """The path from a sensor to an actuator that has the highest peak in a stable one of these loops."""
    responses = [Responses.of(loop, _FREQUENCIES) for loop in loops if loop.is_stable]
    return max(_noise_gains(ports, responses) if responses else [], key=lambda path: path.peak, default=None)


def _worst(margins: Sequence[LoopMargins]) -> LoopMargins:
    return LoopMargins(
        disk=min(each.disk for each in margins),
        gain_down=max(each.gain_down for each in margins),
        gain_up=min(each.gain_up for each in margins),
        phase=min(each.phase for each in margins),
        delay=min(each.delay for each in margins),
        crossover=max((each.crossover for each in margins if each.crossover is not None), default=None),
    )


def _noise_gains(ports: LoopOpening, responses: Sequence[Responses]) -> list[NoiseGain]:
    gains = np.max([[each.noise.max(axis=0), each.noise[-1], each.white_noise()] for each in responses], axis=0)
    return [
        NoiseGain(sensor, actuator, *gains[:, row, column].tolist())
        for column, sensor in enumerate(ports.sensors)
        for row, actuator in enumerate(ports.actuators)
    ]
