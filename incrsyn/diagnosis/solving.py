"""Tries one solver after another, and after each failure looks for evidence that there is no solution."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np

from incrsyn.base import deadline
from incrsyn.diagnosis.causes import EXACTLY, check_modes, explain_failure
from incrsyn.diagnosis.refusals import CoarseSampling, NothingCertified
from incrsyn.embedding.cuts import may_be_loose
from incrsyn.errors import TimeLimitError
from incrsyn.synthesis.routes import by_method, checked_method, solvers_to_try
from incrsyn.synthesis.task import ProvenLaw, Task


def solve(task: Task, method: str, chosen_solver: str | None) -> ProvenLaw:
    """Find a proven law, or raise the reason why there is none."""
    if (mismatch := task.model.form.plant.mismatch) and mismatch.runs_away:
        raise CoarseSampling(f"the sampled model is unstable where the plant is not: {mismatch}", task)
    method, solvers = checked_method(task, method), solvers_to_try(task, chosen_solver)
    # Badly posed steps on the way overflow harmlessly: only a proven result is ever returned.
    with np.errstate(all="ignore"):
        check_modes(task, EXACTLY)
        for solver in solvers:
            deadline.stage(f"solving with {solver.name}")
            try:
                with nullcontext() if solver is solvers[0] else deadline.as_fallback():
                    if outcome := by_method(task, method, solver):
                        return outcome
                    explain_failure(task, solver, with_rates=method in ("auto", "pointwise"))
            except np.linalg.LinAlgError:
                continue
            except TimeLimitError:
                # A fallback that used up its own share has simply failed.
                deadline.check()
    remedies = ["another --solver"] + ["a smaller region"] * bool(task.model.form.psi)
    if method in ("projection", "affine") and task.objective.is_one_inequality and may_be_loose(task.model):
        remedies.append("--method pointwise")
    last = "slower sampling" if task.is_analysis else "a little control penalty and sensor noise"
    names = " and ".join(solver.name for solver in solvers)
    cause = f"{names} found no result that could be certified; a solution may exist"
    raise NothingCertified(cause, f"Try {', '.join(remedies)}, or {last}.", task)
