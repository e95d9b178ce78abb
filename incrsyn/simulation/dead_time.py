"""The true dead time, in place of the stretches that the design approximates."""

from __future__ import annotations

from collections import deque

from incrsyn.base.arrays import Array
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.wiring import Wiring


class TrueDelays:
    """The true dead times of one run, in place of the stretches that the design approximates.

    Each stretch ends in a state, which is set to what went in that many steps before. It serves one run.
    """

    def __init__(self, plant: GeneralizedPlant, wiring: Wiring, names: list[str]) -> None:
        stretches = plant.diagram.delays.approximated
        self.sources = Program([wiring.wired(stretch.source) for stretch in stretches.values()], names)
        # The length of each stretch, by the place of its end among the states.
        self.steps = {plant.states.index(end): stretch.steps for end, stretch in stretches.items()}
        self._queues: dict[int, deque[float]] = {}

    def correct(self, values: Array, following: Array) -> None:
        """Sets the ends in the next states. Before the run, a stretch held what its end starts with."""
        if not self.steps:
            return
        if not self._queues:
            self._queues = {end: deque([values[end]] * (steps - 1)) for end, steps in self.steps.items()}
        for (end, queue), entering in zip(self._queues.items(), self.sources(values), strict=True):
            queue.append(entering)
            following[end] = queue.popleft()
