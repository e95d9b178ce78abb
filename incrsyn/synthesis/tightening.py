"""Minimizes gamma while cutting the scheduling set down, and spends vertices only while gamma gains."""

from __future__ import annotations

from dataclasses import replace

from incrsyn.arrays import Array
from incrsyn.embedding.cuts import along_principal_axes, cut_off, extreme_samples, may_be_loose
from incrsyn.embedding.model import LpvModel
from incrsyn.lmi import search
from incrsyn.lmi.passes import Optimum
from incrsyn.lmi.solvers import Solver

CLOSE_ENOUGH = 1.012
WORTH_A_ROUND = 0.003
EXTRA_VERTICES = 60
ROUNDS = 15
# With fewer variables cuts do better than a turned box.
TURNED_FROM = 3


def minimize(model: LpvModel, first: Optimum, solver: Solver) -> tuple[LpvModel, Optimum | None]:
    """The model with the scheduling set that was settled on, and the optimum there."""
    found = search.minimize(first, solver)
    if not may_be_loose(model):
        return model, found

    def solved_on(vertices: Array, near: Optimum) -> Optimum | None:
        return search.minimize(search.start(replace(near.conditions, vertices=vertices), near.forgetting), solver)

    # No proven set can do better than one that lies inside the true hull.
    directions = 30 if first.conditions.needs_all_vertices else 300
    floor = solved_on(extreme_samples(model.samples, directions), found or first)
    if floor is None:
        return model, found
    goal = floor.gamma * CLOSE_ENOUGH if first.conditions.objective.has_gain else (1 + floor.gamma) / 2
    if (
        len(model.form.psi) >= TURNED_FROM
        and (found is None or found.gamma > goal)
        and (turned := along_principal_axes(model))
    ):
        other = solved_on(turned.polytope.vertices, found or floor)
        if other is not None and (found is None or other.gamma < found.gamma):
            model, found = turned, other
    best, idle, most = (model, found), 0, len(model.polytope.vertices) + EXTRA_VERTICES
    # In two dimensions a round is cheap, and its gain often comes only with the next.
    patience = 3 if len(model.form.psi) < TURNED_FROM else 1
    for _ in range(ROUNDS):
        if (found is not None and found.gamma <= goal) or idle == patience:
            break
        before, corners = model, model.polytope.vertices
        for corner in corners if found is None else corners[list(found.binding)]:
            solver.progress(f"cutting the scheduling set, now of {len(model.polytope.vertices)} vertices")
            solver.seconds_left()
            if len(model.polytope.vertices) < most:
                model = cut_off(model, corner) or model
        if model is before:
            break
        found, idle = solved_on(model.polytope.vertices, found or floor), idle + 1
        if best[1] is None or (found is not None and found.gamma < best[1].gamma * (1 - WORTH_A_ROUND)):
            best, idle = (model, found), 0
    return best
