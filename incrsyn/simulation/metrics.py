"""The columns of a run, and the figures that sum it up."""

from __future__ import annotations

import numpy as np

from incrsyn.arrays import Array
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.wording import fresh_name

METRICS = ("final_error", "rms_error", "peak_error", "settling_time", "peak_control", "overshoot")
# An error has settled below this share of its peak.
SETTLED = 0.02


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


def tracking_metrics(columns: dict[str, Array], plant: GeneralizedPlant) -> dict[str, float | None]:
    """The final error is the largest in the last twentieth of the run."""
    error = np.abs(list(errors_of(columns, plant).values())).max(axis=0)
    unsettled = int(np.flatnonzero(np.r_[True, error > SETTLED * error.max()])[-1])
    controls = [columns[column_names(name, plant)[0]] for name in plant.written.channels.controls]
    values = (
        error[-max(len(error) // 20, 1) :].max(),
        np.sqrt(np.mean(error**2)),
        error.max(),
        columns["t"][unsettled] if unsettled < 0.95 * len(error) else np.nan,
        np.abs(controls).max(),
    )
    return {name: float(value) if np.isfinite(value) else None for name, value in zip(METRICS, values, strict=False)}


def as_csv(columns: dict[str, Array]) -> str:
    """Names are identifiers, so no cell needs quoting and none can read as a spreadsheet formula."""
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in (columns, *rows))
