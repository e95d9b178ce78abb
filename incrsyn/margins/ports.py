"""A frozen loop as seen from the real plant's terminals, where the generalized plant has no inputs or outputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array, spectral_radius
from incrsyn.embedding.system import System
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import gradients
from incrsyn.margins.frozen_loops import FrozenLoop
from incrsyn.margins.load_feedback import with_load_feedback
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.wiring import Wiring, wire
from incrsyn.realization.realized import Realized

Matrices = tuple[Array, Array, Array, Array]


@dataclass(frozen=True)
class PortLoop:
    """A closed loop, from what is added to the actuators and to the sensors, to the true values of both.

    With the plant G and the controller -K it is [S, -KS; GS, -T], where S = inv(I + KG).
    """

    point: dict[str, float]
    A: Array
    B: Array
    C: Array
    D: Array
    actuators: int

    @property
    def is_stable(self) -> bool:
        """Whether all poles lie inside the unit circle."""
        return spectral_radius(self.A) < 1

    @property
    def matrices(self) -> Matrices:
        """The loop's A, B, C and D."""
        return self.A, self.B, self.C, self.D

    @property
    def sensitivity(self) -> Matrices:
        """The A, B, C and D of the sensitivity S at the plant's input."""
        m = self.actuators
        return self.A, self.B[:, :m], self.C[:m], self.D[:m, :m]


class LoopOpening:
    """Opens a controller's own plant, or a changed one, at its actuators and sensors."""

    def __init__(self, realized: Realized, changed: GeneralizedPlant | None = None) -> None:
        self.realized, self._is_changed = realized, changed is not None
        self.actuators, self.sensors = list(realized.boundary.actuators), realized.boundary.sensors
        plant = changed or realized.design.plant
        terminals = [*self.actuators, *self.sensors]
        wiring = _tapped(plant, self.actuators, self.sensors)
        readings = {Symbol(name): wiring.signals[_seen(name)] for name in self.sensors}
        # An observer that estimates loads also feeds back the states that follow from the sensors.
        self._feeds_loads_back = (
            bool(realized.design.observer and realized.design.estimated_disturbances) and not realized.is_velocity
        )
        known = realized.given if self._feeds_loads_back else []
        rows = [
            *wiring.next.values(),
            *(wiring.signals[name] for name in terminals),
            *(wiring.signals[_seen(name) if name in terminals else name] for name in plant.channels.measurements),
            *(substitute(realized.boundary.known[name], readings) for name in known),
        ]
        added = [_added(name).name for name in terminals]
        self._sizes = len(plant.states), len(terminals), len(terminals)
        columns = [*plant.states, *added, *plant.channels.controls]
        self._jacobian, self._rows = Program(gradients(rows, columns), [*plant.symbols, *added]), len(rows)
        equations = realized.equations
        self._elsewhere = dict(zip(equations.unknowns, equations.nominal.tolist(), strict=True))

    def closed(self, loop: FrozenLoop) -> PortLoop | None:
        """Close a frozen loop, as seen from the actuators and sensors.

        Returns None where a slope cannot be evaluated, as at a removable singularity.
        """
        point = self._elsewhere | loop.point
        slopes = self._jacobian(np.array([point.get(name, 0.0) for name in self._jacobian.names]))
        system = System.split(slopes.reshape(self._rows, -1), *self._sizes)
        if not self._is_changed:
            # The standard design's frozen plant is no Jacobian.
            system = replace(system, A=loop.plant.A)
        controller = with_load_feedback(self.realized, loop, point) if self._feeds_loads_back else loop.controller
        if not (np.isfinite(system.matrix()).all() and np.isfinite(controller).all()):
            return None
        return PortLoop(loop.point, *system.closed_loop(controller), len(self.actuators))

    def all_closed(self, loops: Sequence[FrozenLoop]) -> list[PortLoop]:
        """Close each of these frozen loops, leaving out those that cannot be evaluated."""
        return [closed for closed in map(self.closed, loops) if closed is not None]


def _added(name: str) -> Symbol:
    """Return the symbol of the test input at an actuator or sensor. No name in a spec has a space."""
    return Symbol(f"added to {name}")


def _seen(name: str) -> str:
    return f"{name} as the controller sees it"


def _tapped(plant: GeneralizedPlant, actuators: Sequence[str], sensors: Sequence[str]) -> Wiring:
    """Wire the plant with a test input added at each actuator and each sensor.

    What is added to an actuator reaches only the plant, and what is added to a sensor only the controller.
    """
    diagram = plant.diagram
    views = {name: Symbol(name) - _added(name) for name in actuators}
    views |= {name: Symbol(name) + _added(name) for name in sensors}
    renamed: dict[Expr, Expr] = {Symbol(name): Symbol(_seen(name)) for name in views}
    signals = {name: substitute(value, renamed) for name, value in diagram.signals.items()}
    signals |= {_seen(name): view for name, view in views.items()}
    filters = {
        name: replace(block, input=_seen(block.input)) if block.input in views else block
        for name, block in diagram.filters.items()
    }
    tapped = replace(diagram, signals=signals, filters=filters, saturated={})
    return wire(tapped, plant.sampling, lambda name, value: value + _added(name) if name in actuators else value)
