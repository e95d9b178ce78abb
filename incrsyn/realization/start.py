"""Builds what the first step and a takeover need."""

from __future__ import annotations

import numpy as np
import sympy
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.design import Design
from incrsyn.equilibria.newton import Equations, compiled
from incrsyn.equilibria.set_point import SteadyEquations
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of, nonlinear_terms, terms_of
from incrsyn.plant.boundary import Boundary, as_deployed
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.start import filters_at_rest
from incrsyn.runtime.deployment import Start
from incrsyn.spec.model import upstream

# A takeover fades as the loop's slowest mode does, leaving out those that are all but integrators.
_ALL_BUT_INTEGRATOR = 1 - 1e-6


def start_of(design: Design, boundary: Boundary, equations: SteadyEquations, symbols: list[str], loop: Array) -> Start:
    """Build the data for a bumpless first step or takeover.

    `symbols` name the step's values, and `loop` is the closed loop's A in the middle of the region.
    """
    plant, filters = design.plant, list(boundary.filters)
    graph, owners = plant.diagram.sources_outside_plant(), plant.wiring.owners
    acting, controls = upstream(graph, set(boundary.actuators)), set(plant.channels.controls)
    driven = [name for name in filters if owners[name] in acting and upstream(graph, {owners[name]}) & controls]
    # An actuator that a sensor sees at once has been applied before the first step could change it.
    waiting = plant.inserted_filters - seen_at_once(plant, boundary)
    low, high = plant.region.ends(plant.varying)
    usual = dict(zip([*equations.unknowns, *plant.varying], [*equations.nominal, *(low + high) / 2], strict=True))
    drive = [*driven, *plant.channels.controls]
    places = [equations.unknowns.index(name) for name in drive]
    poles = np.abs(np.linalg.eigvals(loop))
    return Start(
        rests_at_zero=not design.is_incremental or _rests_at_zero(plant, equations, usual),
        present=Program(_present_references(plant, boundary, symbols, driven), symbols),
        driven=[place for place, name in enumerate(filters) if name in driven],
        sensing=[place for place, name in enumerate(filters) if name not in driven],
        inserted=[place for place, name in enumerate(filters) if name in waiting],
        in_steady_state=[plant.states.index(name) for name in filters],
        filtered_controls=[
            (index, filters.index(name))
            for index, name in enumerate(plant.written.channels.controls)
            if name in filters
        ],
        holding=_holding(boundary, drive, symbols, equations.units[places]),
        usual_drive=equations.middle[places],
        fade=float(poles[poles < _ALL_BUT_INTEGRATOR].max(initial=0.5)),
    )


def seen_at_once(plant: GeneralizedPlant, boundary: Boundary) -> set[str]:
    """The states that the controller's inputs depend on within the same sample."""
    further = (plant.wiring.wired(each.value) for each in boundary.readings.further)
    return names_of(*(plant.wiring.signals[name] for name in boundary.sensors), *further)


def _rests_at_zero(plant: GeneralizedPlant, equations: SteadyEquations, usual: dict[str, float]) -> bool:
    point = np.array([usual[name] if name in plant.varying else 0.0 for name in equations.residual.names])
    is_inside = plant.region.contains(equations.unknowns, np.zeros((1, len(equations.unknowns))))[0]
    return bool(is_inside and not equations.residual(point)[: equations.order].any())


def _present_references(
    plant: GeneralizedPlant, boundary: Boundary, symbols: list[str], driven: list[str]
) -> list[Expr]:
    """The references, moved so that those tracking signals vanish that the controller can compute.

    A filter on a reference or a sensor counts as at rest, since its state may be stale.
    """
    channels = plant.channels
    references = [Symbol(name) for name in channels.references]
    if not references:
        return []
    wiring = as_deployed(plant, saturating=False, further=boundary.readings.further)
    resting = filters_at_rest(plant, {name: wiring.next[name] for name in boundary.filters if name not in driven})
    errors = [
        error
        for error in (substitute(wiring.signals[name], resting) for name in channels.tracking)
        if names_of(error) <= set(symbols) - set(channels.controls)
        and not names_of(*nonlinear_terms(error)) & set(channels.references)
    ]
    if not errors:
        return references
    slopes = sympy.Matrix([[terms_of(error).get(reference, 0) for reference in references] for error in errors])
    return list(sympy.Matrix(references) - slopes.pinv() * sympy.Matrix(errors))


def _holding(boundary: Boundary, unknowns: list[str], symbols: list[str], units: Array) -> Equations:
    """The equations of a takeover, in the driven filters and the controls."""
    present = [Symbol(f"present {name}") for name in boundary.actuators]
    rows = [boundary.filters[name] - Symbol(name) for name in unknowns if name in boundary.filters]
    rows += [value - actual for value, actual in zip(boundary.actuators.values(), present, strict=True)]
    inputs = [f"last {name}" if name in unknowns else name for name in symbols]
    return Equations(unknowns, *compiled(rows, unknowns, [*inputs, *map(str, present)]), units)
