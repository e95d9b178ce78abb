"""Adds to a refusal a change to the spec with which the whole design has been seen to succeed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from incrsyn import deadline
from incrsyn.arrays import Array, round_down
from incrsyn.errors import CrossCheckError, IncrsynError, InfeasibleError, TimeLimitError
from incrsyn.expressions.algebra import text
from incrsyn.intervals.region import Region
from incrsyn.lmi.solvers import Solver
from incrsyn.spec.loader import resolve
from incrsyn.spec.model import Spec
from incrsyn.synthesis import advice


def with_suggestion(
    refusal: advice.RegionTooWide, spec: Spec, solve: Callable[[Spec], object], solver: Solver, wanted: Array
) -> InfeasibleError:
    """`solve` raises unless a spec has a solution. If the time runs out on the way, the refusal stands as it is.

    `wanted` are values of the scheduling states, one a row, that a smaller region should keep.
    """
    (finding,) = refusal.findings
    with suppress(TimeLimitError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        for document, remedy, region in _changes(refusal, spec, solver, wanted):
            try:
                solve(resolve(document, spec.source))
            except (TimeLimitError, CrossCheckError):
                raise
            except IncrsynError:
                continue
            error = InfeasibleError(finding.cause, remedy)
            error.suggested_region = region
            return error
    return InfeasibleError(finding.cause, finding.remedy)


def _changes(
    refusal: advice.RegionTooWide, spec: Spec, solver: Solver, wanted: Array
) -> Iterator[tuple[dict[str, Any], str, dict[str, list[float]] | None]]:
    """Changed specs, each with the remedy in words and, if that is what changed, its region."""
    deadline.stage("looking for a rate that has a solution")
    for steps in advice.slower_steps(refusal.task, solver):
        rates = {name: round_down(step / float(spec.sample_time) * 1.000001, 2) for name, step in steps.items()}
        varying = {
            name: dict(entry) | ({"rate": rates[name]} if name in rates else {})
            for name, entry in spec.document["varying"].items()
        }
        asked = (
            "Their rate bound is too loose" if steps.keys() <= spec.varying_steps.keys() else "A rate bound would help"
        )
        listed = ", ".join(f"`rate: {rate:g}` for {name}" for name, rate in rates.items())
        yield spec.document | {"varying": varying}, f"{asked}: there is a solution with {listed} under `varying`.", None
    deadline.stage("looking for a region that has a solution")
    own = {name: ends for name, ends in spec.region.items() if name not in spec.diagram.varying}
    own |= {text(slab.expression): (slab.low, slab.high) for slab in spec.slabs}
    for narrowed in advice.smaller_regions(refusal.task, solver, wanted):
        region: dict[str, Any] = {
            name: [end if math.isfinite(end) else str(end) for end in ends] for name, ends in (own | narrowed).items()
        }
        listed = ", ".join(f"{name}: [{low:.10g}, {high:.10g}]" for name, (low, high) in narrowed.items())
        document = spec.document | {"plant": spec.document["plant"] | {"region": region}}
        keeps = Region(narrowed).contains(refusal.task.model.form.scheduling_states, wanted).all()
        loss = "" if keeps else " It leaves out a set-point of your scenarios; none was found that keeps them all."
        yield document, f"There is a solution with {{{listed}}} in plant.region.{loss}", region
