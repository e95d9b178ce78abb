"""Plots of simulated runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from incrsyn.arrays import Array
from incrsyn.design import Design
from incrsyn.embedding.labels import variable_label
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plots.canvas import ALARM, COLOURS, GUIDE, default_style, label, legend, literal, panels, png, time_label
from incrsyn.simulation.metrics import column_names, errors_of
from incrsyn.simulation.run import Run
from incrsyn.spec.model import upstream

# The runs of one scenario, the leading design first.
Runs = Sequence[tuple[Design, Run]]
MOST_PANELS = 4
_INSIDE = "#2e7d32"


def shown_outputs(plant: GeneralizedPlant) -> list[str]:
    """The plant outputs that are tracked, or else the performance signals."""
    diagram = plant.diagram
    tracked = upstream(diagram.sources_outside_plant(), set(diagram.channels.tracking))
    return [name for name in [*diagram.outputs, *diagram.dynamics] if name in tracked] or list(
        diagram.channels.performance
    )


def _time(runs: Runs, run: Run) -> Array:
    return run.columns["t" if runs[0][0].spec.has_sample_time else "k"]


def _finish(axes: Sequence[Axes], runs: Runs) -> None:
    axes[-1].set_xlabel(time_label(runs[0][0].spec))
    for _, run in reversed(runs):
        time = _time(runs, run)
        for step, what, style in ((run.left_region, "left the region", ":"), (run.diverged, "diverged", "-")):
            for panel in axes if step is not None else ():
                caption = f"{run.design} {what}\nat step {step}" if panel is axes[0] else None
                colour = ALARM if run.design == "incremental" else COLOURS[run.design]
                panel.axvline(
                    time[min(step or 0, len(time) - 1)], color=colour, linestyle=style, linewidth=2, label=caption
                )
    for panel in axes:
        legend(panel)


def _against_star(axes: Axes, runs: Runs, name: str, star_label: str, held: bool) -> None:
    own, star = column_names(name, runs[0][0].plant)
    style = "steps-post" if held else "default"
    for _, run in reversed(runs):
        if own in run.columns:
            axes.plot(_time(runs, run), run.columns[own], color=COLOURS[run.design], label=run.design, drawstyle=style)
    lead = runs[0][1]
    if star in lead.columns:
        axes.plot(
            _time(runs, lead),
            lead.columns[star],
            "--",
            color=GUIDE,
            linewidth=1,
            label=literal(star_label),
            drawstyle=style,
        )
    if len(runs) > 1 and runs[1][1].diverged and not lead.diverged and own in lead.columns:
        low, high = np.min(lead.columns[own]), np.max(lead.columns[own])
        axes.set_ylim(low - 2 * (high - low) - 1e-9, high + 2 * (high - low) + 1e-9)
    label(axes, name)


def _errors(axes: Axes, runs: Runs) -> None:
    for design, run in reversed(runs):
        errors = errors_of(run.columns, design.plant)
        size = np.abs(list(errors.values())).max(axis=0)
        floor = 1e-12 * (np.nanmax(size) or 1.0)
        axes.semilogy(_time(runs, run), np.maximum(size, floor), color=COLOURS[run.design], label=run.design)
    label(axes, f"error: {'largest of ' * (len(errors) > 1)}{', '.join(f'|{name}|' for name in errors)}")


def _scheduling(axes: Axes, runs: Runs, index: int) -> None:
    design, run = runs[0]
    axes.axhspan(*design.law.ranges[index], color=_INSIDE, alpha=0.12, label="proven range")
    axes.plot(
        _time(runs, run),
        run.rho[:, index],
        color=COLOURS[run.design],
        label="path mean" if design.is_incremental else run.design,
    )
    label(axes, f"ρ{index + 1} = {variable_label(design.form, index, 3, 45)}")


def _tightest_states(design: Design, run: Run) -> list[str]:
    """Those with a range, the nearest to leaving it first."""

    def room(name: str) -> float:
        (low, high), path = design.plant.range_of(name), run.columns[column_names(name, design.plant)[0]]
        return float(min(path.min() - low, high - path.max()) / (high - low))

    plant = design.plant
    bounded = [name for name in plant.states if 0 < np.ptp(plant.range_of(name)) < np.inf]
    return sorted((name for name in bounded if column_names(name, plant)[0] in run.columns), key=room)


@default_style()
def scenario_figure(runs: Runs) -> bytes:
    """Outputs against references, the error, the controls, and states, parameters and rho within their ranges."""
    design, lead = runs[0]
    plant = design.plant
    outputs, controls = shown_outputs(plant)[:MOST_PANELS], plant.written.channels.controls[:MOST_PANELS]
    states = _tightest_states(design, lead)[: MOST_PANELS // 2]
    varying = plant.varying[: MOST_PANELS // 2]
    variables = range(min(len(design.form.psi), MOST_PANELS - len(states) - len(varying)))
    count = len(outputs) + 1 + len(controls) + len(states) + len(varying) + len(variables)
    figure, grid = panels(f"{design.spec.name}: {lead.scenario}", count)
    axes = iter(row[0] for row in grid)
    for name in outputs:
        _against_star(next(axes), runs, name, "reference" if plant.channels.tracking else "steady state", held=False)
    _errors(next(axes), runs)
    for name in controls:
        _against_star(panel := next(axes), runs, name, f"{name}*", held=True)
        low, high = panel.get_ylim()
        for index, end in enumerate(end for end in design.spec.limits.get(name, ()) if low <= end <= high):
            panel.axhline(end, color=ALARM, linewidth=0.8, label=None if index else "limit")
    for name in (*states, *varying):
        caption = "range" if name in varying else "region" if plant.region.is_box else "region's extent"
        (panel := next(axes)).axhspan(*plant.range_of(name), color=_INSIDE, alpha=0.12, label=caption)
        _against_star(panel, runs, name, "steady state", held=False)
    for index in variables:
        _scheduling(next(axes), runs, index)
    _finish([row[0] for row in grid], runs)
    return png(figure)


@default_style()
def comparison_figure(scenarios: Sequence[Runs]) -> bytes:
    """The first output in each scenario, as in the paper's figure."""
    plant, shown = scenarios[0][0][0].plant, scenarios[:12]
    figure, grid = panels(f"{scenarios[0][0][0].spec.name}: incremental and standard design", len(shown), share_x=False)
    for (axes,), runs in zip(grid, shown, strict=True):
        _against_star(axes, runs, shown_outputs(plant)[0], "reference", held=False)
        axes.set_title(literal(runs[0][1].scenario), fontsize="medium", loc="left")
        _finish([axes], runs)
        if axes is not grid[-1][0]:
            axes.set_xlabel("")
    return png(figure)
