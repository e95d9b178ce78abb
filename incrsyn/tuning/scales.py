"""The typical size of each signal, from the scenarios, the limits and the plant. So the weights have no units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.equilibria.set_point import inner_point
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import gradients
from incrsyn.lmi.frozen import frequency_response
from incrsyn.planning.inputs import Inputs
from incrsyn.planning.set_points import equilibria_of_scenarios
from incrsyn.plant.generalized import GeneralizedPlant, assemble, without_unused_filters, written_sampling
from incrsyn.plant.start import initial_states
from incrsyn.spec.model import Spec

# A first-order loop settles to 2% in this many time constants.
_TIME_CONSTANTS = 4.0
# Without a settling time, the shortest scenario is taken to be this many times as long.
_RUN_OVER_SETTLING = 4.0
# The first bandwidth is at most this many radians a step.
_FASTEST = 0.4
# A control's scale is the width of its limits, but at most this many times what a step needs of it.
_SPARE = 8.0
# A signal that nothing else sizes is as large as this share of the controls' scales makes it.
_SHARE_OF_CONTROLS = 0.1
_POINTS = 8


@dataclass(frozen=True)
class Scales:
    """A bandwidth for each tracking error, in radians per unit of time, and a typical size for each signal."""

    bandwidths: dict[str, float]
    errors: dict[str, float]
    references: dict[str, float]
    disturbances: dict[str, float]
    controls: dict[str, float]
    sensors: dict[str, float]
    # The room that the `peak` requirements leave to signals other than errors and controls.
    peaks: dict[str, float]


def scales_of(spec: Spec, sensors: Sequence[str]) -> Scales:
    """Size the signals of a spec that has no weights. Each size changes with its signal's unit, and with no other."""
    channels = spec.diagram.channels
    plant = assemble(spec, without_unused_filters(spec.diagram), (), written_sampling(spec))
    errors, controls, nr = channels.tracking, channels.controls, len(channels.references)
    bandwidths = {name: _bandwidth(spec, name) for name in errors}
    limited = dict.fromkeys(each.signal for each in spec.requirements if each.signal and each.kind == "peak")
    watched = [name for name in limited if name in plant.wiring.signals and name not in (*errors, *controls)]
    points = _operating_points(plant, spec)
    with np.errstate(all="ignore"):
        # The responses from w and u, to the errors and then the sensors, at each point near the bandwidth.
        responses = _responses(plant, [*errors, *sensors], points, min(bandwidths.values()) * float(spec.sample_time))
        to_errors, to_sensors = np.split(responses, [len(errors)], axis=1)
        nw, gains = len(channels.exogenous), np.median(np.abs(to_errors), axis=0)
        moves = _moves(spec)
        widths = np.array([_width(spec, name) for name in controls])

        # An error's size is its step. Failing that, it is its required peak, or what the loads or controls do to it.
        sizes = _first_positive(
            np.maximum((gains[:, :nr] * moves[:nr]).max(axis=1, initial=0.0), _first_errors(plant, spec)),
            np.array([_peak_limit(spec, name) for name in errors]),
            gains[:, nr:nw] @ moves[nr:],
            _SHARE_OF_CONTROLS * gains[:, nw:] @ positive_or_one(widths),
        )
        # In these units the controls are of one size, so that least squares shares the work fairly.
        units = _first_positive(widths, 1 / (gains[:, nw:] / sizes[:, None]).max(axis=0))
        moving = units[:, None] * np.linalg.pinv(to_errors[..., nw:] * units / sizes[:, None])
        needs = np.median(np.abs(moving).max(axis=2), axis=0)
        spans = _first_positive(np.fmin(widths, _SPARE * needs), widths)

        # An input that no scenario moves gets the size at which it matters as much as those that do.
        effects = (gains[:, :nw] / sizes[:, None]).max(axis=0, initial=0.0)
        inputs = _first_positive(moves, np.r_[np.ones(nr), np.full(nw - nr, _SHARE_OF_CONTROLS)] / effects)
        swings = np.concatenate([to_sensors[..., nw:] @ moving, to_sensors[..., :nw] * inputs], axis=2)
        ranges = _first_positive(np.median(np.abs(swings).max(axis=2), axis=0))
    resting = np.abs(Program([plant.wiring.signals[name] for name in watched], plant.symbols).rows(points)).max(axis=0)
    peaks = np.array([_peak_limit(spec, name) for name in watched])
    return Scales(
        bandwidths,
        _named(errors, sizes),
        _named(channels.references, inputs[:nr]),
        _named(channels.disturbances, inputs[nr:]),
        _named(controls, spans),
        _named(sensors, ranges),
        _named(watched, _first_positive(peaks - resting, peaks)),
    )


def _named(names: Sequence[str], values: Array) -> dict[str, float]:
    return {name: float(f"{value:.3g}") for name, value in zip(names, values, strict=True)}


def _first_positive(*choices: Array) -> Array:
    """For each entry, the first of the choices that is positive and finite; 1 if none is."""
    chosen = np.ones(len(choices[0]))
    for choice in reversed(choices):
        chosen = np.where(np.isfinite(choice) & (choice > 0), choice, chosen)
    return chosen


def _bandwidth(spec: Spec, error: str) -> float:
    times = [each.limit for each in spec.requirements if each.kind == "settling_time" and each.signal in (error, None)]
    period = float(spec.sample_time)
    durations = [run.steps * period / _RUN_OVER_SETTLING for run in spec.scenarios.values()]
    return min(_TIME_CONSTANTS / min(times or durations or [100 * period]), _FASTEST / period)


def _peak_limit(spec: Spec, name: str) -> float:
    return min(
        (each.limit for each in spec.requirements if each.kind == "peak" and each.signal == name), default=math.inf
    )


def _width(spec: Spec, control: str) -> float:
    low, high = spec.limits.get(control, (-math.inf, math.inf))
    peak = _peak_limit(spec, control)
    return min(high, peak) - max(low, -peak)


def _moves(spec: Spec) -> Array:
    """How far each reference and disturbance moves in a scenario. A load that is on from the start counts as a step."""
    channels = spec.diagram.channels
    moves, nr = np.zeros(len(channels.exogenous)), len(channels.references)
    for scenario in spec.scenarios.values():
        values = Inputs(spec, scenario, channels.exogenous).values
        before = np.r_[values[0, :nr], values[0, nr:] * scenario.starts_steady]
        moves = np.maximum(moves, np.ptp(np.vstack([before, values]), axis=0))
    return moves


def _first_errors(plant: GeneralizedPlant, spec: Spec) -> Array:
    """The largest distance of each error from zero at the start of a scenario."""
    names = [*plant.channels.exogenous, *plant.varying]
    errors = Program([plant.wiring.signals[name] for name in plant.channels.tracking], plant.symbols)
    largest = np.zeros(len(plant.channels.tracking))
    for scenario in (each for each in spec.scenarios.values() if not each.starts_steady):
        first = dict(zip(names, Inputs(spec, scenario, names).values[0], strict=True))
        first |= zip(plant.states, initial_states(plant, scenario.initial, first), strict=True)
        largest = np.fmax(largest, np.abs(errors(np.array([first.get(name, 0.0) for name in plant.symbols]))))
    return largest


def _operating_points(plant: GeneralizedPlant, spec: Spec) -> Array:
    """A few of the scenarios' equilibria, or else the region's centre, with a column for each of `plant.symbols`."""
    points = equilibria_of_scenarios(plant, spec, [name for name in plant.states if name in spec.region])
    if len(points):
        return points[:: math.ceil(len(points) / _POINTS)]
    return inner_point(*plant.region.narrowed(plant.limits).ends(plant.symbols))[None]


def _responses(plant: GeneralizedPlant, signals: Sequence[str], points: Array, angle: float) -> Array:
    """The open-loop responses from (w, u) to the signals, for each point and three angles around this one."""
    rows, n = [*plant.wiring.next.values(), *(plant.wiring.signals[name] for name in signals)], len(plant.states)
    jacobians = Program(gradients(rows, plant.variables), plant.symbols).rows(points)
    jacobians = np.nan_to_num(jacobians, posinf=0.0, neginf=0.0).reshape(len(points), len(rows), -1)
    # Three angles, so that the median is not that of a resonance.
    angles = angle * np.array([0.7, 1.0, 1.4])
    return np.vstack([frequency_response(J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:], angles) for J in jacobians])
