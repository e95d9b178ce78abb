"""How each tracking error answers the steps and loads of a run. Numbers of steps are in samples here."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array

# An error has settled within this share of the step's size.
SETTLED = 0.02
# It must then stay there for at least this share of the time that it is watched.
_LAST = 0.05
# An error at the start is a step if it is at least this share of the peak that follows.
_STEP_SHARE = 0.1
# Of a signal's size: an error below this is rounding, or a trace of a loop that is not coupled to it.
_TRACE = 1e-6


@dataclass(frozen=True)
class Response:
    """One error's response to a step or a load, until it has settled and the next one comes."""

    first: int
    end: int
    # "step" of its own reference; "start" off the set-point; "load"; or "coupling" to another reference's step.
    cause: str
    # Of a step or a start, with its sign; otherwise the error's peak.
    size: float
    # None if the error has not settled by `end`.
    settling_steps: int | None
    # How far the error passes zero, as a share of `size`. Only a step has one, while its reference then rests.
    overshoot: float | None


@dataclass(frozen=True)
class Events:
    """The steps of a run at which an exogenous input jumps. The first is the start."""

    steps: list[int]
    # For each of those: what the references' jump adds to each error, and whether a load jumps too.
    jumps: Array
    loads: list[bool]
    # For each step of the run, whether a reference has moved since the step before, other than by a jump.
    reference_moves: Array
    # Whether the plant starts at rest, so that its distance from the set-point is a step like any other.
    starts_at_rest: bool


def jumps_of(inputs: Array, switched: list[int]) -> Array:
    """For each step and input, whether it jumps there: at a switch of a formula, or between two constant samples."""
    changes = np.abs(np.diff(inputs, axis=0, prepend=inputs[:1]))
    around = np.maximum(np.roll(changes, 1, axis=0), np.roll(changes, -1, axis=0))
    is_switch = np.isin(np.arange(len(inputs)), switched)[:, None]
    return np.asarray((changes > 0) & ((around == 0) | (is_switch & (changes > 2 * around))))


def responses_of(error: Array, index: int, events: Events, scale: float) -> list[Response]:
    """The responses of the error with this index. `scale` is the size of the signals that it is the difference of."""
    jumps, starts = events.jumps[:, index], [*events.steps, len(error)]
    found: list[Response] = []
    event = 0
    while event < len(jumps):
        # Another input's jump does not end a response that is still under way.
        until = event + 1
        response = _response(error, events, event, jumps[event], starts[until])
        while until < len(jumps) and not jumps[until] and response.settling_steps is None:
            if _is_negligible(response, error, found, scale):
                break
            until += 1
            response = _response(error, events, event, jumps[event], starts[until])
        if not _is_negligible(response, error, found, scale):
            found.append(response)
        event = until
    return found


def _response(error: Array, events: Events, event: int, jump: float, end: int) -> Response:
    first = events.steps[event]
    watched = error[first:end]
    peak = float(np.abs(watched).max())
    cause, size = "load" if events.loads[event] or event == 0 else "coupling", peak
    if event == 0 and abs(watched[0]) > _STEP_SHARE * peak:
        # A start away from any rest is no step response, where the run has true steps to go by.
        cause, size = "step" if events.starts_at_rest or not events.jumps[1:].any() else "start", float(watched[0])
    elif event > 0 and jump:
        cause, size = "step", float(jump)
    outside = np.flatnonzero(~(np.abs(watched) <= SETTLED * abs(size)))
    settling = int(outside[-1]) + 1 if len(outside) else 0
    overshoot = None
    if cause == "step" and len(watched) > 2 and not events.reference_moves[first:end].any():
        overshoot = max(float((-watched / size).max()), 0.0)
    return Response(first, end, cause, size, settling if settling < (1 - _LAST) * len(watched) else None, overshoot)


def _is_negligible(response: Response, error: Array, earlier: list[Response], scale: float) -> bool:
    """Whether a response is only rounding, the tail of an earlier one, or coupling that stays inside the band."""
    if abs(response.size) <= _TRACE * scale:
        return True
    if response.cause in ("step", "start"):
        return False
    band = SETTLED * max((abs(each.size) for each in earlier), default=0.0)
    is_tail = response.first > 0 and response.size <= 1.5 * abs(error[response.first - 1])
    return response.size <= band and (is_tail or response.cause == "coupling")


def wrong_way(error: Array, response: Response) -> float:
    """How far an error grows beyond its step before it first crosses zero, as a share of the step."""
    shares = error[response.first : response.end] / response.size
    return float(shares[np.logical_and.accumulate(shares > 0)].max(initial=1.0)) - 1
