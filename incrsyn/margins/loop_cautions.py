"""Warnings from a few frozen loops: noise, ringing, thin margins and slow tails. No test depends on the units."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array, spectral_radius
from incrsyn.base.wording import in_words
from incrsyn.errors import Finding
from incrsyn.margins.frozen_loops import frozen_loops
from incrsyn.margins.ports import LoopOpening
from incrsyn.margins.responses import Responses
from incrsyn.realization.realized import Realized
from incrsyn.spec.model import Spec

_POINTS, _FREQUENCIES = 4, 60
# Noise is amplified once its gain is this many times what the loop needs within its bandwidth.
AMPLIFIED = 50
# A loop rings with a pole to the left of this, if that lifts the gain at Nyquist this far above the gain at half of it.
RINGING_POLE, RINGING_PEAK = -0.9, 5
# Ringing stretches the bandwidth to Nyquist, and so hides the noise gain. It counts this many times over.
_RINGING_WEIGHT = 10
# A disk margin that allows about 10% of gain, or 6 degrees.
THIN = 0.1
# A tail is slow if this share of a response is left after this many of the loop's time constants.
TAIL, PATIENCE = 0.1, 200
# The decay that is suggested lets the slowest mode take this many of them: enough to end the tail, and cheap.
_SUGGESTED_TIME_CONSTANTS = 40
# A pole that is this many times slower than the bandwidth does not set the loop's pace.
_FAR_BELOW = 30
# A factor by which a flaw is much less, or much worse.
_MUCH = 1.5
_TOO_SLOW = "If the loop is also slow to settle there, set synthesis.decay."
_TOO_FAST = "If gamma is far lower without synthesis.decay, that asks too much of the plant: bring it nearer to 1."


@dataclass(frozen=True)
class Flaws:
    """A design's noise gain, lack of margin and slow tail, each as a multiple of the level that gives a warning."""

    noise: float = 0.0
    margin_deficit: float = 0.0
    tail: float = 0.0

    def is_better_than(self, other: Flaws) -> bool:
        """Whether one of the other's flaws is gone or much less, and none is new or much worse."""
        pairs = (self.noise, other.noise), (self.margin_deficit, other.margin_deficit), (self.tail, other.tail)
        is_better = any(theirs > 1 and ours <= max(1, theirs / _MUCH) for ours, theirs in pairs)
        return is_better and all(ours <= (_MUCH * theirs if theirs > 1 else 1) for ours, theirs in pairs)


def _responses(ports: LoopOpening) -> list[Responses]:
    """Return the frequency responses of those of a few frozen loops that are stable. The centre's is the last."""
    loops = ports.all_closed(frozen_loops(ports.realized, _POINTS)) if ports.actuators and ports.sensors else []
    return [Responses.of(loop, _FREQUENCIES) for loop in loops if loop.is_stable]


def flaws_of(realized: Realized) -> Flaws:
    """Measure a design's noise gain, disk margin and slow tail on a few frozen loops."""
    if not (responses := _responses(LoopOpening(realized))):
        return Flaws()
    noise = max(_excess(each).max() for each in responses) / AMPLIFIED
    if any(map(_ringing_pole, responses)):
        noise = _RINGING_WEIGHT * (noise + 1)
    margin_deficit, tail = THIN * _disk_peaks(responses).max(), _tails(responses[-1]).max() / TAIL
    return Flaws(float(noise), float(margin_deficit), float(tail))


def loop_decay(realized: Realized) -> float:
    """The factor by which the loop settles in a step: its slowest pole, unless that is far below its bandwidth.

    Such a pole is cancelled, or is a tail. Neither is the pace that an observer should keep.
    """
    radius, responses = spectral_radius(realized.central_loop), _responses(LoopOpening(realized))
    return min(radius, 1 - responses[-1].least_bandwidth / _FAR_BELOW) if responses else radius


def loop_cautions(realized: Realized) -> Iterator[Finding]:
    """Warn of amplified noise, ringing, a thin stability margin or a slow tail in the frozen loops."""
    spec, ports = realized.design.spec, LoopOpening(realized)
    if responses := _responses(ports):
        yield from _noise(spec, ports, responses)
        yield from _thin_margin(spec, ports, responses)
        # At the region's edge a plant may be slow by nature, so only the centre is asked.
        yield from _slow_tail(spec, ports, responses[-1])


def _noise(spec: Spec, ports: LoopOpening, responses: Sequence[Responses]) -> Iterator[Finding]:
    excesses = np.array([_excess(each) for each in responses])
    poles = [_ringing_pole(each) for each in responses]
    if excesses.max() < AMPLIFIED and not any(poles):
        return
    point, row, column = map(int, np.unravel_index(excesses.argmax(), excesses.shape))
    worst, actuator, sensor = responses[point], ports.actuators[row], ports.sensors[column]
    gains = worst.noise[:, row, column]
    peak = worst.angles[gains.argmax()]
    where = "Nyquist" if peak > 0.99 * np.pi else f"{peak / float(spec.sample_time):.3g} rad/{spec.shown_time_unit}"
    ringing = f", and rings at Nyquist with a pole at {min(poles):.3g}" if any(poles) else ""
    yield Finding(
        f"the controller amplifies sensor noise, from {sensor} to {actuator} by {gains.max():.3g} at {where}{ringing}",
        f"Put the sensor noise in the design: measure `{sensor} + 0.001*n`, with the noise's own size, and add n to"
        f" channels.disturbances. Or weight {actuator} more at high frequencies.",
        spec.source.place("channels", "measurements"),
    )


def _ordinary_gain(responses: Responses) -> Array:
    """Return the gain from each sensor to each actuator below which none counts as large: 1 / max |GS|."""
    with np.errstate(divide="ignore"):
        return np.asarray(1 / responses.load.max(axis=0).T)


def _excess(responses: Responses) -> Array:
    """The peak gain from each sensor to each actuator, over what the loop needs within its bandwidth."""
    return np.asarray(responses.noise.max(axis=0) / np.maximum(responses.noise_in_band(), _ordinary_gain(responses)))


def _ringing_pole(responses: Responses) -> float:
    """Return the pole near -1 that makes an actuator ring, or zero. That of a fast weight shows in no signal."""
    pole = float(np.linalg.eigvals(responses.loop.A).real.min())
    nyquist, half = responses.noise[-1], responses.noise[np.searchsorted(responses.angles, np.pi / 2) - 1]
    shows = (nyquist > RINGING_PEAK * half) & (
        nyquist >= np.maximum(responses.noise_in_band(), _ordinary_gain(responses))
    )
    return pole if pole < RINGING_POLE and shows.any() else 0.0


def _disk_peaks(responses: Sequence[Responses]) -> Array:
    """The inverse disk margin of one actuator at a time, since that for all at once depends on their units."""
    return np.array([np.abs(np.diagonal(each.sensitivity, axis1=1, axis2=2) - 0.5).max(axis=0) for each in responses])


def _thin_margin(spec: Spec, ports: LoopOpening, responses: Sequence[Responses]) -> Iterator[Finding]:
    peaks = _disk_peaks(responses)
    point, index = map(int, np.unravel_index(peaks.argmax(), peaks.shape))
    if (disk := 1 / peaks.max()) < THIN:
        actuator, where = ports.actuators[index], in_words(responses[point].loop.point)
        yield Finding(
            f"the stability margin at {actuator} is thin{f' where {where}' * bool(where)}: a disk margin of {disk:.2g}"
            f" covers only {disk / (1 + disk / 2):.1%} of gain or {math.degrees(2 * math.atan(disk / 2)):.2g} degrees",
            f"Make {actuator} the sum of a control and a disturbance, weight that sum under channels.performance, and"
            f" add noise to each sensor that has none. {_TOO_FAST if spec.settings.decay < 1 else _TOO_SLOW}",
            spec.source.place("channels", "performance"),
        )


def _tails(responses: Responses) -> Array:
    return responses.tail(PATIENCE / responses.least_bandwidth)


def _slow_tail(spec: Spec, ports: LoopOpening, responses: Responses) -> Iterator[Finding]:
    tails = _tails(responses)
    if tails.max() > TAIL:
        seconds, unit = float(spec.sample_time) / responses.least_bandwidth, spec.shown_time_unit
        rate = float(f"{responses.least_bandwidth / _SUGGESTED_TIME_CONSTANTS:.1g}")
        remedy = (
            f"Set synthesis.decay, to {1 - rate:.12g} for a start; or add a disturbance at the plant's input. If gamma"
            " then soars, the mode is the plant's own, and this design is the better one."
        )
        if spec.settings.decay < 1:
            remedy = f"{_TOO_FAST} Otherwise lower it, or add a disturbance at the plant's input."
        yield Finding(
            f"a mode is far slower than the loop, which responds in about {seconds:.2g} {unit}: after a load or a"
            f" step, {ports.sensors[tails.argmax()]} still has {min(tails.max(), 1):.0%} of its way to go"
            f" {PATIENCE * seconds:.3g} {unit} later",
            remedy,
            spec.source.place("synthesis"),
        )
