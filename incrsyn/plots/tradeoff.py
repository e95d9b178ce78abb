"""The plot of a sweep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from incrsyn.plots.canvas import default_style, label, legend, literal, panels, png

MOST_SCENARIOS, MOST_LABELS = 3, 10


@default_style()
def tradeoff_figure(
    title: str, rows: Sequence[Mapping[str, Any]], parameters: Sequence[str], scenarios: Sequence[str]
) -> bytes:
    """Draw gamma against the first parameter, then error against peak control in each scenario, as a PNG."""
    first, others, shown = parameters[0], parameters[1:], scenarios[:MOST_SCENARIOS]
    lines: dict[str, list[Mapping[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: row[first]):
        lines.setdefault(", ".join(f"{name} = {row[name]:g}" for name in others), []).append(row)
    figure, grid = panels(f"{title}: sweep", 1 + len(shown), share_x=False)
    figure.set_figheight(0.7 + 2.7 * len(grid))
    pairs = [(first, "gamma"), *((f"{name}.peak_control", f"{name}.rms_error") for name in shown)]
    for (axes,), (x, y) in zip(grid, pairs, strict=True):
        for caption, line in lines.items():
            xs, ys = (np.array([row.get(key) for row in line], dtype=float) for key in (x, y))
            axes.plot(xs, ys, "o-", label=literal(caption) if others and len(lines) <= MOST_LABELS else None)
            solved = np.flatnonzero(np.isfinite(xs + ys))
            for index in {*solved[:1], *solved[-1:]} if x != first and caption == next(iter(lines)) else ():
                note = literal(f"{first} = {line[index][first]:g}")
                axes.annotate(note, (xs[index], ys[index]), (4, 4), textcoords="offset points", fontsize="x-small")
        across = np.array([row.get(x) for row in rows], dtype=float)
        if (found := across[np.isfinite(across)]).size and found.min() > 0 and found.max() > 30 * found.min():
            axes.set_xscale("log")
        if x == first and (failed := [row[first] for row in rows if row["exit_code"]]):
            axes.plot(failed, [0.04] * len(failed), "kx", transform=axes.get_xaxis_transform(), label="no controller")
        axes.margins(0.1)
        axes.set_xlabel(literal(x))
        label(axes, y)
        legend(axes)
    return png(figure)
