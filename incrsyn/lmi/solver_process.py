"""A process for solvers that cannot be told to stop. It serves one call after another, since its imports are slow."""

from __future__ import annotations

import atexit
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from incrsyn.errors import SolverError

Result = TypeVar("Result")

# How often a wait looks at the clock and for Ctrl-C.
POLL_SECONDS = 0.2

_idle: list[subprocess.Popen[bytes]] = []


def call_in_process(function: Callable[[], Result], seconds_left: Callable[[], float]) -> Result:
    """Call the function in a separate process and return its result. That is killed when `seconds_left` raises."""
    process = _idle.pop() if _idle else _start()
    replies: queue.SimpleQueue[tuple[Any, Exception | None] | None] = queue.SimpleQueue()
    request = pickle.dumps(function)

    def exchange() -> None:
        assert process.stdin and process.stdout
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            replies.put(pickle.load(process.stdout))
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            replies.put(None)

    threading.Thread(target=exchange, daemon=True).start()
    try:
        while True:
            with suppress(queue.Empty):
                reply = replies.get(timeout=min(seconds_left(), POLL_SECONDS))
                break
        if reply is None:
            raise SolverError("the solver's process died", "Choose another solver, or free some memory.")
    except BaseException:
        _stop(process)
        raise
    _idle.append(process)
    result, error = reply
    if error:
        raise error
    return result


def _start() -> subprocess.Popen[bytes]:
    # Not multiprocessing, which runs the user's script again and is refused in a Dask worker.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    # Leaving closes the pipes, and collects the process.
    with suppress(OSError), process:
        pass


@atexit.register
def _stop_idle() -> None:
    while _idle:
        _stop(_idle.pop())


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # What a solver prints must not mix with the replies.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        """Queue the requests, and exit when the pipe closes.

        The pipe closes when the caller ends, even if that is killed during a solve.
        """
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            reply = pickle.loads(requests.get())(), None
        except Exception as error:
            pickle.dump((None, error), replies)
        else:
            pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
