"""The whole method: wire the plant, embed it, solve the LMIs, prove the result, and check it once more."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from incrsyn import deadline
from incrsyn.arrays import spectral_radius
from incrsyn.assessment.loop_cautions import loop_decay
from incrsyn.controller import Controller, design_of, realized_of
from incrsyn.crosscheck.loop import check_design
from incrsyn.crosscheck.model import check_embedding, check_frozen_loops
from incrsyn.deadline import Progress
from incrsyn.designer import Designer
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import text
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.lmi.solvers import Solver, solver_name
from incrsyn.planning.set_points import needed_states
from incrsyn.spec.model import Spec
from incrsyn.spec.places import located
from incrsyn.synthesis.advice import CoarseSampling, RegionTooWide
from incrsyn.synthesis.diagnosis import frozen_gamma
from incrsyn.synthesis.observer import observer_for
from incrsyn.synthesis.routes import solvers_to_try
from incrsyn.synthesis.suggestions import with_suggestion

_Result = TypeVar("_Result")
Kind = Literal["incremental", "standard"]
METHODS = ("auto", "projection", "affine", "pointwise")


def synthesize(
    spec: Spec,
    *,
    design: Kind = "incremental",
    method: Literal["auto", "projection", "affine", "pointwise"] | None = None,
    solver: str | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Controller:
    """A controller whose certificate has been proven. `method` and `solver` override the spec's."""
    designer = _designer(design, method or spec.settings.method, chosen_solver(spec, solver, time_limit))
    with deadline.limited(time_limit, progress), located(spec):
        controller, task, found = _with_advice(designer.controller, spec, designer.solver)
        result = design_of(controller)
        if task.objective.has_gain and (varying := [n for n in result.form.arguments if n in result.plant.varying]):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                result.origin["frozen"] = frozen_gamma(task, varying, Solver(found.solver), None)
        if (wish := result.spec.observer) and result.is_incremental:
            realized = realized_of(controller)
            pace = loop_decay(realized), spectral_radius(realized.central_loop)
            result = replace(result, observer=observer_for(task.model, result.law, *pace, wish, Solver(found.solver)))
            controller = Controller(result)
        check_design(result)
    return controller


@dataclass(frozen=True)
class Analysis:
    """`gamma` is a proven bound, and `frozen_gain` the largest gain found at a frozen point; or None."""

    objective: str
    gamma: float | None
    frozen_gain: float | None
    margin: float
    # The range of each scheduling variable.
    scheduling: dict[str, tuple[float, float]]
    # The measured relative error of the sampled model's step responses. It is zero for an exact model.
    sampling_mismatch: float = 0.0


def analyze(
    spec: Spec,
    *,
    design: Kind = "incremental",
    solver: str | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """The paper's analysis theorem for x+ = f(x, w), z = h(x, w). Any controls are held at zero."""
    designer = _designer(design, "auto", chosen_solver(spec, solver, time_limit))
    with deadline.limited(time_limit, progress), located(spec), np.errstate(all="ignore"):
        task, found = _with_advice(designer.analysis, spec, designer.solver)
        model, objective, law = task.model, task.objective, found.law
        deadline.stage("cross-checking the result")
        check_embedding(model.form, law, design == "incremental")
        check_frozen_loops(model.form, law, design == "incremental", objective, lambda *_: np.zeros((0, 0)))
    ranges = dict(zip(map(text, model.form.psi), law.ranges, strict=True))
    mismatch = model.form.plant.mismatch.size if model.form.plant.mismatch else 0.0
    if not objective.has_gain:
        return Analysis(objective.kind, None, None, law.margin, ranges, mismatch)
    points = (
        np.unique(np.vstack([extreme_samples(model.samples, 100), model.samples[:30]]), axis=0)
        if ranges
        else model.samples[:1]
    )
    frozen = max(frozen_gain(objective.kind, at.A, at.Bw, at.Cz, at.Dzw) for at in map(model.form.system.at, points))
    return Analysis(objective.kind, law.gamma, frozen, law.margin, ranges, mismatch)


def _designer(kind: str, method: str, solver: str | None) -> Designer:
    for what, value, choices in (("design", kind, ("incremental", "standard")), ("method", method, METHODS)):
        if value not in choices:
            raise InputError(f"the {what} cannot be '{value}'", f"Choose {' or '.join(choices)}.")
    return Designer(kind, method, solver)


def _with_advice(attempt: Callable[[Spec], _Result], spec: Spec, solver: str | None) -> _Result:
    """A refusal comes with a change to the spec, if one is found with which the attempt succeeds."""
    try:
        return attempt(spec)
    except (RegionTooWide, CoarseSampling) as refusal:
        form = refusal.task.model.form
        wanted = needed_states(form.plant, spec, form.scheduling_states)
        raise with_suggestion(refusal, spec, attempt, solvers_to_try(refusal.task, solver)[0], wanted) from None


def chosen_solver(spec: Spec, name: str | None = None, time_limit: float | None = None) -> str | None:
    """The solver that the caller or the spec names, if any. Refuses a wrong name or limit before any work is done."""
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit is {time_limit:g}", "Give a positive number of seconds.")
    try:
        return solver_name(chosen) if (chosen := name or spec.settings.solver) else None
    except InputError as error:
        place = "" if name else spec.source.place("synthesis", "solver")
        raise InputError(error.findings[0].cause, error.findings[0].remedy, place) from None
