"""Frequency plots of the closed loop, frozen across the region."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from incrsyn.base.arrays import Array
from incrsyn.design import Design
from incrsyn.lmi.frozen import angle_grid, frequency_response
from incrsyn.margins.frozen_loops import frozen_loops
from incrsyn.plots.canvas import COLOURS, GUIDE, default_style, label, legend, literal, panels, png
from incrsyn.realization.realized import Realized

MOST_POINTS, MOST_CHANNELS = 24, 8


def frozen_responses(design: Design) -> tuple[Array, Array]:
    """Angles, and the response from w to z at states across the region, and last at its middle."""
    loops = [loop.closed for loop in frozen_loops(Realized(design), MOST_POINTS)]
    angles = angle_grid(loops[-1][0], 300)
    return angles, np.array([frequency_response(*loop, angles) for loop in loops])


def weight_of(design: Design, name: str, angles: Array) -> tuple[str, Array]:
    """The signal at the head of the chain of the spec's filters that ends in this one, and that chain's gain."""
    spec, gain, seen = design.spec, np.ones(len(angles)), set()
    while name in spec.diagram.filters and name not in seen:
        seen.add(name)
        block = spec.diagram.filters[name]
        point = 2j / float(spec.sample_time) * np.tan(angles / 2) if block.continuous else np.exp(1j * angles)
        top, bottom = (np.polyval(np.array(part, dtype=float), point) for part in (block.numerator, block.denominator))
        name, gain = block.input, gain * np.abs(top / bottom)
    return name, gain


@default_style()
def frequency_figure(design: Design) -> bytes:
    """Draw the frozen closed loops' gains from w to z against frequency, as a PNG.

    All singular values; then each performance channel, weighted on the left and unweighted on the right.
    """
    spec = design.spec
    angles, responses = frozen_responses(design)
    frequencies, names = angles / float(spec.sample_time), design.plant.channels.performance[:MOST_CHANNELS]
    # Only the l2 bound is a bound on frequency responses.
    gamma = design.law.gamma if design.objective.kind == "l2" else None
    figure, grid = panels(f"{spec.name}: closed loop, frozen across the region", 1 + len(names), 2)

    def draw(axes: Axes, gains: Array, bound: Array | None, bound_label: str, caption: str) -> None:
        colour = COLOURS[design.kind]
        gains = np.maximum(gains, 1e-6 * (np.nanmax(gains) or 1.0))
        for index, gain in enumerate(gains[:-1]):
            axes.loglog(frequencies, gain, color=colour, alpha=0.35, linewidth=0.8, label=None if index else "frozen ρ")
        axes.loglog(frequencies, gains[-1], color=colour, linewidth=1.8, label="middle ρ")
        if bound is not None:
            axes.loglog(
                frequencies, np.minimum(bound, 1e4 * gains.max()), "--", color=GUIDE, label=literal(bound_label)
            )
        label(axes, caption)
        legend(axes)

    flat = None if gamma is None else np.full(len(angles), gamma)
    with np.errstate(all="ignore"):
        values = np.linalg.svd(responses, compute_uv=False)
        draw(grid[0][0], values[..., 0], flat, "γ", "largest singular value, w to z")
        # Where the loop has less than full rank, the smallest is rounding noise.
        if values.shape[-1] > 1 and values[..., -1].max() > 1e-10 * values.max():
            draw(grid[0][1], values[..., -1], flat, "γ", "smallest singular value, w to z")
        else:
            grid[0][1].set_axis_off()
        for index, (name, (left, right)) in enumerate(zip(names, grid[1:], strict=True)):
            gains = np.linalg.norm(responses[:, :, index], axis=2)
            source, weight = weight_of(design, name, angles)
            draw(left, gains, flat, "γ", f"gain, w to {name}")
            if source == name or not weight.all():
                right.set_axis_off()
            else:
                draw(
                    right, gains / weight, None if flat is None else flat / weight, "γ / weight", f"gain, w to {source}"
                )
    for column in zip(*grid, strict=True):
        axes = next((axes for axes in reversed(column) if axes.axison), column[0])
        axes.tick_params(labelbottom=True)
        axes.set_xlabel(literal(f"frequency (rad/{spec.shown_time_unit})"))
    return png(figure)
