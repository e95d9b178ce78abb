"""Runs tasks in this process, in local processes, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import TypeVar

from incrsyn.errors import InputError, SolverError

Task = TypeVar("Task")
Result = TypeVar("Result")

# Arb's working precision is global, and a Dask worker runs its tasks in threads.
_ONE_AT_A_TIME = threading.Lock()


def completed(
    function: Callable[[Task], Result], tasks: Sequence[Task], jobs: int, scheduler: str | None = None
) -> Generator[tuple[int, Result], None, None]:
    """Each task's index and result, as they finish. Tasks and results travel by value: no file system is shared."""
    if not tasks or (scheduler is None and min(jobs, len(tasks)) == 1):
        yield from enumerate(map(function, tasks))
        return
    with _cluster(scheduler) if scheduler else _processes(min(jobs, len(tasks))) as executor:
        futures = {executor.submit(_alone, function, task): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()


def _alone(function: Callable[[Task], Result], task: Task) -> Result:
    with _ONE_AT_A_TIME:
        return function(task)


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _lost(what: str) -> SolverError:
    return SolverError(what, "Finished results are kept. Run the command again, with fewer jobs if memory ran out.")


@contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield executor
    except BrokenExecutor:
        raise _lost("a worker process died") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        executor.shutdown()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed", "Install incrsyn with its `dask` extra."
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address}: {error}", "Check the address, and that it runs."
        ) from None
    with client:
        try:
            yield client.get_executor(pure=False)
        except (KilledWorker, CancelledError, OSError) as error:
            raise _lost(f"the cluster lost a task: {error!r}") from None
        except ImportError as error:
            raise InputError(
                f"a Dask worker cannot run the task: {error}", "Install incrsyn on every worker."
            ) from None
