import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import incrsyn
from incrsyn.base.files import make_folder, write_files
from incrsyn.cli import describe, options, terminal
from incrsyn.errors import Finding, InputError


@dataclass
class _Result:
    warnings: tuple[Finding, ...] = ()
    error: Exception | None = None
    file_name: str = ""
    content: str = ""
    rows: list[tuple[str, str]] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)


def _design(parameters: dict[str, str], keywords: dict[str, Any], path: Path) -> _Result:
    from incrsyn.advice import suggested_rates
    from incrsyn.controller import realized_of
    from incrsyn.controller_file.document import file_name, serialized

    result, started = _Result(), time.monotonic()
    try:
        spec = incrsyn.load_spec(path, parameters)
        result.warnings = spec.warnings
        controller = incrsyn.synthesize(spec, **keywords)
        result.warnings = controller.warnings
        result.file_name, result.content = file_name(spec.name, controller.design), serialized(controller)
        result.rows, result.record = describe.design_summary(realized_of(controller), controller.gamma)
        # The advice gets half of the time that is left, and is for the method that can use it.
        left = keywords["time_limit"] and (keywords["time_limit"] - (time.monotonic() - started)) / 2
        is_wanted = keywords["method"] in (None, "auto", "pointwise") and (left is None or left > 0)
        if is_wanted and (advice := suggested_rates(controller, None, left, keywords.get("progress"))):
            result.rows.append(("advice", advice.words(spec)))
            result.record |= {"suggested_rates": advice.rates, "suggested_gamma": advice.gamma}
    # Whatever goes wrong with one spec must not stop the others.
    except Exception as error:
        result.error = error
    return result


def command(
    specs: Annotated[list[Path], typer.Argument(metavar="SPEC...", help="One or more YAML specs.", show_default=False)],
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="FILE|DIR", help="A *.json file, or a folder.")
    ] = ".",
    design: options.DesignOption = options.Design.incremental,
    method: options.MethodOption = None,
    solver: options.SolverOption = None,
    settings: options.SetOption = None,
    time_limit: options.TimeLimitOption = None,
    jobs: Annotated[int, typer.Option("--jobs", "-j", min=1, metavar="N", help="Design this many at once.")] = 1,
    as_json: options.JsonOption = False,
) -> None:
    """Design a certified controller, and write NAME.controller.json.

    \b
    Examples:
      incrsyn synthesize paper.yaml
      incrsyn synthesize paper.yaml --design standard --set alpha=0.3
      incrsyn synthesize specs/*.yaml --jobs 2 -o controllers
    """
    from incrsyn.batch.workers import completed

    file = _file_named(output, specs)
    if not (file and file.is_char_device()):
        make_folder(file.parent if file else Path(output))
    keywords = {"design": design.value, "method": method and method.value, "solver": solver, "time_limit": time_limit}
    parameters, code, shown = options.assignments(settings), 0, 0
    finished: dict[int, _Result] = {}
    with terminal.progress("synthesizing") as progress:
        in_this_process = {"progress": progress} if min(jobs, len(specs)) == 1 else {}
        for index, result in completed(partial(_design, parameters, keywords | in_this_process), specs, jobs):
            # Files are written as they come, so that an interruption loses none; the reports keep the order given.
            _save(result, file or Path(output, result.file_name), specs[index], finished)
            finished[index] = result
            progress(f"{len(finished)} of {len(specs)} done")
            while shown in finished:
                code, shown = max(code, _tell(finished[shown], specs[shown], as_json)), shown + 1
    raise typer.Exit(code)


def _file_named(output: str, specs: list[Path]) -> Path | None:
    """Return the file that -o names, or None if it names a folder."""
    path = Path(output)
    if path.is_dir() or output.endswith("/") or not (path.exists() or path.suffix[1:].isalpha()):
        return None
    if len(specs) > 1:
        raise InputError(f"-o {output} names one file, but there are {len(specs)} specs", "Name a folder.")
    if path.suffix.lower() in (".yaml", ".yml") or path.resolve() == specs[0].resolve():
        raise InputError(f"-o {output} names a spec, which must not be overwritten", "Name a *.json file or a folder.")
    return path


def _save(result: _Result, path: Path, spec: Path, earlier: dict[int, _Result]) -> None:
    if result.error:
        return
    try:
        if any(other.record.get("file") == str(path) for other in earlier.values()):
            raise InputError(f"another spec has already written {path}", "Give each spec its own `name`.", str(spec))
        write_files({path: result.content})
        result.record["file"], result.content = str(path), ""
    except InputError as error:
        result.error = error


def _tell(result: _Result, spec: Path, as_json: bool) -> int:
    terminal.tell("warning", result.warnings)
    record = result.record
    if result.error:
        return terminal.report(result.error, {"spec": str(spec)} if as_json else None)
    if as_json:
        terminal.show_json({"spec": str(spec), "exit_code": 0} | record | {"warnings": list(map(str, result.warnings))})
    else:
        terminal.show_table(f"{record['name']}: {record['design']} design", [*result.rows, ("wrote", record["file"])])
    return 0
