"""The failures that another attempt, or a change to the spec, may mend. Each carries the task that has failed."""

from __future__ import annotations

from incrsyn.errors import InfeasibleError, SolverError
from incrsyn.synthesis.task import Task


class RegionTooWide(InfeasibleError):
    """A refusal whose cause lies in a part of the region, so that a smaller region may have a solution."""

    def __init__(self, cause: str, remedy: str, task: Task, may_be_sampling: bool = True) -> None:
        super().__init__(cause, remedy)
        self.task, self.may_be_sampling = task, may_be_sampling


class NoCommonStorage(RegionTooWide):
    """A refusal because no one storage function serves all of the region, so that a richer one may."""


class CoarseSampling(InfeasibleError):
    """A refusal because the sampled model is too far from the differential equation for a design to be of use."""

    def __init__(self, seen: str, task: Task, point: dict[str, float] | None = None) -> None:
        """`point` is where a loop on the exactly sampled plant is unstable, if that is what was seen."""
        super().__init__(f"the sampling is too coarse for this plant: {seen}", "Use a shorter sample_time.")
        self.task, self.point, self.may_be_sampling = task, point, True


class NothingCertified(SolverError):
    """A failure with no known cause: no solver found a result that could be proven."""

    def __init__(self, cause: str, remedy: str, task: Task) -> None:
        super().__init__(cause, remedy)
        self.task = task
