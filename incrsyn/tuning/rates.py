"""Takes the advice on `plant.rates`. The search then raises each rate as far as the scenarios' runs need."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.design import objective_of
from incrsyn.diagnosis.helpful_rates import helpful_rates
from incrsyn.embedding.load_ranges import embedded
from incrsyn.errors import SolverError
from incrsyn.lmi.solvers import DENSE, Solver
from incrsyn.plant.generalized import plant_for_synthesis
from incrsyn.synthesis.task import Task
from incrsyn.tuning.family import RATE_ROOM, Family
from incrsyn.tuning.trial import Trial
from incrsyn.tuning.weights import Weights


def with_advised_rates(family: Family, best: Trial | None, seconds: float) -> Family | None:
    """Return the family with rates that would lower the `best` design's gamma markedly, or give a solution at all.

    The result is None if no rates help, or the spec has chosen rates, a realization or a method that rules them out.
    """
    if best is None and family.weights and len(family.weights.commanded) > 1:
        # Each lag adds a state, and the time of a design with rates grows with about the sixth power of the states.
        family = replace(family, weights=Weights(family.spec, has_lag=False))
    spec = family.spec_at(best.values if best else family.first_guesses()[-1])
    settings = spec.settings
    if spec.rates or settings.realization != "velocity" or settings.method not in ("auto", "pointwise"):
        return None
    if settings.may_need_search or seconds <= 0 or (best and (best.gamma is None or best.has_rates)):
        return None
    at_least = {name: RATE_ROOM * peak for name, peak in best.peak_rates.items()} if best else {}
    with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"), deadline.limited(seconds):
        spec, model = embedded(spec, plant_for_synthesis, "incremental")
        task = Task(model, objective_of(spec), settings.backoff, spec.varying_steps)
        for rates in helpful_rates(task, spec, Solver(DENSE), best.gamma if best else None, at_least):
            return replace(family, rates=rates)
    return None
