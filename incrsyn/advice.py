"""Advice for a design that has succeeded, but whose gamma is far above what each operating point allows."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from incrsyn.base import deadline, work
from incrsyn.base.deadline import Progress
from incrsyn.controller import Controller, design_of
from incrsyn.design import AffineLaw
from incrsyn.diagnosis.helpful_rates import TRIAL_WORK, WORTH_ADVICE, RateAdvice, helpful_rates, with_rates
from incrsyn.embedding.model import bounded
from incrsyn.errors import InfeasibleError, InputError, SolverError
from incrsyn.lmi.solvers import DENSE, Solver
from incrsyn.pipeline import synthesize
from incrsyn.spec.loader import resolve
from incrsyn.synthesis.task import Task


def suggested_rates(
    controller: Controller,
    at_least: Mapping[str, float] | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> RateAdvice | None:
    """Find entries for `plant.rates` that lower this controller's gamma markedly, and the gamma that they give.

    `at_least` has rates that the states are known to reach, below which none is advised. The result is None if gamma is
    near the frozen gain, the storage depends on a state already, no measured state helps, or the time runs out. Without
    `time_limit` that is about ten times the run time of the smallest design.
    """
    design, gamma = design_of(controller), controller.gamma
    spec = design.spec
    if gamma is None or not (
        design.is_incremental and design.form.scheduling_states and design.objective.is_one_inequality
    ):
        return None
    # A second state in the storage makes the proof many times as slow, and gains far less than the first.
    if design.rates or isinstance(design.law, AffineLaw) or spec.settings.method not in ("auto", "pointwise"):
        return None
    with (
        suppress(SolverError, np.linalg.LinAlgError),
        np.errstate(all="ignore"),
        deadline.limited(time_limit, progress),
        deadline.as_advice(),
    ):
        model = bounded(design.form, design.plant.region)
        task = Task(model, design.objective, spec.settings.backoff, spec.varying_steps)
        for rates in helpful_rates(task, spec, Solver(DENSE), gamma, at_least):
            with suppress(InputError, InfeasibleError, SolverError), work.metered(TRIAL_WORK):
                changed = resolve(with_rates(spec.document, rates), spec.source)
                tried = synthesize(changed, time_limit=deadline.seconds_left(), progress=progress)
                if design_of(tried).rates and tried.gamma and tried.gamma * WORTH_ADVICE < gamma:
                    return RateAdvice(rates, tried.gamma)
    return None
