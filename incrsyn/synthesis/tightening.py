"""Minimizes gamma while cutting the scheduling set down, and spends vertices only while gamma gains."""

from __future__ import annotations

from dataclasses import dataclass

from incrsyn.base import deadline
from incrsyn.embedding.cuts import along_principal_axes, corners_along_principal_axes, cut_off, may_be_loose
from incrsyn.embedding.model import LpvModel
from incrsyn.lmi import search
from incrsyn.lmi.backoff import seems_feasible
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate

# A gamma within this factor of the floor is not worth more vertices.
CLOSE_ENOUGH = 1.012
# A round counts as a gain if it lowers gamma by this share.
WORTH_A_ROUND = 0.003
# Each vertex is a controller to store, and to blend at every step.
EXTRA_VERTICES = 60
ROUNDS = 15
# With fewer variables cuts do better than a turned box, and a round is cheap.
TURNED_FROM = 3
# About the most that cuts gain on the better box, by the number of variables. With more it is little.
CUTS_GAIN = {3: 1.5, 4: 1.1}


@dataclass(frozen=True)
class Candidate:
    """A scheduling set, and the least gamma on it; None if no solution was found there."""

    model: LpvModel
    optimum: Iterate | None

    def reaches(self, gamma: float) -> bool:
        """Whether this set has a solution with at most this gamma."""
        return self.optimum is not None and self.optimum.gamma <= gamma

    def beats(self, other: Candidate, by: float = 0.0) -> bool:
        """Whether this set has a solution whose gamma is below the other's by more than the share `by`."""
        return self.optimum is not None and not other.reaches(self.optimum.gamma / (1 - by))


def tightened(box: Candidate, floor: Iterate, solver: Solver) -> Candidate:
    """Tighten the scheduling set while gamma gains, and return it with its optimum. `floor` is that on true states."""
    # A supply is met below a gamma of 1, and halfway from the floor to that leaves room enough.
    goal = floor.gamma * CLOSE_ENOUGH if floor.conditions.objective.has_gain else (1 + floor.gamma) / 2
    if not may_be_loose(box.model):
        return box
    return _cut_down(_better_box(box, floor, goal, solver), floor, goal, solver)


def is_in_reach(gamma: float, model: LpvModel, floor: Iterate, solver: Solver) -> bool:
    """Guess, without a proof, whether a tightened polytope could reach this gamma.

    With many variables, cuts gain little on the better of the two boxes.
    """
    if len(model.form.psi) < TURNED_FROM:
        return True
    ceiling = gamma * CUTS_GAIN.get(len(model.form.psi), 1.0) if floor.conditions.objective.has_gain else 1.0
    boxes = model.polytope.vertices, corners_along_principal_axes(model)
    return any(seems_feasible(ceiling, floor, corners, solver) for corners in boxes)


def _better_box(box: Candidate, floor: Iterate, goal: float, solver: Solver) -> Candidate:
    """The upright box, or one along the samples' principal axes if that does better."""
    if len(box.model.form.psi) < TURNED_FROM or box.reaches(goal) or not (model := along_principal_axes(box.model)):
        return box
    turned = Candidate(model, search.minimize_on(model.polytope.vertices, box.optimum or floor, solver))
    return turned if turned.beats(box) else box


def _cut_down(current: Candidate, floor: Iterate, goal: float, solver: Solver) -> Candidate:
    """Cut off the corners that limit gamma and solve again, in rounds; return the best set found."""
    best, stalled_rounds, most = current, 0, len(current.model.polytope.vertices) + EXTRA_VERTICES
    for _ in range(ROUNDS):
        if current.reaches(goal) or stalled_rounds == _patience(current.model):
            break
        model = _without_binding_corners(current, most)
        if model is current.model:
            break
        current = Candidate(model, search.minimize_on(model.polytope.vertices, current.optimum or floor, solver))
        stalled_rounds += 1
        if best.optimum is None or current.beats(best, by=WORTH_A_ROUND):
            best, stalled_rounds = current, 0
    return best


def _patience(model: LpvModel) -> int:
    """The number of rounds without a gain to allow. In two dimensions one round often gains only with the next."""
    return 3 if len(model.form.psi) < TURNED_FROM else 1


def _without_binding_corners(current: Candidate, most_vertices: int) -> LpvModel:
    """Cut off the corners that limit gamma. Without a solution nothing says which they are, so all are tried."""
    model, corners = current.model, current.model.polytope.vertices
    for corner in corners if current.optimum is None else corners[list(current.optimum.binding)]:
        deadline.stage(f"cutting the scheduling set, now of {len(model.polytope.vertices)} vertices")
        if len(model.polytope.vertices) < most_vertices:
            model = cut_off(model, corner) or model
    return model
