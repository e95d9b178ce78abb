"""The review as one HTML file. Every text is escaped, and the figures are inside it."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jinja2
import yaml

from incrsyn import __version__
from incrsyn.base.wording import in_words, printable
from incrsyn.controller import realized_of
from incrsyn.guarantee.assumptions import assumptions_of
from incrsyn.plots.frequency import frequency_figure
from incrsyn.plots.margins import margins_figure
from incrsyn.plots.runs import scenario_figure
from incrsyn.plots.spread import spread_figure
from incrsyn.review import tables, verdict
from incrsyn.review.evidence import Evidence
from incrsyn.spec.model import Spec


def _printable(value: object) -> object:
    return "\n".join(map(printable, value.split("\n"))) if type(value) is str else value


_TEMPLATES = jinja2.Environment(
    autoescape=True,
    finalize=_printable,
    loader=jinja2.PackageLoader("incrsyn.review"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True)
class _Part:
    """The table, notes and figure of one scenario."""

    name: str
    table: tables.Table
    notes: Sequence[str]
    figure: str


def page(evidence: Evidence) -> str:
    """Render the review as one self-contained HTML page."""
    own, found = evidence.own, evidence.model_error
    spec, assumptions, survey = own.design.spec, assumptions_of(realized_of(own.controller)), own.survey
    return _TEMPLATES.get_template("page.html.jinja").render(
        version=__version__,
        controller=own.controller,
        time_unit=spec.time_unit if spec.has_sample_time else None,
        proven=verdict.proven(own.design, assumptions),
        assumptions=verdict.assumed(own.design, assumptions),
        concerns=verdict.concerns(evidence),
        requirements=tables.requirements(evidence),
        are_met=all(each.is_met for each in evidence.verdicts),
        comparison=verdict.comparison(evidence),
        overview=tables.overview(evidence),
        has_linear=evidence.linear is not None,
        survey=survey,
        approximated=bool(own.design.plant.diagram.delays.approximated),
        centre=survey and in_words(survey.loops[-1].point),
        worst_point=survey and in_words(survey.worst_point),
        margins=tables.margins(evidence),
        noise=tables.noise(evidence),
        margins_figure=survey and _inline(margins_figure(spec, tables.surveys_of(evidence))),
        frequency_figure=_inline(frequency_figure(own.design)),
        scenarios=list(_scenarios(evidence)),
        model_error=found,
        uncertain=found and tables.uncertain(found, spec),
        spreads=list(_spreads(evidence)),
        spec_text=_spec_text(spec),
    )


def _inline(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _scenarios(evidence: Evidence) -> Iterator[_Part]:
    for name, own in evidence.own.runs.items():
        runs = [
            (each.design, replace(each.runs[name], design=kind))
            for kind, each in evidence.designs.items()
            if name in each.runs
        ]
        yield _Part(name, tables.scenario(evidence, name), own.notes, _inline(scenario_figure(runs)))


def _spreads(evidence: Evidence) -> Iterator[_Part]:
    found, design = evidence.model_error, evidence.own.design
    for name, nominal in evidence.own.runs.items():
        if found and (worst := found.worst_run(name)):
            others = [run.traces for _, run in found.runs_of(name)]
            figure = _inline(spread_figure(design, nominal, others, worst[1].traces))
            yield _Part(name, tables.spread(found, nominal, design.spec), tables.spread_notes(found, name), figure)


def _spec_text(spec: Spec) -> str:
    """Print the spec as YAML, without the samples that were read from files, which can run to megabytes."""
    document = dict(spec.document)
    if scenarios := document.get("scenarios"):
        document["scenarios"] = {
            name: {key: value for key, value in entry.items() if key != "table"} for name, entry in scenarios.items()
        }
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)


class _Dumper(yaml.SafeDumper):
    """Gives each equation a line. Within brackets it would be quoted, and x' would read as x''."""

    def represent_sequence(
        self, tag: str, sequence: Iterable[Any], flow_style: bool | None = None
    ) -> yaml.SequenceNode:
        has_equation = any(isinstance(entry, str) and "=" in entry for entry in sequence)
        return super().represent_sequence(tag, sequence, False if has_equation else flow_style)
