"""What a proven design may still do that its user would not expect. These are measurements, and prove nothing."""

from __future__ import annotations

import math
from collections.abc import Iterator

from incrsyn.assessment.loop_cautions import loop_cautions, loop_decay
from incrsyn.design import Design
from incrsyn.embedding.schedule import slow_parameters
from incrsyn.errors import Finding
from incrsyn.plant.true_loop import dead_time_cautions
from incrsyn.runtime.feedback import Feedback
from incrsyn.spec.model import upstream

# An observer counts as slow once its error takes this many times as long to die out as the loop's.
_SLOWER = 1.5
# The parameters' changes are worth a word once they raise gamma by this factor.
_WORTH_A_RATE = 1.3


def cautions(feedback: Feedback) -> tuple[Finding, ...]:
    design = feedback.design
    return (
        *dead_time_cautions(design.spec, design.plant, feedback.central_loop),
        *_slow_observer(feedback),
        *_missing_integrators(feedback),
        *_idle_rates(design),
        *loop_cautions(feedback),
    )


def _missing_integrators(feedback: Feedback) -> Iterator[Finding]:
    """The velocity realization comes to rest wherever y stops changing, so only an integrator removes the error."""
    design = feedback.design
    plant, channels = design.plant, design.plant.channels
    if not feedback.is_velocity:
        return
    graph, measured = plant.diagram.sources_outside_plant(), set(channels.measurements)
    integrators = [
        name
        for name, block in plant.diagram.filters.items()
        if (block.denominator[-1] if block.continuous else sum(block.denominator)) == 0
    ]
    integrated = upstream(graph, set(integrators) & upstream(graph, measured))
    if missing := [name for name in channels.tracking if name not in integrated]:
        yield Finding(
            f"the velocity realization has no integral action on {', '.join(missing)}, so an error may remain",
            f"Measure it through a filter with an integrator, as in `m: {{input: {missing[0]}, tf: (s + 1)/s}}`; or use"
            " the trajectory realization.",
            design.spec.source.place("channels", "measurements"),
        )


def _idle_rates(design: Design) -> Iterator[Finding]:
    frozen = design.origin.get("frozen")
    if isinstance(frozen, float) and design.law.gamma > _WORTH_A_RATE * frozen:
        spec, names = design.spec, [name for name in design.plant.varying if name in design.form.arguments]
        free = [name for name in names if name not in slow_parameters(design.form, spec.varying_steps)]
        yield Finding(
            f"with {', '.join(names)} held still, gamma would be about {frozen:.3g}",
            f"Give {', '.join(free)} a `rate` under `varying`: as it is, it may cross its range in one step."
            if free
            else "Lower their `rate` if they really move more slowly.",
            spec.source.place("varying"),
        )


def _time_constant(decay: float) -> float:
    """In steps."""
    return -1 / math.log(min(max(decay, 1e-9), 1 - 1e-15))


def _slow_observer(feedback: Feedback) -> Iterator[Finding]:
    design = feedback.design
    if design.observer is None:
        return
    loop, observer = _time_constant(loop_decay(feedback)), _time_constant(design.observer.decay)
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
