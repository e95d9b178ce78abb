"""What a proven design may still do that its user would not expect. These are measurements, and prove nothing."""

from __future__ import annotations

import math
from collections.abc import Iterator

from incrsyn.design import Design
from incrsyn.embedding.schedule import slow_names
from incrsyn.errors import Finding
from incrsyn.guarantee.assumptions import assumptions_of
from incrsyn.guarantee.gaps import gaps
from incrsyn.margins.loop_cautions import loop_cautions, loop_decay
from incrsyn.margins.true_loops import true_loop_cautions
from incrsyn.realization.realized import Realized

# An observer counts as slow once its error takes this many times as long to die out as the loop's.
_SLOWER = 1.5
# The parameters' changes are worth a word once they raise gamma by this factor.
_WORTH_A_RATE = 1.3


def cautions(realized: Realized) -> tuple[Finding, ...]:
    """Collect the warnings about a design: gaps in its guarantee, its observer, its rates and its frozen loops."""
    design = realized.design
    return (
        *gaps(realized, assumptions_of(realized)),
        *_slow_observer(realized),
        *_unused_rates(design),
        *_unused_state_rates(design),
        *loop_cautions(realized),
        *true_loop_cautions(realized),
    )


def _unused_rates(design: Design) -> Iterator[Finding]:
    frozen = design.origin.get("frozen")
    if isinstance(frozen, float) and design.law.gamma > _WORTH_A_RATE * frozen:
        spec, names = design.spec, [name for name in design.plant.varying if name in design.form.arguments]
        if all(spec.varying_steps.get(name) == 0 for name in names):
            return
        free = [name for name in names if name not in slow_names(design.form, spec.varying_steps)]
        yield Finding(
            f"with {', '.join(names)} held still, gamma would be about {frozen:.3g}",
            f"Give {', '.join(free)} a `rate` under `varying`: as it is, it may cross its range in one step."
            if free
            else "Lower their `rate` if they really move more slowly.",
            spec.source.place("varying"),
        )


def _unused_state_rates(design: Design) -> Iterator[Finding]:
    spec = design.spec
    for name in (name for name in spec.rates if design.is_incremental and name not in design.rates):
        if name not in design.form.scheduling_states:
            why, remedy = "the plant's Jacobian does not depend on it", "Remove it."
        elif not design.objective.is_one_inequality:
            why, remedy = f"the objective {design.objective.kind} has a constant storage function", "Remove it."
        else:
            why = "no storage function that depends on it was proven to do better"
            remedy = f"Remove it, or lower it if {name} is really slower. It needs the method auto or pointwise."
        cause = f"the design neither uses nor assumes the rate of {name}: {why}"
        yield Finding(cause, remedy, spec.source.place("plant", "rates", name))


def _time_constant(decay: float) -> float:
    """Return the time constant, in steps, of this decay in a step."""
    return -1 / math.log(min(max(decay, 1e-9), 1 - 1e-15))


def _slow_observer(realized: Realized) -> Iterator[Finding]:
    design = realized.design
    if design.observer is None:
        return
    loop, observer = _time_constant(loop_decay(realized)), _time_constant(design.observer.decay)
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
