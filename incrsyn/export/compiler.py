"""Finds the C compiler, and runs it."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence

from incrsyn.errors import InputError

_COMPILERS = ("cc", "gcc", "clang")
_REMEDY = "Install gcc or clang, or name one in the variable CC. `--to c` needs no compiler."


def find_compiler(purpose: str) -> list[str]:
    """Return the C compiler's command. As with make, CC may hold options too.

    `purpose` names what needs it, for the error.
    """
    chosen = os.environ.get("CC", "").strip()
    try:
        commands = [shlex.split(chosen, posix=os.name != "nt")] if chosen else [[name] for name in _COMPILERS]
    except ValueError as error:
        raise InputError(f"the variable CC cannot be read: {error}", _REMEDY) from None
    for program, *options in commands:
        if path := shutil.which(program.strip('"')):
            return [os.path.abspath(path), *options]
    missing = f"CC names '{chosen}', which was not found" if chosen else "none was found"
    raise InputError(f"{purpose} needs a C compiler, and {missing}", _REMEDY)


def build(compiler: list[str], arguments: Sequence[str], folder: str, output: str, what: str) -> None:
    """Compile in `folder` into the file `output` there. `what` names the result, for the error."""
    command = [*compiler, *arguments, "-o", output]
    try:
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise InputError(f"cannot run {compiler[0]}: {error.strerror}", _REMEDY) from None
    if result.returncode or not os.path.exists(os.path.join(folder, output)):
        lines = (result.stderr + result.stdout).splitlines() or ["it gave no reason"]
        reason = next((line for line in lines if "error" in line), lines[0]).strip()
        raise InputError(f"{compiler[0]} did not build {what}: {reason}", _REMEDY)
