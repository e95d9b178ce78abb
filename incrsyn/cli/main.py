"""The entry point of the `incrsyn` command. It imports next to nothing until it can answer Ctrl-C."""

import gc
import os
import signal
import sys
import threading

_INTERRUPTED = 130
_interrupts: list[int] = []


def run(arguments: list[str]) -> int:
    """Run a command line, and give its exit code."""
    from incrsyn.cli import app, terminal

    try:
        return app.run(arguments)
    except Exception as error:
        # A library that is interrupted while it is imported may raise an error of its own instead.
        if _interrupts:
            raise KeyboardInterrupt from None
        return terminal.report(error, {} if "--json" in arguments else None)


def _interrupt(number: int, _: object) -> None:
    _interrupts.append(number)
    raise KeyboardInterrupt


def _command() -> int:
    from incrsyn.cli import app, terminal

    terminal.prepare_streams()
    return run(app.with_wildcards_expanded(sys.argv[1:]) if sys.platform == "win32" else sys.argv[1:])


def main() -> None:
    """Run the process's command line, and exit."""
    # A job in the background ignores Ctrl-C, and goes on doing so.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    # The matrices are small, so threads only contend; parallel work is done in processes.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Importing creates many objects and no garbage, so frequent collections only cost time.
    gc.set_threshold(50_000)
    try:
        code = _command()
    except BaseException:
        if not _interrupts:
            raise
        print("interrupted", file=sys.stderr, flush=True)
        code = _INTERRUPTED
    if any(thread.name == "solver" for thread in threading.enumerate()):
        # A solve that was abandoned would otherwise hold up the exit until its iteration ends.
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)
