"""One trial of the search: a design for some values of the knobs, measured against the requirements."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from incrsyn.base import deadline, work
from incrsyn.base.arrays import Array
from incrsyn.controller import Controller, design_of
from incrsyn.errors import CrossCheckError, IncrsynError, InputError, TimeLimitError
from incrsyn.pipeline import drafted, synthesize
from incrsyn.requirements import of_design, of_runs
from incrsyn.requirements.of_runs import Corner
from incrsyn.requirements.verdict import Verdict, label, worst_of
from incrsyn.simulation.run import Run, run_or_refusal, traced
from incrsyn.spec.corners import corners, with_plant_parameters
from incrsyn.spec.model import Requirement
from incrsyn.tuning import shortfall
from incrsyn.tuning.family import Family

# Stands for staying inside the region, among the requirements.
REGION = Requirement("region", 1.0)
# The worst ratio counts most, and the others as in a p-norm of this order, so that each has a slope.
_SHARPNESS = 15
# A first look takes this many of the frozen loops.
_FEW_LOOPS = 6
# It leaves out the worst corner of a requirement whose ratio is below this share of the worst.
_FAR_FROM_TIGHT = 0.7


@dataclass
class Trial:
    """A design's ratio and verdict for each requirement. If it is not `complete`, the true ones may be worse."""

    values: dict[str, float]
    ratios: dict[Requirement, float] = field(default_factory=dict)
    verdicts: list[Verdict] = field(default_factory=list)
    complete: bool = False
    # The scenarios that leave the region on the nominal plant.
    outside: list[str] = field(default_factory=list)
    seconds: float = 0.0
    work: float = 0.0
    gamma: float | None = None
    # Whether the storage depends on a state, and the greatest rate of each scheduling state in the nominal runs.
    has_rates: bool = False
    peak_rates: dict[str, float] = field(default_factory=dict)

    @property
    def worst(self) -> float:
        """The largest ratio. The design passes if that is at most 1."""
        return float(max(self.ratios.values(), default=math.inf))

    @property
    def score(self) -> float:
        """The logarithm of a smooth maximum of the ratios."""
        return float(smooth_maximum(np.log(list(self.ratios.values())))) if self.ratios else math.inf

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """What trials are sorted by, the best first: those that pass by their room, and the others by their score."""
        return self.worst > 1, not self.complete, self.score if self.worst > 1 else self.worst

    @property
    def unmet(self) -> list[Requirement]:
        """The requirements that the design is known to miss."""
        return [name for name, ratio in self.ratios.items() if ratio > 1]

    @property
    def worst_corners(self) -> list[Corner]:
        """The corners at which the two tightest requirements of the scenarios are worst."""
        at_corners = sorted(
            (each for each in self.verdicts if each.corner), key=lambda each: -self.ratios[each.requirement]
        )
        found = [each.corner for each in at_corners[:2] if self.ratios[each.requirement] > _FAR_FROM_TIGHT * self.worst]
        return [corner for index, corner in enumerate(found) if corner not in found[:index]]

    def in_brief(self, designs: int) -> str:
        """A line of progress, after so many designs of which this is the best."""
        if not self.ratios:
            return f"design {designs}: no solution yet"
        missed = f"misses {'; '.join(map(label, self.unmet))}" if self.unmet else "meets all requirements"
        return f"design {designs}: the best so far {missed}"


def smooth_maximum(logarithms: Array) -> Array:
    """The logarithm of a p-norm of ratios, given their logarithms along the last axis."""
    return np.asarray(np.logaddexp.reduce(_SHARPNESS * logarithms, axis=-1) / _SHARPNESS)


@dataclass(frozen=True)
class Job:
    """What a worker needs for a trial."""

    family: Family
    values: dict[str, float]
    # The corners that were the worst for the best design so far, and that design's score.
    likely_worst: Sequence[Corner]
    to_beat: float
    seconds: float | None
    most_work: float


def run_job(job: Job) -> Trial:
    """Design and measure. If the runs break a rate that the search has added, do so again with a higher one."""
    trial, family = _attempt(job), job.family
    is_too_fast = any(trial.peak_rates.get(name, 0) > rate for name, rate in family.rates_at(job.values).items())
    if is_too_fast and any(ratio < shortfall.WORST for name, ratio in trial.ratios.items() if name != REGION):
        seconds = job.seconds and max(job.seconds - trial.seconds, 1e-3)
        again = _attempt(replace(job, values=family.with_room(job.values, trial.peak_rates), seconds=seconds))
        return again if again.ratios else trial
    return trial


def _attempt(job: Job) -> Trial:
    """Design and measure. A design that fails is a trial with no ratios."""
    started = time.monotonic()
    with deadline.limited(job.seconds), work.metered(job.most_work) as meter, np.errstate(all="ignore"):
        try:
            spec = job.family.spec_at(job.values)
            controller = synthesize(spec, time_limit=job.seconds) if job.family.is_exact else drafted(spec)
        except (TimeLimitError, CrossCheckError):
            raise
        except IncrsynError:
            return Trial(job.values)
        trial = measured(controller, job.values, job.likely_worst, job.to_beat)
    return replace(trial, seconds=time.monotonic() - started, work=meter.done)


def measured(
    controller: Controller, values: dict[str, float], likely_worst: Sequence[Corner] = (), to_beat: float = math.inf
) -> Trial:
    """Measure a controller. After a first look, this goes on only while it may still beat the score `to_beat`."""
    trial, spec = Trial(values, gamma=controller.gamma, has_rates=bool(design_of(controller).rates)), controller.spec
    own = of_runs.requirements_of(spec, None)
    loops = of_design.closed_loops(controller) if any(each.kind != "gamma" for each in own) else []

    def on_loops(part: slice) -> None:
        verdicts = [of_design.verdict_on_loops(each, controller, loops[part]) for each in own]
        _add(trial, [(verdict, shortfall.of_design(verdict)) for verdict in verdicts])

    def further() -> Iterator[None]:
        on_loops(slice(_FEW_LOOPS, None))
        for corner in corners(spec.uncertain):
            if corner not in likely_worst:
                _run_scenarios(trial, controller, corner)
                yield None

    on_loops(slice(_FEW_LOOPS))
    for corner in ({}, *likely_worst):
        _run_scenarios(trial, controller, corner)
    if trial.score < to_beat or trial.worst <= 1:
        trial.complete = all(trial.score < to_beat or trial.worst <= 1 for _ in further())
    trial.verdicts.sort(key=lambda verdict: spec.requirements.index(verdict.requirement))
    return trial


def _add(trial: Trial, found: Sequence[tuple[Verdict, float]]) -> None:
    trial.verdicts = worst_of([*trial.verdicts, *(verdict for verdict, _ in found)])
    for verdict, ratio in found:
        trial.ratios[verdict.requirement] = max(trial.ratios.get(verdict.requirement, 0.0), ratio)


def _run_scenarios(trial: Trial, controller: Controller, corner: Corner) -> None:
    spec = controller.spec
    names = dict.fromkeys(each.scenario for each in spec.requirements if each.scenario)
    changed = None
    for name in names:
        deadline.check()
        try:
            changed = changed or (with_plant_parameters(spec, corner) if corner else None)
            run, trace, responses = traced(controller, name, changed, of_runs.is_continuous(spec))
        except InputError as error:
            if not corner:
                raise
            _add(trial, [(verdict, shortfall.WORST) for verdict in of_runs.not_run(spec, name, corner, error)])
            continue
        verdicts = of_runs.verdicts_on(run, controller, spec, corner)
        _add(trial, [(each, shortfall.of_run(each, controller, run, trace, responses)) for each in verdicts])
        if not corner:
            trial.ratios[REGION] = max(trial.ratios.get(REGION, 0.0), shortfall.of_region(controller, run))
            trial.outside += [name] * (run.left_region is not None)
            _add_rates(trial, controller, run)
    # A rate is an assumption about every run, so the scenarios without requirements must keep to it too.
    for name in (name for name in spec.scenarios if spec.rates and not corner and name not in names):
        if isinstance(other := run_or_refusal(controller, name, None, of_runs.is_continuous(spec)), Run):
            trial.outside += [name] * _add_rates(trial, controller, other)


def _add_rates(trial: Trial, controller: Controller, run: Run) -> bool:
    """Add a run's peak rates to the trial, and return whether it broke one that the design assumes."""
    peaks = shortfall.peak_rates(controller, run)
    trial.peak_rates = {name: max(peak, trial.peak_rates.get(name, 0.0)) for name, peak in peaks.items()}
    ratio = shortfall.of_rates(controller, peaks)
    trial.ratios[REGION] = max(trial.ratios.get(REGION, 0.0), ratio)
    return ratio > 1
