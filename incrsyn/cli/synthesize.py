from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import typer

import incrsyn
from incrsyn.cli import describe, options, terminal
from incrsyn.errors import Finding, InputError
from incrsyn.files import make_folder, write_files


@dataclass(frozen=True)
class _Job:
    path: Path
    parameters: dict[str, str]
    keywords: dict[str, Any]
    progress: Callable[[str], None] | None


@dataclass
class _Result:
    warnings: tuple[Finding, ...] = ()
    error: Exception | None = None
    content: str = ""
    rows: list[tuple[str, str]] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)


def _design(job: _Job) -> _Result:
    from incrsyn.realization.controller import design_of
    from incrsyn.storage import serialized

    result = _Result()
    try:
        spec = incrsyn.load_spec(job.path, job.parameters)
        result.warnings = spec.warnings
        controller = incrsyn.synthesize(spec, progress=job.progress, **job.keywords)
        result.content = serialized(controller)
        result.rows, result.record = describe.design_summary(design_of(controller), controller.gamma)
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
    from incrsyn.storage import file_name

    target = Path(output)
    is_file = not target.is_dir() and not output.endswith("/") and (target.exists() or bool(target.suffix))
    if is_file and len(specs) > 1:
        raise InputError(f"-o {output} names one file, but there are {len(specs)} specs", "Name a folder.")
    if is_file and any(target.resolve() == spec.resolve() for spec in specs):
        raise InputError(f"-o {output} would overwrite the spec", "Name another file.")
    if not target.is_char_device():
        make_folder(target.parent if is_file else target)
    keywords = {"design": design.value, "method": method and method.value, "solver": solver, "time_limit": time_limit}
    parameters, code = options.assignments(settings), 0
    written: dict[Path, Path] = {}
    with terminal.progress("synthesizing") as progress:
        work = [_Job(path, parameters, keywords, progress if min(jobs, len(specs)) == 1 else None) for path in specs]
        finished: dict[int, _Result] = {}
        results = completed(_design, work, jobs)
        for index, spec in enumerate(specs):
            # In the order given, so that neither the output nor a clash of names depends on timing.
            while index not in finished:
                finished.update([next(results)])
            result = finished.pop(index)
            progress(f"{index + 1} of {len(specs)} done")
            terminal.tell("warning", result.warnings)
            try:
                if result.error:
                    raise result.error
                path = target if is_file else target / file_name(result.record["name"], design.value)
                if written.setdefault(path, spec) != spec:
                    raise InputError(
                        f"{written[path]} has already written {path}", "Give each spec its own `name`.", str(spec)
                    )
                write_files({path: result.content})
            except Exception as error:
                failure = terminal.report(error)
                code = max(code, failure.exit_code)
                if as_json:
                    terminal.show_json({"spec": str(spec)} | terminal.failure_record(failure))
                continue
            if as_json:
                terminal.show_json({"spec": str(spec), "file": str(path), "exit_code": 0} | result.record)
            else:
                terminal.show_table(
                    f"{result.record['name']}: {design.value} design", [*result.rows, ("wrote", str(path))]
                )
        results.close()
    raise typer.Exit(code)
