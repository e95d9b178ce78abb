from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Annotated, Any

import typer

import incrsyn
from incrsyn.base.files import design_stem, file_stem, make_folder, write_files
from incrsyn.base.wording import fresh_name
from incrsyn.cli import describe, options, sources, terminal
from incrsyn.errors import GuaranteeError, IncrsynError, InputError

if TYPE_CHECKING:
    from incrsyn import Controller, Run, Spec
    from incrsyn.requirements.verdict import Verdict

# The designs of one spec, which share their plots.
Group = dict[str, "Controller"]
_MOST_STEPS = 8


def command(
    given: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[CONTROLLER|SPEC]...", help="Default: the controller files in this folder.", show_default=False
        ),
    ] = None,
    scenarios: Annotated[
        list[str] | None, typer.Option("--scenario", metavar="NAME", help="Run only this one.")
    ] = None,
    compare: Annotated[bool, typer.Option("--compare", help="Add the standard design to the plots.")] = False,
    other: Annotated[
        Path | None, typer.Option("--spec", metavar="OTHER", help="Use this spec's plant and scenarios.")
    ] = None,
    continuous: Annotated[bool, typer.Option("--continuous", help="Integrate the differential equation.")] = False,
    with_rho: Annotated[bool, typer.Option("--rho", help="Also plot the scheduling variables.")] = False,
    realization: options.RealizationOption = None,
    settings: options.SetOption = None,
    output: options.FolderOption = Path(),
    as_json: options.JsonOption = False,
) -> None:
    """Run the nonlinear loop, test the requirements, and write SCENARIO.csv and SCENARIO.png.

    \b
    Examples:
      incrsyn simulate paper.controller.json --compare -o results
      incrsyn simulate disk.yaml --scenario swing --continuous
      incrsyn simulate disk.controller.json --spec heavier_disk.yaml
      incrsyn simulate paper.controller.json --realization velocity
    """
    paths = given or sorted(Path().glob("*.controller.json"))
    if not paths:
        raise InputError(
            "there is no *.controller.json in this folder", "Run `incrsyn synthesize SPEC` first, or name a file."
        )
    make_folder(output)
    changed = sources.spec_from(other, settings) if other else None
    groups, code = _grouped(paths, None if other else settings, realization), 0
    for name, group in groups.items():
        spec = changed or next(iter(group.values())).spec
        try:
            if compare and "standard" not in group:
                group["standard"] = sources.designed(group["incremental"].spec, "standard")
        except IncrsynError as error:
            terminal.tell("warning: no standard design to compare with", error.findings)
        if not spec.scenarios:
            empty = InputError(
                f"'{spec.name}' has no scenarios", "Add one under `scenarios`, or use --spec.", spec.source.file
            )
            code = max(code, terminal.report(empty, {"name": spec.name} if as_json else None))
            continue
        folder = output / name if len(groups) > 1 else output
        names = list(dict.fromkeys(scenarios or spec.scenarios))
        code = max(code, _run_group(group, names, changed, continuous, with_rho, folder, as_json))
    raise typer.Exit(code)


def _grouped(paths: list[Path], settings: list[str] | None, realization: str | None) -> dict[str, Group]:
    groups: dict[str, Group] = {}
    for path in dict.fromkeys(paths):
        controller = sources.controller_from(path, settings, realization)
        partners = (
            g
            for g in groups.values()
            if controller.design not in g and next(iter(g.values())).spec.document == controller.spec.document
        )
        if (group := next(partners, None)) is None:
            name = file_stem(path.stem.removesuffix(".controller").removesuffix(".standard"))
            group = groups[fresh_name(name, groups)] = {}
        group[controller.design] = controller
    return groups


def _run_group(
    group: Group,
    names: list[str],
    changed: Spec | None,
    always_continuous: bool,
    with_rho: bool,
    folder: Path,
    as_json: bool,
) -> int:
    from incrsyn.cli.corners import Judgement, judged
    from incrsyn.controller import design_of
    from incrsyn.plots.runs import comparison_figure, scenario_figure
    from incrsyn.requirements.of_design import design_verdicts
    from incrsyn.requirements.of_runs import is_continuous, requirements_of
    from incrsyn.simulation.columns import as_csv

    controllers, code, drawn = [group[kind] for kind in sorted(group)], 0, []
    spec = changed or controllers[0].spec
    # A standard design beside the incremental one is only there to compare with, and is not judged.
    of_design = design_verdicts(controllers[0], changed)
    verdicts = list(of_design)
    for name in names:
        stem, has_requirements = file_stem(name), bool(requirements_of(spec, name))
        continuous = always_continuous or (has_requirements and is_continuous(spec))
        tables = [folder / f"{design_stem(name, each.design)}.csv" for each in controllers]
        try:
            _protect_samples(spec, tables)
            with terminal.progress(f"simulating {name}"):
                runs = [incrsyn.simulate(each, name, spec=changed, continuous=continuous) for each in controllers]
                runs = [
                    _with_guidance(each, run, changed, continuous) for each, run in zip(controllers, runs, strict=True)
                ]
                shown = [(design_of(each), run) for each, run in zip(controllers, runs, strict=True)]
                files: dict[Path, bytes | Iterator[str]] = {
                    path: as_csv(run.columns) for path, run in zip(tables, runs, strict=True)
                }
                write_files(files | {(plot := folder / f"{stem}.png"): scenario_figure(shown, with_rho)})
                found = judged(controllers[0], runs[0], spec, tables[0]) if has_requirements else Judgement([], [], [])
        except InputError as error:
            code = max(code, terminal.report(error, {"name": spec.name, "scenario": name} if as_json else None))
            continue
        for controller, run, table in zip(controllers, runs, tables, strict=True):
            own = found if controller is controllers[0] else Judgement([], [], [])
            if as_json:
                listed = [*own.records(), *(each.record() for each in of_design if own is found)]
                terminal.show_json(_record(controller, run, table, plot) | {"requirements": listed})
            else:
                _show(controller, run, own.verdicts, [table, plot, *own.files])
            code = max(code, _guarantee(controller, run, spec, continuous))
        verdicts += found.verdicts
        # Only a comparison needs a run after this, and a long one is large.
        drawn += [shown] * (len(controllers) > 1)
        del runs, run, shown
    if len(controllers) > 1 and len(drawn) > 1:
        write_files(
            {(path := folder / f"{file_stem(controllers[0].spec.name)}.comparison.png"): comparison_figure(drawn)}
        )
        terminal.message(f"wrote {path}")
    if of_design and not as_json:
        terminal.show_table("the whole design:", describe.verdicts(of_design, spec))
    return max(code, terminal.report_unmet(verdicts, spec))


def _with_guidance(controller: Controller, run: Run, changed: Spec | None, continuous: bool) -> Run:
    from incrsyn.simulation.guidance import feedforward_note

    note = feedforward_note(controller, run, changed, continuous)
    return replace(run, notes=(*run.notes, note)) if note else run


def _figure(key: str, value: float | None, spec: Spec) -> str:
    shown = "-" if value is None else f"{value:.0%}" if key == "overshoot" else f"{value:.3g}"
    unit = f" {spec.time_unit}" if key == "settling_time" and value is not None and spec.has_sample_time else ""
    return f"{key.replace('_', ' ')} {shown}{unit}"


def _details(run: Run, spec: Spec) -> Iterator[str]:
    """The figures of each tracking signal if there are several, and of each step if there are several."""
    unit = spec.shown_time_unit
    for name, signal in run.signals.items() if spec.diagram.channels.tracking and run.diverged is None else ():
        if len(run.signals) > 1:
            figures = (_figure(key, value, spec) for key, value in signal.items() if key != "steps")
            yield f"  {name}: {', '.join(figures)}"
        for step in signal["steps"][:_MOST_STEPS] if len(signal["steps"]) > 1 else ():
            cause = (
                f"{step['cause']} {'of' if step['cause'] in ('step', 'start') else 'with a peak of'} {step['size']:.3g}"
            )
            keys = ["settling_time", *["overshoot"] * (step["overshoot"] is not None)]
            yield f"    at {step['time']:g} {unit}, {cause}: {', '.join(_figure(key, step[key], spec) for key in keys)}"
        if len(signal["steps"]) > _MOST_STEPS:
            yield f"    and {len(signal['steps']) - _MOST_STEPS} more, which --json lists"


def _protect_samples(spec: Spec, tables: list[Path]) -> None:
    """Refuse to overwrite a scenario's input file with results. A controller file knows only that file's name."""
    inputs = {PurePath(run.file).name for run in spec.scenarios.values() if run.file}
    for table in tables:
        if table.name in inputs and table.is_file():
            with table.open("rb") as file:
                header = file.readline(1 << 20)
            if not (header.startswith(b"k,t,") and b"_star" in header):
                remedy = "Choose another folder with -o."
                raise InputError("the results would overwrite a scenario's input file", remedy, str(table))


def _record(controller: Controller, run: Run, table: Path, plot: Path) -> dict[str, Any]:
    from incrsyn.simulation.run import record_of

    record = {
        "name": controller.spec.name,
        "scenario": run.scenario,
        "design": run.design,
        "realization": controller.realization,
        "gamma": controller.gamma,
    }
    files = {"csv": str(table), "plot": str(plot)}
    return record | record_of(run) | {"warnings": list(map(str, controller.warnings))} | files


def _show(controller: Controller, run: Run, verdicts: list[Verdict], files: list[Path]) -> None:
    figures = (_figure(key, value, controller.spec) for key, value in run.metrics.items())
    terminal.show(f"{run.scenario} ({run.design}): {', '.join(figures)}", *_details(run, controller.spec))
    for label, line in describe.verdicts(verdicts, controller.spec):
        terminal.show(f"  {label:<13}{line}")
    terminal.show(f"  wrote {', '.join(map(str, files))}")


def _guarantee(controller: Controller, run: Run, spec: Spec, continuous: bool) -> int:
    """Print a run's notes, and an error if it left what the proof covers. Returns the exit code."""
    from incrsyn.simulation.guidance import exit_remedy

    for note in run.notes:
        terminal.message(f"note: {run.scenario} ({run.design}): {note}")
    if run.design == "standard" or (run.left_region is None and run.diverged is None):
        return 0
    remedy = exit_remedy(controller, run, spec, continuous)
    what = "left the region" if run.diverged is None else "diverged"
    return terminal.report(GuaranteeError(f"the guarantee does not hold for '{run.scenario}': the run {what}", remedy))
