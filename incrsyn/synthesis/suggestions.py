"""Adds to a refusal a change to the spec with which the whole design has been seen to succeed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from incrsyn import deadline
from incrsyn.arrays import Array, round_down
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.errors import CrossCheckError, IncrsynError, InfeasibleError, TimeLimitError
from incrsyn.expressions.algebra import text
from incrsyn.intervals.region import Region
from incrsyn.lmi.solvers import Solver
from incrsyn.spec.loader import resolve
from incrsyn.spec.model import Spec
from incrsyn.synthesis import advice
from incrsyn.synthesis.task import Task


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
    deadline.stage("looking for a sample time that has a solution")
    for share in (2, 4) if _is_sampled_coarsely(refusal.task, spec) else ():
        shorter = round_down(float(spec.sample_time) / share * 1.000001, 2)
        remedy = f"The plant is too fast for its sampled model: there is a solution with `sample_time: {shorter:g}`."
        yield spec.document | {"sample_time": shorter}, remedy, None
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
        more = "" if keeps else " It leaves out a set-point of your scenarios; none was found that keeps them all."
        if len(narrowed) > 1 and not spec.operating:
            more += " If these states move together, `plant.operating` may keep a wider travel."
        yield document, f"There is a solution with {{{listed}}} in plant.region.{more}", region


def _is_sampled_coarsely(task: Task, spec: Spec) -> bool:
    """A continuous plant's own motion never turns a state's sign in each step, but a held nonlinear term can."""
    diagram, model = spec.diagram, task.model
    # A filter in z would mean something else at another sample time.
    has_discrete_filter = any(not each.continuous and len(each.denominator) > 1 for each in diagram.filters.values())
    if has_discrete_filter or not diagram.discretization:
        return False
    own = [model.form.plant.states.index(name) for name in diagram.dynamics]
    poles = np.linalg.eigvals(model.form.system.at(extreme_samples(model.samples, 60)).A[:, own][:, :, own])
    return bool((poles.real < 0).any())
