from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import incrsyn
from incrsyn.cli import describe, options, terminal
from incrsyn.errors import InputError

if TYPE_CHECKING:
    from incrsyn.planning.safe_start import SafeStart
    from incrsyn.spec.model import Spec


def command(
    paths: Annotated[list[Path], typer.Argument(metavar="CONTROLLER...", help="Controller files.", show_default=False)],
    robust: Annotated[bool, typer.Option("--robust", help="Try to prove a gamma for all of `uncertain`.")] = False,
    other: Annotated[
        Path | None, typer.Option("--spec", metavar="OTHER", help="With --robust: take `uncertain` from this spec.")
    ] = None,
    as_json: options.JsonOption = False,
) -> None:
    """Prove a controller file again, trusting neither the solver nor rounding.

    \b
    Examples:
      incrsyn verify paper.controller.json
      incrsyn verify disk.controller.json --robust
    """
    if other and not robust:
        raise InputError("--spec is only for --robust", "Add --robust: without it, a file is proven from its own spec.")
    if robust:
        spec = incrsyn.load_spec(other) if other else None
        raise typer.Exit(max([_robust(path, spec, as_json) for path in paths]))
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


def _robust(path: Path, spec: Spec | None, as_json: bool) -> int:
    """Try the robust proof on one file, print the result, and return the exit code."""
    record: dict[str, Any] = {"file": str(path), "verified": False, "robust_gamma": None}
    try:
        with terminal.progress(f"verifying {path}") as progress:
            proof = incrsyn.verify_robust(path, spec, progress=progress)
    except Exception as error:
        return terminal.report(error, record if as_json else None)
    terminal.tell("warning", proof.warnings)
    if as_json:
        gammas = {"gamma": proof.gamma, "robust_gamma": proof.robust_gamma, "realizations": proof.realizations}
        record |= {"conditions": proof.conditions}
        terminal.show_json(
            record | {"verified": True, "exit_code": 0} | gammas | {"warnings": [*map(str, proof.warnings)]}
        )
        return 0
    claim = "the objective" if proof.robust_gamma is None else f"gamma {proof.robust_gamma!r}"
    rows = [
        *[("in the file", f"gamma {proof.gamma!r}")] * (proof.gamma != proof.robust_gamma),
        ("robust", f"{claim} is proven {proof.proof}"),
        ("realization", " or ".join(proof.realizations)),
        *describe.labelled("it assumes", [*proof.conditions, "All else that `incrsyn verify` lists for this file."]),
    ]
    terminal.show_table(f"{path}: verified for all of `uncertain`", rows)
    return 0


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
            "none is proven, which does not affect gamma. A set-point that jumps is the usual cause; others are a"
            " steady state at the region's edge, and a varying parameter beyond its range or rate"
        )
    offsets = " or ".join(f"{name} within {offset:g}" for name, offset in start.offsets.items())
    return f"{offsets} of x*; {covered}"
