"""Opens what a command is given."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import incrsyn
from incrsyn.base import limits
from incrsyn.base.files import decode, read_bytes
from incrsyn.cli import terminal
from incrsyn.cli.options import assignments
from incrsyn.errors import Finding, InputError

if TYPE_CHECKING:
    from incrsyn import Controller, Spec
    from incrsyn.pipeline import Kind


def spec_from(path: Path, settings: list[str] | None = None) -> Spec:
    """Load a spec with the values of `--set`, and print its warnings."""
    spec = incrsyn.load_spec(path, assignments(settings))
    terminal.tell("warning", spec.warnings)
    return spec


def designed(spec: Spec, design: Kind = "incremental") -> Controller:
    """Synthesize a controller, and show the progress on a terminal."""
    with terminal.progress(spec.name) as progress:
        return incrsyn.synthesize(spec, design=design, progress=progress)


def controller_from(path: Path, settings: list[str] | None = None, realization: str | None = None) -> Controller:
    """Read a controller file, or synthesize a controller from a spec, and print its warnings.

    `realization` is ignored for a standard design, which has only one.
    """
    told: tuple[Finding, ...] = ()
    if not _is_controller_file(path):
        spec = spec_from(path, settings)
        controller, told = designed(spec), spec.warnings
    elif settings:
        raise InputError("--set changes a spec, and this is a controller file", "Give its spec instead.", str(path))
    else:
        with terminal.progress(f"reading {path}"):
            controller = incrsyn.load_controller(path)
    if realization and controller.design == "incremental":
        controller = controller.realized(realization)
    terminal.tell("warning", (finding for finding in controller.warnings if finding not in told))
    return controller


def _is_controller_file(path: Path) -> bool:
    """Whether this is a controller file: by its name, or else its content, since a spec may be JSON too."""
    if path.suffix.lower() in (".yaml", ".yml"):
        return False
    return path.name.endswith(".controller.json") or '"incrsyn-controller"' in decode(
        read_bytes(path, limits.CONTROLLER_BYTES), path
    )
