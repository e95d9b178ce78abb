"""All that a review measures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from incrsyn.controller import Controller, design_of
from incrsyn.design import Design
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.margins.frozen_loops import FrozenLoop
from incrsyn.margins.ports import LoopOpening
from incrsyn.margins.survey import Survey, survey
from incrsyn.requirements.verdict import Verdict
from incrsyn.review.model_error import ModelError
from incrsyn.simulation.run import Run, run_or_refusal


@dataclass(frozen=True)
class Measured:
    """The margins, frozen gain and scenario runs of one controller on the spec's own plant."""

    controller: Controller
    # None if no loop closes through the plant.
    survey: Survey | None
    # The objective's gain at the worst frozen point, if it has one.
    frozen_gain: float | None
    runs: dict[str, Run]
    # Why each of the other scenarios could not be run.
    refusals: dict[str, str]

    @property
    def design(self) -> Design:
        """The design of the measured controller."""
        return design_of(self.controller)


@dataclass(frozen=True)
class Evidence:
    """All measurements of a review: of the controller, of a linear design to compare, and on changed plants."""

    own: Measured
    linear: Measured | None
    # Why there is no linear design to compare with.
    no_linear: str
    model_error: ModelError | None
    verdicts: list[Verdict]

    @property
    def designs(self) -> dict[str, Measured]:
        """The measured controllers by name: the reviewed one under its kind, then `linear` if there is one."""
        return {self.own.design.kind: self.own} | ({"linear": self.linear} if self.linear else {})


def measured(controller: Controller, ports: LoopOpening, loops: Sequence[FrozenLoop]) -> Measured:
    """Run a controller's scenarios, and measure its margins and gain on these frozen loops."""
    tried = {name: run_or_refusal(controller, name) for name in controller.spec.scenarios}
    runs = {name: run for name, run in tried.items() if isinstance(run, Run)}
    refusals = {name: cause for name, cause in tried.items() if isinstance(cause, str)}
    objective = design_of(controller).objective
    gain = max(frozen_gain(objective.kind, *loop.closed) for loop in loops) if objective.has_gain else None
    closed = ports.all_closed(loops) if ports.actuators and ports.sensors else []
    return Measured(controller, survey(ports, closed) if closed else None, gain, runs, refusals)
