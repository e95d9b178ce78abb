from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import incrsyn
from incrsyn.cli import describe, options, terminal

if TYPE_CHECKING:
    from incrsyn.planning.safe_start import SafeStart


def command(
    paths: Annotated[list[Path], typer.Argument(metavar="CONTROLLER...", help="Controller files.", show_default=False)],
    as_json: options.JsonOption = False,
) -> None:
    """Prove a controller file again, trusting neither the solver nor rounding.

    \b
    Example:
      incrsyn verify paper.controller.json
    """
    code = 0
    for path in paths:
        try:
            with terminal.progress(f"verifying {path}"):
                proof = incrsyn.verify(path)
        except Exception as error:
            code = max(code, terminal.report(error, {"file": str(path), "verified": False} if as_json else None))
            continue
        terminal.tell("warning", proof.warnings)
        if as_json:
            starts = {name: start and _record(start) for name, start in proof.starts.items()}
            record = {"file": str(path), "verified": True, "exit_code": 0, "gamma": proof.gamma, "margin": proof.margin}
            terminal.show_json(record | {"assumptions": proof.assumptions, "starts": starts})
            continue
        claim = "" if proof.gamma is None else f"gamma {proof.gamma!r} "
        rows = [
            ("plant", "derived again from the spec; the file agrees"),
            ("embedding", "the scheduling set covers the region"),
            ("certificate", f"{claim}holds {proof.proof}, margin {proof.margin:g}"),
            *describe.labelled("it says", proof.statement),
            *describe.labelled("it assumes", proof.conditions),
            *describe.labelled("safe start", (f"{name}: {_words(start)}" for name, start in proof.starts.items())),
        ]
        if any(start and any(start.offsets.values()) for start in proof.starts.values()):
            caveat = "for the trajectory realization, with no disturbance, noise, saturation or estimation error"
            rows.append(("", caveat))
        terminal.show_table(f"{path}: verified", rows)
    raise typer.Exit(code)


def _record(start: SafeStart) -> dict[str, Any]:
    offsets = {name: offset if math.isfinite(offset) else None for name, offset in start.offsets.items()}
    return {"offsets": offsets, "covers_initial": start.covers_initial}


def _words(start: SafeStart | None) -> str:
    if start is None:
        return "none; its reference cannot be followed inside the region"
    covered = f"the scenario as written is {'covered' if start.covers_initial else 'not covered'}"
    if math.inf in start.offsets.values():
        return f"anywhere, since the region is unbounded; {covered}"
    if not any(start.offsets.values()):
        return (
            "none is proven, which does not affect gamma. Either the set-point jumps too far, the steady state is at"
            " the region's edge, or a varying parameter breaks its range or rate"
        )
    offsets = " or ".join(f"{name} within {offset:g}" for name, offset in start.offsets.items())
    return f"{offsets} of x*; {covered}"
