"""The last step of a search: from the best draft to a spec's text, and from that text to a controller."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from incrsyn.base.deadline import Progress
from incrsyn.base.files import file_stem
from incrsyn.controller import Controller
from incrsyn.errors import CrossCheckError, Finding, IncrsynError, InputError
from incrsyn.pipeline import synthesize
from incrsyn.spec.loader import from_text
from incrsyn.tuning.family import Family
from incrsyn.tuning.trial import Trial, measured
from incrsyn.tuning.tuned_spec import tuned_text


@dataclass(frozen=True)
class Finished:
    """A tuned spec's text, the controller that `synthesize` makes of it or else its error, and its figures."""

    family: Family
    text: str
    controller: Controller | None
    trial: Trial
    draft: Trial
    error: IncrsynError | None = None

    @property
    def falls_short(self) -> bool:
        """Whether there is no controller, or one that fails where its draft passed."""
        return self.controller is None or self.trial.worst > 1 >= self.draft.worst


def tuned_name(name: str) -> str:
    """The name of the tuned spec's file."""
    return f"{file_stem(name)}.tuned.yaml"


def finished(family: Family, draft: Trial, folder: Path | None, tell: Progress) -> Finished:
    """Design from the text for a draft's values. If states have no sensor, try each way of doing without."""
    tell("finishing the best design")
    results = []
    for each in family.with_observers():
        results.append(_finished(each, draft, folder))
        if not results[-1].falls_short:
            break
    return min(results, key=lambda result: result.trial.rank)


def _finished(family: Family, draft: Trial, folder: Path | None) -> Finished:
    text = tuned_text(family.spec, family.changes(draft.values), folder)
    try:
        controller = synthesize(from_text(text, (folder or Path()) / tuned_name(family.spec.name)))
    except CrossCheckError:
        raise
    except IncrsynError as error:
        # Its places are in a text that is not written.
        error.findings = [replace(finding, place="") for finding in error.findings]
        return Finished(family, text, None, Trial(draft.values), draft, error)
    with np.errstate(all="ignore"):
        return Finished(family, text, controller, measured(controller, draft.values), draft)


def refusal(family: Family, tried: int) -> Family:
    """No draft had a solution: ask `synthesize` why. Return the family that follows its advice, or raise its error."""
    family = replace(family, shortcuts={}, skips_rates=False)
    try:
        synthesize(family.spec_at(family.first_guesses()[-1]))
    except InputError:
        raise
    except IncrsynError as error:
        cause = f"none of the {tried} designs that were tried has a solution"
        error.findings.insert(0, Finding(cause, "This is why the least demanding one has none:"))
        raise
    return replace(family, is_exact=True)
