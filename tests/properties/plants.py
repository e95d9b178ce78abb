"""A generated plant, both as a spec and as Python functions, and the units and sampling that it is written in."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import yaml

from tests.properties.formulas import function_of, number


@dataclass(frozen=True)
class Unit:
    """The spec's value is `scale` times the natural one, plus `offset`."""

    scale: float = 1.0
    offset: float = 0.0

    def of(self, natural):
        return float(f"{self.scale * natural + self.offset:.12g}")

    def natural(self, name):
        shifted = f"({name} - {number(self.offset)})" if self.offset else name
        return shifted if self.scale == 1 else f"({shifted}/{number(self.scale)})"


def draw_unit(rng, offsets=True):
    scale = rng.choice([1, 1, 1, 1000, 0.001, 57.3])
    return Unit(scale, scale * rng.choice([0, 0, 3, -273.15]) * offsets)


@dataclass(frozen=True)
class Sampling:
    """`pace` is the share of a natural step that one sample makes. Without `time` the plant is given by `next`."""

    pace: float = 1.0
    time: float | None = None

    def equation(self, name, unit, natural_next):
        if self.time is None:
            scaled = natural_next if unit.scale == 1 else f"{number(unit.scale)}*({natural_next})"
            return f"{scaled} + {number(unit.offset)}" if unit.offset else scaled
        return f"{number(unit.scale * self.pace / self.time)}*({natural_next} - {unit.natural(name)})"

    def document(self, equations, plant, rest):
        if self.time is None:
            return {"plant": {"next": equations} | plant} | rest
        return {"sample_time": self.time, "plant": {"derivative": equations, "discretization": "euler"} | plant} | rest


def draw_sampling(rng):
    return rng.choice([Sampling(), Sampling(), Sampling(), Sampling(0.5, 0.1), Sampling(0.2, 2), Sampling(1e-3, 1e-4)])


@dataclass
class Plant:
    """The functions are made from the spec's own text, so the two cannot drift apart."""

    document: dict
    # As in a Family.
    flaw: str | None
    # Whether the conditions have a solution by construction.
    solvable: bool
    # The size of a natural unit of each state, and a state where the terms switch.
    scales: np.ndarray
    switch: np.ndarray
    # Finite bounds within which the plant shows all that it does: one row a state.
    window: np.ndarray

    @property
    def block(self):
        return self.document["plant"]

    @property
    def equations(self):
        return self.block.get("next") or self.block["derivative"]

    @property
    def states(self):
        return list(self.equations)

    @cached_property
    def _dynamics(self):
        return function_of(list(self.equations.values()), self.states + self.block["inputs"])

    @cached_property
    def _outputs(self):
        return function_of(list(self.block["outputs"].values()), self.states + self.block["inputs"])

    @cached_property
    def region(self):
        return np.array([self.block["region"].get(name, [-math.inf, math.inf]) for name in self.states])

    def change(self, x, inputs):
        """The next state less this one. Computed directly, since at fast sampling the difference would cancel."""
        values = np.array(self._dynamics(*x, *inputs))
        return values - x if "next" in self.block else self.document["sample_time"] * values

    def outputs(self, x, inputs):
        return np.array(self._outputs(*x, *inputs))

    def contains(self, x):
        return bool(((self.region[:, 0] <= x) & (x <= self.region[:, 1])).all())

    def text(self):
        return yaml.safe_dump(self.document, sort_keys=False, default_flow_style=False, width=1000)

    def write(self, path):
        path.write_text(self.text())
        return path


def geometry(term, units):
    """The spec's region, and a Plant's scales, switch and window, for the states x and perhaps v."""
    natural = {"x": (term.region, term.window, term.switch), "v": ((-1, 1), (-1, 1), 0)}
    region, switch, window = {}, [], []
    for name, unit in units.items():
        ends, near, point = natural[name]
        if ends != (-math.inf, math.inf):
            region[name] = [unit.of(end) for end in ends]
        switch.append(unit.of(point))
        window.append([unit.of(end) for end in near])
    return region, (np.array([unit.scale for unit in units.values()]), np.array(switch), np.array(window))
