"""The figures that sum up a run: for each tracking signal and each of its steps, and the worst of those."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.simulation.columns import column_names, errors_of
from incrsyn.simulation.loop import Loop, Trace
from incrsyn.simulation.step_response import Events, Response, jumps_of, responses_of

METRICS = ("final_error", "rms_error", "peak_error", "settling_time", "peak_control", "overshoot")


@dataclass(frozen=True)
class Judged:
    """The errors of a run, from the references as they were given, and their responses."""

    events: Events
    errors: dict[str, Array]
    responses: dict[str, list[Response]]
    # For each step and each of w and the varying parameters: whether it jumps, and whether it moves otherwise.
    jumps: Array
    moves: Array


def judged(loop: Loop, trace: Trace, columns: dict[str, Array]) -> Judged:
    """Find the steps and loads of a run, and each error's response to them."""
    side, plant, steps = loop.side, loop.side.plant, len(trace.values)
    inputs, nr = loop.inputs.values[:steps], len(plant.channels.references)
    jumps = jumps_of(inputs, [piece.start for piece in loop.inputs.pieces()])
    moves = (np.diff(inputs, axis=0, prepend=inputs[:1]) != 0) & ~jumps
    starts = [0, *np.flatnonzero(jumps.any(axis=1)).tolist()]
    references = slice(side.at_exogenous.start, side.at_exogenous.start + nr)
    noise = slice(side.at_exogenous.stop - len(loop.scenario.noise), side.at_exogenous.stop)
    tracking = side.final_errors()

    def errors_at(rows: Array, wanted: Array | float) -> Array:
        rows = rows.copy()
        # A sensor's noise is no part of the plant's response.
        rows[:, references], rows[:, noise] = wanted, 0.0
        return tracking.rows(rows)

    errors = errors_of(columns, plant)
    sizes, scales = np.zeros((len(starts), len(errors))), np.zeros(len(errors))
    if plant.channels.tracking:
        given, rows = errors_at(trace.values, inputs[:, :nr]), trace.values[starts]
        earlier = np.where(jumps[starts, :nr], inputs[np.subtract(starts, 1), :nr], inputs[starts, :nr])
        errors, sizes = dict(zip(errors, given.T, strict=True)), given[starts] - errors_at(rows, earlier)
        scales = np.abs(given - errors_at(trace.values, 0.0)).max(axis=0)
    largest = max(np.abs(error).max() for error in errors.values())
    at_rest = loop.scenario.starts_steady or not any(loop.scenario.initial.values())
    events = Events(starts, sizes, [bool(jumps[k, nr:].any()) for k in starts], moves[:, :nr].any(axis=1), at_rest)
    responses = {
        name: responses_of(error, index, events, scales[index] or max(largest, 1e-3 * scales.max(), 1e-6))
        for index, (name, error) in enumerate(errors.items())
    }
    first_stretch = slice(starts[1] if starts[1:] else None)
    if loop.scenario.noise and not (inputs[0, nr : len(plant.channels.exogenous)].any() or moves[first_stretch].any()):
        # Noise alone moves the error from the start on, and that is no response to a load.
        responses = {
            name: [each for each in found if each.first or each.cause != "load"] for name, found in responses.items()
        }
    return Judged(events, errors, responses, jumps, moves)


def signal_metrics(run: Judged, loop: Loop, columns: dict[str, Array]) -> dict[str, dict[str, Any]]:
    """For each error: its figures, and under `steps` those of each response."""
    plant = loop.side.plant
    period, found = float(plant.sample_time), {}
    for name, logged in errors_of(columns, plant).items():
        steps: list[dict[str, Any]] = [
            {
                "time": each.first * period,
                "cause": each.cause,
                "size": _finite(each.size),
                "settling_time": None if each.settling_steps is None else each.settling_steps * period,
                # Without tracking signals there is no set-point to overshoot.
                "overshoot": _finite(each.overshoot) if plant.channels.tracking else None,
            }
            for each in run.responses[name]
        ]
        found[name] = _error_sizes(np.abs(logged)) | _worst_of(steps) | {"steps": steps}
    return found


def run_metrics(signals: dict[str, dict[str, Any]], loop: Loop, columns: dict[str, Array]) -> dict[str, float | None]:
    """The figures of the largest error at each step, and the worst settling time and overshoot of all responses."""
    plant = loop.side.plant
    size = np.abs(list(errors_of(columns, plant).values())).max(axis=0)
    names = (column_names(name, plant)[0] for name in plant.written.channels.controls)
    peak_control = _finite(np.abs([columns[name] for name in names if name in columns]).max())
    figures = _error_sizes(size) | {"peak_control": peak_control} | _worst_of(list(signals.values()))
    return {name: figures[name] for name in METRICS}


def _error_sizes(size: Array) -> dict[str, Any]:
    final, rms = size[-max(len(size) // 20, 1) :].max(), np.sqrt(np.mean(size**2))
    return {"final_error": _finite(final), "rms_error": _finite(rms), "peak_error": _finite(size.max())}


def _worst_of(parts: list[dict[str, Any]]) -> dict[str, float | None]:
    times, overshoots = ([part[key] for part in parts] for key in ("settling_time", "overshoot"))
    return {
        "settling_time": None if None in times else max(times, default=0.0),
        "overshoot": max((each for each in overshoots if each is not None), default=None),
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and np.isfinite(value) else None
