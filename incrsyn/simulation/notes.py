"""What the reader of a run should know."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.base.wording import in_words
from incrsyn.guarantee.assumptions import Assumptions
from incrsyn.guarantee.gaps import without_integrator
from incrsyn.guarantee.sentences import listed
from incrsyn.planning.set_points import most_plausible
from incrsyn.runtime.state import Status
from incrsyn.simulation.columns import column_names
from incrsyn.simulation.loop import Loop, Trace
from incrsyn.simulation.metrics import Judged
from incrsyn.simulation.outcome import Leftover, spoilt_by
from incrsyn.simulation.step_response import wrong_way

# A start in the wrong direction is worth a word from this share of the step on.
_WRONG_WAY = 0.1


class Exit(NamedTuple):
    """A step from which the guarantee does not hold, and in words why. `too_fast` is a state that broke its rate."""

    step: int
    words: str
    too_fast: str | None = None


def first_exit(loop: Loop, trace: Trace) -> Exit | None:
    """The first step from which the guarantee does not hold, and in words why."""
    deployment, plant, steps = loop.deployment, loop.realized.plant, len(trace.values)
    parameters = trace.inputs[:, deployment.signals.at_references.stop : deployment.signals.at_commands.stop]
    columns = dict(zip(loop.side.plant.states, loop.side.true_states.rows(trace.values).T, strict=True))
    columns |= dict(zip(plant.varying, parameters.T, strict=True))
    exits = []
    if breach := plant.region.first_breach(columns, slack=1e-12):
        words = f"the run left the region at step {breach[0]}: {breach[1]}"
        backward = plant.region.first_breach({name: path[::-1] for name, path in columns.items()}, slack=1e-12)
        if backward and backward[0] and steps == loop.scenario.steps:
            words += f"; it is inside from step {steps - backward[0]} on, where the guarantee starts again"
        exits.append(Exit(breach[0], words))
    changes = np.diff(parameters, axis=0)
    for k, index in np.argwhere(deployment.varying.is_too_fast(changes))[:1].tolist():
        rate, most = np.abs([changes[k, index], deployment.varying.steps[index]]) / float(plant.sample_time)
        name = plant.varying[index]
        words = f"at step {k + 1} {name} changed at a rate of {rate:.4g}, above its `rate` of {most:.4g}"
        exits.append(Exit(k + 1, words))
    exits += _broken_rates(loop, columns)
    # An estimate or a disturbed reading may stray where the plant does not.
    for k in np.flatnonzero(trace.status & Status.UNPROVEN)[:1] if not _is_inexact(loop) else ():
        exits.append(
            Exit(int(k), f"at step {k} the way between the compared states left the region, and no gain was proven")
        )
    return min(exits, key=lambda found: found.step, default=None)


def _broken_rates(loop: Loop, columns: dict[str, Array]) -> Iterator[Exit]:
    """Yield the first step at which a state that the storage depends on has truly moved faster than its rate."""
    design, rates = loop.realized.design, loop.deployment.rates
    if not rates.names:
        return
    paths = np.column_stack([columns[name] for name in rates.names])
    is_broken = rates.is_too_fast(paths[:-1], paths[1:])
    for k, index in np.argwhere(is_broken)[:1].tolist():
        name, last = rates.names[index], int(np.flatnonzero(is_broken.any(axis=1))[-1]) + 1
        peak = np.abs(np.diff(paths[:, index])).max() / float(design.plant.sample_time)
        words = (
            f"from step {k + 1} {name} changed faster than its rate of {design.rates[name].per_time:.12g}, by up to"
            f" {peak:.4g} per {design.spec.shown_time_unit}"
        )
        if last < loop.scenario.steps - 1 == len(paths) - 1:
            words += f"; the rates hold again after step {last}"
        yield Exit(k + 1, words, name)


def _is_inexact(loop: Loop) -> bool:
    return bool(loop.deployment.observer or loop.side.disturbed_inputs or loop.scenario.noise)


def of_the_wiring(loop: Loop, trace: Trace, columns: dict[str, Array]) -> Iterator[str]:
    """Yield notes on what the controller was given or not given, and on what saturated."""
    deployment, side, steps = loop.deployment, loop.side, len(trace.values)
    if unmeasured := [name for name in deployment.signals.unmeasured if name not in loop.realized.measured_states]:
        remedy = "; `observer: {}` in the spec would estimate them" * deployment.is_incremental
        yield f"the controller was given states that no sensor measures ({', '.join(unmeasured)}){remedy}"
    for name, ends in loop.scenario.limits.items():
        if count := int(np.isin(columns.get(column_names(name, side.plant)[0], []), ends).sum()):
            yield f"'{name}' was at its limit in {count} steps; the guarantee does not cover saturation"
    for name, gap in zip(side.lost_names, np.abs(side.lost.rows(trace.values)).max(axis=0), strict=True):
        if gap > 1e-9 * np.abs(columns[column_names(name, side.plant)[0]]).max():
            yield (
                f"the controller did not see what this run adds to '{name}': it computes that signal itself, and no"
                " sensor's reading can bring it in. Put it on a sensor, or move the block into `plant`"
            )
    for clip, count in side.active_clips(trace.values).items():
        duration = f"{count * float(side.plant.sample_time):g} {loop.realized.design.spec.shown_time_unit}"
        yield f"{clip} was active for {duration}, in {count} of {steps} steps; the guarantee holds only while it is not"
    if count := int(np.count_nonzero(trace.status & Status.SATURATED)):
        yield (
            f"a control was at its limit or rate limit in {count} of {steps} steps; the guarantee starts again after"
            " the last"
        )


def of_the_status(loop: Loop, trace: Trace) -> Iterator[str]:
    """Yield notes on the flags that the steps reported, and on a steady state that could not be planned."""
    if loop.refusal:
        yield f"there is no steady state to compare with: {loop.refusal}"
    if (trace.status & Status.NO_STEADY_STATE).any():
        cause = "the estimated disturbances" if loop.deployment.loads else "the ramped references"
        yield f"at some steps {cause} allowed no steady state in the region, so the last one was kept"
    if (trace.status & Status.INEXACT).any():
        yield "at some steps x was too far from x* for an exact path mean"
    if _is_inexact(loop) and (count := np.count_nonzero(trace.status & Status.UNPROVEN)):
        what = "estimate" if loop.deployment.observer else "reading"
        yield f"in {count} steps the {what} lay where no gain was proven"
    if _is_inexact(loop) and (count := np.count_nonzero(trace.status & Status.TOO_FAST)):
        names = listed(loop.deployment.rates.names)
        yield f"in {count} steps the readings of {names} changed faster than the rates allow"
    if count := np.count_nonzero(trace.status & Status.NOT_FINITE):
        yield f"in {count} steps a reading or a result was not finite, and the controller kept its outputs"


def of_the_responses(loop: Loop, run: Judged) -> Iterator[str]:
    """Yield notes on a step response that starts the wrong way, and on one that is cut short by the next."""
    if (share := _wrong_way(loop, run)) > _WRONG_WAY:
        yield f"a set-point step is first answered the wrong way, by {share:.0%} of its size{_wrong_way_remedy(loop)}"
    period, unit = float(loop.side.plant.sample_time), loop.realized.design.spec.shown_time_unit
    cut_short = [
        (each.first, name)
        for name, responses in run.responses.items()
        for each in responses[:-1]
        if each.settling_steps is None and not run.moves[each.first : each.end].any() and not loop.scenario.noise
    ]
    for first, name in sorted(cut_short)[:1]:
        yield f"{name} had not settled from its step at {first * period:g} {unit} when the next one came"


def _wrong_way(loop: Loop, run: Judged) -> float:
    """Return the largest inverse response to a set-point step, as a share of the step.

    Only for a lone step in a loop that had settled, since a load, noise or another loop can do the same.
    """
    worst, inputs = 0.0, loop.inputs.values
    from_rest = loop.deployment.start.rests_at_zero and not loop.first_values[loop.side.at_states].any()
    for name, responses in run.responses.items() if not loop.scenario.noise else ():
        error = run.errors[name]
        for each in (each for each in responses if each.cause == "step" and each.overshoot is not None):
            changed = run.jumps[each.first] if each.first else inputs[0] != 0
            earlier = max((k for k in run.events.steps if k < each.first), default=0)
            before = np.abs(error[(earlier + each.first) // 2 : each.first]).max(initial=0.0)
            was_calm = each.first - earlier > 2 and before < _WRONG_WAY * abs(each.size) if each.first else from_rest
            if changed.sum() == 1 and was_calm and not run.moves[each.first : each.end].any():
                end = min((k for k in run.events.steps if k > each.first), default=each.end)
                worst = max(worst, wrong_way(error[:end], each))
    return worst


def _wrong_way_remedy(loop: Loop) -> str:
    """Return the remedy for an inverse response as a clause; empty if none applies.

    A controller that sees only the error takes a step for the plant's own motion, and brakes against that.
    """
    channels = loop.realized.plant.written.channels
    unseen = ", ".join(name for name in channels.references if name not in channels.measurements)
    if not (unseen and loop.deployment.is_velocity):
        return ""
    return f"; unless the plant itself does that, add {unseen} to channels.measurements, and noise to the sensors"


def unreachable(loop: Loop, trace: Trace) -> str:
    """Describe the last set-point that the limits could not reach. The text is empty if there was none."""
    saturation, equations = loop.deployment.saturation, loop.deployment.equations
    names = loop.realized.plant.written.channels.controls
    for k in np.flatnonzero(trace.status & Status.UNREACHABLE)[-1:]:
        # The step has time for one search only, so a wider one must fail too.
        commands = trace.inputs[k, loop.deployment.signals.at_commands].copy()
        commands[: len(loop.references)] = trace.values[k, loop.references]
        w = loop.deployment.exogenous(commands, loop.first_state)
        w[loop.deployment.loads] = trace.estimates[k]
        steady = most_plausible(equations, w, loop.realized.design.spec)
        if steady is not None and equations.admits(steady):
            found = in_words(zip(names, steady[-len(names) :], strict=True))
            return (
                f"the step found no steady state within the limits for the set-point of step {k}, though {found} is one"
            )
        needed = trace.steady[k, -len(names) :] if steady is None else steady[-len(names) :]
        needs = [
            f": it needs {name} = {value:.6g}, outside [{low:g}, {high:g}]"
            for name, value, low, high in zip(names, needed, saturation.low, saturation.high, strict=True)
            if not low <= value <= high
        ]
        if not needs and steady is not None:
            return f"the set-point of step {k} lies outside the region"
        # With spare controls, no one of them is to blame.
        reason = needs[0] if needs and not equations.has_spare_controls else ""
        return f"the limits cannot reach the set-point of step {k}{reason}"
    return ""


def not_settled(loop: Loop, trace: Trace, run: Judged, left: Leftover, assumptions: Assumptions) -> str:
    """Return the note that the run did not settle, with the remedy for its likely cause."""
    saturated = (trace.status & Status.SATURATED) != 0
    _, spoiling = spoilt_by(loop, run, assumptions)
    if trace.status[-1] & Status.UNREACHABLE:
        remedy = "ask for a set-point within the limits"
    elif saturated[-max(len(saturated) // 10, 1) :].any():
        remedy = "a control is still at its limit, where nothing is proven: start nearer, or use a stronger actuator"
    elif spoiling and left.oscillates:
        remedy = f"{listed(spoiling)} makes the controller schedule on a wrong state, which the proof does not cover"
        remedy += "; see observer.disturbances" * bool(set(spoiling) & set(assumptions.unestimated_loads))
    elif loop.deployment.is_velocity and left.signal in without_integrator(loop.realized):
        remedy = f"measure {left.signal} through an integrator of its own"
    else:
        remedy = "run longer, or set synthesis.decay if it fades slowly"
        if loop.deployment.is_velocity and saturated.any():
            remedy += ". A cut at a limit acts as a load, so a larger disturbance at the plant's input helps too"
    where = f" in {left.signal}" * (len(run.errors) > 1)
    return f"{left.share:.0%} of the peak error is left at the end{where}, so the run did not settle; {remedy}"
