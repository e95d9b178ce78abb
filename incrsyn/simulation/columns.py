"""The columns of a run, as its CSV file has them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.base.wording import fresh_name
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.simulation.loop import Loop, Trace

# As text, a number takes ten times its memory in the table.
_ROWS_AT_ONCE = 2048


def column_names(name: str, plant: GeneralizedPlant) -> tuple[str, str]:
    """A signal's column and that of its steady state. A name that is taken already gets '_' appended."""
    taken = {"k", "t", *plant.wiring.signals}
    return fresh_name(name, taken) if name in ("k", "t") else name, fresh_name(f"{name}_star", taken)


def errors_of(columns: dict[str, Array], plant: GeneralizedPlant) -> dict[str, Array]:
    """The tracking signals; without any, the distance of the performance signals from their steady state."""
    if plant.channels.tracking:
        return {name: columns[column_names(name, plant)[0]] for name in plant.channels.tracking}
    labels = {name: column_names(name, plant) for name in plant.channels.performance}
    return {f"{name} - {name}*": columns[own] - columns.get(star, 0.0) for name, (own, star) in labels.items()}


def columns_of(loop: Loop, trace: Trace) -> dict[str, Array]:
    """The time, each signal beside its steady state, and those inputs of the controller that differ from a signal."""
    side, signals, steps = loop.side, loop.deployment.signals, np.arange(len(trace.values))
    actual = side.program_of(side.signal_names).rows(trace.values)
    star = _steady_signals(loop, trace)
    columns = {"k": steps, "t": steps * float(side.plant.sample_time)}
    for name, values in zip(side.signal_names, actual.T, strict=True):
        label, star_label = column_names(name, side.plant)
        columns |= {label: values} | ({star_label: star[name]} if name in star else {})
    for name, values in zip(signals.inputs, trace.inputs.T, strict=True):
        if name in signals.references and name in loop.realized.design.spec.step_limits:
            columns[fresh_name(f"{name}_wanted", columns)] = values
        elif name in side.disturbed_inputs:
            columns[fresh_name(f"{name}_read", columns)] = values
        elif name not in side.signal_names:
            columns[fresh_name(name, columns)] = values
    return columns


def _steady_signals(loop: Loop, trace: Trace) -> dict[str, Array]:
    """Each signal on the steady state. For a controller that uses none, it is the one that the run should reach."""
    plant, plan, deployment, steps = loop.realized.plant, loop.plan, loop.deployment, len(trace.values)
    if plan is None:
        return {}
    commands, steady = plan.commands.values[:steps].copy(), trace.steady
    if deployment.is_velocity or not deployment.is_incremental:
        rows = plan.targets[:steps].reshape(steps, -1, steady.shape[1])
        steady = rows[:, 0] + np.einsum("kl,klv->kv", trace.estimates, rows[:, 1:])
    if not deployment.is_velocity:
        commands[:, : len(loop.references)] = trace.values[:, loop.references]
    signals = {name: value for name, value in plant.wiring.signals.items() if name not in plant.varying}
    ideal = Program(list(signals.values()), deployment.equations.residual.names)
    values = ideal.rows(np.hstack([steady, plan.with_disturbances(commands, trace.estimates)]))
    return dict(zip(signals, values.T, strict=True))


def as_csv(columns: dict[str, Array]) -> Iterator[str]:
    """Yield a run's CSV file in parts.

    Names are identifiers, so no cell needs quoting and none can read as a spreadsheet formula.
    """
    yield ",".join(columns) + "\n"
    for start in range(0, len(columns["k"]), _ROWS_AT_ONCE):
        rows = zip(*(values[start : start + _ROWS_AT_ONCE].tolist() for values in columns.values()), strict=True)
        yield "".join(",".join(map(str, row)) + "\n" for row in rows)
