"""Counts the work of a design, and ends one that takes too much. Unlike time, work is the same on every machine."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from incrsyn.errors import SolverError

# In the units of a proof's budget, which are about seconds.
A_SOLVE = 0.1


@dataclass
class Meter:
    """The work that is allowed, and that which is done."""

    allowed: float
    done: float = 0.0


_METER: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered(allowed: float) -> Iterator[Meter]:
    """Count the work in the block, and raise SolverError there once it passes this much."""
    token = _METER.set(meter := Meter(allowed))
    try:
        yield meter
    finally:
        _METER.reset(token)


def spend(amount: float) -> None:
    """Count some work, if it is being counted."""
    if meter := _METER.get():
        meter.done += amount
        if meter.done > meter.allowed:
            raise SolverError("the design takes far more work than others like it", "Change the weights.")
