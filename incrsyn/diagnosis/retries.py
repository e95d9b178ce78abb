"""What to try when a design fails and the sampled model may be at fault: a closer model, then a gentler controller."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import TypeVar

from incrsyn.base import deadline
from incrsyn.diagnosis.refusals import CoarseSampling, NothingCertified, RegionTooWide
from incrsyn.errors import InfeasibleError, InputError, SolverError
from incrsyn.plant.discretization import Sampling
from incrsyn.plant.generalized import other_samplings
from incrsyn.spec.model import Spec

_Result = TypeVar("_Result")
_GENTLER_BACKOFFS = (0.5, 2.0, 7.0)


@dataclass(frozen=True)
class Attempt:
    """How an attempt at a design differs from the first: by another sampling rule, or by a larger backoff."""

    sampling: Sampling | None = None
    # A large backoff, to be spent on made-up sensor noise.
    gentler_by: float | None = None


def with_retries(design: Callable[[Spec, Attempt], _Result], spec: Spec) -> _Result:
    """Return the first attempt that succeeds. If none does, raise the first one's refusal."""
    try:
        return design(spec, Attempt())
    except (RegionTooWide, CoarseSampling, NothingCertified) as refusal:
        # A design that was proven shows that the next will take about as long. Without one, the time may be in vain.
        was_proven = isinstance(refusal, CoarseSampling) and refusal.point is not None
        with nullcontext() if was_proven else deadline.as_advice():
            for attempt in _further_attempts(refusal):
                # Another model may have more terms and filters, and its refusal would be about those.
                with suppress(InputError, InfeasibleError, SolverError):
                    return design(spec, attempt)
        deadline.check()
        raise


def _further_attempts(refusal: RegionTooWide | CoarseSampling | NothingCertified) -> Iterator[Attempt]:
    if isinstance(refusal, RegionTooWide) and not refusal.may_be_sampling:
        return
    unstable_at = refusal.point if isinstance(refusal, CoarseSampling) else None
    yield from map(Attempt, other_samplings(refusal.task.model.form.plant, unstable_at or {}))
    if unstable_at is not None and refusal.task.objective.has_gain:
        yield from (Attempt(gentler_by=backoff) for backoff in _GENTLER_BACKOFFS)
