"""Whether a spec can go into a controller file of version 1, whose readers know only the first keys and forms."""

from __future__ import annotations

from typing import Any

from incrsyn.expressions.parser import NAME, normalized
from incrsyn.spec.model import Diagram

# These are part of the file format, and never change.
_KEYS = {
    "name",
    "sample_time",
    "parameters",
    "plant",
    "signals",
    "filters",
    "channels",
    "synthesis",
    "observer",
    "scenarios",
}
_PLANT_KEYS = {
    "inputs",
    "next",
    "derivative",
    "state_space",
    "discretization",
    "outputs",
    "region",
    "scheduling",
    "filter_bandwidth",
}
_SYNTHESIS_KEYS = {"objective", "decay", "backoff", "method", "solver"}
_LATER_FUNCTIONS = {"clip", "interp"}


def is_version_1(data: dict[str, Any], diagram: Diagram, functions: set[str]) -> bool:
    """Whether a valid spec, given as plain data, fits a controller file of version 1.

    `method: auto` and `realization: trajectory` count as left out.
    """
    plant = data["plant"]
    synthesis = {key: str(value).strip().lower() for key, value in (data.get("synthesis") or {}).items()}
    if synthesis.get("realization") == "trajectory":
        del synthesis["realization"]
    names = [*(plant.get("region") or ()), *(entry["input"] for entry in (data.get("filters") or {}).values())]
    return (
        data.keys() <= _KEYS
        and plant.keys() <= _PLANT_KEYS
        and synthesis.keys() <= _SYNTHESIS_KEYS
        and synthesis.get("method") != "pointwise"
        and all(isinstance(name, str) and NAME.fullmatch(normalized(name)) for name in names)
        and not any(isinstance((entry or {}).get("initial"), str) for entry in (data.get("scenarios") or {}).values())
        and not diagram.terms
        and not functions & _LATER_FUNCTIONS
    )
