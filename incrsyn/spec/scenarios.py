"""Reads the scenarios."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import numpy as np
from sympy import Symbol

from incrsyn.base import limits
from incrsyn.base.arrays import Array
from incrsyn.base.files import design_stem, file_stem
from incrsyn.errors import InputError
from incrsyn.spec import schema
from incrsyn.spec.fields import STEADY
from incrsyn.spec.model import Diagram, Scenario
from incrsyn.spec.scope import STATE, VARYING, Scope
from incrsyn.spec.table import read_table

Table = dict[str, list[float]]
_NAME_AN_INPUT = "Name a reference, a disturbance or a varying parameter."


def read_tables(document: schema.Document, folder: Path | None, scope: Scope) -> dict[str, Table]:
    """Read each scenario's table of samples. Without a folder no file is opened: a stored spec carries its own."""
    tables = {}
    inputs = [*document.channels.references, *document.channels.disturbances, *document.varying]
    for name, entry in document.scenarios.items():
        if entry.table is not None:
            tables[name] = entry.table
        elif entry.file is not None and folder is None:
            scope.fault(
                ("scenarios", name), f"the samples of {entry.file} are missing", "Synthesize again from the spec."
            )
        elif entry.file is not None and folder is not None:
            try:
                tables[name] = read_table(folder / entry.file, inputs, scope.warnings, document.time_unit)
            except InputError as error:
                scope.findings += error.findings
    return tables


def read_scenarios(
    document: schema.Document, diagram: Diagram, tables: dict[str, Table], sample_time: float, scope: Scope
) -> dict[str, Scenario]:
    """Read and check the scenarios, and report two whose result files would have the same name."""
    stems = {design_stem(name, "standard").casefold(): name for name in document.scenarios}
    stems[f"{file_stem(document.name or '')}.comparison".casefold()] = "the comparison"
    for name in document.scenarios:
        other = stems.setdefault(file_stem(name).casefold(), name)
        if other != name:
            cause = f"the scenario '{name}' would write the same files as '{other}'"
            scope.fault(("scenarios", name), cause, "Rename it.")
    return {
        name: _scenario(name, entry, diagram, tables.get(name), sample_time, scope)
        for name, entry in document.scenarios.items()
    }


def _scenario(
    name: str, entry: schema.Scenario, diagram: Diagram, table: Table | None, sample_time: float, scope: Scope
) -> Scenario:
    where, given = ("scenarios", name), diagram.channels.exogenous + diagram.varying
    initial = {key: text for key, text in entry.initial.items() if key != STEADY}
    samples = _samples(name, table, given, sample_time, scope) if table is not None else {}
    signals = {name for name, kind in scope.kinds.items() if kind not in ("a parameter", STATE, VARYING)}
    signals -= scope.lists.keys()
    sections: list[tuple[str, Collection[str], Collection[str], str]] = [
        ("inputs", entry.inputs, given, _NAME_AN_INPUT),
        ("initial", initial, may_be_states(diagram), "Name a state."),
        ("noise", entry.noise, signals, "Name a plant output or another signal."),
        ("limits", entry.limits, signals, "Name a plant input or another signal."),
    ]
    for key, names, allowed, remedy in sections:
        for used in names:
            scope.knows(used, allowed, (*where, key, used), remedy)
    for term in (term for term in entry.limits if term in diagram.terms and term in scope.used_terms):
        cause = f"'{term}' is a term of the plant's equations, which a scenario cannot saturate"
        scope.fault((*where, "limits", term), cause, "Write clip(..., low, high) around its definition.")
    for twice in sorted(entry.inputs.keys() & samples.keys()):
        cause = f"'{twice}' is given both as an expression and as a column"
        scope.fault((*where, "inputs", twice), cause, "Remove one of the two.")
    for missing in (each for each in diagram.varying if each not in {*entry.inputs, *samples} and not scope.findings):
        cause = f"the scenario '{name}' does not give the varying parameter '{missing}'"
        scope.fault(where, cause, f"Add it under `inputs`, as in {{{missing}: ...}}.")
    remedy = "Use k, t, numbers and parameters."
    inputs = {
        key: scope.expression(text, (*where, "inputs", key), ("k", "t"), remedy) for key, text in entry.inputs.items()
    }
    noise = scope.numbers(entry.noise, (*where, "noise"))
    if any(deviation < 0 for deviation in noise.values()):
        scope.fault((*where, "noise"), "a standard deviation is negative", "Remove its sign.")
    return Scenario(
        name=name,
        steps=_steps(name, entry, samples, sample_time, scope),
        inputs={key: value for key, value in inputs.items() if value is not None},
        samples=samples,
        file=entry.file,
        initial=_with_lines_filled(scope.numbers(initial, (*where, "initial")), diagram),
        starts_steady=STEADY in entry.initial,
        feedforward=entry.feedforward,
        noise=noise,
        seed=entry.seed,
        limits=scope.ranges(entry.limits, (*where, "limits")),
    )


def _with_lines_filled(initial: dict[str, float], diagram: Diagram) -> dict[str, float]:
    """Fill the delay line of each delayed input with its initial value, which is what it was before the run."""
    filled: dict[str, float] = {}
    for name, value in initial.items():
        for state, at_rest in diagram.delays.at_rest.items() if name in diagram.delays.inputs else ():
            share, source = at_rest.as_coeff_Mul()
            filled |= {state: float(share) * value} if source == Symbol(name) else {}
    # With less than a step of delay, an input may have an inserted filter, and so be a state itself.
    states = {*diagram.filters, *(arrival.new for arrival in diagram.delays.arrivals.values())}
    return filled | {
        name: value for name, value in initial.items() if name not in diagram.delays.inputs or name in states
    }


def may_be_states(diagram: Diagram) -> set[str]:
    """The plant's states, and the signals that become states when a filter stands before them."""
    return {
        *diagram.plant_states,
        *diagram.inputs,
        *diagram.filters,
        *diagram.channels.controls,
        *diagram.channels.exogenous,
    }


def _samples(
    name: str, table: Table, inputs: tuple[str, ...], sample_time: float, scope: Scope
) -> dict[str, tuple[Array, Array]]:
    where = ("scenarios", name, "file")
    columns = {key: np.array(values) for key, values in table.items()}
    lengths = {len(values) for values in columns.values()}
    if len(lengths) != 1 or 0 in lengths or not all(np.isfinite(values).all() for values in columns.values()):
        scope.fault(where, "the table's columns are empty, not finite or differ in length", "Correct the table.")
        return {}
    clocks = {key: columns.pop(key) for key in ("t", "k") if key in columns and key not in inputs}
    steps = clocks["t"] / sample_time if "t" in clocks else clocks.get("k", np.arange(lengths.pop()))
    if (np.diff(steps) <= 0).any():
        row = int(np.argmax(np.diff(steps) <= 0)) + 2
        scope.fault(
            where, f"the time does not increase at sample {row} of the table", "Sort the rows, and drop repeats."
        )
        return {}
    return {key: (steps, values) for key, values in columns.items() if scope.knows(key, inputs, where, _NAME_AN_INPUT)}


def _steps(
    name: str, entry: schema.Scenario, samples: dict[str, tuple[Array, Array]], sample_time: float, scope: Scope
) -> int:
    where = ("scenarios", name)
    if entry.steps is not None and entry.duration is not None:
        scope.fault(where, f"the scenario '{name}' has both steps and duration", "Keep one of the two.")
    if entry.steps is not None:
        given = scope.positive(entry.steps, (*where, "steps"))
        if given is not None and not given.is_Integer:
            scope.fault(
                (*where, "steps"), f"steps is {float(given):g}, not a whole number", "Round it, or give a duration."
            )
        count = float(given or 1)
    elif entry.duration is not None:
        count = float(scope.positive(entry.duration, (*where, "duration")) or sample_time) / sample_time
    else:
        count = max((float(steps[-1]) + 1 for steps, _ in samples.values()), default=1)
        if not samples and entry.file is None and not scope.excused & {"steps", "duration", name}:
            scope.fault(where, f"the scenario '{name}' has no length", "Give `steps` or `duration`.")
    if count > limits.STEPS + 0.5:
        shown = f"{count:,.0f}" if count < 1e15 else f"{count:.3g}"
        cause = f"the scenario '{name}' has {shown} steps, past the limit of {limits.STEPS:,}"
        scope.fault(where, cause, "Shorten it, or sample more slowly.")
        return 1
    return max(round(count), 1)
