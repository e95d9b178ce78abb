"""Chooses the route to a controller.

There are three routes: vertex controllers on a polytope, and a pointwise controller that is proven by boxes or by
multipliers. They are compared with the floor, which is the least gamma on sampled true states of the region. No proof
on the whole region can beat the floor. Throughout this file, None means that nothing was found.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from incrsyn.base import limits
from incrsyn.embedding.cuts import may_be_loose
from incrsyn.embedding.schedule import slow_names
from incrsyn.errors import InputError
from incrsyn.lmi import search
from incrsyn.lmi.solvers import DEFAULT_SOLVERS, DENSE, Solver
from incrsyn.lmi.subproblems import Iterate
from incrsyn.synthesis import tightening
from incrsyn.synthesis.pointwise_route import by_boxes, by_multipliers, suits_boxes
from incrsyn.synthesis.scalings import factors_of
from incrsyn.synthesis.scheduled_storage import with_scheduled_storage
from incrsyn.synthesis.task import ProvenLaw, Task
from incrsyn.synthesis.tightening import Candidate
from incrsyn.synthesis.true_states import TrueStates, least_gamma, refuting
from incrsyn.synthesis.vertex_route import at_vertices, check_size, through_multipliers

# Vertex controllers are kept within this factor of the floor, since their step is simpler. An analysis has no step.
VERTICES_SUFFICE, VERTICES_SUFFICE_IN_ANALYSIS = 1.05, 1.015
# Up to this many variables every solve is cheap: the floor is always computed, and Clarabel and boxes come first.
FEW_VARIABLES = 3
# From this many states on, a nonlinear plant's LMIs are solved sooner by the dense solver than by Clarabel.
MANY_STATES = 8
# From this many variables on, one solve by multipliers is quicker than the search among a box's vertices.
MANY_VARIABLES = 6


class Vertices(Enum):
    """How vertex controllers compare with the floor."""

    # Their gamma is near enough, and their step is the simplest.
    NEAR_THE_FLOOR = auto()
    # They have a higher gamma, which a pointwise controller must beat.
    ABOVE_THE_FLOOR = auto()
    # No polytope was worth the work, or none had a solution.
    OUT_OF_REACH = auto()


def solvers_to_try(task: Task, chosen: str | None) -> list[Solver]:
    """Return the chosen solver, or else the default ones in the order that suits the task's size."""
    if chosen is not None:
        return [Solver(chosen)]
    form = task.model.form
    has_many_unknowns = len(form.plant.states) >= MANY_STATES or task.has_stated_rates
    is_large = len(form.psi) > FEW_VARIABLES or bool(form.psi and has_many_unknowns)
    first, *others = (DENSE,) * is_large + DEFAULT_SOLVERS
    return [Solver(first, yields_to_dense=True), *map(Solver, others)]


def checked_method(task: Task, method: str) -> str:
    """Return the method that is really used, or refuse one that cannot take this task."""
    if method == "pointwise" and not task.objective.is_one_inequality:
        cause = f"the {task.objective.kind} objective has two inequalities, so its controller cannot be pointwise"
        raise InputError(cause, "Use the method auto or projection.", key=("synthesis",))
    if method in ("auto", "pointwise") and not (task.model.form.psi and task.objective.is_one_inequality):
        # A linear plant has a single vertex, and `h2` and `linf` have no pointwise controller.
        method = "projection"
    _check_size(task, method)
    return method


def by_method(task: Task, method: str, solver: Solver) -> ProvenLaw | None:
    """Find a proven law with one solver, by the method auto, pointwise, projection or affine."""
    if method in ("projection", "affine"):
        return _vertices_only(task, method, solver)
    if method == "pointwise" or not _has_vertices(task):
        return _pointwise_only(task, solver)
    return _best_route(task, solver)


def _has_vertices(task: Task) -> bool:
    return len(task.model.form.psi) <= limits.VERTEX_VARIABLES


def _check_size(task: Task, method: str) -> None:
    if method in ("projection", "affine"):
        check_size(task, method)
    elif not ((method == "auto" and _has_vertices(task)) or factors_of(task.model) or suits_boxes(TrueStates.of(task))):
        names = task.model.form.arguments
        raise InputError(
            f"the nonlinear terms depend on {len(names)} states and parameters, past the limit of {limits.BOX_SIDES}"
            f" for the proof by boxes, and have more than {limits.SCHEDULING_VARIABLES} parts for that by multipliers",
            "Linearize the weakest nonlinear terms, and give each of their states a range.",
            key=("plant",),
        )


def _on_range_box(task: Task, solver: Solver, near: Iterate | None = None) -> Candidate:
    return Candidate(task.model, least_gamma(task, task.model.polytope.vertices, solver, near))


def _vertices_only(task: Task, method: str, solver: Solver) -> ProvenLaw | None:
    candidate = _on_range_box(task, solver)
    if may_be_loose(task.model) and (floor := least_gamma(task, TrueStates.of(task).values, solver, candidate.optimum)):
        candidate = tightening.tightened(candidate, floor, solver)
    return at_vertices(task, candidate, method, solver)


def _pointwise_only(task: Task, solver: Solver) -> ProvenLaw | None:
    states = TrueStates.of(task)
    if not suits_boxes(states):
        return by_multipliers(task, solver, None)
    floor = _constant_floor(task, states, solver)
    return with_scheduled_storage(task, floor, solver) or (_pointwise(task, states, floor, solver) if floor else None)


def _best_route(task: Task, solver: Solver) -> ProvenLaw | None:
    """The method auto: vertex controllers if they come near the floor, and otherwise a pointwise controller."""
    states, variables, box = TrueStates.of(task), len(task.model.form.psi), None

    # 1. If the box of the ranges is the true hull, nothing beats vertex controllers on it, and no floor is needed.
    if _box_is_tight(task):
        if variables >= MANY_VARIABLES and (outcome := through_multipliers(task, solver)):
            return outcome
        box = _on_range_box(task, solver)
        if box.optimum and variables > FEW_VARIABLES:
            return at_vertices(task, box, "projection", solver)

    # 2. Compute the floor. A storage that depends on slow parameters or states may go below it.
    floor = _constant_floor(task, states, solver, box.optimum if box else None)
    if outcome := with_scheduled_storage(task, floor, solver):
        return outcome
    if floor is None:
        return at_vertices(task, box, "projection", solver) if box else None

    # 3. Compare the best polytope with the floor.
    polytope = box or _tightened_if_promising(task, floor, solver)
    verdict, to_beat = _compared_with_floor(task, polytope, floor)
    is_near = verdict is Vertices.NEAR_THE_FLOOR
    if polytope and is_near and (outcome := at_vertices(task, polytope, "projection", solver)):
        return outcome

    # 4. Try a pointwise controller, and fall back on the polytope.
    if outcome := _pointwise(task, states, floor, solver, below=to_beat):
        return outcome
    return at_vertices(task, polytope or _tightened(task, floor, solver), "projection", solver)


def _constant_floor(task: Task, states: TrueStates, solver: Solver, near: Iterate | None = None) -> Iterate | None:
    """The floor of a constant storage. Rates are often given because there is none, which duals show quickly."""
    if task.rates.keys() - task.derived and refuting(task, states.values, solver, stability_only=True) is not None:
        return None
    return least_gamma(task, states.values, solver, near)


def _box_is_tight(task: Task) -> bool:
    """Whether the scheduling variables move independently of each other, and each at any rate."""
    return not (may_be_loose(task.model) or slow_names(task.model.form, task.steps))


def _tightened(task: Task, floor: Iterate, solver: Solver) -> Candidate:
    return tightening.tightened(_on_range_box(task, solver, floor), floor, solver)


def _tightened_if_promising(task: Task, floor: Iterate, solver: Solver) -> Candidate | None:
    is_promising = tightening.is_in_reach(_enough(task, floor), task.model, floor, solver)
    return _tightened(task, floor, solver) if is_promising else None


def _compared_with_floor(task: Task, polytope: Candidate | None, floor: Iterate) -> tuple[Vertices, float]:
    """The verdict on this polytope, and the gamma that a pointwise controller has to beat."""
    if polytope and polytope.reaches(_enough(task, floor)):
        return Vertices.NEAR_THE_FLOOR, np.inf
    if polytope and polytope.optimum and task.objective.has_gain:
        return Vertices.ABOVE_THE_FLOOR, polytope.optimum.gamma
    return Vertices.OUT_OF_REACH, np.inf


def _enough(task: Task, floor: Iterate) -> float:
    """The gamma up to which vertex controllers are kept. A supply is met below 1."""
    if not task.objective.has_gain:
        return 1 - search.SETTLED
    return floor.gamma * (VERTICES_SUFFICE_IN_ANALYSIS if task.is_analysis else VERTICES_SUFFICE)


def _pointwise(
    task: Task, states: TrueStates, floor: Iterate, solver: Solver, below: float = np.inf
) -> ProvenLaw | None:
    """Try both pointwise proofs. Boxes come nearer to the floor, unless the variables are independent."""
    if not suits_boxes(states):
        return by_multipliers(task, solver, floor, below)
    if not may_be_loose(task.model) and len(task.model.form.psi) > FEW_VARIABLES:
        return by_multipliers(task, solver, floor, below) or by_boxes(task, states, floor, solver, below)
    return by_boxes(task, states, floor, solver, below) or by_multipliers(task, solver, floor, below)
