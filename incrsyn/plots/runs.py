"""Plots of simulated runs."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from incrsyn.base.arrays import Array
from incrsyn.design import Design
from incrsyn.embedding.labels import variable_label
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plots.canvas import (
    ALARM,
    COLOURS,
    GUIDE,
    default_style,
    label,
    legend,
    literal,
    panels,
    png,
    thinned,
    time_label,
)
from incrsyn.simulation.columns import column_names, errors_of
from incrsyn.simulation.run import Run
from incrsyn.spec.model import upstream

# The runs of one scenario, the leading design first.
Runs = Sequence[tuple[Design, Run]]
# Of outputs and of controls; and of the states, the parameters and the scheduling variables, with their ranges.
MOST_SIGNALS, _MOST_RANGES, _MOST_VARIABLES = 12, 2, 8
# More panels than this stand in two columns.
_ONE_COLUMN = 6
_INSIDE = "#2e7d32"


def shown_outputs(plant: GeneralizedPlant) -> list[str]:
    """The plant outputs that are tracked, and then those that are weighted. Without any, the performance signals."""
    channels = plant.channels
    tracked, weighted = (_outputs_behind(names, plant) for names in (channels.tracking, channels.performance))
    return list(dict.fromkeys([*tracked, *weighted])) or list(channels.performance)


def _outputs_behind(signals: Sequence[str], plant: GeneralizedPlant) -> list[str]:
    diagram = plant.diagram
    # A weight on an actuator is no weight on the sensors that an inner loop drives it with.
    graph = {name: uses for name, uses in diagram.sources_outside_plant().items() if name not in diagram.inputs}
    return [name for name in [*diagram.outputs, *diagram.dynamics] if name in upstream(graph, set(signals))]


def _time(runs: Runs, run: Run) -> Array:
    return run.columns["t" if runs[0][0].spec.has_sample_time else "k"]


def _finish(axes: Sequence[Axes], runs: Runs) -> None:
    """Label the time under the last of these panels, and mark where a run was lost."""
    axes[-1].tick_params(labelbottom=True)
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
            axes.plot(
                *thinned(_time(runs, run), run.columns[own]),
                color=COLOURS[run.design],
                label=run.design,
                drawstyle=style,
            )
    lead = runs[0][1]
    if star in lead.columns:
        axes.plot(
            *thinned(_time(runs, lead), lead.columns[star]),
            "--",
            color=GUIDE,
            linewidth=1,
            label=literal(star_label),
            # With a noisy estimate this line jitters, and it must not hide a control.
            zorder=1.5 if held else None,
            drawstyle=style,
        )
    if len(runs) > 1 and runs[1][1].diverged and not lead.diverged and own in lead.columns:
        low, high = np.min(lead.columns[own]), np.max(lead.columns[own])
        axes.set_ylim(low - 2 * (high - low) - 1e-9, high + 2 * (high - low) + 1e-9)
    label(axes, name)


def _errors(axes: Axes, runs: Runs) -> None:
    """Plot the errors: one line for each error of a single run, or for several runs the largest error of each."""
    for design, run in reversed(runs):
        errors = errors_of(run.columns, design.plant)
        is_split = len(runs) == 1 and 1 < len(errors) <= MOST_SIGNALS
        lines = errors if is_split else {run.design: np.abs(list(errors.values())).max(axis=0)}
        for name, error in lines.items():
            floor = 1e-12 * (np.nanmax(np.abs(error)) or 1.0)
            colour = None if is_split else COLOURS[run.design]
            axes.semilogy(
                *thinned(_time(runs, run), np.maximum(np.abs(error), floor)), color=colour, label=literal(name)
            )
    names = ", ".join(f"|{name}|" for name in errors)
    label(axes, "size of each error" if is_split else f"error: {'largest of ' * (len(errors) > 1)}{names}")


def _control(axes: Axes, runs: Runs, name: str) -> None:
    """Plot a control with its steady state and its limits.

    A limit is drawn unless it is so far off that it would flatten the curve. The legend always states it.
    """
    _against_star(axes, runs, name, f"{name}*", held=True)
    if limits := runs[0][0].spec.limits.get(name):
        low, high = axes.get_ylim()
        axes.plot([], [], color=ALARM, linewidth=0.8, label=f"limits {limits[0]:g} to {limits[1]:g}")
        for end in (end for end in limits if low - 3 * (high - low) <= end <= high + 3 * (high - low)):
            axes.axhline(end, color=ALARM, linewidth=0.8)


def _scheduling(axes: Axes, runs: Runs, index: int) -> None:
    design, run = runs[0]
    axes.axhspan(*design.law.ranges[design.scheduled[index]], color=_INSIDE, alpha=0.12, label="proven range")
    axes.plot(
        *thinned(_time(runs, run), run.rho[:, index]),
        color=COLOURS[run.design],
        label="path mean" if design.is_incremental else run.design,
    )
    label(axes, f"ρ{design.scheduled[index] + 1} = {variable_label(design.scheduled_form, index, 3, 45)}")


def _tightest_states(design: Design, run: Run) -> list[str]:
    """List the states that have a finite range, the nearest to leaving it first."""

    def room(name: str) -> float:
        (low, high), path = design.plant.range_of(name), run.columns[column_names(name, design.plant)[0]]
        return float(min(path.min() - low, high - path.max()) / (high - low))

    plant = design.plant
    bounded = [name for name in plant.states if 0 < np.ptp(plant.range_of(name)) < np.inf]
    return sorted((name for name in bounded if column_names(name, plant)[0] in run.columns), key=room)


@default_style()
def scenario_figure(runs: Runs, with_rho: bool = False) -> bytes:
    """Draw the runs of one scenario against time, as a PNG.

    The tracked and the weighted outputs, the errors, the controls, and what is nearest to leaving its range.
    """
    design, lead = runs[0]
    plant = design.plant
    outputs, controls = shown_outputs(plant)[:MOST_SIGNALS], plant.written.channels.controls
    tracked = _outputs_behind(plant.channels.tracking, plant)
    ranged = [*_tightest_states(design, lead)[:_MOST_RANGES], *plant.varying[:_MOST_RANGES]]
    variables = range(min(len(design.scheduled), _MOST_VARIABLES) * with_rho)
    count = len(outputs) + 1 + len(controls) + len(ranged) + len(variables)
    rows = count if count <= _ONE_COLUMN else math.ceil(count / 2)
    figure, grid = panels(f"{design.spec.name}: {lead.scenario}", rows, math.ceil(count / rows))
    in_order = [axes for column in zip(*grid, strict=True) for axes in column]
    axes = iter(in_order)
    for name in outputs:
        _against_star(next(axes), runs, name, "reference" if name in tracked else "steady state", held=False)
    _errors(next(axes), runs)
    for name in controls:
        _control(next(axes), runs, name)
    for name in ranged:
        caption = "range" if name in plant.varying else "region" if plant.region.is_box else "region's extent"
        (panel := next(axes)).axhspan(*plant.range_of(name), color=_INSIDE, alpha=0.12, label=caption)
        _against_star(panel, runs, name, "steady state", held=False)
    for index in variables:
        _scheduling(next(axes), runs, index)
    for unused in axes:
        unused.set_axis_off()
    for first in range(0, count, rows):
        _finish(in_order[first : min(first + rows, count)], runs)
    return png(figure)


@default_style()
def comparison_figure(scenarios: Sequence[Runs]) -> bytes:
    """Draw the designs' first output in each scenario, as in the paper's figure, as a PNG."""
    plant, shown = scenarios[0][0][0].plant, scenarios[:12]
    figure, grid = panels(f"{scenarios[0][0][0].spec.name}: incremental and standard design", len(shown), share_x=False)
    for (axes,), runs in zip(grid, shown, strict=True):
        _against_star(axes, runs, shown_outputs(plant)[0], "reference", held=False)
        axes.set_title(literal(runs[0][1].scenario), fontsize="medium", loc="left")
        _finish([axes], runs)
        if axes is not grid[-1][0]:
            axes.set_xlabel("")
    return png(figure)
