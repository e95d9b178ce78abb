"""Generates specs for `synthesize`, and closes a controller around the plant's Python functions."""

import random
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tests.properties.formulas import function_of, number
from tests.properties.plants import Plant, Unit, draw_sampling, draw_unit, geometry
from tests.properties.terms import FAMILIES, draw_term

# x is driven and nonlinear, and v lags behind it. The sensor reads x in the first; else v, and x is given or estimated.
LAYOUTS = ["measured", "given", "observed"]


@dataclass(frozen=True)
class Trace:
    """One row a step, for as long as the state was in the region."""

    x: np.ndarray
    z: np.ndarray
    drive: np.ndarray
    status: list[int]


@dataclass
class Loop:
    """The plant's inputs are `drive` and `load`. The references are r, and the disturbances d and n."""

    plant: Plant
    # A state that is steady for some reference.
    rest: np.ndarray
    pace: float
    actuator_offset: float
    # The weight of the summed error in the measurement m; zero if the error itself is measured.
    integral: float

    @property
    def settles_soon(self):
        return self.pace >= 0.1

    @property
    def away(self):
        """Not the diagonal: it may run along a kink, where rounding picks the slope and either is right."""
        return self.plant.scales * [1, 0.7][: len(self.rest)]

    @cached_property
    def _signals(self):
        signals = self.plant.document["signals"]
        return {
            "load": function_of([signals["load"]], ["d"]),
            "e": function_of([signals["e"]], ["r", "y"]),
            "zu": function_of([signals["zu"]], ["u"]),
            "y": function_of([signals["y"]], ["sensor", "n"]),
        }

    def signal(self, name, *values):
        return self._signals[name](*values)[0]

    def reading(self, x, n=0.0):
        return self.signal("y", self.plant.outputs(x, [0, 0])[0], n)

    @cached_property
    def reference(self):
        return -self.signal("e", 0, self.reading(self.rest))

    @cached_property
    def rest_drive(self):
        off, on = (self.plant.change(self.rest, [drive, self.signal("load", 0)])[0] for drive in (0, 1))
        return -off / (on - off)

    def inputs(self, x, n=0.0):
        """All that a controller may ask for. Noise reaches it as part of the sensor's value."""
        sensor = self.reading(x, n) - self.signal("y", 0, 0)
        return dict(zip(self.plant.states, x, strict=True)) | {"sensor": sensor, "r": self.reference}

    def advance(self, x, drive, d=0.0):
        return x + self.plant.change(x, [drive, self.signal("load", d)])

    def run(self, controller, start, disturbances, until=lambda x: False):
        """From a reset. `disturbances` has a row (d, n) for each step; z is the deviation from its value at rest."""
        controller.reset()
        x, total, rows = start, 0.0, []
        effort_at_rest = self.signal("zu", self.rest_drive - self.actuator_offset)
        for d, n in disturbances:
            if not self.plant.contains(x):
                break
            known = self.inputs(x, n)
            drive = controller.step({name: known[name] for name in controller.inputs})["drive"]
            error = self.signal("e", self.reference, self.reading(x, n))
            effort = self.signal("zu", drive - self.actuator_offset)
            rows.append((x, [error + self.integral * total, effort - effort_at_rest], drive, int(controller.status)))
            if until(x):
                break
            x, total = self.advance(x, drive, d), total + error
        states, z, drives, status = zip(*rows, strict=True)
        return Trace(np.array(states), np.array(z), np.array(drives), list(status))


def draw_loop(family, layout, seed, design):
    """A controller exists: it can cancel the term where x is measured, and elsewhere the plant is a contraction."""
    rng = random.Random(f"loop {family} {layout} {seed} {design}")
    incremental = design == "incremental"
    # Half go without offsets, so that a fault in those cannot hide all others.
    offsets = incremental and (seed // len(FAMILIES[family].templates) + seed + LAYOUTS.index(layout)) % 2 == 1
    term = draw_term(FAMILIES[family], seed, rng)
    names = ["x", "v"] if term.uses_v or layout != "measured" else ["x"]
    units = {name: draw_unit(rng, offsets) for name in names}
    x, v = (units.get(name, Unit()).natural(name) for name in "xv")
    sampling = draw_sampling(rng)
    # Mostly on the switching point, where the smallest kicks cross it.
    rest = (term.switch + 0.125 * (seed % 7 > 4)) * incremental

    def offset(*values):
        return rng.choice([0, *values]) * offsets

    shape = term.text(x, v) if incremental else f"({term.text(x, v)} - {term.text('0', '0')})"
    gain, actuator_offset, nominal_load = rng.choice([1, 1, -2, 0.01]), offset(0.5, -12), offset(15)
    # A steep term makes the plant unstable, and the right controller for one slope wrong for another.
    slope = 3 if layout == "measured" and seed % 5 < 3 else 0.4
    nexts = {
        "x": f"{rng.choice([-0.3, 0.2, 0.4])}*{x} + {number(rng.choice([-1, 1]) * term.weight(slope))}*{shape}"
        f" + {number(gain)}*drive + load + {number(offset(0.7) - nominal_load)}",
        "v": f"0.5*{v} + 0.25*({x} - {number(rest)})",
    }
    # The standard design takes a sensor's offset only if the error's cancels it.
    sensor_offset = offset(5, -273.15) if incremental else rng.choice([0, 5, -273.15])
    error_offset = offset(2) if incremental else sensor_offset
    # An observer's states are then the plant's alone, so its error is known.
    integral = 0 if layout == "observed" else rng.choice([0, 0.1 * sampling.pace])
    measured = "m" if integral else "e"

    region, shape = geometry(term, units)
    block = {
        "inputs": ["drive", "load"],
        "outputs": {"sensor": f"{x if layout == 'measured' else v} + {number(sensor_offset)}"},
        "region": region,
    }
    wiring = {
        "signals": {
            "drive": f"u + {number(actuator_offset)}",
            "load": f"d + {number(nominal_load)}",
            "y": "sensor + 0.1*n",
            "e": f"r - y + {number(error_offset)}",
            "zu": f"{number(rng.choice([0.1, 1]) * abs(gain))}*u",
        },
        "channels": {
            "references": ["r"],
            "disturbances": ["d", "n"],
            "controls": ["u"],
            "measurements": [measured],
            "performance": [measured, "zu"],
            "tracking": ["e"],
        },
    }
    if integral:
        wiring["filters"] = {"m": {"input": "e", "tf": f"1 + {number(integral)}/(z - 1)"}}
    if layout == "observed":
        wiring["observer"] = rng.choice([{}, {"disturbances": ["d"]}, {"decay": 1 - 0.1 * sampling.pace}])
    equations = {name: sampling.equation(name, unit, nexts[name]) for name, unit in units.items()}
    plant = Plant(sampling.document(equations, block, wiring), term.flaw, FAMILIES[family].continuous, *shape)
    state = np.array([units["x"].of(rest), units.get("v", Unit()).of(0)][: len(names)])
    loop = Loop(plant, state, sampling.pace, actuator_offset, integral)
    initial = dict(zip(names, (state + 0.03 * loop.away).tolist(), strict=True))
    plant.document["scenarios"] = {"near": {"steps": 30, "inputs": {"r": loop.reference + 0.0}, "initial": initial}}
    return loop
