"""What the reader of a run should know."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from incrsyn.arrays import Array
from incrsyn.runtime.memory import Status
from incrsyn.simulation.loop import Loop
from incrsyn.simulation.metrics import SETTLED, column_names
from incrsyn.simulation.step_response import lasting_error, wrong_way

# A start in the wrong direction is worth a word from this share of the step on.
_WRONG_WAY = 0.1


def first_exit(loop: Loop) -> tuple[int, str] | None:
    """The first step from which the guarantee does not hold, and in words why."""
    feedback, design = loop.feedback, loop.feedback.design
    varying = dict(zip(design.plant.varying, loop.values[:, loop.commands[len(loop.references) :]].T, strict=True))
    columns = dict(zip(loop.world.plant.states, loop.values.T, strict=False)) | varying
    exits = []
    if breach := design.plant.region.first_breach(columns, slack=1e-12):
        words = f"the run left the region at step {breach[0]}: {breach[1]}"
        backward = design.plant.region.first_breach({name: path[::-1] for name, path in columns.items()}, slack=1e-12)
        if backward and backward[0] and loop.diverged is None:
            words += f"; it is inside from step {len(loop.values) - backward[0]} on, where the guarantee starts again"
        exits.append((breach[0], words))
    changes = np.diff(loop.values[:, loop.commands[len(loop.references) :]], axis=0)
    for k, index in np.argwhere(feedback.varying.is_too_fast(changes))[:1].tolist():
        rate, most = np.abs([changes[k, index], feedback.varying.steps[index]]) / float(design.plant.sample_time)
        name = design.plant.varying[index]
        exits.append((k + 1, f"at step {k + 1} {name} changed at a rate of {rate:.4g}, above its `rate` of {most:.4g}"))
    # An estimate may stray where the plant does not.
    for k in np.flatnonzero(loop.status & Status.UNPROVEN)[:1] if not design.observer else ():
        exits.append(
            (int(k), f"at step {k} the way between the compared states left the region, and no gain was proven")
        )
    return min(exits, key=lambda found: found[0], default=None)


def caveats(loop: Loop, columns: dict[str, Array]) -> Iterator[str]:
    feedback, design = loop.feedback, loop.feedback.design

    def steps_with(flag: Status) -> int:
        return int(np.count_nonzero(loop.status & flag))

    if unmeasured := feedback.unmeasured:
        remedy = "; `observer: {}` in the spec would estimate them" * design.is_incremental
        yield f"the controller was given states that no sensor measures ({', '.join(unmeasured)}){remedy}"
    for name, ends in loop.scenario.limits.items():
        if count := int(np.isin(columns.get(column_names(name, loop.world.plant)[0], []), ends).sum()):
            yield f"'{name}' was at its limit in {count} steps; the guarantee does not cover saturation"
    yield from loop.world.notes(loop.values)
    if count := steps_with(Status.SATURATED):
        yield (
            f"a control was at its limit or rate limit in {count} of {len(loop.status)} steps; the guarantee starts"
            " again after the last"
        )
    if loop.diverged is None and (share := wrong_way(loop)) > _WRONG_WAY:
        yield f"a set-point step is first answered the wrong way, by {share:.0%} of its size{_wrong_way_remedy(loop)}"
    if unreachable := _unreachable(loop):
        yield unreachable
    elif loop.diverged is None and (share := lasting_error(loop)) > SETTLED:
        remedy = "run longer, or set synthesis.decay if it fades slowly"
        if feedback.is_velocity and steps_with(Status.SATURATED):
            remedy += ". A cut at a limit acts as a load, so a larger disturbance at the plant's input helps too"
        yield f"{share:.0%} of the peak error is left at the end; {remedy}"
    if loop.refusal:
        yield f"there is no steady state to compare with: {loop.refusal}"
    if steps_with(Status.NO_STEADY_STATE):
        cause = "the estimated disturbances" if feedback.loads else "the ramped references"
        yield f"at some steps {cause} allowed no steady state in the region, so the last one was kept"
    if steps_with(Status.INEXACT):
        yield "at some steps x was too far from x* for an exact path mean"
    if design.observer and (count := steps_with(Status.UNPROVEN)):
        yield f"in {count} steps the estimate lay where no gain was proven"


def _unreachable(loop: Loop) -> str:
    saturation, names = loop.feedback.saturation, loop.feedback.design.plant.written.channels.controls
    for k in np.flatnonzero(loop.status & Status.UNREACHABLE)[-1:]:
        needed = loop.steady[k, -len(names) :] if loop.plan else np.clip(0.0, saturation.low, saturation.high)
        beyond = np.flatnonzero((needed < saturation.low) | (needed > saturation.high))
        needs = [
            f": it needs {names[i]} = {needed[i]:.6g}, outside [{saturation.low[i]:g}, {saturation.high[i]:g}]"
            for i in beyond
        ]
        return f"the limits cannot reach the set-point of step {k}{needs[0] if needs else ''}"
    return ""


def _wrong_way_remedy(loop: Loop) -> str:
    """A controller that sees only the error takes a step for the plant's own motion, and brakes against that."""
    channels = loop.feedback.design.plant.written.channels
    unseen = ", ".join(name for name in channels.references if name not in channels.measurements)
    if not (unseen and loop.feedback.is_velocity):
        return ""
    return f"; unless the plant itself does that, add {unseen} to channels.measurements, and noise to the sensors"
