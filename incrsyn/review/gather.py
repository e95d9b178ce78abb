"""The whole review: measure the controller, then the linear design, then the changed plants."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from incrsyn.base import limits
from incrsyn.base.deadline import Progress
from incrsyn.controller import Controller, realized_of
from incrsyn.errors import IncrsynError, InputError
from incrsyn.margins.frozen_loops import FrozenLoop, frozen_loops, loops_for_margins
from incrsyn.margins.ports import LoopOpening
from incrsyn.requirements.of_design import design_verdicts
from incrsyn.requirements.of_runs import scenario_verdicts
from incrsyn.review.evidence import Evidence, Measured, measured
from incrsyn.review.linear_design import linear_design
from incrsyn.review.model_error import model_error
from incrsyn.review.result import Review


def review_controller(
    controller: Controller,
    *,
    samples: int = 20,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Review:
    """Review a controller: measure its margins, run its scenarios, and compare it with a linear design.

    With `uncertain`, its corners and `samples` seeded draws run in `jobs` processes, or on a Dask cluster.
    """
    if not 0 <= samples <= limits.SWEEP_POINTS:
        raise InputError(f"the number of samples is {samples:,}", f"Give 0 to {limits.SWEEP_POINTS:,}.")
    if jobs < 1:
        raise InputError(f"the number of jobs is {jobs}", "Give 1 or more.")
    tell, realized = progress or (lambda _: None), realized_of(controller)
    with np.errstate(all="ignore"):
        tell("measuring the margins and running the scenarios")
        ports, loops = LoopOpening(realized), loops_for_margins(realized)
        own = measured(controller, ports, loops)
        linear, no_linear = _linear(controller, ports, loops, tell)
        changed = None
        if controller.spec.uncertain:
            changed = model_error(controller, loops, list(own.runs), samples, jobs, scheduler, tell)
        verdicts = []
        for name in dict.fromkeys(each.scenario for each in controller.spec.requirements if each.scenario):
            tell(f"testing the requirements of {name}")
            verdicts += scenario_verdicts(controller, name)
    return Review(Evidence(own, linear, no_linear, changed, [*verdicts, *design_verdicts(controller)]))


def _linear(
    controller: Controller, ports: LoopOpening, loops: Sequence[FrozenLoop], tell: Progress
) -> tuple[Measured | None, str]:
    """The linear design, or why there is none."""
    if not ports.realized.design.form.psi:
        return None, "the plant is linear, and so is the controller itself"
    tell("designing the linear controller")
    try:
        linear = linear_design(controller, loops[-1].plant)
    except IncrsynError as error:
        return None, error.findings[0].cause
    gain = frozen_loops(realized_of(linear), 0)[0].controller
    return measured(linear, ports, [replace(loop, controller=gain) for loop in loops]), ""
