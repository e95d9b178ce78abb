"""The public face of a review."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from incrsyn.controller import realized_of
from incrsyn.guarantee.assumptions import assumptions_of
from incrsyn.margins.stability_margins import LoopMargins
from incrsyn.requirements.verdict import Verdict
from incrsyn.review.evidence import Evidence, Measured
from incrsyn.review.model_error import ModelError
from incrsyn.review.page import page
from incrsyn.review.verdict import concerns
from incrsyn.simulation.metrics import METRICS
from incrsyn.simulation.run import record_of


class Review:
    """A design review, as `review_controller` returns it. Of all its figures only gamma is proven."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence

    @property
    def concerns(self) -> list[str]:
        """The findings to look at, in sentences, besides the controller's warnings."""
        return concerns(self._evidence)

    def html(self) -> str:
        """Return the review as an HTML page, which loads nothing from outside."""
        return page(self._evidence)

    def record(self) -> dict[str, Any]:
        """The figures, as `review --json` prints them. A margin that has no end is None."""
        evidence, controller = self._evidence, self._evidence.own.controller
        record = {"name": controller.spec.name, "design": controller.design, "realization": controller.realization}
        return _finite(
            record
            | {"gamma": controller.gamma, "assumptions": assumptions_of(realized_of(controller)).record()}
            | _measured(evidence.own)
            | {
                "linear": evidence.linear and _measured(evidence.linear),
                "model_error": evidence.model_error and _model_error(evidence.model_error, list(evidence.own.runs)),
                "requirements": [verdict.record() for verdict in evidence.verdicts],
                "concerns": self.concerns,
                "warnings": list(map(str, controller.warnings)),
            }
        )


def verdicts_of(review: Review) -> list[Verdict]:
    """Return the verdict on each requirement. This is for the rest of the package."""
    return review._evidence.verdicts


def _measured(measured: Measured) -> dict[str, Any]:
    survey, sample_time = measured.survey, measured.controller.sample_time
    return {
        "frozen_gain": measured.frozen_gain,
        "disk_margin": survey and survey.disk_margin,
        "worst_point": survey and survey.worst_point,
        "unstable_points": survey and survey.unstable,
        "margins": survey and {name: _margins(each, sample_time) for name, each in survey.worst.items()},
        "noise_gains": survey and [asdict(gain) for gain in survey.noise],
        "scenarios": {name: record_of(run) for name, run in measured.runs.items()},
    }


def _margins(margins: LoopMargins, sample_time: float) -> dict[str, float | None]:
    crossover = margins.crossover and margins.crossover / sample_time
    return asdict(margins) | {"delay": margins.delay * sample_time, "crossover": crossover}


def _model_error(found: ModelError, scenarios: list[str]) -> dict[str, Any]:
    weakest = found.least_robust
    return {
        "corners": found.corners,
        "samples": len(found.trials) - found.corners,
        "not_run": sum(bool(trial.refusals) for trial in found.trials),
        "disk_margin": weakest and weakest.disk_margin,
        "worst_parameters": weakest and weakest.values,
        "scenarios": {name: _spread(found, name) for name in scenarios},
    }


def _spread(found: ModelError, scenario: str) -> dict[str, Any]:
    runs, worst = [run for _, run in found.runs_of(scenario)], found.worst_run(scenario)
    return {metric: found.spread(scenario, metric) for metric in METRICS} | {
        "left_region": sum(run.left_region for run in runs),
        "diverged": sum(run.diverged for run in runs),
        "worst_parameters": worst and worst[0].values,
    }


def _finite(value: Any) -> Any:
    """Replace each number that is not finite by None, since JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
