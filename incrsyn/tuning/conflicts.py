"""What the trials of a failed search show: which requirements conflict, and how near they came."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from incrsyn.requirements.verdict import Verdict
from incrsyn.spec.model import Requirement
from incrsyn.tuning.trial import REGION, Trial

# A requirement that is met with less room than this may be what holds the others back.
_BINDING, _MOST_SUSPECTS = 0.93, 3


def suspects(best: Trial) -> list[Requirement]:
    """The requirements that the best trial misses or only just meets, the worst first."""
    tight = [name for name, ratio in best.ratios.items() if ratio > _BINDING and name != REGION]
    return sorted(tight, key=lambda name: -best.ratios[name])[:_MOST_SUSPECTS]


@dataclass(frozen=True)
class Conflict:
    """What the designs that were tried show. None of it says that the requirements cannot be met."""

    # Requirements that no design met together. Without any one of them, some design met the rest.
    requirements: list[Requirement]
    # For each requirement, its best value among the designs that miss it alone. Easing it to that is enough.
    nearest: list[Verdict]
    # The best value of each requirement that no design met, even at the cost of the others.
    never_met: list[Verdict]
    # The scenarios in which the best design leaves the region.
    outside: list[str]


def conflict_of(trials: Sequence[Trial], best: Trial) -> Conflict:
    """Sum up the trials of a failed search, of which `best` is one."""
    designs = [trial for trial in trials if trial.ratios]
    return Conflict(_conflicting(designs, best), _nearest(designs), _never_met(designs, best), best.outside)


def _nearest(trials: Sequence[Trial]) -> list[Verdict]:
    nearest: dict[Requirement, Verdict] = {}
    for trial in trials:
        if trial.complete and len(trial.unmet) == 1 and not trial.outside:
            (verdict,) = (each for each in trial.verdicts if not each.is_met)
            if not verdict.reason and verdict.badness <= nearest.get(verdict.requirement, verdict).badness:
                nearest[verdict.requirement] = verdict
    return list(nearest.values())


def _never_met(designs: Sequence[Trial], best: Trial) -> list[Verdict]:
    missed = [name for name in best.unmet if name != REGION and all(name in trial.unmet for trial in designs)]
    verdicts = [verdict for trial in designs if trial.complete for verdict in trial.verdicts]
    return [
        min((each for each in verdicts if each.requirement == name), key=lambda each: each.badness) for name in missed
    ]


def _conflicting(designs: Sequence[Trial], best: Trial) -> list[Requirement]:
    misses = [set(trial.unmet) for trial in designs]
    kept = sorted(best.ratios, key=lambda name: best.ratios[name])
    # A design that was not measured in full may miss more than is known, so this errs toward a larger set.
    for name in list(kept):
        if all(miss & (set(kept) - {name}) for miss in misses):
            kept.remove(name)
    return kept[::-1]
