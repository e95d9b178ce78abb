"""Where a run starts, for the states that its scenario leaves out."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import sympy
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import ONE, linear_in
from incrsyn.plant.boundary import filtered_loads
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.wiring import wire
from incrsyn.spec.model import upstream


def initial_states(plant: GeneralizedPlant, initial: Mapping[str, float], inputs: Mapping[str, float]) -> Array:
    """Return a run's initial state, in the order of `plant.states`.

    `inputs` are w and the varying parameters at the first step.

    A state is zero, unless it only remembers another signal: a disturbance behind its inserted filter, or a dead time.
    That starts at the signal's nominal value, which is the one for w = 0 and u = 0. Where this lies outside the region,
    as an ambient temperature that is itself the disturbance does, it starts at the value for the first w.
    """
    diagram, n = plant.diagram, len(plant.states)
    given = {name: initial.get(name, 0.0) for name in plant.states} | {name: inputs[name] for name in plant.varying}
    values = np.array([given.get(name, 0.0) for name in plant.symbols])
    loads = filtered_loads(plant)
    if not (remembering := [name for name in (*loads, *diagram.delays.at_rest) if name not in initial]):
        return values[:n]
    wiring = wire(diagram, plant.sampling, saturating=True)
    sources = {name: wiring.signals[diagram.filters[name].input] for name in loads}
    sources |= {name: wiring.wired(value) for name, value in diagram.delays.at_rest.items()}
    program = Program([sources[name] for name in remembering], plant.symbols)
    places, (low, high) = [plant.states.index(name) for name in remembering], plant.region.ends(remembering)
    w = np.array([inputs.get(name, 0.0) if name in plant.channels.exogenous else 0.0 for name in plant.symbols])
    # One may remember another, as a delayed output does a delayed input.
    for _ in remembering:
        nominal = program(values)
        chosen = np.where((low <= nominal) & (nominal <= high), nominal, program(values + w))
        values[places] = np.where(np.isfinite(chosen), chosen, 0.0)
    return values[:n]


def filters_at_rest(plant: GeneralizedPlant, following: Mapping[str, Expr]) -> dict[Expr, Expr]:
    """Solve for the equilibrium of the filter states under constant inputs. `following` has their next values.

    Only filters before the tracking signals count, and none that integrates.
    """
    owners, blocks = plant.wiring.owners, plant.diagram.filters
    before = upstream(plant.diagram.sources_outside_plant(), set(plant.channels.tracking))
    resting: dict[Expr, Expr] = {}
    for block in (name for name in blocks if name in before and not blocks[name].integrates):
        states = [name for name in following if owners.get(name) == block]
        rows = [linear_in(substitute(following[name], resting) - Symbol(name), states) or {} for name in states]
        if states and all(rows):
            slopes = sympy.Matrix([[row.get(Symbol(name), 0) for name in states] for row in rows])
            values = slopes.LUsolve(sympy.Matrix([-row.get(ONE, 0) for row in rows]))
            found = dict(zip(map(Symbol, states), values, strict=True))
            resting = {name: substitute(value, found) for name, value in resting.items()} | found
    return resting
