"""The ports of the controller as a block in a diagram, where a takeover and the status must be signals too."""

from __future__ import annotations

from dataclasses import dataclass

from incrsyn.runtime.controller import Deployment
from incrsyn.wording import fresh_name


@dataclass(frozen=True)
class Ports:
    """While the input `manual` is on, each step takes over from the inputs `present`, one for each output."""

    manual: str
    present: list[str]
    status: str

    @classmethod
    def of(cls, deployment: Deployment) -> Ports:
        """The spec's signals keep their names, and these give way."""
        taken = [*deployment.inputs, *deployment.outputs]
        own = len(taken)
        for name in ("manual", "status", *(f"{output}_present" for output in deployment.outputs)):
            taken.append(fresh_name(name, taken))
        manual, status, *present = taken[own:]
        return cls(manual, present, status)


def input_roles(deployment: Deployment) -> list[str]:
    feedback = deployment.feedback
    return (
        ["sensor"] * len(feedback.boundary.sensors)
        + ["reference"] * len(feedback.design.plant.channels.references)
        + ["varying parameter"] * len(feedback.design.plant.varying)
        + ["unmeasured state"] * len(feedback.unmeasured)
    )
