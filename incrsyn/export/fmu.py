"""The C controller as an FMI 2.0 co-simulation FMU, with its sources and this platform's binary."""

from __future__ import annotations

import hashlib
import io
import itertools
import tempfile
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from incrsyn.base.files import write_files
from incrsyn.controller import Controller, realized_of
from incrsyn.errors import InputError
from incrsyn.export.c import controller_code, render
from incrsyn.export.c_syntax import Dialect
from incrsyn.export.compiler import build, find_compiler
from incrsyn.export.fmu_timing import Timing, timing_of
from incrsyn.export.model_description import model_description, variables_of
from incrsyn.realization.start import seen_at_once

# Only the FMI functions are visible, so that two FMUs of one name can share a process. A library has them unprefixed.
_FLAGS = ("-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX")


def export_fmu(controller: Controller, folder: str | Path, *, prefix: str | None = None, single: bool = False) -> Path:
    """Write PREFIX.fmu. It needs FMPy and a C compiler. With `single`, the controller inside computes in float."""
    return write_fmu(controller, folder, prefix, single).path


@dataclass(frozen=True)
class Written:
    """An FMU's file, FMI's name of the platform that its binary is for, and its clock."""

    path: Path
    platform: str
    timing: Timing


def write_fmu(controller: Controller, folder: str | Path, prefix: str | None, single: bool) -> Written:
    """Write the FMU as `export_fmu` does, and return its path, platform and timing."""
    try:
        import fmpy
    except ImportError:
        raise InputError("FMPy is not installed", "Install incrsyn with its `fmu` extra.") from None
    compiler, realized = find_compiler("an FMU"), realized_of(controller)
    code, groups = controller_code(controller, prefix, single), variables_of(realized.deployment)
    name, variables, timing = code.prefix, [each for group in groups.values() for each in group], timing_of(realized)
    # The same controller gives the same guid, and any other a different one.
    digest = hashlib.sha256(repr((code.files, variables, timing.period)).encode()).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    seen, filters = seen_at_once(realized.plant, realized.boundary), realized.signals.filters
    context = {
        "guid": guid,
        "timing": timing,
        "firsts": dict(zip(groups, itertools.accumulate(map(len, groups.values()), initial=0), strict=False)),
        "starts": Dialect(name, single=False).array([each.start for each in variables if each.type == "Real"]),
        "ahead": [
            place for place, sources in realized.deployment.early.items() if seen & {filters[i] for i in sources}
        ],
    }
    sources = code.files | {f"{name}_fmu.c": render("fmu.c", code.context | context)}
    units = [file for file in sources if file.endswith(".c")]
    # FMPy has FMI's own headers, and FMI's names for this platform and its libraries.
    headers, extension = Path(fmpy.__file__).with_name("c-code"), fmpy.sharedLibraryExtension
    library = _library(compiler, [f"-I{headers}", *units], sources, f"library{extension}")
    entries = {
        "modelDescription.xml": model_description(controller, variables, name, guid, units, timing),
        f"binaries/{fmpy.platform}/{name}{extension}": library,
    } | {f"sources/{file}": text.encode() for file, text in sources.items()}
    path = Path(folder, f"{name}.fmu")
    write_files({path: _zipped(entries)})
    return Written(path, fmpy.platform, timing)


def _library(compiler: list[str], arguments: list[str], sources: Mapping[str, str], binary: str) -> bytes:
    """Build the sources into a shared library of this name, and return its bytes."""
    with tempfile.TemporaryDirectory() as folder:
        write_files({Path(folder, name): text for name, text in sources.items()})
        build(compiler, [*_FLAGS, *arguments, "-lm"], folder, binary, "the FMU")
        return Path(folder, binary).read_bytes()


def _zipped(entries: Mapping[str, bytes]) -> bytes:
    """Pack files into a ZIP archive with no dates, so that exporting again gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in entries.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
