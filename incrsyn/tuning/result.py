"""The public face of a tuning."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from incrsyn.controller import Controller
from incrsyn.requirements.verdict import Verdict
from incrsyn.tuning.conflicts import Conflict, conflict_of
from incrsyn.tuning.finish import Finished
from incrsyn.tuning.trial import Trial


class Tuning:
    """What `tune` found: the best design, whether or not it meets the requirements. Only its gamma is proven."""

    def __init__(self, last: Finished, trials: Sequence[Trial], designs: int, stopped: str | None) -> None:
        assert last.controller is not None
        self._trial = last.trial
        # Drafts say nothing about a design that falls short of its own.
        self._trials = [last.trial, *([] if last.falls_short else trials)]
        self.controller: Controller = last.controller
        self.spec_text: str = last.text
        """The text of a spec that `synthesize` turns into this controller."""
        self.designs: int = designs
        """How many designs were tried."""
        self.stopped: str | None = stopped
        """`interrupted` or `time limit`, if that ended the search."""

    @property
    def met(self) -> bool:
        """Whether all requirements are met, by runs that stay inside the region."""
        return self._trial.worst <= 1

    @property
    def parameters(self) -> dict[str, float]:
        """The values that the search chose."""
        return {name: value for name, value in self._trial.values.items() if name in self.controller.spec.tune}

    @property
    def requirements(self) -> list[dict[str, Any]]:
        """Each requirement's `name`, `scenario`, `limit`, measured `value`, and whether it is `met`."""
        return [verdict.record() for verdict in self._trial.verdicts]


def verdicts_of(tuning: Tuning) -> list[Verdict]:
    """Return the verdict on each requirement. This is for the rest of the package."""
    return tuning._trial.verdicts


def conflict_in(tuning: Tuning) -> Conflict:
    """Return what the trials of a failed search show. This is for the rest of the package."""
    return conflict_of(tuning._trials, tuning._trial)
