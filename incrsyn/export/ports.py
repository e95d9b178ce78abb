"""The ports of the controller as a block in a diagram, where a takeover and the status must be signals too."""

from __future__ import annotations

from dataclasses import dataclass

from incrsyn.base.wording import fresh_name
from incrsyn.runtime.deployment import Signals


@dataclass(frozen=True)
class SupervisoryPorts:
    """The names of a controller block's ports for manual control and for its status.

    While the input `manual` is on, each step takes over from the inputs `present`, one for each output.
    """

    manual: str
    present: list[str]
    status: str

    @classmethod
    def of(cls, signals: Signals) -> SupervisoryPorts:
        """Name the ports so that they clash with none of the spec's signals, which keep their names."""
        taken = [*signals.inputs, *signals.outputs]
        own = len(taken)
        for name in ("manual", "status", *(f"{output}_present" for output in signals.outputs)):
            taken.append(fresh_name(name, taken))
        manual, status, *present = taken[own:]
        return cls(manual, present, status)


def input_roles(signals: Signals) -> list[str]:
    """What each input is, in a word or two."""
    roles = {
        "sensor": signals.sensors,
        "reference": signals.references,
        "varying parameter": signals.varying,
        "unmeasured state": signals.unmeasured,
        "measured signal": signals.further,
    }
    return [role for role, names in roles.items() for _ in names]
