"""Runs tasks in this process, in local processes, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from multiprocessing.synchronize import Event
from typing import TypeVar

from incrsyn.batch.cluster import completed_on_cluster
from incrsyn.errors import SolverError

Task = TypeVar("Task")
Result = TypeVar("Result")

# Arb's working precision is global, and a Dask worker runs its tasks in threads.
_ONE_AT_A_TIME = threading.Lock()
# ProcessPoolExecutor refuses more there.
_MOST_JOBS_ON_WINDOWS = 61


def usable_cores() -> int:
    """Count the cores that this process may run on, which under a batch system or in a container are not all."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def completed(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    jobs: int,
    scheduler: str | None = None,
    notify: Callable[[str], None] = lambda _: None,
) -> Generator[tuple[int, Result], None, None]:
    """Run a function on each task, and yield each one's index and result as it finishes.

    Tasks and results travel by value: no file system is shared.
    """
    if tasks:
        with pool(min(jobs, len(tasks)), scheduler, notify) as workers:
            yield from workers.completed(function, tasks)


@dataclass(frozen=True)
class Pool:
    """Workers that stay for several rounds of tasks: local processes, a Dask cluster, or else this process."""

    executor: Executor | None
    scheduler: str | None
    notify: Callable[[str], None]

    def completed(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[tuple[int, Result]]:
        """Run a function on each task, and yield each one's index and result as it finishes."""
        if self.scheduler:
            calls = [partial(_alone, function, task) for task in tasks]
            yield from completed_on_cluster(calls, self.scheduler, self.notify)
        elif self.executor and len(tasks) > 1:
            futures = {self.executor.submit(function, task): index for index, task in enumerate(tasks)}
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
        else:
            yield from enumerate(map(function, tasks))


@contextmanager
def pool(jobs: int, scheduler: str | None, notify: Callable[[str], None]) -> Iterator[Pool]:
    """Start this many local processes, unless there is one job or a Dask scheduler."""
    with nullcontext() if scheduler or jobs == 1 else _processes(jobs) as executor:
        yield Pool(executor, scheduler, notify)


def _alone(function: Callable[[Task], Result], task: Task) -> Result:
    with _ONE_AT_A_TIME:
        return function(task)


def _follow_parent(started: Event) -> None:
    """Set a worker up to leave Ctrl-C to its parent, and to end with it even if that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    started.set()

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    if sys.platform == "win32":
        jobs = min(jobs, _MOST_JOBS_ON_WINDOWS)
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    started = context.Event()
    executor = ProcessPoolExecutor(jobs, context, _follow_parent, (started,))
    try:
        yield executor
    except BrokenExecutor:
        if not started.is_set():
            raise SolverError(
                "no worker process could start: each imports your script again, and that starts workers of its own",
                'Put the script\'s work under the guard `if __name__ == "__main__":`, or use jobs=1.',
            ) from None
        remedy = "Run the command again, with fewer jobs if memory ran out. Files that were written are kept."
        raise SolverError("a worker process died", remedy) from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        executor.shutdown()
