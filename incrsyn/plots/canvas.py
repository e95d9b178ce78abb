"""What all figures share."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from incrsyn.base.arrays import Array
from incrsyn.base.wording import printable
from incrsyn.spec.model import Spec

COLOURS = {"incremental": "#d95319", "standard": "#0072bd", "linear": "#7e57c2"}
GUIDE, ALARM = "#222222", "#b00020"
# Several for each pixel of a panel.
_STRETCHES = 4000


@contextmanager
def default_style() -> Iterator[None]:
    """Draw with matplotlib's default settings, since a user's may need LaTeX or fonts that are not there."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        yield


def literal(text: str, width: int = 70) -> str:
    """A label that matplotlib shows as it is: no mathematics, no control characters, and never left out of a legend."""
    plain = printable(text, "?")
    plain = plain if len(plain) <= width else plain[: width - 3] + "..."
    return (" " if plain.startswith("_") else "") + plain.replace("$", r"\$")


def panels(title: str, rows: int, columns: int = 1, share_x: bool = True) -> tuple[Figure, list[list[Axes]]]:
    """Create a titled figure with a grid of axes, and return both."""
    figure = Figure(figsize=(4.5 + 4 * columns, 0.7 + 1.9 * rows + (rows == 1)), layout="constrained")
    figure.suptitle(literal(title))
    grid = figure.subplots(rows, columns, sharex=share_x, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
    return figure, grid.tolist()


def label(axes: Axes, text: str) -> None:
    """Set the label of the y axis, wrapped to at most three lines."""
    axes.set_ylabel("\n".join(literal(line) for line in textwrap.wrap(text, 22, max_lines=3, placeholder="...")))


def time_label(spec: Spec) -> str:
    """Return the label of the time axis: in the spec's unit, or in steps."""
    return literal(f"time ({spec.time_unit})") if spec.has_sample_time else "step k"


def legend(axes: Axes) -> None:
    """Put a legend beside the axes, where it hides no data, if any curve has a label."""
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), fontsize="small", frameon=False)


def _plain_log_ticks(axis: Axis) -> None:
    """Give a log axis a few plain ticks. matplotlib typesets its own as mathematics, which is slow."""
    low, high = axis.get_view_interval()
    if high > 100 * low:
        axis.set_major_locator(LogLocator(numticks=7))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 6 * low else MaxNLocator(4))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def thinned(times: Array, values: Array, count: int = _STRETCHES) -> tuple[Array, Array]:
    """Thin a long curve to the least and the greatest point of each stretch, which draw the same picture."""
    if len(values) <= 4 * count:
        return times, values
    length = len(values) // count
    starts = np.arange(0, len(values) - length + 1, length)
    stretches = values[: len(starts) * length].reshape(-1, length)
    ends = np.r_[0, len(starts) * length - 1 : len(values)]
    kept = np.unique(np.r_[ends, starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)])
    return times[kept], values[kept]


def png(figure: Figure) -> bytes:
    """Render a figure as the bytes of a PNG file."""
    for axes in figure.axes:
        for axis in (axis for axis in (axes.xaxis, axes.yaxis) if axis.get_scale() == "log"):
            _plain_log_ticks(axis)
    buffer = io.BytesIO()
    # A glyph missing from the font is no reason to trouble the user.
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
