"""What a proven design may still do that its user would not expect. These are measurements, and prove nothing."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from incrsyn.errors import Finding
from incrsyn.synthesis.design import Design

# An observer counts as slow once its error takes this many times as long to die out as the loop's.
_SLOWER = 1.5


def cautions(design: Design) -> tuple[Finding, ...]:
    return tuple(_slow_observer(design))


def _time_constant(decay: float) -> float:
    """In steps."""
    return -1 / math.log(min(max(decay, 1e-9), 1 - 1e-15))


def _slow_observer(design: Design) -> Iterator[Finding]:
    if design.observer is None:
        return
    centre = design.form.system.at(design.polytope.vertices).mean()
    poles = np.linalg.eigvals(centre.closed_loop(design.gains.mean(axis=0))[0])
    loop, observer = _time_constant(float(np.abs(poles).max())), _time_constant(design.observer.decay)
    if observer > _SLOWER * max(loop, 5):
        spec = design.spec
        asked = spec.observer is not None and spec.observer.decay is not None
        yield Finding(
            f"the observer is slower than the loop: its error is proven to fade in about {observer:.3g} steps,"
            f" and the loop's in {loop:.3g}; gamma does not hold until it has",
            f"Lower observer.decay toward {math.exp(-2 / loop):.4g}."
            if asked
            else "No faster one could be proven. Measure more of the scheduling states, or narrow the region.",
            spec.source.place("observer"),
        )
