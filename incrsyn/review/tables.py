"""The review's figures, as tables of plain text."""

from __future__ import annotations

import math
from dataclasses import dataclass

from incrsyn.base.wording import in_words
from incrsyn.margins.stability_margins import LoopMargins
from incrsyn.margins.survey import Survey
from incrsyn.requirements.verdict import label
from incrsyn.review.evidence import Evidence, Measured
from incrsyn.review.model_error import ModelError
from incrsyn.simulation.metrics import METRICS
from incrsyn.simulation.run import Run
from incrsyn.spec.model import Spec

NONE = "–"


@dataclass(frozen=True)
class Table:
    """A table of text. The first cell of the head is its title, and that of each row the row's label."""

    head: list[str]
    rows: list[list[str]]

    @classmethod
    def of_columns(cls, title: str, columns: dict[str, dict[str, str]]) -> Table:
        """Build a table from named columns of cells by row label. A missing cell gets a dash."""
        labels = dict.fromkeys(row for cells in columns.values() for row in cells)
        rows = [[row, *(cells.get(row, NONE) for cells in columns.values())] for row in labels]
        return cls([title, *columns], rows)


def number(value: float | None) -> str:
    """Format a number with three significant digits; a dash if it is missing."""
    if value is None or math.isnan(value):
        return NONE
    return "∞" if math.isinf(value) else f"{float(f'{value:.3g}'):g}"


def surveys_of(evidence: Evidence) -> dict[str, Survey]:
    """Return the survey of margins of each design that has one, by the design's name."""
    return {name: each.survey for name, each in evidence.designs.items() if each.survey}


def overview(evidence: Evidence) -> Table:
    """Tabulate each design's worst frozen gain, worst disk margin and number of unstable points."""

    def cells(measured: Measured) -> dict[str, str]:
        found = {} if measured.frozen_gain is None else {"worst gain from w to z": number(measured.frozen_gain)}
        if survey := measured.survey:
            found["worst disk margin, all inputs"] = number(survey.disk_margin)
            found["unstable points"] = f"{survey.unstable} of {len(survey.loops)}"
        return found

    return Table.of_columns("Frozen loops", {name: cells(each) for name, each in evidence.designs.items()})


def requirements(evidence: Evidence) -> Table:
    """Tabulate each requirement with its limit, its worst measured value and its verdict."""
    spec, rows = evidence.own.design.spec, []
    for each in evidence.verdicts:
        limit = f"{'≥' if each.requirement.is_lower_limit else '≤'} {each.shown(each.requirement.limit, spec)}"
        value, where = each.reason.rstrip(",") or each.shown(each.value, spec), in_words(each.corner) or "nominal"
        rows.append([label(each.requirement), limit, value, where, "met" if each.is_met else "FAILED"])
    return Table(["Requirement", "limit", "measured", "worst plant", "verdict"], rows)


def margins(evidence: Evidence) -> list[Table]:
    """Tabulate the stability margins, in one table for each actuator."""
    spec, surveys, tables = evidence.own.design.spec, surveys_of(evidence), []
    for actuator in evidence.own.survey.worst if evidence.own.survey else ():
        columns = {}
        for name, survey in surveys.items():
            if len(survey.loops) == 1:
                columns[name] = _margin_cells(survey.centre[actuator], spec)
            else:
                columns[f"{name}, centre"] = _margin_cells(survey.centre[actuator], spec)
                columns[f"{name}, worst"] = _margin_cells(survey.worst[actuator], spec)
        tables.append(Table.of_columns(f"At {actuator}", columns))
    return tables


def _margin_cells(margins: LoopMargins, spec: Spec) -> dict[str, str]:
    if margins.disk == 0:
        return {"disk margin": "unstable"}
    unit, sample_time = spec.shown_time_unit, float(spec.sample_time)
    return {
        "disk margin": number(margins.disk),
        "gain factor": f"{number(margins.gain_down)} to {number(margins.gain_up)}",
        "phase (degrees)": number(margins.phase),
        f"delay ({unit})": number(margins.delay * sample_time),
        f"crossover (rad/{unit})": number(margins.crossover and margins.crossover / sample_time),
    }


def noise(evidence: Evidence) -> Table:
    """Tabulate the noise gains from each sensor to each actuator."""
    surveys = surveys_of(evidence)
    rows = [
        [
            f"{gain.sensor} to {gain.actuator}" + f", {name}" * (len(surveys) > 1),
            *map(number, (gain.peak, gain.nyquist, gain.white)),
        ]
        for name, survey in surveys.items()
        for gain in survey.noise
    ]
    return Table(["Noise gain", "peak", "at Nyquist", "white noise"], rows)


def _metric_label(metric: str, spec: Spec) -> str:
    return metric.replace("_", " ") + f" ({spec.shown_time_unit})" * (metric == "settling_time")


def _metric(metric: str, value: float | None) -> str:
    return f"{number(round(100 * value))}%" if metric == "overshoot" and value is not None else number(value)


def _run_cells(run: Run, spec: Spec) -> dict[str, str]:
    if run.diverged is not None:
        return {"run": f"diverges at step {run.diverged}"}
    state = "in the region" if run.left_region is None else f"leaves the region at step {run.left_region}"
    return {"run": state} | {_metric_label(key, spec): _metric(key, value) for key, value in run.metrics.items()}


def scenario(evidence: Evidence, name: str) -> Table:
    """Tabulate one scenario's metrics, with a column for each design."""
    spec = evidence.own.design.spec
    columns = {kind: _run_cells(each.runs[name], spec) for kind, each in evidence.designs.items() if name in each.runs}
    return Table.of_columns(name, columns)


def uncertain(found: ModelError, spec: Spec) -> Table:
    """Tabulate the uncertain parameters' ranges, and their values at the least disk margin."""
    columns = {
        end: {name: f"{ends[index]:.4g}" for name, ends in spec.uncertain.items()}
        for index, end in enumerate(("from", "to"))
    }
    if weakest := found.least_robust:
        title = f"least disk margin, {number(weakest.disk_margin)}"
        columns[title] = {name: f"{value:.4g}" for name, value in weakest.values.items()}
    return Table.of_columns("Parameter", columns)


def spread(found: ModelError, nominal: Run, spec: Spec) -> Table:
    """Tabulate a scenario's metrics: nominal, and the least, median and greatest on the changed plants."""
    rows = []
    for metric in METRICS:
        values = nominal.metrics[metric], *(found.spread(nominal.scenario, metric) or (None, None, None))
        rows.append([_metric_label(metric, spec), *(_metric(metric, value) for value in values)])
    return Table([nominal.scenario, "nominal", "least", "median", "greatest"], rows)


def spread_notes(found: ModelError, name: str) -> list[str]:
    """What the table of a scenario's spread leaves out."""
    runs, worst = [run for _, run in found.runs_of(name)], found.worst_run(name)
    counts = {
        "diverge, and are left out of the table": sum(run.diverged for run in runs),
        "leave the region": sum(run.left_region for run in runs),
        "do not settle": sum(run.metrics["settling_time"] is None and not run.diverged for run in runs),
    }
    notes = [f"the worst run has {in_words(worst[0].values)}"] if worst else []
    return notes + [f"{count} of {len(runs)} runs {what}" for what, count in counts.items() if count]
