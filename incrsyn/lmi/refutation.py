"""Evidence that LMIs have no solution: a dual solution, checked here and not taken from the solver's status."""

from __future__ import annotations

import numpy as np

from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate, Subproblem, violated

# LMIs count as having no solution if the duals show none within this multiple of the frame's guess.
EMPTY_RADIUS = 1e6
# Any positive margin shows a solution, so the program stops at a small one.
ENOUGH_MARGIN = 1e-2
ROUNDS = 30


def evidence(iterate: Iterate, solver: Solver, stability_only: bool) -> tuple[int, ...] | None:
    """Look for a dual solution which shows that the LMIs are infeasible.

    Returns the vertices whose LMIs contradict each other, largest duals first, or None if none were found.
    """
    for _ in range(ROUNDS):
        program = Subproblem(iterate, 1.0, with_margin=True)
        assert program.margin is not None
        if stability_only:
            # These LMIs are homogeneous, so a floor on the storage costs nothing and rules out zero.
            for part in program.storage:
                program.problem.require(part - np.eye(part.shape[0]))
        else:
            program.require_shared()
        program.problem.require(ENOUGH_MARGIN - program.margin)
        solution = program.problem.minimize(program.margin * -1.0, solver)
        if solution is None:
            return None
        if program.problem.empty_radius(solution, program.margin) > EMPTY_RADIUS:
            return program.binding(solution) or (0,)
        values, level = program.values(solution)
        added = violated(iterate, values, level)
        if solution[program.margin].item() > 0 and not added:
            return None
        iterate = iterate.rescaled(values, 1.0, added)
    return None
