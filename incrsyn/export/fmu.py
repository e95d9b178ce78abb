"""The C controller as an FMI 2.0 co-simulation FMU, with its sources and this platform's binary."""

from __future__ import annotations

import hashlib
import io
import itertools
import os
import shlex
import shutil
import subprocess
import tempfile
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from incrsyn.controller import Controller, deployment_of
from incrsyn.errors import InputError
from incrsyn.export.c import controller_code, render
from incrsyn.export.c_syntax import Dialect
from incrsyn.export.model_description import model_description, variables_of
from incrsyn.files import write_files

_COMPILERS = ("cc", "gcc", "clang")
# Only the FMI functions are visible, so that two FMUs of one name can share a process.
_FLAGS = ("-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden")
_COMPILER_REMEDY = "Install gcc or clang, or name one in the variable CC. `--to c` needs no compiler."


def export_fmu(controller: Controller, folder: str | Path, *, prefix: str | None = None, single: bool = False) -> Path:
    """Write PREFIX.fmu. It needs FMPy and a C compiler. With `single`, the controller inside computes in float."""
    toolchain = _Toolchain.found()
    code, groups = controller_code(controller, prefix, single), variables_of(deployment_of(controller))
    name, variables = code.prefix, [variable for group in groups.values() for variable in group]
    # The same controller gives the same guid, and any other a different one.
    digest = hashlib.sha256(repr((code.files, variables)).encode()).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    context = {
        "guid": guid,
        "period": repr(controller.sample_time),
        "firsts": dict(zip(groups, itertools.accumulate(map(len, groups.values()), initial=0), strict=False)),
        "starts": Dialect(name, single=False).array([each.start for each in variables if each.type == "Real"]),
    }
    sources = code.files | {f"{name}_fmu.c": render("fmu.c", code.context | context)}
    units = [file for file in sources if file.endswith(".c")]
    entries = {
        "modelDescription.xml": model_description(controller, variables, name, guid, units),
        f"binaries/{toolchain.platform}/{name}{toolchain.extension}": toolchain.library(sources, units),
    } | {f"sources/{file}": text.encode() for file, text in sources.items()}
    path = Path(folder, f"{name}.fmu")
    write_files({path: _zipped(entries)})
    return path


@dataclass(frozen=True)
class _Toolchain:
    compiler: list[str]
    # The folder of FMI's own headers, and FMI's names for this platform and its libraries.
    headers: Path
    platform: str
    extension: str

    @classmethod
    def found(cls) -> _Toolchain:
        try:
            import fmpy
        except ImportError:
            raise InputError("FMPy is not installed", "Install incrsyn with its `fmu` extra.") from None
        return cls(_compiler(), Path(fmpy.__file__).with_name("c-code"), fmpy.platform, fmpy.sharedLibraryExtension)

    def library(self, sources: Mapping[str, str], units: list[str]) -> bytes:
        with tempfile.TemporaryDirectory() as build:
            write_files({Path(build, name): text for name, text in sources.items()})
            binary = Path(build, f"library{self.extension}")
            command = [*self.compiler, *_FLAGS, f"-I{self.headers}", *units, "-lm", "-o", binary.name]
            try:
                result = subprocess.run(command, cwd=build, capture_output=True, text=True, errors="replace")
            except OSError as error:
                raise InputError(f"cannot run {self.compiler[0]}: {error.strerror}", _COMPILER_REMEDY) from None
            if result.returncode or not binary.exists():
                lines = (result.stderr + result.stdout).splitlines() or ["it gave no reason"]
                reason = next((line for line in lines if "error" in line), lines[0]).strip()
                raise InputError(f"{self.compiler[0]} did not build the FMU: {reason}", _COMPILER_REMEDY)
            return binary.read_bytes()


def _compiler() -> list[str]:
    """Its command. As with make, CC may hold options too."""
    chosen = os.environ.get("CC", "").strip()
    try:
        commands = [shlex.split(chosen, posix=os.name != "nt")] if chosen else [[name] for name in _COMPILERS]
    except ValueError as error:
        raise InputError(f"the variable CC cannot be read: {error}", _COMPILER_REMEDY) from None
    for program, *options in commands:
        if path := shutil.which(program.strip('"')):
            return [os.path.abspath(path), *options]
    missing = f"CC names '{chosen}', which was not found" if chosen else "none was found"
    raise InputError(f"an FMU needs a C compiler, and {missing}", _COMPILER_REMEDY)


def _zipped(entries: Mapping[str, bytes]) -> bytes:
    """With no dates, so that exporting again gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in entries.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
