"""A requirement with its measured value."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from incrsyn.base.wording import in_words
from incrsyn.errors import Finding, GuaranteeError
from incrsyn.spec.model import Requirement, Spec


@dataclass(frozen=True)
class Verdict:
    """A requirement and its measured value, which is infinite for a run that diverges or does not settle."""

    requirement: Requirement
    value: float
    # The uncertain parameters at which the value is worst. It is empty for the nominal plant.
    corner: dict[str, float] = field(default_factory=dict)
    # Why there is no finite value.
    reason: str = ""

    @property
    def is_met(self) -> bool:
        """Whether the value is within the limit. Only the rounding of a multiple of the sample time is forgiven."""
        limit = self.requirement.limit
        if self.requirement.is_lower_limit:
            return self.value >= limit
        return self.value <= limit * (1 + 1e-12 * (self.requirement.kind == "settling_time"))

    @property
    def badness(self) -> float:
        """The value, with the sign for which larger is worse."""
        return -self.value if self.requirement.is_lower_limit else self.value

    def record(self) -> dict[str, Any]:
        """The verdict as `--json` has it."""
        return {
            "name": self.requirement.name,
            "scenario": self.requirement.scenario,
            "limit": self.requirement.limit,
            "value": self.value if math.isfinite(self.value) else None,
            "met": self.is_met,
            "worst_parameters": self.corner or None,
        }

    def in_words(self, spec: Spec) -> str:
        """Say what was measured, beside the limit."""
        limit = (
            f"at {'least' if self.requirement.is_lower_limit else 'most'} {self.shown(self.requirement.limit, spec)}"
        )
        where = f" with {in_words(self.corner)}" if self.corner else ""
        return f"{label(self.requirement)} {self.reason or self.shown(self.value, spec)}{where} ({limit})"

    def shown(self, value: float, spec: Spec) -> str:
        """Format a value of this requirement's figure, with its unit."""
        if self.requirement.kind == "overshoot":
            return f"{100 * value:.3g}%"
        return f"{value:.4g}" + f" {spec.shown_time_unit}" * (self.requirement.kind == "settling_time")


def label(requirement: Requirement) -> str:
    """Name a requirement for people, as in `lift: peak of u`."""
    if requirement.kind == "region":
        return "staying inside the region"
    figure = requirement.kind.replace("_", " ") + (f" of {requirement.signal}" if requirement.signal else "")
    return f"{requirement.scenario}: {figure}" if requirement.scenario else figure


def worst_of(verdicts: Iterable[Verdict]) -> list[Verdict]:
    """Keep the worst verdict of each requirement; of equal ones, the first."""
    worst: dict[Requirement, Verdict] = {}
    for verdict in verdicts:
        if verdict.badness > worst.setdefault(verdict.requirement, verdict).badness:
            worst[verdict.requirement] = verdict
    return list(worst.values())


def failure_of(verdicts: Iterable[Verdict], spec: Spec) -> GuaranteeError | None:
    """The error that names each requirement that is not met, at its line; None if all are met."""
    error, remedy = GuaranteeError("", ""), "`incrsyn tune` searches for a design that meets it."
    error.findings = [
        Finding(f"a requirement is not met: {each.in_words(spec)}", remedy, spec.source.place(*each.requirement.key))
        for each in verdicts
        if not each.is_met
    ]
    return error if error.findings else None
