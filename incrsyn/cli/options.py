"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from incrsyn.errors import InputError


class Design(StrEnum):
    """The kinds of design that `--design` accepts."""

    incremental = "incremental"
    standard = "standard"


class Method(StrEnum):
    """The synthesis methods that `--method` accepts."""

    auto = "auto"
    projection = "projection"
    affine = "affine"
    pointwise = "pointwise"


class Realization(StrEnum):
    """The realizations that `--realization` accepts."""

    trajectory = "trajectory"
    velocity = "velocity"


SpecArgument = Annotated[Path, typer.Argument(metavar="SPEC", help="A YAML spec.", show_default=False)]
DesignOption = Annotated[Design, typer.Option("--design", help="Embed the differential form, or the plant itself.")]
MethodOption = Annotated[
    Method | None, typer.Option("--method", help="projection and affine give vertex controllers. [default: auto]")
]
RealizationOption = Annotated[
    Realization | None, typer.Option("--realization", help="velocity needs no steady state. [default: the spec's]")
]
SolverOption = Annotated[
    str | None, typer.Option("--solver", metavar="NAME", help="Use only this one. [default: each in turn]")
]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="PARAMETER=VALUE", help="Replace a parameter's value.")
]
TimeLimitOption = Annotated[
    float | None, typer.Option("--time-limit", metavar="SECONDS", help="Give up on a design after this long.")
]
JobsOption = Annotated[
    int | None, typer.Option("--jobs", "-j", min=1, metavar="N", help="Local processes. [default: one a core]")
]
SchedulerOption = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster instead.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object a line, and nothing else.")]
FolderOption = Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write to.")]


def assignments(texts: list[str] | None, option: str = "--set") -> dict[str, str]:
    """Parse an option's NAME=VALUE texts, and refuse a malformed one or a name that is given twice."""
    values: dict[str, str] = {}
    for text in texts or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{option} {text} is not an assignment", f"Write {option} PARAMETER=VALUE.")
        if name in values:
            raise InputError(f"{option} names '{name}' twice", "Give it once.")
        values[name] = value
    return values
