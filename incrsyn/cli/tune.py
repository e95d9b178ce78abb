from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import incrsyn
from incrsyn.base.files import make_folder, write_files
from incrsyn.cli import describe, options, sources, terminal
from incrsyn.errors import Finding, GuaranteeError, InputError

if TYPE_CHECKING:
    from incrsyn import Spec, Tuning
    from incrsyn.margins.survey import NoiseGain
    from incrsyn.tuning.conflicts import Conflict

_INTERRUPTED = 130


def command(
    path: options.SpecArgument,
    output: options.FolderOption = Path(),
    settings: options.SetOption = None,
    jobs: options.JobsOption = None,
    scheduler: options.SchedulerOption = None,
    time_limit: Annotated[
        float | None, typer.Option("--time-limit", metavar="SECONDS", help="Then keep the best design so far.")
    ] = None,
    as_json: options.JsonOption = False,
) -> None:
    """Find a controller that meets the requirements. Writes NAME.controller.json and NAME.tuned.yaml.

    \b
    Examples:
      incrsyn tune pendulum.yaml
      incrsyn tune pendulum.yaml --time-limit 300 -o tuned
    """
    from incrsyn.batch.workers import usable_cores
    from incrsyn.controller import realized_of
    from incrsyn.controller_file.document import file_name, serialized
    from incrsyn.requirements.of_design import unlimited_noise_gain
    from incrsyn.tuning.finish import tuned_name
    from incrsyn.tuning.result import conflict_in, verdicts_of

    spec = sources.spec_from(path, settings)
    file, tuned = output / file_name(spec.name, "incremental"), output / tuned_name(spec.name)
    if any(each.exists() and each.samefile(path) for each in (file, tuned)):
        raise InputError("the result would overwrite this spec", "Choose another folder with -o.", str(path))
    make_folder(output)
    with terminal.progress(spec.name) as progress:
        tell = progress if sys.stderr.isatty() else _Log()
        found = incrsyn.tune(
            spec, folder=output, jobs=jobs or usable_cores(), scheduler=scheduler, time_limit=time_limit, progress=tell
        )
    controller = found.controller
    write_files({tuned: found.spec_text, file: serialized(controller)})

    told = {finding.cause for finding in spec.warnings}
    terminal.tell("warning", (finding for finding in controller.warnings if finding.cause not in told))
    rows, record = describe.design_summary(realized_of(controller), controller.gamma)
    conflict = None if found.met else conflict_in(found)
    code = _INTERRUPTED if found.stopped == "interrupted" else 0 if found.met else GuaranteeError.exit_code
    if as_json:
        files = {"spec": str(path), "exit_code": code, "file": str(file), "tuned_spec": str(tuned)}
        terminal.show_json(files | record | _record(found, conflict) | {"added_rates": _added_rates(found, spec)})
    else:
        chosen = ", ".join(f"{name} = {value:g}" for name, value in found.parameters.items())
        if added := _added_rates(found, spec):
            entries = ", ".join(f"{name}: {rate:g}" for name, rate in added.items())
            rows.append(("added", f"`rates: {{{entries}}}` under `plant`, since no design without them passed"))
        rows += [("tuned", f"{chosen}, in {_designs(found)}"), *describe.verdicts(verdicts_of(found), spec)]
        if path_of_noise := unlimited_noise_gain(controller):
            rows += describe.labelled("noise", _about_noise(path_of_noise))
        terminal.show_table(f"{spec.name}: tuned design", [*rows, ("wrote", f"{file}, {tuned}")])
    if conflict:
        terminal.tell("error", _findings(found, conflict, spec))
    raise typer.Exit(code)


class _Log:
    """Prints a line of progress when it says something new, and otherwise one in ten."""

    def __init__(self) -> None:
        self._last, self._skipped = "", 0

    def __call__(self, line: str) -> None:
        news = line.partition(": ")[2] or line
        self._skipped = 0 if news != self._last else (self._skipped + 1) % 10
        if not self._skipped:
            terminal.message(line)
        self._last = news


def _added_rates(found: Tuning, spec: Spec) -> dict[str, float]:
    return {name: rate for name, rate in found.controller.spec.rates.items() if name not in spec.rates}


def _about_noise(path: NoiseGain) -> list[str]:
    return [
        f"noise on {path.sensor} reaches {path.actuator} with a measured gain of up to {path.peak:.3g}",
        "nothing limits that: if the sensors are noisy, add `noise_gain` to `requirements`",
    ]


def _designs(found: Tuning) -> str:
    return f"{found.designs} design{'s' * (found.designs != 1)}"


def _record(found: Tuning, conflict: Conflict | None) -> dict[str, Any]:
    return {
        "parameters": found.parameters,
        "requirements": found.requirements,
        "met": found.met,
        "designs": found.designs,
        "stopped": found.stopped,
        "conflict": conflict and [{"name": each.name, "scenario": each.scenario} for each in conflict.requirements],
        "nearest": conflict and [verdict.record() for verdict in conflict.nearest],
        "warnings": list(map(str, found.controller.warnings)),
    }


def _findings(found: Tuning, conflict: Conflict, spec: Spec) -> Iterator[Finding]:
    """Say what was not met, what conflicts, and how far each requirement would have to give."""
    from incrsyn.requirements.verdict import label

    names = "; ".join(map(label, conflict.requirements))
    what = f"these together: {names}" if len(conflict.requirements) > 1 else f"this: {names}"
    ended = {"interrupted": " before the interruption", "time limit": " within the time limit"}.get(
        found.stopped or "", ""
    )
    more = "Give it more time" if found.stopped else "Ease a requirement, or change the weights in the tuned spec"
    yield Finding(
        f"of {_designs(found)}{ended}, none met {what}",
        f"The best one was written. A better one may exist. {more}.",
    )
    for scenario in conflict.outside:
        remedy = "Widen what it leaves, or ask less of the scenario. `incrsyn simulate` names the state and the step."
        yield Finding(f"'{scenario}' leaves the region", remedy, spec.source.place("scenarios", scenario))
    nearest = {each.requirement: each for each in (*conflict.never_met, *conflict.nearest)}
    for requirement, verdict in nearest.items():
        if verdict in conflict.nearest:
            remedy = "A design with this value met all the other requirements."
        else:
            remedy = "No design came nearer, even where it missed others."
        yield Finding(f"nearest: {verdict.in_words(spec)}", remedy, spec.source.place(*requirement.key))
