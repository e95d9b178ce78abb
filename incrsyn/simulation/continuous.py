"""One step of the plant's differential equation, by an integrator and not by the design's rule of sampling."""

from __future__ import annotations

import warnings

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.errors import InputError
from incrsyn.expressions.program import Program
from incrsyn.plant.discretization import arrived
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.wiring import Wiring

# A solution that escapes within the step would keep the integrator busy for ever.
_MOST_STEPS = 10_000


class Flow:
    """Integrates the plant's differential equation over one step.

    The step is cut where a delayed input arrives, and where a delayed output is read.
    """

    def __init__(self, plant: GeneralizedPlant, wiring: Wiring, names: list[str]) -> None:
        diagram, delays = plant.diagram, plant.diagram.delays
        if diagram.discretization is None:
            cause = "a continuous run needs the plant's differential equation, and this plant is in discrete time"
            raise InputError(cause, "Leave out --continuous, or give plant.derivative.", key=("plant",))
        held = [*diagram.inputs, *diagram.varying]
        self._held = Program([wiring.signals[name] for name in held], names)
        self._n, self._lines, self._sample_time = len(diagram.dynamics), len(delays.next), float(plant.sample_time)
        arguments, written = [*diagram.plant_states, *held], diagram.dynamics | delays.next | diagram.saturated
        self._pieces = []
        for start, end in delays.parts_of_a_step:
            rates = Program([arrived(written[name], delays, start) for name in diagram.dynamics], arguments)
            read = [name for name, share in delays.read_at.items() if share == end]
            readings = Program([arrived(written[name], delays, end) for name in read], arguments)
            self._pieces.append((float(end - start), rates, [plant.states.index(name) for name in read], readings))

    def correct(self, values: Array, following: Array) -> None:
        """Replaces the sampled model's next states of the plant."""
        n = self._n
        x, held = values[:n], np.concatenate([values[n : n + self._lines], self._held(values)])
        tolerance = 1e-12 * (np.abs(x) + np.abs(following[:n])) + 1e-14
        for share, rates, places, readings in self._pieces:
            x = _integrated(rates, x, held, share * self._sample_time, tolerance) if n else x
            following[places] = readings(np.concatenate([x, held]))
        following[:n] = x


def _integrated(rates: Program, start: Array, held: Array, duration: float, tolerance: Array) -> Array:
    """Integrate by LSODA. `odeint` calls it with a fraction of the overhead that `solve_ivp` has on so short a span."""
    from scipy.integrate import ODEintWarning, odeint

    arguments = np.concatenate([start, held])

    def slope(x: Array, _: float) -> Array:
        arguments[: len(x)] = x
        return rates(arguments)

    try:
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            path = odeint(slope, start, (0, duration), rtol=1e-10, atol=tolerance, tcrit=[duration], mxstep=_MOST_STEPS)
    except ODEintWarning:
        return np.full(len(start), np.nan)
    return np.asarray(path[-1])
