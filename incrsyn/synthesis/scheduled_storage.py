"""Chooses what a storage function depends on: which slow parameters and states, and through how many functions."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from incrsyn.embedding.schedule import slow_names, storage_basis
from incrsyn.lmi import search
from incrsyn.lmi.solvers import DENSE, Solver
from incrsyn.lmi.subproblems import Iterate
from incrsyn.synthesis.pointwise_route import by_boxes, suits_boxes
from incrsyn.synthesis.task import ProvenLaw, Task
from incrsyn.synthesis.true_states import TrueStates, frozen_gamma, least_gamma

# A storage that depends on more, or a richer one, is worth its cost if it lowers gamma by this factor. A state whose
# rate was derived must gain more, since the design then has no trajectory realization.
WORTH_A_BASIS, WORTH_A_DERIVED_RATE = 1.02, 1.1
# A proof finds states that the samples missed, so a floor that has met none may still rise by about this factor.
FLOOR_MAY_RISE = 1.15
# How far above the frozen gamma a design must still be for the first basis to be tried, and for the richer one.
FIRST_GAP, RICHER_GAP = 1.04, 1.3
# Up to this many states, filters included, a basis in a state is solved within seconds. Beyond that, a rate that
# nobody asked for is used only if there is no solution without it.
FEW_STATES = 8


class Choice(NamedTuple):
    """True states with a storage basis, and the least gamma on them."""

    states: TrueStates
    floor: Iterate


def with_scheduled_storage(task: Task, constant: Iterate | None, solver: Solver) -> ProvenLaw | None:
    """Design with a storage that depends on slow parameters and states, if that does better than a `constant` one."""
    solver = Solver(DENSE) if solver.yields_to_dense else solver
    below = constant.gamma * FLOOR_MAY_RISE if constant and task.objective.has_gain else np.inf
    # If the richest storage cannot be proven, a simpler one may still beat the constant one.
    outcomes = (by_boxes(task, *choice, solver, below) for choice in reversed(_better_bases(task, constant, solver)))
    return next(filter(None, outcomes), None)


def _better_bases(task: Task, constant: Iterate | None, solver: Solver) -> list[Choice]:
    """List ever richer bases, each of which lowers the floor by enough to be worth its cost.

    The names with a rate in the spec come first, then a state with a derived rate, and last a richer basis.
    """
    form, choices = task.model.form, list[Choice]()
    slow = slow_names(form, task.steps)
    derived = [name for name in slow if name in task.derived]

    @cache
    def frozen(*names: str) -> float | None:
        return frozen_gamma(task, names, solver, constant or (choices[0].floor if choices else None))

    def leaves_room(names: list[str], rival: Iterate | None, gap: float) -> bool:
        """Whether a storage in these names could gain much. None beats their frozen gamma, or a supply that is met."""
        if rival is None:
            # A basis with no solution is slow to show that, and nobody has asked for the derived rates.
            return set(names).isdisjoint(derived) or frozen(*names) is not None
        if not task.objective.has_gain:
            return rival.gamma >= 1 - search.SETTLED
        return (least := frozen(*names)) is None or rival.gamma >= least * gap

    def try_basis(names: list[str], richness: int, gap: float, worth: float) -> bool:
        """Add this basis to the choices if it beats the last. Return whether its names are to be kept."""
        rival = choices[-1].floor if choices else constant
        if names and leaves_room(names, rival, gap):
            states = TrueStates.of(task, storage_basis(form, names, richness))
            if not suits_boxes(states):
                return False
            floor = least_gamma(task, states.values, solver, rival)
            if floor and (rival is None or floor.gamma * worth < rival.gamma):
                choices.append(Choice(states, floor))
                return True
        # Until there is a solution every name is kept, since it may take several together.
        return rival is None

    stated = _within_box_limit(task, [name for name in slow if name not in derived])
    chosen = stated if try_basis(stated, 1, FIRST_GAP, WORTH_A_BASIS) else []

    def has_a_state() -> bool:
        return bool(choices and task.rates.keys() & set(chosen))

    # Once a state has helped, a second one takes minutes for a few percent. So does a richer basis, unless it is small.
    for name in derived if constant is None or len(form.plant.states) <= FEW_STATES else ():
        if not has_a_state() and try_basis([*chosen, name], 1, WORTH_A_DERIVED_RATE, WORTH_A_DERIVED_RATE):
            chosen = [*chosen, name]
    if not has_a_state() or (len(chosen) == 1 and len(form.plant.states) <= FEW_STATES):
        try_basis(chosen, 2, RICHER_GAP, WORTH_A_BASIS)
    return choices


def _within_box_limit(task: Task, names: list[str]) -> list[str]:
    """Drop states from the end of the list until the proof by boxes has few enough sides. Each adds one."""
    names = sorted(names, key=task.rates.__contains__)
    while names and names[-1] in task.rates:
        if suits_boxes(TrueStates.of(task, storage_basis(task.model.form, names, 1))):
            break
        names.pop()
    return names
