import os
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest

from incrsyn.base import deadline
from incrsyn.errors import SolverError, TimeLimitError
from incrsyn.lmi import solver_process, solvers
from incrsyn.lmi.cones import Cone, pack
from incrsyn.lmi.solver_process import call_in_process
from incrsyn.lmi.solvers import Solver

# [[x, 1], [1, x]] is positive semidefinite from x = 1 on.
CONE = Cone(2, pack(np.array([[0.0, 1.0], [1.0, 0.0]])), pack(np.eye(2))[:, None])


def never_ends(*_):
    threading.Event().wait()


def test_the_limit_ends_a_solver_that_cannot_be_told_to_stop(monkeypatch):
    call_in_process(tuple, lambda: 1.0)
    process = solver_process._idle[-1]
    monkeypatch.setattr(solvers, "_through_cvxpy", never_ends)
    with pytest.raises(TimeLimitError), deadline.limited(2):
        Solver("other").minimize(np.ones(1), [CONE])
    assert process.poll() is not None


def test_a_solve_in_the_process_gives_its_primal_and_dual_points():
    # In capitals it is a name that only cvxpy knows, like that of any other solver.
    with deadline.limited(1e6):
        x, (dual,) = Solver("SCS").minimize(np.ones(1), [CONE])
    assert x == pytest.approx([1], abs=1e-3)
    assert dual == pytest.approx(pack(np.array([[0.5, -0.5], [-0.5, 0.5]])), abs=1e-3)


def test_the_process_survives_printing_and_errors_and_is_replaced_when_it_dies():
    call = partial(call_in_process, seconds_left=lambda: 1.0)
    first = call(os.getpid)
    call(partial(print, "chatter", flush=True))
    with pytest.raises(ValueError):
        call(partial(int, "x"))
    assert call(os.getpid) == first
    with pytest.raises(SolverError, match="died"):
        call(partial(os._exit, 1))
    assert call(os.getpid) != first


def test_the_interpreter_outlasts_an_abandoned_solve():
    script = """
import atexit, threading, clarabel
from incrsyn.errors import TimeLimitError
from tests.lmi.test_time_limit import CONE, Solver, deadline, np

real, started = clarabel.DefaultSolver, threading.Event()

def held_until_the_script_ends(*problem):
    started.set()
    threading.main_thread().join()
    threading.Event().wait(0.5)
    return real(*problem)

def runs_out_during_the_solve():
    if started.is_set():
        raise TimeLimitError("", "")
    return 1.0

deadline.seconds_left = runs_out_during_the_solve
clarabel.DefaultSolver = held_until_the_script_ends
atexit.register(lambda: print(threading.active_count()))
try:
    Solver("clarabel").minimize(np.ones(1), [CONE])
except TimeLimitError:
    print("stopped")
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split() == [
        "stopped",
        "1",
    ]
