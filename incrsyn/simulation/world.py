"""What a controller is run against: a spec's true plant and diagram, with a scenario's noise and limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sympy import Expr, Rational, Symbol

from incrsyn.arrays import Array
from incrsyn.errors import InputError, did_you_mean
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.functions import clipped
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import GeneralizedPlant, assemble, without_unused_filters
from incrsyn.plant.wiring import wire
from incrsyn.runtime.feedback import Feedback
from incrsyn.spec.model import Scenario, Spec


def changed_plant(feedback: Feedback, other: Spec) -> GeneralizedPlant:
    """The other spec's diagram, with the controller's own filters in it."""
    own = feedback.design.plant
    channels, theirs = own.written.channels, other.diagram.channels
    if other.sample_time != own.sample_time:
        cause = f"its sample_time is {float(other.sample_time):g}, but the controller's is {float(own.sample_time):g}"
        raise InputError(cause, "Make the two equal.", other.source.place("sample_time"))
    needed = [
        ("control", channels.controls, theirs.controls),
        ("reference", channels.references, theirs.references),
        ("varying parameter", own.varying, other.diagram.varying),
        ("signal", [*channels.measurements, *channels.tracking, *feedback.boundary.sensors], other.diagram.names()),
        ("signal", [insertion.signal for insertion in own.insertions], other.diagram.names()),
        ("state", [name for name in feedback.unmeasured if name in own.diagram.dynamics], other.diagram.dynamics),
    ]
    for kind, names, present in needed:
        for name in (name for name in names if name not in present):
            remedy = f"{did_you_mean(name, present)}Keep the names of the controller's own spec."
            raise InputError(
                f"the controller needs the {kind} '{name}', which this spec lacks", remedy, other.source.place()
            )
    deployed = feedback.boundary.blocks
    diagram = replace(
        other.diagram,
        signals=dict.fromkeys(set(theirs.controls) - set(channels.controls), Rational(0)) | other.diagram.signals,
        filters={
            name: own.written.filters.get(name, block) if name in deployed else block
            for name, block in other.diagram.filters.items()
        },
        channels=replace(
            theirs, controls=channels.controls, measurements=channels.measurements, tracking=channels.tracking
        ),
    )
    return assemble(other, without_unused_filters(diagram), own.insertions)


class World:
    """Its programs take one vector: the states, w, the varying parameters, the noise, and u."""

    def __init__(self, plant: GeneralizedPlant, feedback: Feedback, scenario: Scenario, continuous: bool) -> None:
        self.plant, diagram = plant, plant.diagram
        noise = {name: Symbol(f"noise on {name}") for name in scenario.noise}

        def disturbed(name: str, value: Expr) -> Expr:
            value = value + noise.get(name, 0)
            return clipped(value, scenario.limits[name]) if name in scenario.limits else value

        wiring = wire(diagram, plant.sampling, disturbed) if noise or scenario.limits else plant.wiring
        names = [
            *plant.states,
            *plant.channels.outside,
            *plant.varying,
            *map(str, noise.values()),
            *plant.channels.controls,
        ]
        readings = {Symbol(name): wiring.signals[name] for name in feedback.boundary.sensors}
        given = [substitute(feedback.boundary.known.get(name, Symbol(name)), readings) for name in feedback.given]
        self.sensing = Program([*(wiring.signals[name] for name in plant.channels.measurements), *given], names)
        self.signal_names = list(wiring.signals)
        self.signals = Program(list(wiring.signals.values()), names)
        self._next = Program(list(wiring.next.values()), names)
        self._rates = None
        if continuous:
            if diagram.discretization is None:
                cause = "a continuous run needs the plant's differential equation, and this plant has `next`"
                raise InputError(cause, "Leave out --continuous, or give plant.derivative.", key=("plant",))
            held = [*diagram.inputs, *diagram.varying]
            self._held = Program([wiring.signals[name] for name in held], names)
            self._rates = Program(list(diagram.dynamics.values()), [*diagram.dynamics, *held])

    def advance(self, values: Array) -> Array:
        following, rates = self._next(values), self._rates
        if rates is not None:
            from scipy.integrate import solve_ivp

            n, held = len(rates.expressions), self._held(values)
            calls = iter(range(20_000))

            def slope(_: float, x: Array) -> Array:
                rate = rates(np.concatenate([x, held]))
                # A solution that escapes within the step would keep the integrator busy for ever.
                if next(calls, None) is None or not np.isfinite(rate).all():
                    raise FloatingPointError
                return rate

            try:
                tolerance = 1e-12 * (np.abs(values[:n]) + np.abs(following[:n])) + 1e-14
                path = solve_ivp(
                    slope, (0, float(self.plant.sample_time)), values[:n], "LSODA", rtol=1e-10, atol=tolerance
                )
                following[:n] = path.y[:, -1] if path.success else np.nan
            except (FloatingPointError, ValueError):
                following[:n] = np.nan
        return following
