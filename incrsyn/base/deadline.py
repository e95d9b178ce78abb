"""The time limit of the design under way. Long loops at every level ask it, so none needs a clock handed down."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from incrsyn.errors import TimeLimitError

Progress = Callable[[str], None]


@dataclass
class _Clock:
    limit: float = math.inf
    progress: Progress | None = None
    started: float = field(default_factory=time.monotonic)
    stage: str = "starting"


_CLOCK: ContextVar[_Clock | None] = ContextVar("clock", default=None)


@contextmanager
def _running(clock: _Clock) -> Iterator[None]:
    token = _CLOCK.set(clock)
    try:
        yield
    finally:
        _CLOCK.reset(token)


def limited(seconds: float | None, progress: Progress | None = None) -> AbstractContextManager[None]:
    """Run the block under a time limit in seconds, or none, and report each stage to `progress`."""
    return _running(_Clock(seconds or math.inf, progress))


def _until(limit: Callable[[float, float], float]) -> AbstractContextManager[None]:
    """Run the block under an earlier limit, computed from the seconds that are spent and the present limit."""
    clock = _CLOCK.get() or _Clock()
    earlier = min(clock.limit, limit(time.monotonic() - clock.started, clock.limit))
    return _running(replace(clock, limit=earlier))


def as_fallback() -> AbstractContextManager[None]:
    """Limit a fallback solver's time in proportion to what is spent: a first-order one can run for minutes in vain."""
    return _until(lambda spent, _: 3 * spent + 20)


def as_advice() -> AbstractContextManager[None]:
    """Limit the search for a suggestion, so that a refusal comes soon. A limit that the user set applies instead."""
    patience = _patience()
    return _until(lambda spent, limit: limit if limit < math.inf else max(patience, 1.3 * spent))


def as_second_design() -> AbstractContextManager[None]:
    """Like `as_advice`, for a suggestion whose design takes several times as long as the one that has been tried."""
    patience = _patience()
    return _until(lambda spent, limit: limit if limit < math.inf else spent + max(4 * patience, 4 * spent))


def _patience() -> float:
    started = time.monotonic()
    # Timing a fixed piece of work keeps the effort about the same on a slow or busy machine.
    sum(number * number for number in range(400_000))
    return 700 * (time.monotonic() - started)


def as_optional() -> AbstractContextManager[None]:
    """Limit optional work to half of the time that is left, so that the work which must follow still gets done."""
    return _until(lambda spent, limit: (spent + limit) / 2)


def stage(doing: str) -> None:
    """Say what is going on now. If the time has run out, the error names the stage that it ran out in."""
    check()
    if clock := _CLOCK.get():
        clock.stage = doing
        if clock.progress:
            clock.progress(doing)


def seconds_left() -> float:
    """Return the seconds until the time limit, which may be infinite. Raise TimeLimitError if none are left."""
    clock = _CLOCK.get()
    left = math.inf if clock is None else clock.started + clock.limit - time.monotonic()
    if clock and left <= 0:
        raise TimeLimitError(
            f"the time limit of {clock.limit:g} s ran out while {clock.stage}; a solution may exist",
            "Raise --time-limit, or use a smaller region, fewer states or fewer nonlinear terms.",
        )
    return left


def check() -> None:
    """Raises TimeLimitError once the time has run out."""
    seconds_left()
