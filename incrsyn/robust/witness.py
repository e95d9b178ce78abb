"""Looks for parameter values and model errors with which a frozen loop is unstable."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import Array, spectral_radius
from incrsyn.base.wording import in_words
from incrsyn.crosscheck.parameters import drawn, frozen_at
from incrsyn.errors import GuaranteeError
from incrsyn.intervals.region import Bounds
from incrsyn.lmi.frozen import angle_grid, frequency_response
from incrsyn.realization.realized import Realized
from incrsyn.robust.sampled_loop import Analysis, frozen_system, pool_of
from incrsyn.spec.corners import corners
from incrsyn.spec.model import Spec

# A pole must lie this far outside the unit circle to count as unstable in floating point.
_OUTSIDE = 1 + 1e-9
_DRAWN, _PHASES, _FROZEN = 12, 48, 4
_REMEDY = "Design for these ranges, with `synthesis: {robust: true}`."


def suspects(ranges: Bounds) -> list[dict[str, float]]:
    """The corners of the ranges, and some values between them."""
    return [*corners(ranges), *drawn(ranges, _DRAWN)]


def unstable_parameters(realized: Realized, tried: Iterable[Mapping[str, float]]) -> GuaranteeError | None:
    """Return the error that names the worst of these parameter values, if a frozen loop is unstable with any."""
    deadline.stage("looking for parameter values with an unstable loop")
    loops = [frozen for values in tried for frozen in frozen_at(realized, values)]
    radii = [spectral_radius(frozen.loop[0]) for frozen in loops]
    if not max(radii, default=0.0) > _OUTSIDE:
        return None
    worst = loops[int(np.argmax(radii))]
    where = f", frozen where {in_words(worst.point)}" * bool(worst.point)
    cause = f"the loop is unstable with {in_words(worst.parameters)}{where}: a pole has the size {max(radii):.6g}"
    error = GuaranteeError(cause, _REMEDY)
    error.worst_parameters = worst.parameters
    return error


@dataclass(frozen=True)
class Peak:
    """Where model errors come nearest to making a frozen loop unstable: errors of the gain 1/size put a pole there."""

    size: float
    shares: Array
    angle: float
    # The phase of each error at that frequency.
    phases: Array
    # The frozen loop, as `Analysis.loops_at` gives it.
    matrix: Array


def error_peak(analysis: Analysis) -> Peak:
    """Search frozen loops, frequencies and phases for the largest lower bound on mu. The loop must have no lags."""
    deadline.stage("looking for a model error with an unstable loop")
    loop, count, peaks = analysis.loop, len(analysis.loop.model.plant.parameters), []
    errors = loop.model.sizes["v"]
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((_PHASES if errors > 1 else 1, errors)))
    for shares in pool_of(np.zeros(count), np.ones(count))[:20]:
        for matrix in analysis.loops_at(shares)[:_FROZEN]:
            A, B, C, D = frozen_system(loop, matrix)
            # At the two ends a real transfer function has no phase to choose.
            angles = angle_grid(A, 150).clip(max=0.999 * math.pi)
            response = frequency_response(A, B[:, :errors], C[:errors], D[:errors, :errors], angles)
            values = np.linalg.eigvals(response[:, None] * turns[:, None])
            at, turn, _ = place = np.unravel_index(np.abs(values).argmax(), values.shape)
            phases = np.angle(turns[turn] / values[place])
            peaks.append(Peak(float(abs(values[place])), shares, float(angles[at]), phases, matrix))
    return max(peaks, key=lambda peak: peak.size)


def unstable_error(analysis: Analysis, peak: Peak, spec: Spec) -> GuaranteeError | None:
    """Return the error that describes this peak's model errors, if those lie within their bounds."""
    if not peak.size > _OUTSIDE:
        return None
    model, frequency = analysis.loop.model, peak.angle / float(spec.sample_time)
    values, phases = model.values_at(peak.shares), np.degrees(peak.phases).tolist()
    error = GuaranteeError(
        f"{f'with {in_words(values)}, ' * bool(values)}model errors of {1 / peak.size:.3g} times their bounds make a"
        f" frozen loop unstable, at {frequency:.4g} rad/{spec.shown_time_unit}",
        _REMEDY,
    )
    error.worst_parameters = values
    error.worst_model_error = {
        "frequency": frequency,
        "gain": 1 / peak.size,
        "degrees": dict(zip(model.plant.errors, phases, strict=True)),
    }
    return error
