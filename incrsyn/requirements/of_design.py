"""The requirements on the whole design: for the nominal plant, at its worst frozen point."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from incrsyn.controller import Controller, realized_of
from incrsyn.margins.frozen_loops import loops_for_margins
from incrsyn.margins.ports import LoopOpening, PortLoop
from incrsyn.margins.stability_margins import disk_margin
from incrsyn.margins.survey import NoiseGain, loudest_path, peak_noise_gain
from incrsyn.requirements.verdict import Verdict
from incrsyn.simulation.changed_plant import changed_plant
from incrsyn.spec.model import Requirement, Spec


def design_verdicts(controller: Controller, other: Spec | None = None) -> list[Verdict]:
    """Measure the requirements on the whole design. With `other`, those and the plant are that spec's."""
    own = [each for each in (other or controller.spec).requirements if each.scenario is None]
    with np.errstate(all="ignore"):
        loops = closed_loops(controller, other) if any(each.kind != "gamma" for each in own) else []
        return [verdict_on_loops(each, controller, loops) for each in own]


def unlimited_noise_gain(controller: Controller) -> NoiseGain | None:
    """Measure the highest noise gain, if no requirement limits it."""
    if any(each.kind == "noise_gain" for each in controller.spec.requirements):
        return None
    with np.errstate(all="ignore"):
        return loudest_path(LoopOpening(realized_of(controller)), closed_loops(controller))


def closed_loops(controller: Controller, other: Spec | None = None) -> list[PortLoop]:
    """The frozen loops, as seen from the actuators and sensors. There are none if no loop closes through the plant."""
    realized = realized_of(controller)
    ports = LoopOpening(realized, changed_plant(realized, other) if other else None)
    return ports.all_closed(loops_for_margins(ports.realized)) if ports.actuators and ports.sensors else []


def verdict_on_loops(requirement: Requirement, controller: Controller, loops: Sequence[PortLoop]) -> Verdict:
    """Measure one requirement of the design on these frozen loops."""
    if requirement.kind == "gamma":
        return Verdict(requirement, math.inf if controller.gamma is None else controller.gamma)
    if requirement.kind == "disk_margin":
        # Without feedback S = I, whose disk margin is 2.
        return Verdict(requirement, min((disk_margin(loop.sensitivity) for loop in loops), default=2.0))
    if not all(loop.is_stable for loop in loops):
        return Verdict(requirement, math.inf, reason="is unbounded, since a frozen loop is unstable")
    return Verdict(requirement, max(map(peak_noise_gain, loops), default=0.0))
