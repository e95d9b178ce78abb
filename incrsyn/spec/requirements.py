"""Reads the requirements of the scenarios and of the whole design, and the ranges under `tune`."""

from __future__ import annotations

from collections.abc import Iterator

from incrsyn.errors import did_you_mean
from incrsyn.intervals.region import Bounds
from incrsyn.spec import schema
from incrsyn.spec.document import Where
from incrsyn.spec.model import Diagram, Requirement, Scenario
from incrsyn.spec.ranges import finite_ranges
from incrsyn.spec.scope import Scope

# The disk margin of a loop with no feedback at all.
_MOST_DISK_MARGIN = 2
_NAME_AN_ERROR = "Name one of channels.tracking."


def read_requirements(
    document: schema.Document, diagram: Diagram, scenarios: dict[str, Scenario], sample_time: float, scope: Scope
) -> tuple[Requirement, ...]:
    """Read the requirements of each scenario, and then those of the whole design."""
    found = [
        requirement
        for name, entry in document.scenarios.items()
        if entry.requirements
        for requirement in _of_scenario(entry.requirements, scenarios[name], sample_time, diagram, scope)
    ]
    found += _of_design(document, scope) if document.requirements else ()
    scope.has_version_3_forms |= document.has_requirements
    return tuple(found)


def _of_scenario(
    entry: schema.RunRequirements, scenario: Scenario, sample_time: float, diagram: Diagram, scope: Scope
) -> Iterator[Requirement]:
    section, duration = ("scenarios", scenario.name, "requirements"), scenario.steps * sample_time
    for kind, given in entry:
        by_signal = given if isinstance(given, dict) else {} if given is None else {None: given}
        for signal, text in by_signal.items():
            where = (*section, kind, *filter(None, [signal]))
            if kind == "peak" and signal:
                # As in plant.region, x' stands for the state that plant.equations makes of it.
                signal = next(iter(diagram.stand_ins(signal)), signal) if signal.endswith("'") else signal
                scope.knows(
                    signal, diagram.names() - diagram.delays.arrivals.keys(), where, "Name a signal or a state."
                )
            elif not diagram.channels.tracking and "tracking" not in scope.excused:
                scope.fault(where, f"{kind} is about the tracking errors, and there are none", "Add channels.tracking.")
            elif signal:
                scope.knows(signal, diagram.channels.tracking, where, _NAME_AN_ERROR)
            limit = _overshoot(text, where, scope) if kind == "overshoot" else scope.positive(text, where)
            if kind == "settling_time" and limit and limit >= duration and not scope.findings:
                cause = f"a run of {duration:g} cannot show a settling time of {float(limit):g}"
                scope.fault(where, cause, "Make the scenario at least twice as long as the settling time.")
            if limit is not None:
                yield Requirement(kind, float(limit), scenario.name, signal)


def _overshoot(text: str, where: Where, scope: Scope) -> float | None:
    """Read an overshoot, given as 5% or as 0.05."""
    is_percent = text.strip().endswith("%")
    value = scope.constant(text.strip().removesuffix("%"), where)
    if value is None:
        return None
    if value < 0 or (value >= 1 and not is_percent):
        remedy = f"It is a share of the step: write {abs(float(value)):g}% for that many percent."
        scope.fault(where, f"the overshoot is {text.strip()}", remedy)
    return float(value / 100 if is_percent else value)


def _of_design(document: schema.Document, scope: Scope) -> Iterator[Requirement]:
    assert document.requirements is not None
    for kind, text in document.requirements:
        where = ("requirements", kind)
        if kind == "disk_margin":
            limit = scope.positive(text, where, _MOST_DISK_MARGIN, "It is the disk's size: 0.7 is about 6 dB or 39°.")
        else:
            limit = scope.positive(text, where)
        if limit and kind == "gamma" and document.synthesis.objective not in ("l2", "h2", "linf"):
            scope.fault(where, "this objective has no gamma", "Remove the requirement, or choose l2, h2 or linf.")
        if limit:
            yield Requirement(kind, float(limit))


def read_tune(document: schema.Document, scope: Scope) -> Bounds:
    """Read the range of each parameter that `incrsyn tune` may change."""
    for name in document.tune:
        if name not in document.parameters:
            remedy = f"{did_you_mean(name, document.parameters)}Name one of `parameters`."
            scope.fault(("tune", name), f"tune names '{name}', which is not a parameter", remedy)
    scope.has_version_3_forms |= bool(document.tune)
    return finite_ranges(document.tune, ("tune",), scope)
