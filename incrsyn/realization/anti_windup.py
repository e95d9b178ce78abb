"""Builds the anti-windup from the certificate's storage.

A cut reaches the plant through Bu. The controller offsets as much of that in the storage as its own states can. What is
left of it measures how far apart two control vectors are, and so decides which one within the limits is applied.
"""

from __future__ import annotations

import numpy as np
import sympy
from sympy import Symbol

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.design import Design
from incrsyn.expressions.terms import ONE, names_of, nonlinear_terms, terms_of
from incrsyn.intervals.region import Bounds, Region
from incrsyn.plant.boundary import Boundary
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.runtime.saturation import Saturation
from incrsyn.spec.model import upstream

# Between controls with the same effect the choice would be open. This share of each one's own weight settles it.
_REGULARIZATION = 1e-5


def saturation_of(design: Design, boundary: Boundary, is_velocity: bool) -> Saturation:
    """Build the limits of a design, and its anti-windup in this realization."""
    plant, spec, filters = design.plant, design.spec, list(boundary.filters)
    controls, n = plant.written.channels.controls, len(plant.states)
    weights = _error_weights(plant, boundary)
    own = list(range(n, n + design.order))
    correction, left = _least_disturbing(design, [*map(plant.states.index, weights), *own])
    to_filters, to_controller = np.zeros((len(filters), len(controls))), correction[len(weights) :]
    summed = summed_at_limit = np.zeros((len(filters), len(filters)))
    if is_velocity:
        # A change of a filter's state is no state here, so only the gain's states can be corrected.
        to_controller, _ = _least_disturbing(design, own)
        summed, summed_at_limit = _integrated_parts(design, boundary)
    else:
        to_filters[[filters.index(name) for name in weights]] = correction[: len(weights)]
    lengths = positive_or_one(np.linalg.norm(left, axis=0))
    metric = (left / lengths).T @ (left / lengths) + _REGULARIZATION * np.eye(len(controls))
    return Saturation(
        *Region(spec.limits).ends(controls),
        *Region(spec.step_limits).ends(controls),
        *Region(_filter_ranges(plant, boundary, spec.limits)).ends(filters),
        coupling=np.linalg.inv(metric) / np.outer(lengths, lengths) * lengths.prod() ** (2 / len(lengths)),
        to_filters=to_filters,
        to_controller=to_controller,
        summed=summed,
        summed_at_limit=summed_at_limit,
        filters_to_y=design.form.system.Cy[0][:, [plant.states.index(name) for name in filters]],
    )


def _error_weights(plant: GeneralizedPlant, boundary: Boundary) -> list[str]:
    """List the filter states that the anti-windup corrects: weights on the tracking errors, and other integrators.

    A sensor's filter is left alone, since it holds a true signal.
    """
    graph, owners, blocks = plant.diagram.sources_outside_plant(), plant.wiring.owners, plant.diagram.filters
    integrators = {name for name in boundary.readings.sensing_filters if blocks[name].integrates}
    return [
        name
        for name in boundary.filters
        if name not in plant.inserted_filters
        and upstream(graph, {owners[name]}) & {*plant.channels.tracking, *integrators}
    ]


def _least_disturbing(design: Design, places: list[int]) -> tuple[Array, Array]:
    """Find the change of these closed-loop states that best offsets a unit cut in the storage, and what is left.

    With the storage |H @ state|^2, this minimizes |H[:, :n] @ Bu + H[:, places] @ change|.
    """
    H = design.law.factor
    pushed, own = H[:, : len(design.plant.states)] @ design.form.system.Bu[0], H[:, places]
    lengths = positive_or_one(np.linalg.norm(own, axis=0))
    change = -np.linalg.lstsq(own / lengths, pushed)[0] / lengths[:, None]
    return change, pushed + own @ change


def _filter_ranges(plant: GeneralizedPlant, boundary: Boundary, limits: Bounds) -> Bounds:
    """Return the ranges of the limited controls, and of the filters that are inserted behind them.

    An inserted filter averages its input, so it stays in the range that the limits give that input.
    """
    controls = zip(plant.channels.controls, plant.written.channels.controls, strict=True)
    ranges = {name: limits[written] for name, written in controls if written in limits}
    for name in (each.signal for each in reversed(plant.insertions) if each.signal in boundary.filters):
        terms = terms_of(boundary.wiring.signals[plant.diagram.filters[name].input])
        constant = float(terms.pop(ONE, 0))
        if terms and all(term.is_Symbol and term.name in ranges for term in terms):
            spans = np.sort([float(factor) * np.array(ranges[term.name]) for term, factor in terms.items()])
            low, high = constant + spans.sum(axis=0)
            ranges[name] = low, high
    return ranges


def _integrated_parts(design: Design, boundary: Boundary) -> tuple[Array, Array]:
    """Projections of the filters' states: onto what integrators hold, and onto that with what they feed each other.

    With filters+ = A filters + ..., the first is the kernel of A - I. Taking it out changes no later difference of y.
    The second is the kernel of all powers of A - I, in which the inner one of two integrators would wind up.
    """
    plant, filters = design.plant, list(boundary.filters)
    names = _only_summed(design, boundary)
    change = sympy.Matrix(
        len(names),
        len(names),
        [terms_of(boundary.filters[a] - Symbol(a)).get(Symbol(b), 0) for a in names for b in names],
    )
    places = [filters.index(name) for name in names]

    def onto_kernel(matrix: sympy.Matrix) -> Array:
        """Return a projection of the filters' states onto the matrix's kernel.

        It zeroes the first states that span the kernel, which in a filter's observer form are the outputs.
        """
        projection = np.zeros((len(filters), len(filters)))
        if kernel := matrix.nullspace():
            basis, pivots = sympy.Matrix.hstack(*kernel).T.rref()
            projection[np.ix_(places, [places[pivot] for pivot in pivots])] = np.array(basis.T, dtype=float)
        return projection

    count = sum(plant.diagram.filters[plant.wiring.owners[name]].integrates for name in names)
    return onto_kernel(change), onto_kernel(change**count if count > 1 else change)


def _only_summed(design: Design, boundary: Boundary) -> list[str]:
    """The filter states that reach nothing but the measurements, and those linearly."""
    plant, rows = design.plant, [*boundary.filters.values(), *boundary.measurements]
    used = names_of(*(term for row in rows for term in nonlinear_terms(row)), *boundary.actuators.values())
    graph = {name: names_of(plant.wiring.next[name]) for name in plant.wiring.owners}
    needed = upstream(graph, {*used, *design.form.scheduling_states})
    sensing = boundary.readings.sensing_filters
    return [name for name in boundary.filters if plant.wiring.owners[name] in sensing and name not in needed]
