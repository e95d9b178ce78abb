"""Takes the advice on `plant.rates`. Each advised rate becomes a knob, and the scenarios' runs must keep to it."""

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
from incrsyn.tuning.family import Family, rate_knob
from incrsyn.tuning.trial import Trial
from incrsyn.tuning.weights import Weights

# A rate is set this far above the peak that a run has shown.
_ROOM = 1.25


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
    if seconds <= 0 or (best and (best.gamma is None or best.has_rates)):
        return None
    at_least = {name: _ROOM * peak for name, peak in best.peak_rates.items()} if best else {}
    with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"), deadline.limited(seconds):
        spec, model = embedded(spec, plant_for_synthesis, "incremental")
        task = Task(model, objective_of(spec), settings.backoff, spec.varying_steps)
        for rates in helpful_rates(task, spec, Solver(DENSE), best.gamma if best else None, at_least):
            return replace(family, rates=rates)
    return None


def with_room(family: Family, trial: Trial) -> dict[str, float] | None:
    """Return the trial's values with each rate that its runs broke raised above their peak; None if they broke none."""
    raised = {}
    for name, start in family.rates.items():
        knob, peak = rate_knob(name, start), trial.peak_rates.get(name, 0.0)
        if trial.values[knob.name] < peak < knob.high:
            raised[knob.name] = knob.value(knob.coordinate(_ROOM * peak))
    return trial.values | raised if raised else None
