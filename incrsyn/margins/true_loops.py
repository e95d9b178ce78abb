"""The controller's frozen loops on the exactly sampled plant, with its true dead times. These prove nothing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from incrsyn.base.arrays import Array, spectral_radius
from incrsyn.base.wording import in_words
from incrsyn.embedding.cuts import extreme_rows
from incrsyn.embedding.system import System
from incrsyn.errors import Finding
from incrsyn.expressions.program import Program
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.margins.dead_time_loop import dead_time_instability
from incrsyn.margins.frozen_loops import frozen_loops
from incrsyn.plant.frozen_flow import FrozenFlow, is_sampled_exactly
from incrsyn.realization.realized import Realized

# Points that are drawn; and of those, how many are tested for stability, for their gain, and with true dead times.
_DRAWN, _TESTED, _WITH_GAIN, _WITH_DEAD_TIME = 400, 60, 8, 4
# The gain on the true plant is worth a warning once it is this many times gamma.
_ABOVE_GAMMA = 1.1

Loop = tuple[Array, Array, Array, Array]


@dataclass(frozen=True)
class TrueLoops:
    """The stability and the largest gain of `count` frozen loops on the exactly sampled plant.

    `gain` is None for an objective without one, if a loop is unstable, or if only the dead times are inexact.
    """

    count: int
    gain: float | None
    worst_point: dict[str, float]
    # Why a loop is unstable, if one is: by the sampling, or by a dead time.
    unstable_by_sampling: str | None = None
    unstable_by_dead_time: Finding | None = None


@lru_cache(maxsize=1)
def true_loops(realized: Realized) -> TrueLoops | None:
    """Test the controller's frozen loops on the exactly sampled plant, with its true dead times.

    Returns None if the design's model is the plant itself, or if no loop can be evaluated.
    """
    design = realized.design
    is_exact, has_dead_time = is_sampled_exactly(design.plant.diagram), design.plant.diagram.delays.approximated
    if is_exact and not has_dead_time:
        return None
    with np.errstate(all="ignore"):
        if is_exact:
            loops = [(each.point, each.closed) for each in frozen_loops(realized, _WITH_DEAD_TIME)]
        else:
            loops = _exactly_sampled(realized)
        if not loops:
            return None
        radii = np.array([spectral_radius(loop[0]) for _, loop in loops])
        point = loops[radii.argmax()][0]
        if radii.max() >= 1:
            where = f" where {in_words(point)}" * bool(point)
            cause = f"on the exactly sampled plant the loop is unstable{where}: a pole has the size {radii.max():.6g}"
            return TrueLoops(len(loops), None, point, unstable_by_sampling=cause)
        for _, loop in loops[: _WITH_DEAD_TIME + 1] if has_dead_time else ():
            if finding := dead_time_instability(design.spec, design.plant, loop[0]):
                return TrueLoops(len(loops), None, point, unstable_by_dead_time=finding)
        if is_exact or not design.objective.has_gain:
            return TrueLoops(len(loops), None, point)
        asked = [*loops[:_WITH_GAIN], loops[radii.argmax()]]
        gains = np.array([frozen_gain(design.objective.kind, *loop) for _, loop in asked])
    return TrueLoops(len(loops), float(gains.max()), asked[gains.argmax()][0])


def _exactly_sampled(realized: Realized) -> list[tuple[dict[str, float], Loop]]:
    """Points and their loops from w to z. Those at which the model and the plant differ most come first."""
    form, plant = realized.design.form, realized.plant
    scheduled = [*form.scheduling_states, *plant.varying]
    flow = FrozenFlow(plant.diagram, plant.wiring, plant.region, _DRAWN, scheduled)
    if not realized.design.is_incremental:
        # Only at the origin is the standard design's model the plant's linearization.
        origins = np.unique(flow.points * [name in plant.varying for name in flow.names], axis=0)
        flow.freeze_at(origins[plant.region.contains(flow.names, origins)])
    rho = Program(form.psi, flow.names).rows(flow.points)
    finite = np.flatnonzero(np.isfinite(rho).all(axis=1))
    if not len(finite):
        return []
    slopes = flow.A[finite].reshape(len(finite), -1)
    extremes = extreme_rows(np.hstack([rho[finite], slopes[:, np.ptp(slopes, axis=0) > 0]]), _TESTED)
    rows = finite[list(dict.fromkeys([*extremes.tolist(), *range(len(finite))]))[: 2 * _TESTED]]
    flow.freeze_at(flow.points[rows])
    rho = Program(form.psi, flow.names).rows(flow.points)

    model = form.jacobian.at(rho).matrix()
    exact = model.copy()
    for name, row in flow.exact_rows(plant.variables, float(plant.sample_time)).items():
        exact[:, plant.states.index(name)] = row
    sizes = np.abs(model - np.eye(*model.shape[1:])).max(axis=0) + np.abs(exact - model).max(axis=0)
    differences = (np.abs(exact - model) / np.where(sizes > 1e-14, sizes, np.inf)).sum(axis=(1, 2))
    plants = System.split(plant.for_design(exact), *plant.design_sizes)
    loops = []
    for row in np.argsort(-differences):
        point = dict(zip(flow.names, flow.points[row].tolist(), strict=True))
        controller = realized.gain_at_point(rho[row], point)
        if np.isfinite(controller).all() and np.isfinite(exact[row]).all():
            loops.append((point, plants[row].closed_loop(controller)))
    return loops


def true_loop_cautions(realized: Realized) -> Iterator[Finding]:
    """Warn if a frozen loop on the exactly sampled plant is unstable, or has a gain well above gamma.

    `synthesize` writes no controller with an unstable true loop, but a file of an earlier release may hold one.
    """
    spec, loops = realized.design.spec, true_loops(realized)
    if loops is None:
        return
    place = spec.source.place("sample_time")
    if loops.unstable_by_sampling:
        yield Finding(loops.unstable_by_sampling, "Do not use this controller. Synthesize it again.", place)
    elif loops.unstable_by_dead_time:
        yield loops.unstable_by_dead_time
    elif loops.gain and loops.gain > _ABOVE_GAMMA * realized.design.law.gamma:
        where = f" where {in_words(loops.worst_point)}" * bool(loops.worst_point)
        remedy = "Use a shorter sample_time" + ", or `discretization: zoh`" * (spec.diagram.discretization == "euler")
        yield Finding(
            f"gamma is for the sampled model; on the exactly sampled plant a frozen loop has a gain of"
            f" {loops.gain:.3g}{where}",
            f"{remedy}, and try `simulate --continuous`.",
            place,
        )
