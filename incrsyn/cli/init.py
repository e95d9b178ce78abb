import os
from pathlib import Path
from typing import Annotated

import typer

from incrsyn.base.files import write_files
from incrsyn.cli import terminal
from incrsyn.errors import InputError, did_you_mean

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the examples inside the package; a checkout has them beside it.
_EXAMPLES = _PACKAGE / "specs" if (_PACKAGE / "specs").is_dir() else _PACKAGE.parent / "specs"


def examples() -> dict[str, Path]:
    """Return the path of each example spec that comes with incrsyn, by its name."""
    return {path.stem: path for path in sorted(_EXAMPLES.rglob("*.yaml"))}


def command(
    example: Annotated[
        str | None, typer.Argument(metavar="[EXAMPLE]", help=f"One of: {', '.join(examples())}.", show_default=False)
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE|DIR", help="[default: EXAMPLE.yaml]")
    ] = None,
) -> None:
    """Write a commented spec to start from. By default that is `first`, for `incrsyn tune`, as pendulum.yaml.

    \b
    Examples:
      incrsyn init
      incrsyn init paper -o mine.yaml
    """
    known, name = examples(), (example or "first").removesuffix(".yaml")
    if name not in known:
        raise InputError(f"there is no example '{name}'", f"{did_you_mean(name, known)}They are: {', '.join(known)}.")
    file = f"{name if example else 'pendulum'}.yaml"
    path = output if output and output.suffix and not output.is_dir() else (output or Path()) / file
    if os.path.lexists(path):
        raise InputError("the file exists already", "Remove it, or name another with -o.", str(path))
    write_files({path: known[name].read_bytes()})
    terminal.show(f"wrote {path}")
