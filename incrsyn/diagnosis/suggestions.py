"""Adds to a refusal a change to the spec with which the whole design has been seen to succeed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from incrsyn.base import deadline, work
from incrsyn.base.arrays import Array, round_down
from incrsyn.diagnosis.helpful_rates import TRIAL_WORK, RateAdvice, helpful_rates, with_rates
from incrsyn.diagnosis.refusals import CoarseSampling, NoCommonStorage, NothingCertified, RegionTooWide
from incrsyn.diagnosis.smaller_claims import slower_steps, smaller_regions
from incrsyn.errors import CrossCheckError, IncrsynError, InfeasibleError, InputError, SolverError, TimeLimitError
from incrsyn.expressions.algebra import text
from incrsyn.intervals.region import Region
from incrsyn.lmi.solvers import DENSE, Solver
from incrsyn.planning.set_points import needed_states
from incrsyn.spec.loader import resolve
from incrsyn.spec.model import Spec
from incrsyn.synthesis.routes import solvers_to_try
from incrsyn.synthesis.task import Task

_Result = TypeVar("_Result")
# A refusal may be the sampling's fault once the model's mismatch is above the first, and surely is above the second.
_SUSPECT, _FAR_OFF = 0.25, 3.0
# The sample time is divided by these, and a design is tried where the mismatch first falls to each of the others.
_DIVISORS, _MISMATCHES_TRIED = (2, 4, 10, 20, 40, 100, 200, 400, 1000, 4000, 10_000), (3.0, 1.0, _SUSPECT, 0.05)


@dataclass(frozen=True)
class _Change:
    """A changed spec and the remedy in words. If it succeeds, `cause` is what was really at fault."""

    document: dict[str, Any]
    remedy: str
    region: dict[str, list[float]] | None = None
    cause: str | None = None


def with_advice(
    solve: Callable[[Spec], _Result],
    spec: Spec,
    solver: str | None,
    gamma_of: Callable[[_Result], float | None] | None = None,
) -> _Result:
    """Call `solve`. If it refuses, add a change to the spec with which it succeeds, if one is found.

    `gamma_of` reads a result's gamma. With it `plant.rates` is tried too, so give it only if `solve` can use those.
    """
    error: InfeasibleError | SolverError
    try:
        return solve(spec)
    except NothingCertified as failure:
        # The task was for the retries. A caller, or a worker process that sends the error back, has no use for it.
        error, task, may_need_rates = (
            SolverError(failure.findings[0].cause, failure.findings[0].remedy),
            failure.task,
            True,
        )
    except (RegionTooWide, CoarseSampling) as refusal:
        form = refusal.task.model.form
        wanted = needed_states(form.plant, spec, form.scheduling_states)
        error = _with_suggestion(refusal, spec, solve, solvers_to_try(refusal.task, solver)[0], wanted)
        task, may_need_rates = refusal.task, isinstance(refusal, NoCommonStorage)
    if gamma_of and may_need_rates and (advice := _tried_rates(task, spec, lambda changed: gamma_of(solve(changed)))):
        (finding,) = error.findings
        error.findings = [replace(finding, remedy=f"{finding.remedy} {advice.words(spec)}")]
        error.suggested_rates, error.suggested_gamma = advice.rates, advice.gamma
    raise error


def _tried_rates(task: Task, spec: Spec, gamma_for: Callable[[Spec], float | None]) -> RateAdvice | None:
    """Find rates of states with which the whole design succeeds; None if none are found in time."""
    with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"), deadline.as_second_design():
        for rates in helpful_rates(task, spec, Solver(DENSE)):
            if not rates.items() <= spec.rates.items():
                with suppress(InputError, InfeasibleError, NothingCertified), work.metered(TRIAL_WORK):
                    return RateAdvice(rates, gamma_for(resolve(with_rates(spec.document, rates), spec.source)))
    return None


def _with_suggestion(
    refusal: RegionTooWide | CoarseSampling,
    spec: Spec,
    solve: Callable[[Spec], object],
    solver: Solver,
    wanted: tuple[Array, Array],
) -> InfeasibleError:
    """Return the refusal as an error whose remedy is a change to the spec that succeeds, if one is found.

    `solve` raises unless a spec has a solution. If the time runs out on the way, the refusal stands as it is.

    `wanted` are values of the scheduling states, one a row, that a smaller region should keep: all, and at least.
    """
    (finding,), task = refusal.findings, refusal.task
    is_coarse, mismatch = isinstance(refusal, CoarseSampling), task.model.form.plant.mismatch
    is_suspect = bool(mismatch and refusal.may_be_sampling and (is_coarse or mismatch.size > _SUSPECT))
    # On a model that is far off, a search for a region would tell nothing about the plant.
    is_far_off = bool(is_suspect and mismatch and (is_coarse or mismatch.size > _FAR_OFF))
    blamed_on_sampling = (
        finding.cause if is_coarse else f"no solution: the sampling is too coarse for this plant: {mismatch}"
    )
    changes = itertools.chain(
        _finer_samplings(task, spec, is_coarse, blamed_on_sampling) if is_suspect else (),
        () if is_far_off else _narrower_claims(task, spec, solver, wanted),
    )
    cause, remedy, next_fault = finding.cause, finding.remedy, ""
    with suppress(TimeLimitError, np.linalg.LinAlgError), np.errstate(all="ignore"), deadline.as_advice():
        for change in changes:
            try:
                # A constant storage shows that there is a solution, and far sooner than one with derived rates.
                plant = change.document["plant"]
                solve(resolve(change.document | {"plant": plant | {"rates": plant.get("rates") or {}}}, spec.source))
            except (TimeLimitError, CrossCheckError):
                raise
            except RegionTooWide as other:
                (fault,) = other.findings
                reason = fault.cause.removeprefix("no solution: ").rstrip("., ")
                next_fault = f" That alone is not enough: {reason}. {fault.remedy}"
            except IncrsynError:
                continue
            else:
                error = InfeasibleError(change.cause or cause, change.remedy)
                error.suggested_region = change.region
                return error
    if is_far_off and (shorter := next(_shorter_sample_times(task, [_SUSPECT]), None)):
        cause = blamed_on_sampling
        remedy = f"With `sample_time: {shorter:g}` the model fits the plant to {_SUSPECT:.0%}."
        remedy += next_fault or " Try that, or a shorter one; no design was found in the time given to this advice."
    return InfeasibleError(cause, remedy)


def _shorter_sample_times(task: Task, mismatches: Sequence[float]) -> Iterator[float]:
    """For each of these falling mismatches, the next shorter sample time at which the model has no more."""
    plant, divisors = task.model.form.plant, iter(_DIVISORS)
    for mismatch in mismatches:
        for divisor in divisors:
            shorter = round_down(float(plant.sample_time) / divisor * 1.000001, 2)
            comparison = plant.comparison(shorter)
            found = comparison.mismatch(comparison.nearest_rule(plant.sampling))
            if found.size <= mismatch and not found.runs_away:
                yield shorter
                break


def _finer_samplings(task: Task, spec: Spec, is_coarse: bool, cause: str) -> Iterator[_Change]:
    deadline.stage("looking for a sample time that has a solution")
    diagram = spec.diagram
    if diagram.discretization == "euler":
        document = spec.document | {"plant": spec.document["plant"] | {"discretization": "zoh"}}
        yield _Change(document, "There is a solution with `discretization: zoh`.", cause=cause)
    has_discrete_filter = any(not each.continuous and len(each.denominator) > 1 for each in diagram.filters.values())
    # If a model that fits has no solution either, the sampling is not at fault.
    for shorter in _shorter_sample_times(task, _MISMATCHES_TRIED if is_coarse else [_SUSPECT]):
        document, words = spec.document | {"sample_time": shorter}, f"`sample_time: {shorter:g}`"
        if spec.settings.decay < 1:
            decay = 1 - round_down(1 - spec.settings.decay ** (shorter / float(spec.sample_time)), 2)
            document["synthesis"] = document["synthesis"] | {"decay": decay}
            words += f" and `decay: {decay:.12g}`, which is as fast in time"
        words += " (the filters in z then act faster)" * has_discrete_filter
        yield _Change(
            document, f"The plant is too fast for its sampled model: there is a solution with {words}.", cause=cause
        )


def _narrower_claims(task: Task, spec: Spec, solver: Solver, wanted: tuple[Array, Array]) -> Iterator[_Change]:
    """Propose changes to the spec that claim less: bounds on the parameters' rates, and then smaller regions."""
    deadline.stage("looking for a rate that has a solution")
    for steps in slower_steps(task, solver):
        rates = {name: round_down(step / float(spec.sample_time) * 1.000001, 2) for name, step in steps.items()}
        varying = {
            name: dict(entry) | ({"rate": rates[name]} if name in rates else {})
            for name, entry in spec.document["varying"].items()
        }
        asked = (
            "Their rate bound is too loose" if steps.keys() <= spec.varying_steps.keys() else "A rate bound would help"
        )
        listed = ", ".join(f"`rate: {rate:g}` for {name}" for name, rate in rates.items())
        remedy = f"{asked}: there is a solution with {listed} under `varying`."
        yield _Change(spec.document | {"varying": varying}, remedy)
    deadline.stage("looking for a region that has a solution")
    own = {name: ends for name, ends in spec.region.items() if name not in spec.diagram.varying}
    own |= {text(slab.expression): (slab.low, slab.high) for slab in spec.slabs}
    for narrowed in smaller_regions(task, solver, wanted):
        region: dict[str, Any] = {
            name: [end if math.isfinite(end) else str(end) for end in ends] for name, ends in (own | narrowed).items()
        }
        listed = ", ".join(f"{name}: [{low:.10g}, {high:.10g}]" for name, (low, high) in narrowed.items())
        document = spec.document | {"plant": spec.document["plant"] | {"region": region}}
        keeps = Region(narrowed).contains(task.model.form.scheduling_states, wanted[0]).all()
        left_out = " It leaves out a start or a set-point of your scenarios; none was found that keeps them all."
        more = "" if keeps else left_out
        if len(narrowed) > 1 and not spec.operating:
            more += " If these states move together, `plant.operating` may keep a wider travel."
        yield _Change(document, f"There is a solution with {{{listed}}} in plant.region.{more}", region)
