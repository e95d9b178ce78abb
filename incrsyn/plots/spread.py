"""The runs of one scenario on many changed plants."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.design import Design
from incrsyn.plots.canvas import COLOURS, GUIDE, default_style, label, legend, panels, png, thinned, time_label
from incrsyn.plots.runs import shown_outputs
from incrsyn.simulation.columns import column_names
from incrsyn.simulation.run import Run

# Each shown signal's times and values, as two rows.
Traces = dict[str, Array]
# A figure is not many more pixels wide.
_STRETCHES = 400
_MOST_DRAWN, _MOST_PANELS = 200, 4


def traces_of(design: Design, run: Run) -> Traces:
    """Thin a run's outputs and controls for plotting. Each stretch keeps its extremes, so ringing still shows."""
    plant = design.plant
    names = [*shown_outputs(plant)[:_MOST_PANELS], *plant.written.channels.controls[:_MOST_PANELS]]
    return {
        name: np.array(thinned(run.columns["t"], run.columns[column_names(name, plant)[0]], _STRETCHES))
        for name in names
    }


@default_style()
def spread_figure(design: Design, nominal: Run, others: Sequence[Traces], worst: Traces) -> bytes:
    """Draw a scenario's nominal run over its runs on the changed plants, with the worst marked, as a PNG."""
    own = traces_of(design, nominal)
    figure, grid = panels(f"{design.spec.name}: {nominal.scenario}, with model error", len(own))
    for (axes,), name in zip(grid, own, strict=True):
        for index, traces in enumerate(others[:_MOST_DRAWN]):
            axes.plot(*traces[name], color="#888888", alpha=0.4, linewidth=0.7, label=None if index else "changed")
        axes.plot(*worst[name], color=GUIDE, linestyle="--", linewidth=1.3, label="worst")
        axes.plot(*own[name], color=COLOURS[design.kind], linewidth=1.8, label="nominal")
        # A run that diverges would flatten all the others.
        low, high = own[name][1].min(), own[name][1].max()
        if high > low:
            axes.set_ylim(*np.clip(axes.get_ylim(), low - 3 * (high - low), high + 3 * (high - low)))
        label(axes, name)
        legend(axes)
    grid[-1][0].set_xlabel(time_label(design.spec))
    return png(figure)
