"""All printing. Results go to stdout and messages to stderr, and text from a file never acts on the terminal."""

from __future__ import annotations

import errno
import io
import json
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TextIO

from incrsyn.base.wording import printable
from incrsyn.errors import Finding, IncrsynError, InputError

if TYPE_CHECKING:
    from incrsyn.requirements.verdict import Verdict
    from incrsyn.spec.model import Spec

# Set by --debug.
show_tracebacks = False


class _Pipe(io.FileIO):
    """Drops what is written after the reader has left, as `head` does, so that the command still writes its files."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            # Windows reports a closed pipe as an invalid argument.
            if error.errno not in (errno.EPIPE, errno.EINVAL):
                raise
            return len(data)


def prepare_streams() -> None:
    """Make stdout and stderr survive a character that their encoding lacks, and a closed pipe."""
    sys.stdout, sys.stderr = _tolerant(sys.stdout), _tolerant(sys.stderr)


def _tolerant(stream: TextIO) -> TextIO:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    stream.reconfigure(errors="backslashreplace")
    if stream.isatty():
        return stream
    try:
        pipe = _Pipe(stream.fileno(), "w", closefd=False)
    except io.UnsupportedOperation:
        return stream
    return io.TextIOWrapper(io.BufferedWriter(pipe), stream.encoding, stream.errors, line_buffering=True)


# What an error may carry besides its message, for `--json`.
_DETAILS = ("suggested_region", "suggested_rates", "suggested_gamma", "best", "worst_parameters", "worst_model_error")


def show(*lines: str) -> None:
    """Print lines of results to stdout, with control characters escaped."""
    print("\n".join(map(printable, lines)), flush=True)


def show_table(title: str, rows: Iterable[tuple[str, str]]) -> None:
    """Print a title and rows of a label and a text to stdout."""
    show(title, *(f"  {label:<13}{value}" for label, value in rows))


def show_json(record: dict[str, Any]) -> None:
    """Print a record to stdout, as JSON on one line."""
    # numpy's booleans and integers pass for Python's everywhere but here.
    print(json.dumps(record, allow_nan=False, default=lambda scalar: scalar.item()), flush=True)


def message(*lines: str) -> None:
    """Print lines to stderr, with control characters escaped."""
    print("\n".join(map(printable, lines)), file=sys.stderr, flush=True)


def tell(kind: str, findings: Iterable[Finding]) -> None:
    """Print each finding's place, cause and remedy to stderr, after a prefix such as `warning`."""
    for finding in findings:
        message(f"{kind}: {finding.place}{': ' * bool(finding.place)}{finding.cause}", f"  {finding.remedy}")


def report(error: Exception, record: dict[str, Any] | None = None) -> int:
    """Print any error as a cause and a remedy, also as JSON if a record is given. Returns its exit code."""
    if show_tracebacks:
        traceback.print_exception(error)
    if isinstance(error, OSError):
        error = InputError(
            error.strerror or str(error), "Check the path and the free space.", str(error.filename or "")
        )
    if not isinstance(error, IncrsynError):
        remedy = "This is a fault in incrsyn. Run again with --debug, and report the traceback."
        error = IncrsynError(f"internal error: {type(error).__name__}: {error}", remedy)
    tell("error", error.findings)
    if record is not None:
        details = {key: getattr(error, key, None) for key in _DETAILS}
        with suppress(OSError):
            show_json(
                record
                | {"gamma": None, "exit_code": error.exit_code, "error": str(error)}
                | {key: value for key, value in details.items() if value is not None}
            )
    return error.exit_code


def report_unmet(verdicts: Iterable[Verdict], spec: Spec) -> int:
    """Print an error for each requirement that is not met. Returns the exit code."""
    from incrsyn.requirements.verdict import failure_of

    error = failure_of(verdicts, spec)
    return report(error) if error else 0


@contextmanager
def progress(title: str) -> Iterator[Callable[[str], None]]:
    """Show a progress line, on a terminal only, and yield the function that updates it."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as display:
        task = display.add_task(printable(title))
        yield lambda status: display.update(task, description=printable(f"{title}: {status}"))
