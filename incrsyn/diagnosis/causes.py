"""Says why the conditions have no solution, from evidence at true states. Each check raises InfeasibleError."""

from __future__ import annotations

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.base.wording import in_words
from incrsyn.diagnosis.refusals import NoCommonStorage, RegionTooWide
from incrsyn.embedding.cuts import extreme_rows
from incrsyn.embedding.model import evaluated
from incrsyn.embedding.schedule import slow_names, storage_basis
from incrsyn.embedding.system import System
from incrsyn.errors import InfeasibleError
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of
from incrsyn.lmi.solvers import Solver
from incrsyn.synthesis.modes import hidden_modes, weakest_for_integrators
from incrsyn.synthesis.task import Task
from incrsyn.synthesis.true_states import TrueStates, refuting

# Before solving, only a mode that is hidden to rounding counts; once a solver has failed, a nearly hidden one too.
EXACTLY, NEARLY = 1e-13, 1e-9
_DIRECTIONS = 40
# States, and values of each, that a message names.
_STATES_SHOWN, _VALUES_SHOWN = 3, 6
_RELAX = (
    "Relax the objective. A strict inequality needs Q + S D + D'S' + D'R D > 0, where D leads directly from w to z."
)


def _at(task: Task, point: Array) -> str:
    """Describe a point in the user's names. What lies within rounding of zero is shown as zero."""
    names, sizes = task.model.form.arguments, np.median(np.abs(task.model.points), axis=0)
    shown = np.where(np.abs(point[: len(names)]) < 1e-7 * sizes, 0.0, point[: len(names)])
    words = in_words(zip(names[:_VALUES_SHOWN], shown, strict=False)) + ", ..." * (len(names) > _VALUES_SHOWN)
    # A named term often shows what is extreme about a point.
    plant = task.model.form.plant
    terms = {name: plant.wiring.signals[name] for name in plant.diagram.terms if name in plant.wiring.signals}
    terms = {name: value for name, value in terms.items() if set() < names_of(value) <= set(names)}
    values = Program(list(terms.values()), names)(shown)
    return words + f" (so {in_words(zip(terms, values, strict=True))})" * (0 < len(terms) <= _STATES_SHOWN)


def check_modes(task: Task, tolerance: float) -> None:
    """Raise InfeasibleError if the plant is not stabilizable or not detectable at a sampled state of the region."""
    deadline.stage("looking for modes that cannot be controlled")
    form, decay = task.model.form, task.objective.decay
    plant, psi = form.plant, Program(form.psi, form.arguments)

    def plants_at(points: Array) -> System:
        return form.system.at(psi.rows(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:-1], -1))

    # Large plants get fewer points, since each takes a decomposition for every mode.
    points = task.model.points[extreme_rows(task.model.samples, max(min(_DIRECTIONS, 200 // len(plant.states)), 4))]
    if form.psi:
        centre = np.median(task.model.points, axis=0)
        poles = np.linalg.eigvals(np.nan_to_num(plants_at(centre[None]).A[0]))
        inner = weakest_for_integrators(plants_at, centre, points) if (np.abs(poles - 1) < 1e-7).any() else centre[None]
        points = np.vstack([points, inner[plant.region.contains(form.arguments, inner)]])
    points, values = evaluated(form.psi, form.arguments, points)
    modes = hidden_modes(form.system.at(values), decay, tolerance)
    index = next((index for index, mode in enumerate(modes) if mode), None)
    if index is None or (mode := modes[index]) is None:
        return
    subject, channels = mode.described(plant.states, plant, is_local=not all(modes)), plant.written.channels
    is_slow, slow = abs(mode.pole) < 1 - 1e-9, f"is slower than decay = {decay:g}"
    if task.is_analysis:
        cause, remedy = f"{subject} {slow if is_slow else 'is not stable'}", "Only a stable system has a finite gain."
    elif mode.unseen:
        cause = f"{subject} is not detectable: no measurement ({', '.join(channels.measurements)}) sees it"
        remedy = "Measure a signal that it drives (for a weight, the filter's own output), or make it stable."
    else:
        cause = f"{subject} is not stabilizable: no control ({', '.join(channels.controls)}) can move it"
        remedy = "Add a control that reaches it, or make it stable. A zero of the plant may be cancelling it."
    if is_slow:
        cause += "" if task.is_analysis else f", and it {slow}"
        remedy = f"Raise synthesis.decay above {abs(mode.pole):.6g}, or make that mode faster."
    if all(modes):
        raise InfeasibleError(f"no solution: {cause}", remedy)
    cause = f"no solution: at {_at(task, points[index])} {cause}"
    # Every rule of sampling keeps the equilibria, and so it keeps a hidden integrator too.
    remedy = f"Choose a plant.region that leaves this point out. {remedy}"
    raise RegionTooWide(cause, remedy, task, may_be_sampling=abs(mode.pole - 1) > 1e-7)


def explain_failure(task: Task, solver: Solver, with_rates: bool) -> None:
    """Raise InfeasibleError with the cause, if true states show that there is no solution.

    It returns if the failure may be the solver's own, or the proof's.
    """
    objective, form = task.objective, task.model.form
    check_modes(task, NEARLY)
    deadline.stage("looking for the cause")
    # Derived rates have been tried unasked. The evidence leaves them out, since each multiplies its unknowns.
    slow = [name for name in slow_names(form, task.steps) if with_rates and name not in task.derived]
    states = TrueStates.of(task, storage_basis(form, slow, 2))
    for stability_only in [True] * bool(form.psi) + [False] * (not objective.has_gain):
        binding = refuting(task, states.values, solver, stability_only)
        if binding is None:
            continue
        goal = (
            "stability" if stability_only else "passivity" if objective.kind == "passivity" else "the (Q, S, R) supply"
        )
        goal += f" with decay = {objective.decay:g}" if objective.decay < 1 else ""
        for index in [] if stability_only else binding[:_STATES_SHOWN]:
            if refuting(task, states.values[[index], : len(form.psi)], solver, stability_only) is not None:
                where = f" at {_at(task, states.points[index])}" if form.psi else ""
                raise InfeasibleError(f"no solution: {goal} cannot be had{where}", _RELAX)
        places = "; ".join(dict.fromkeys(_at(task, states.points[index]) for index in binding[:_STATES_SHOWN]))
        where = f"{'between' if ';' in places else 'at'} {places}"
        cause = f"no solution: the region is too wide for one storage function to prove {goal}. It fails {where}"
        raise NoCommonStorage(cause, "Narrow plant.region around the states that you need.", task)
