"""The frozen loops at the plant's terminals."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.margins.responses import Responses
from incrsyn.margins.survey import Survey
from incrsyn.plots.canvas import COLOURS, default_style, label, legend, literal, panels, png
from incrsyn.spec.model import Spec

_CAPTIONS = ("disk margin at each frequency", "sensitivity at the input, S", "sensor noise to actuator, KS")


def _curves(responses: Responses) -> list[Array]:
    S = responses.sensitivity
    balanced, plain = (np.linalg.norm(each, 2, axis=(1, 2)) for each in (S - np.eye(S.shape[1]) / 2, S))
    return [1 / np.maximum(balanced, 1e-2), plain, responses.noise.max(axis=(1, 2), initial=0.0)]


@default_style()
def margins_figure(spec: Spec, surveys: Mapping[str, Survey]) -> bytes:
    """Draw the frozen loops' disk margin, sensitivity and noise gain against frequency, as a PNG.

    `surveys` are by the name of their design, the leading one first. Unstable loops have no curve.
    """
    figure, grid = panels(f"{spec.name}: at the plant's input, frozen across the region", len(_CAPTIONS))
    for name, survey in reversed(list(surveys.items())):
        for responses in survey.responses:
            is_centre = responses.loop is survey.loops[-1]
            for (axes,), curve in zip(grid, _curves(responses), strict=True):
                axes.loglog(
                    responses.angles / float(spec.sample_time),
                    np.maximum(curve, 1e-12 * (curve.max() or 1.0)),
                    color=COLOURS[name],
                    alpha=1.0 if is_centre else 0.25,
                    linewidth=1.8 if is_centre else 0.7,
                    label=f"{name},\nat the centre" if is_centre else None,
                )
    for (axes,), caption in zip(grid, _CAPTIONS, strict=True):
        label(axes, caption)
    for (axes,) in grid[1:]:
        # A zero of the response would stretch the axis over many decades.
        least_peak = min((float(np.max(line.get_ydata())) for line in axes.lines), default=1.0)
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-4 * least_peak))
    legend(grid[0][0])
    grid[-1][0].set_xlabel(literal(f"frequency (rad/{spec.shown_time_unit})"))
    return png(figure)
