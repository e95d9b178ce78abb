"""Chooses between vertex controllers and a pointwise one, and tries one solver after another."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np

from incrsyn import deadline, limits
from incrsyn.embedding.cuts import may_be_loose
from incrsyn.embedding.schedule import slow_parameters, storage_basis
from incrsyn.errors import InputError, SolverError, TimeLimitError
from incrsyn.lmi import search
from incrsyn.lmi.solvers import DEFAULT_SOLVERS, DENSE, Solver
from incrsyn.lmi.subproblems import Iterate
from incrsyn.synthesis import diagnosis, tightening
from incrsyn.synthesis.pointwise_route import by_boxes, by_multipliers, suits_boxes
from incrsyn.synthesis.scalings import factors_of
from incrsyn.synthesis.task import Outcome, Task
from incrsyn.synthesis.tightening import Candidate
from incrsyn.synthesis.true_states import TrueStates, least_gamma
from incrsyn.synthesis.vertex_route import at_vertices, check_size, through_multipliers

# Vertex controllers are kept within this factor of the floor, since their step is simpler. An analysis has no step.
VERTICES_SUFFICE, VERTICES_SUFFICE_IN_ANALYSIS = 1.05, 1.015
# A storage that depends on the parameters, or a richer one, is worth its cost if it lowers gamma by this factor.
WORTH_A_BASIS = 1.02
# A proof finds states that the samples missed, so a floor that has met none may still rise by about this factor.
UNSEEN = 1.15
# The richness of each basis, and how far above the frozen parameters' gamma must still be for it to be tried.
BASES = ((1, 1.04), (2, 1.3))
# Up to this many variables the floor is cheap, and shows whether rounding their ranges has cost anything.
CHEAP_FLOOR = 3
# From this many states on, a nonlinear plant's LMIs are solved sooner by the dense solver than by Clarabel.
MANY_STATES = 8
# From this many variables on, one solve by multipliers is quicker than the search among a box's vertices.
MANY_VARIABLES = 6


def solvers_to_try(task: Task, chosen: str | None) -> list[Solver]:
    if chosen is not None:
        return [Solver(chosen)]
    form = task.model.form
    is_large = len(form.psi) > CHEAP_FLOOR or bool(form.psi and (len(form.plant.states) >= MANY_STATES or task.steps))
    return [Solver(name) for name in (DENSE,) * is_large + DEFAULT_SOLVERS]


def solve(task: Task, method: str, solvers: Sequence[Solver]) -> Outcome:
    """`method` is auto, pointwise, projection or affine."""
    if method == "pointwise" and not task.objective.is_one_inequality:
        cause = f"the {task.objective.kind} objective has two inequalities, so its controller cannot be pointwise"
        raise InputError(cause, "Use the method auto or projection.", key=("synthesis",))
    if method in ("auto", "pointwise") and not (task.model.form.psi and task.objective.is_one_inequality):
        method = "projection"
    _check_size(task, method)
    # Badly posed steps on the way overflow harmlessly: only a proven result is ever returned.
    with np.errstate(all="ignore"):
        diagnosis.check_modes(task, diagnosis.EXACTLY)
        for solver in solvers:
            deadline.stage(f"solving with {solver.name}")
            try:
                with nullcontext() if solver is solvers[0] else deadline.as_fallback():
                    route = {"auto": _automatic, "pointwise": _pointwise_only}.get(method)
                    if outcome := route(task, solver) if route else _vertices_only(task, method, solver):
                        return outcome
                    diagnosis.explain_failure(task, solver, with_rates=route is not None)
            except np.linalg.LinAlgError:
                continue
            except TimeLimitError:
                # A fallback that used up its own share has simply failed.
                deadline.check()
    remedies = ["another --solver"] + ["a smaller region"] * bool(task.model.form.psi)
    remedies += ["--method pointwise"] * (method in ("projection", "affine") and _may_gain_from_states(task))
    remedies += ["slower sampling" if task.is_analysis else "a little control penalty and sensor noise"]
    raise SolverError(
        f"{' and '.join(solver.name for solver in solvers)} found no result that could be certified; a"
        " solution may exist",
        f"Try {', '.join(remedies[:-1])}, or {remedies[-1]}.",
    )


def _may_gain_from_states(task: Task) -> bool:
    return task.objective.is_one_inequality and may_be_loose(task.model)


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


def _on_box(task: Task, solver: Solver, near: Iterate | None = None) -> Candidate:
    return Candidate(task.model, least_gamma(task, task.model.polytope.vertices, solver, near))


def _vertices_only(task: Task, method: str, solver: Solver) -> Outcome | None:
    candidate = _on_box(task, solver)
    if may_be_loose(task.model) and (floor := least_gamma(task, TrueStates.of(task).values, solver, candidate.optimum)):
        candidate = tightening.tightened(candidate, floor, solver)
    return at_vertices(task, candidate, method, solver)


def _pointwise_only(task: Task, solver: Solver) -> Outcome | None:
    states = TrueStates.of(task)
    if not suits_boxes(states):
        return by_multipliers(task, solver, None)
    floor = least_gamma(task, states.values, solver)
    return _with_rates(task, floor, solver) or (_pointwise(task, states, floor, solver) if floor else None)


def _automatic(task: Task, solver: Solver) -> Outcome | None:
    states, is_slow = TrueStates.of(task), bool(slow_parameters(task.model.form, task.steps))
    if not _has_vertices(task):
        return _pointwise_only(task, solver)
    box = None
    if not (may_be_loose(task.model) or is_slow):
        # The box is the true hull, but for the rounding of its ends.
        if len(task.model.form.psi) >= MANY_VARIABLES and (outcome := through_multipliers(task, solver)):
            return outcome
        box = _on_box(task, solver)
        if box.optimum and len(task.model.form.psi) > CHEAP_FLOOR:
            return at_vertices(task, box, "projection", solver)
    floor = least_gamma(task, states.values, solver, box.optimum if box else None)
    if outcome := _with_rates(task, floor, solver):
        return outcome
    if floor is None:
        return at_vertices(task, box, "projection", solver) if box else None
    enough, candidate = _enough(task, floor), box
    if box is None and tightening.is_in_reach(enough, task.model, floor, solver):
        candidate = tightening.tightened(_on_box(task, solver, floor), floor, solver)
    if candidate and candidate.reaches(enough) and (outcome := at_vertices(task, candidate, "projection", solver)):
        return outcome
    # Vertex controllers that fall short of the floor are still better than a pointwise one that does so by more.
    rival = candidate.optimum if candidate and task.objective.has_gain and not candidate.reaches(enough) else None
    if outcome := _pointwise(task, states, floor, solver, rival.gamma if rival else np.inf):
        return outcome
    candidate = candidate or tightening.tightened(_on_box(task, solver, floor), floor, solver)
    return at_vertices(task, candidate, "projection", solver)


def _enough(task: Task, floor: Iterate) -> float:
    """The gamma up to which vertex controllers are kept. A supply is met below 1."""
    if not task.objective.has_gain:
        return 1 - search.SETTLED
    return floor.gamma * (VERTICES_SUFFICE_IN_ANALYSIS if task.is_analysis else VERTICES_SUFFICE)


def _pointwise(task: Task, states: TrueStates, floor: Iterate, solver: Solver, below: float = np.inf) -> Outcome | None:
    """Boxes come nearer to the floor, unless the variables move apart from each other."""
    if not suits_boxes(states):
        return by_multipliers(task, solver, floor, below)
    if not may_be_loose(task.model) and len(task.model.form.psi) > CHEAP_FLOOR:
        return by_multipliers(task, solver, floor, below) or by_boxes(task, states, floor, solver, below)
    return by_boxes(task, states, floor, solver, below) or by_multipliers(task, solver, floor, below)


def _with_rates(task: Task, constant: Iterate | None, solver: Solver) -> Outcome | None:
    """With a storage that depends on the slow parameters; None if a constant one does as well."""
    form, best = task.model.form, None
    slow = slow_parameters(form, task.steps)
    for richness, gap in BASES if slow else ():
        states = TrueStates.of(task, storage_basis(form, slow, richness))
        if not suits_boxes(states):
            break
        rival = best[1] if best else constant
        if rival and _is_near_frozen(task, rival, gap, solver):
            break
        floor = least_gamma(task, states.values, solver, rival)
        if floor and (rival is None or floor.gamma * WORTH_A_BASIS < rival.gamma):
            best = states, floor
        elif rival:
            break
    below = constant.gamma * UNSEEN if constant and task.objective.has_gain else np.inf
    return by_boxes(task, *best, solver, below) if best else None


def _is_near_frozen(task: Task, rival: Iterate, factor: float, solver: Solver) -> bool:
    """No storage beats the worst frozen value of the parameters, so a richer one cannot gain much near that."""
    if not task.objective.has_gain:
        return rival.gamma < 1 - search.SETTLED
    frozen = diagnosis.frozen_gamma(task, slow_parameters(task.model.form, task.steps), solver, rival)
    return frozen is not None and rival.gamma < frozen * factor
