"""Builds what the first step and a takeover need."""

from __future__ import annotations

import numpy as np
import sympy
from sympy import Expr, Symbol

from incrsyn.arrays import Array, positive_or_one
from incrsyn.design import Design
from incrsyn.equilibria.set_point import SteadyEquations
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import derivative
from incrsyn.expressions.terms import names_of, nonlinear_terms, terms_of
from incrsyn.plant.boundary import Boundary, as_deployed
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.runtime.deployment import Start
from incrsyn.spec.model import upstream

# A takeover fades as the loop's slowest mode does, leaving out those that are all but integrators.
_ALL_BUT_INTEGRATOR = 1 - 1e-6


def start_of(design: Design, boundary: Boundary, equations: SteadyEquations, symbols: list[str], loop: Array) -> Start:
    """`symbols` name the step's values, and `loop` is the closed loop's A in the middle of the region."""
    plant, filters = design.plant, list(boundary.filters)
    graph, owners = plant.diagram.sources_outside_plant(), plant.wiring.owners
    acting, controls = upstream(graph, set(boundary.actuators)), set(plant.channels.controls)
    driven = [name for name in filters if owners[name] in acting and upstream(graph, {owners[name]}) & controls]
    # An actuator that a sensor sees at once has been applied before the first step could change it.
    waiting = plant.inserted_filters - seen_at_once(plant, boundary)
    low, high = plant.region.ends(plant.varying)
    usual = dict(zip([*equations.unknowns, *plant.varying], [*equations.nominal, *(low + high) / 2], strict=True))
    holding, chord = _holding(boundary, [*driven, *plant.channels.controls], symbols, usual)
    poles = np.abs(np.linalg.eigvals(loop))
    return Start(
        rests_at_zero=not design.is_incremental or _rests_at_zero(plant, equations, usual),
        present=Program(_present_references(plant, boundary, symbols), symbols),
        driven=[place for place, name in enumerate(filters) if name in driven],
        sensing=[place for place, name in enumerate(filters) if name not in driven],
        inserted=[place for place, name in enumerate(filters) if name in waiting],
        in_steady_state=[plant.states.index(name) for name in filters],
        filtered_controls=[
            (index, filters.index(name))
            for index, name in enumerate(plant.written.channels.controls)
            if name in filters
        ],
        holding=holding,
        chord=chord,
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


def _present_references(plant: GeneralizedPlant, boundary: Boundary, symbols: list[str]) -> list[Expr]:
    """The references, moved so that those tracking signals vanish that the controller can compute."""
    channels = plant.channels
    references = [Symbol(name) for name in channels.references]
    if not references:
        return []
    wiring = as_deployed(plant, saturating=False, further=boundary.readings.further)
    errors = [
        error
        for error in (wiring.signals[name] for name in channels.tracking)
        if names_of(error) <= set(symbols) - set(channels.controls)
        and not names_of(*nonlinear_terms(error)) & set(channels.references)
    ]
    if not errors:
        return references
    slopes = sympy.Matrix([[terms_of(error).get(reference, 0) for reference in references] for error in errors])
    return list(sympy.Matrix(references) - slopes.pinv() * sympy.Matrix(errors))


def _holding(
    boundary: Boundary, unknowns: list[str], symbols: list[str], usual: dict[str, float]
) -> tuple[Program, Array]:
    """The equations of a takeover in the driven filters and the controls, and the inverse of their Jacobian."""
    present = [Symbol(f"present {name}") for name in boundary.actuators]
    rows = [boundary.filters[name] - Symbol(name) for name in unknowns if name in boundary.filters]
    rows += [value - actual for value, actual in zip(boundary.actuators.values(), present, strict=True)]
    names = [*symbols, *map(str, present)]
    slopes = Program([derivative(row, Symbol(name)) for row in rows for name in unknowns], names)
    jacobian = np.nan_to_num(slopes(np.array([usual.get(name, 0.0) for name in names])))
    jacobian = jacobian.reshape(len(rows), len(unknowns))
    lengths = positive_or_one(np.linalg.norm(jacobian, axis=1))
    return Program(rows, names), np.linalg.pinv(jacobian / lengths[:, None]) / lengths
