"""The whole method, step by step. Start reading here."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import spectral_radius
from incrsyn.base.deadline import Progress
from incrsyn.controller import Controller, design_of, realized_of
from incrsyn.crosscheck.loop import check_design
from incrsyn.crosscheck.model import check_embedding, check_frozen_loops
from incrsyn.design import Design, objective_of
from incrsyn.diagnosis.causes import NEARLY, check_modes
from incrsyn.diagnosis.refusals import CoarseSampling
from incrsyn.diagnosis.retries import Attempt, with_retries
from incrsyn.diagnosis.solving import solve
from incrsyn.diagnosis.suggestions import with_advice
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.embedding.load_ranges import embedded
from incrsyn.embedding.rates import state_rates
from incrsyn.errors import InfeasibleError, InputError, SolverError
from incrsyn.expressions.algebra import text
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.lmi.solvers import DENSE, Solver, solver_name
from incrsyn.margins.loop_cautions import loop_decay
from incrsyn.margins.noise_reduction import gentler, with_less_noise_gain
from incrsyn.margins.true_loops import true_loops
from incrsyn.planning.set_points import advising_ranges
from incrsyn.plant.generalized import GeneralizedPlant, plant_for_analysis, plant_for_synthesis
from incrsyn.robust.request import check_request, needs_search
from incrsyn.robust.route import drafted_law, searched_law
from incrsyn.spec.model import Spec
from incrsyn.spec.places import located
from incrsyn.synthesis.observer import observer_for
from incrsyn.synthesis.routes import by_method, checked_method, solvers_to_try
from incrsyn.synthesis.task import ProvenLaw, Task
from incrsyn.synthesis.true_states import frozen_gamma

Kind = Literal["incremental", "standard"]
METHODS = ("auto", "projection", "affine", "pointwise")
# With no controller to build, an analysis needs only this share of the backoff.
_BACKOFF_IN_ANALYSIS = 0.1


def synthesize(
    spec: Spec,
    *,
    design: Kind = "incremental",
    method: Literal["auto", "projection", "affine", "pointwise"] | None = None,
    solver: str | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Controller:
    """Design a controller and prove its certificate. `method` and `solver` override the spec's."""
    chosen_method, solver = method or spec.settings.method, chosen_solver(spec, solver, time_limit)
    _check_choices(design, chosen_method)

    with deadline.limited(time_limit, progress), located(spec):
        # A robust or a small controller has no convex synthesis. It is searched for, and its closed loop is proven.
        if searched := _searched(spec, design, chosen_method, solver):
            check_design(design_of(searched))
            return searched

        # 1 to 4, below, may run many times: a failure is tried again on a closer model or with a gentler controller,
        # and a refusal gets a remedy that has been tried.
        attempt = partial(_attempt_design, design, chosen_method, solver)
        takes_rates = design == "incremental" and chosen_method in ("auto", "pointwise")
        gamma_of = (lambda result: result[0].gamma) if takes_rates else None
        controller, task, found = with_advice(partial(with_retries, attempt), spec, solver, gamma_of)
        _note_frozen_gamma(design_of(controller), task, Solver(found.solver))

        # 5. Design the observer, if the spec asks for one.
        controller = _with_observer(controller, task, Solver(found.solver))

        # 6. Hold the result against plain evaluation of the equations.
        check_design(design_of(controller))
    return controller


def _attempt_design(
    kind: str, method: str, solver: str | None, spec: Spec, attempt: Attempt
) -> tuple[Controller, Task, ProvenLaw]:
    """Steps 1 to 4 of `synthesize`."""
    # 1. Sample and wire the plant, and embed its Jacobian in an LPV model.
    plant_of = partial(plant_for_synthesis, sampling=attempt.sampling)
    spec, task = _embedded(spec, plant_of, kind, max(spec.settings.backoff, attempt.gentler_by or 0))

    # 2. Solve the LMIs, and prove the result on the whole region.
    found = solve(task, method, solver)
    optimum = found.optimum.gamma if task.objective.has_gain else None
    origin = {"method": found.method, "solver": found.solver, "optimum": optimum}
    proven = Design(spec, kind, task.model.form, found.law, None, origin, task.rates_used_by(found.law))

    # 3. Among the controllers with this gamma, prefer one that amplifies less noise.
    controller = Controller((gentler if attempt.gentler_by else with_less_noise_gain)(proven, task, found))

    # 4. Close its frozen loops on the exactly sampled plant.
    _check_true_loops(controller, task)
    return controller, task, found


def _searched(spec: Spec, kind: str, method: str, solver: str | None) -> Controller | None:
    """Design by a local search if `synthesis.robust`, `order` or `unmeasured` calls for one; otherwise return None."""
    if not spec.settings.may_need_search:
        return None
    spec, task = _embedded(spec, plant_for_synthesis, kind, spec.settings.backoff)
    if not needs_search(spec, task.model.form):
        return None
    check_request(spec, kind, method)
    law, origin = searched_law(spec, task, Solver(solver or DENSE))
    controller = Controller(Design(spec, kind, task.model.form, law, None, origin))
    _check_true_loops(controller, task)
    return controller


def drafted(spec: Spec) -> Controller:
    """Steps 1 to 3 of `synthesize`, with the first solver alone and no search for the cause of a failure.

    This is for `tune`, which tries many designs and hands out only one that `synthesize` has made.
    """
    with located(spec), np.errstate(all="ignore"):
        spec, task = _embedded(spec, plant_for_synthesis, "incremental", spec.settings.backoff)
        if needs_search(spec, task.model.form):
            check_request(spec, "incremental", spec.settings.method)
            law = drafted_law(spec, task, Solver(chosen_solver(spec) or DENSE))
            return Controller(Design(spec, "incremental", task.model.form, law, None, {}))
        # No weight mends a mode that is hidden, and the solver would be slow to give up.
        check_modes(task, NEARLY)
        found, solver = None, solvers_to_try(task, chosen_solver(spec))[0]
        with suppress(np.linalg.LinAlgError):
            found = by_method(task, checked_method(task, spec.settings.method), solver)
        if found is None:
            raise SolverError("no controller was found", "Change the weights.")
        proven = Design(spec, "incremental", task.model.form, found.law, None, {}, task.rates_used_by(found.law))
        return Controller(with_less_noise_gain(proven, task, found))


@dataclass(frozen=True)
class Analysis:
    """The result of `analyze`: the proven bound `gamma`, and the largest gain that was found at a frozen point.

    Both are None for passivity and (Q, S, R).
    """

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
    """Bound the gain of x+ = f(x, w), z = h(x, w) by the paper's analysis theorem. Any controls are held at zero."""
    solver = chosen_solver(spec, solver, time_limit)
    _check_choices(design, "auto")

    def analyzed(spec: Spec) -> tuple[Task, ProvenLaw]:
        _, task = _embedded(spec, plant_for_analysis, design, spec.settings.backoff * _BACKOFF_IN_ANALYSIS)
        return task, solve(task, "auto", solver)

    with deadline.limited(time_limit, progress), located(spec), np.errstate(all="ignore"):
        task, found = with_advice(analyzed, spec, solver)
        model, objective, law = task.model, task.objective, found.law
        deadline.stage("cross-checking the result")
        check_embedding(model.form, law, design == "incremental")
        check_frozen_loops(model.form, law, design == "incremental", objective, lambda *_: np.zeros((0, 0)))
    ranges = dict(zip(map(text, model.form.psi), law.ranges, strict=True))
    mismatch = model.form.plant.mismatch.size if model.form.plant.mismatch else 0.0
    if not objective.has_gain:
        return Analysis(objective.kind, None, None, law.margin, ranges, mismatch)
    points = model.samples[:1]
    if ranges:
        points = np.unique(np.vstack([extreme_samples(model.samples, 100), model.samples[:30]]), axis=0)
    frozen = max(frozen_gain(objective.kind, at.A, at.Bw, at.Cz, at.Dzw) for at in map(model.form.system.at, points))
    return Analysis(objective.kind, law.gamma, frozen, law.margin, ranges, mismatch)


def chosen_solver(spec: Spec, name: str | None = None, time_limit: float | None = None) -> str | None:
    """The solver that the caller or the spec names, if any. Refuses a wrong name or limit before any work is done."""
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit is {time_limit:g}", "Give a positive number of seconds.")
    place = "" if name else spec.source.place("synthesis", "solver")
    return solver_name(chosen, place) if (chosen := name or spec.settings.solver) else None


def _check_choices(kind: str, method: str) -> None:
    for what, value, choices in (("design", kind, ("incremental", "standard")), ("method", method, METHODS)):
        if value not in choices:
            raise InputError(f"the {what} cannot be '{value}'", f"Choose {' or '.join(choices)}.")


def _embedded(spec: Spec, plant_of: Callable[[Spec], GeneralizedPlant], kind: str, backoff: float) -> tuple[Spec, Task]:
    """The spec, with any range that had to be derived for it; and the task for the solver."""
    deadline.stage("wiring the plant")
    with advising_ranges(spec, plant_of):
        spec, model = embedded(spec, plant_of, kind)
    # Neither an analysis nor the standard design compares a run with its last sample.
    has_increments = kind == "incremental" and model.form.plant.channels.controls
    rates = state_rates(spec, model.form) if has_increments else {}
    return spec, Task(model, objective_of(spec), backoff, spec.varying_steps, rates)


def _check_true_loops(controller: Controller, task: Task) -> None:
    deadline.stage("closing the loop on the exactly sampled plant")
    loops = true_loops(realized_of(controller))
    if loops and loops.unstable_by_sampling:
        raise CoarseSampling(loops.unstable_by_sampling, task, loops.worst_point)
    if loops and (finding := loops.unstable_by_dead_time):
        raise InfeasibleError(f"the design failed: {finding.cause}", finding.remedy, finding.place)


def _note_frozen_gamma(design: Design, task: Task, solver: Solver) -> None:
    """Record what gamma would be if the varying parameters held still, so that a warning can advise a rate."""
    if task.objective.has_gain and (
        varying := [name for name in design.form.arguments if name in design.plant.varying]
    ):
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            design.origin["frozen"] = frozen_gamma(task, varying, solver, None)


def _with_observer(controller: Controller, task: Task, solver: Solver) -> Controller:
    design, realized = design_of(controller), realized_of(controller)
    if not (design.spec.observer and design.is_incremental):
        return controller
    decay, slowest_pole = loop_decay(realized), spectral_radius(realized.central_loop)
    observer = observer_for(task.model, design.law, decay, slowest_pole, design.spec.observer, solver)
    return Controller(replace(design, observer=observer))
