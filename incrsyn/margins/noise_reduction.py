"""Where the same gamma allows a controller with less noise gain or a wider margin, finds it.

A slow tail is only warned of. To end one costs a percent of gamma or more, and to shorten it makes steps creep.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.design import Design
from incrsyn.errors import TimeLimitError
from incrsyn.margins.loop_cautions import flaws_of
from incrsyn.realization.realized import Realized
from incrsyn.synthesis.same_gamma import Disturbances, at_same_gamma
from incrsyn.synthesis.task import ProvenLaw, Task

# Each attempt takes a few more solves, and past this many states each of those takes seconds.
MOST_STATES = 16
# A controller trusts a sensor that has no noise, and an actuator that has no load. Either can thin its margin.
_NOISE, _LOAD = Disturbances(noise=0.3, least_share=1e-6), Disturbances(load=0.1, least_share=0.002)
_MUCH_NOISE = Disturbances(noise=30.0, least_share=1e-6, one_by_one=True)


def with_less_noise_gain(design: Design, task: Task, found: ProvenLaw) -> Design:
    """Replace a design that would get a warning of noise or margin by a better one of the same gamma, if any."""
    # A supply has no term for a further disturbance.
    if len(design.plant.states) > MOST_STATES or not task.objective.has_gain:
        return design
    with np.errstate(all="ignore"), suppress(TimeLimitError, np.linalg.LinAlgError), deadline.as_optional():
        flaws = flaws_of(Realized(design))
        for disturbances, flaw in ((_NOISE, max(flaws.noise, flaws.margin_deficit)), (_LOAD, flaws.margin_deficit)):
            if flaw > 1 and (law := at_same_gamma(task, found, disturbances)):
                other = replace(design, law=law)
                if (fewer := flaws_of(Realized(other))).is_better_than(flaws):
                    design, flaws = other, fewer
    return design


def gentler(design: Design, task: Task, found: ProvenLaw) -> Design:
    """Spend all of a large backoff on made-up sensor noise, which lowers the gain where a sampled model is wrong."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        design = replace(design, law=at_same_gamma(task, found, _MUCH_NOISE) or design.law)
    return replace(design, origin=design.origin | {"backed_off_for": "sampling"})
