"""Runs tasks on a Dask cluster. Its workers need this version of incrsyn; its scheduler needs none."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from typing import Any, TypeVar

from incrsyn import __version__
from incrsyn.errors import InputError, SolverError

Result = TypeVar("Result")

_CONNECT_SECONDS, _POLL_SECONDS = 10, 2
_MOST_NAMED = 3


def completed_on_cluster(
    calls: Sequence[Callable[[], Result]], address: str, notify: Callable[[str], None]
) -> Iterator[tuple[int, Result]]:
    """Run calls on a Dask cluster, and yield each one's index and result as it finishes.

    `notify` is told when the cluster has no workers.
    """
    with _connect(address) as client:
        from distributed import KilledWorker

        try:
            _check_workers(client)
            yield from _results(client, calls, lambda: notify(f"the Dask cluster at {address} has no workers; waiting"))
        except (KilledWorker, CancelledError, OSError) as error:
            remedy = "Check the cluster's memory and logs, and run the command again. Files that were written are kept."
            raise SolverError(f"the cluster lost a task: {error!r}", remedy) from None
        except ImportError as error:
            raise _unfit(f"a Dask worker cannot run the task: {error}") from None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed", "Install incrsyn with its `dask` extra."
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address}: {error}", "Check the address, and that it runs."
        ) from None


def _unfit(cause: str) -> InputError:
    return InputError(cause, f"Install incrsyn {__version__} on every worker, and restart the workers.")


def _guarded_call() -> Callable[[bytes], Any]:
    """A function that runs a pickled call if incrsyn has the right version, also on a worker that joins late.

    A local function travels by value, so Dask itself never imports incrsyn: a worker shuts down where that fails.
    """
    wanted = __version__

    def run(call: bytes) -> Any:
        import incrsyn

        if (found := getattr(incrsyn, "__version__", "of no version")) != wanted:
            raise ImportError(f"it has incrsyn {found}, not {wanted}")
        return pickle.loads(call)()

    return run


def _check_workers(client: Any) -> None:
    # `tuple` stands for any call that does nothing.
    answers = client.run(_guarded_call(), pickle.dumps(tuple), on_error="return")
    faults = [f"{worker} ({answer})" for worker, answer in sorted(answers.items()) if isinstance(answer, ImportError)]
    if faults:
        named = ", ".join(faults[:_MOST_NAMED]) + ", ..." * (len(faults) > _MOST_NAMED)
        raise _unfit(f"{len(faults)} of {len(answers)} Dask workers cannot run the tasks: {named}")


def _results(
    client: Any, calls: Sequence[Callable[[], Result]], on_no_workers: Callable[[], None]
) -> Iterator[tuple[int, Result]]:
    executor, run = client.get_executor(pure=False), _guarded_call()
    pending = {executor.submit(run, pickle.dumps(call)): index for index, call in enumerate(calls)}
    had_workers = True
    while pending:
        # No error, since an adaptive or queued cluster gets its workers only when it has tasks.
        has_workers = bool(client.nthreads())
        if had_workers and not has_workers:
            on_no_workers()
        had_workers = has_workers
        for future in wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done:
            yield pending.pop(future), future.result()
