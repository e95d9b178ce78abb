"""Calls to the SDP solvers. Their verdicts are dropped: callers check the numbers that come back."""

from __future__ import annotations

import io
import threading
import warnings
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from incrsyn.base import deadline, work
from incrsyn.base.arrays import Array
from incrsyn.errors import InputError, did_you_mean
from incrsyn.lmi import interior_point
from incrsyn.lmi.cones import Cone, pack, unpack
from incrsyn.lmi.solver_process import POLL_SECONDS, call_in_process

DEFAULT_SOLVERS = ("clarabel", "scs")
# The one in `interior_point`. It goes first on large problems.
DENSE = "dense"


@dataclass(frozen=True)
class Solver:
    """An SDP solver, by name: `clarabel`, `scs`, `dense`, or another that cvxpy has."""

    name: str = DEFAULT_SOLVERS[0]
    # Whether the dense solver is to take over if the unknowns turn out to be many.
    yields_to_dense: bool = False

    def minimize(self, cost: Array, cones: list[Cone]) -> tuple[Array, list[Array]]:
        """Minimize cost @ x subject to the cones. Return the last x and the duals; not finite if there are none."""
        work.spend(work.A_SOLVE)
        left = deadline.seconds_left()
        if self.name == "clarabel":
            result = self._clarabel(cost, cones)
        elif self.name == DENSE:
            result = interior_point.minimize(cost, cones)
        elif self.name == "scs":
            options = {"eps": 1e-7, "max_iters": 5_000, "time_limit_secs": min(left, 1e6)}
            result = _through_cvxpy(self.name, options, cost, cones)
        else:
            # cvxpy has no common way to stop its solvers, and some cannot be stopped at all.
            solve = partial(_through_cvxpy, self.name, {}, cost, cones)
            result = call_in_process(solve, deadline.seconds_left) if np.isfinite(left) else solve()
        deadline.check()
        return result

    def _clarabel(self, cost: Array, cones: list[Cone]) -> tuple[Array, list[Array]]:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_iter = 80
        settings.max_threads = 1
        # The cones are dense and come scaled; the supernodal factorization is many times faster on them.
        settings.direct_solve_method = "faer"
        settings.chordal_decomposition_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-7
        # A third of the time goes here, and a doubtful solution is refined by the caller anyway.
        settings.iterative_refinement_enable = False
        abandoned, finished = threading.Event(), threading.Event()
        ends = np.cumsum([len(cone.constant) for cone in cones])
        results = [(np.full(len(cost), np.nan), np.full(ends[-1], np.nan))]

        def solve() -> None:
            try:
                solver = clarabel.DefaultSolver(
                    sparse.csc_matrix((len(cost), len(cost))),
                    cost,
                    sparse.csc_matrix(-np.vstack([cone.coefficients for cone in cones])),
                    np.concatenate([cone.constant for cone in cones]),
                    [clarabel.PSDTriangleConeT(cone.size) for cone in cones],
                    settings,
                )
                solver.set_termination_callback(lambda _: abandoned.is_set())
                # A panic in the solver's Rust code is a BaseException, and means only that it has no answer.
                with suppress(BaseException):
                    solution = solver.solve()
                    results.append((np.array(solution.x), np.array(solution.z)))
            finally:
                finished.set()

        # In a thread, so that Ctrl-C and the time limit act at once and not after the solve. It is no daemon: one
        # that calls back into an interpreter that is shutting down aborts it.
        threading.Thread(target=solve, name="solver", daemon=False).start()
        try:
            # Not Thread.join, which after Ctrl-C takes a running thread for ended.
            while not finished.wait(min(deadline.seconds_left(), POLL_SECONDS)):
                pass
        finally:
            abandoned.set()
        x, duals = results[-1]
        return x, np.split(duals, ends[:-1])


def _through_cvxpy(name: str, options: dict[str, float], cost: Array, cones: list[Cone]) -> tuple[Array, list[Array]]:
    import cvxpy as cp

    x = cp.Variable(len(cost))
    constraints = []
    for cone in cones:
        spread = sparse.csr_matrix(unpack(np.eye(len(cone.constant)), cone.size).reshape(len(cone.constant), -1).T)
        entries = (spread @ sparse.csr_matrix(cone.coefficients)) @ x + spread @ cone.constant
        constraints.append(cp.reshape(entries, (cone.size, cone.size), order="C") >> 0)
    try:
        # SCS prints some warnings to stdout, which --json keeps for results.
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            problem = cp.Problem(cp.Minimize(cost @ x), constraints)
            data, chain, inverse = problem.get_problem_data(name.upper(), solver_opts=options)
            raw = chain.solve_via_data(problem, data, solver_opts=options)
            # SCS catches Ctrl-C itself.
            if name == "scs" and raw["info"]["status"] == "interrupted":
                raise KeyboardInterrupt
            problem.unpack_results(raw, chain, inverse)
    except (cp.SolverError, ValueError):
        pass
    duals = [
        np.full(len(cone.constant), np.nan) if dual is None else pack(np.reshape(dual, (cone.size, cone.size)))
        for cone, dual in zip(cones, (constraint.dual_value for constraint in constraints), strict=True)
    ]
    return np.full(len(cost), np.nan) if x.value is None else x.value, duals


def solver_name(chosen: str, place: str) -> str:
    """Return a solver's name as `Solver` takes it, and refuse one that is not an installed SDP solver."""
    name = chosen.lower()
    if name not in (*DEFAULT_SOLVERS, DENSE):
        from cvxpy.constraints import PSD, SvecPSD
        from cvxpy.reductions.solvers.defines import INSTALLED_CONIC_SOLVERS, SOLVER_MAP_CONIC

        usable = [DENSE] + [
            installed.lower()
            for installed in INSTALLED_CONIC_SOLVERS
            if {PSD, SvecPSD} & set(SOLVER_MAP_CONIC[installed].SUPPORTED_CONSTRAINTS)
        ]
        if name not in usable:
            remedy = f"{did_you_mean(name, usable)}Choose one of {', '.join(usable)}, or install it for cvxpy."
            raise InputError(f"'{chosen}' is not an installed SDP solver", remedy, place)
    return name
