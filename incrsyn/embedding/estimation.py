"""The observer's equations, and an LPV model of its error."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Rational, Symbol

from incrsyn.base import limits
from incrsyn.base.arrays import Array
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.system import System
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.functions import clipped
from incrsyn.expressions.switches import jumps_in
from incrsyn.expressions.terms import names_of, nonlinear_terms
from incrsyn.intervals.inactive_switches import without_inactive_switches
from incrsyn.intervals.region import Region
from incrsyn.plant.boundary import boundary_of
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.spec.model import upstream


@dataclass(frozen=True)
class ErrorDynamics:
    """An LPV model of the observer's estimation error.

    The observer predicts F(p) + A0 (estimate - p), where A0 is the Jacobian at the scheduling set's centre.

    p is the estimate with its known states replaced by their values and the others clipped to the region.
    Then error+ = (A0 + (A(rho) - A0) Lambda - L Cy) error for some rho in the set and a diagonal Lambda
    in [0, 1], which is zero for a known state. So contraction needs only the true state to be in the region.
    In the unknown states' columns, A0 may follow the scheduling variables that are known. Lambda then leaves those out.
    """

    plant: GeneralizedPlant
    # States of the generalized plant, then the estimated disturbances.
    states: list[str]
    # The states that follow from the sensors, and the scheduling states that do not.
    known: list[str]
    unknown: list[str]
    system: System
    vertices: Array
    # Each scheduling variable that A0 follows: its distance from the centre, and what A0 gains for each unit of that.
    followed: tuple[tuple[Expr, Array], ...] = ()


def unknown_variables(form: AffineForm, disturbances: Sequence[str]) -> list[int]:
    """The scheduling variables that the estimation error depends on: those in the column of something unmeasured."""
    plant, known = form.plant, boundary_of(form.plant).known
    loads = [plant.written.channels.exogenous.index(name) for name in disturbances]
    columns = np.concatenate(
        [form.jacobian.A[1:, :, [name not in known for name in plant.states]], form.jacobian.Bw[1:, :, loads]], axis=2
    )
    return np.flatnonzero(columns.any(axis=(1, 2))).tolist()


def estimation_region(form: AffineForm) -> Region:
    """Return the region on which the observer evaluates the plant.

    An estimate is clipped to the box, and may lie anywhere in it.
    """
    region, known = form.plant.region, boundary_of(form.plant).known
    if region.is_box:
        return region
    # A jump has no slope, so its states need not be in psi; but an estimate could cross it.
    jumps = jumps_in(*(without_inactive_switches(value, region) for value in form.plant.wiring.next.values()))
    nonlinear = {*form.scheduling_states, *names_of(*jumps)} - {*form.plant.varying}
    return region if nonlinear <= known.keys() else Region(region.box)


def corners_of(ranges: Sequence[tuple[float, float]], varied: Sequence[int]) -> Array:
    """The vertices of the box of these ranges along the `varied` variables; the others stay at their middle."""
    if 2 ** len(varied) > limits.VERTICES:
        raise _too_many()
    sides = [ends if index in varied else (sum(ends) / 2,) for index, ends in enumerate(ranges)]
    return np.array(list(itertools.product(*sides))).reshape(2 ** len(varied), len(ranges))


def _too_many() -> InputError:
    cause = f"the observer needs more than the limit of {limits.VERTICES:,} vertices"
    remedy = (
        "Each estimated state with a range doubles them, as does each scheduling variable that has such a state in it."
        " Measure some of those that `incrsyn check` lists as estimated; or remove `observer`, and supply them."
    )
    return InputError(cause, remedy, key=("observer",))


def error_dynamics(
    form: AffineForm, corners: Array, disturbances: Sequence[str], centre: Array | None = None, follows: bool = False
) -> ErrorDynamics:
    """Build the LPV model of the observer's estimation error.

    `corners` span the values of rho, one a row. `disturbances` are those to estimate, by their written names.

    With `follows`, A0 follows the known variables, if clipping could otherwise tear apart what they couple.
    """
    plant, boundary = form.plant, boundary_of(form.plant)
    graph = {name: names_of(value) for name, value in plant.wiring.next.items()}
    needed = upstream(
        graph,
        names_of(*(plant.wiring.signals[name] for name in plant.channels.measurements)) | {*form.scheduling_states},
    )
    kept = [index for index, name in enumerate(plant.states) if name in needed]
    loads = [plant.written.channels.exogenous.index(name) for name in disturbances]
    states = [plant.states[index] for index in kept] + [plant.channels.exogenous[index] for index in loads]
    known = [name for name in states if name in boundary.known]
    n, centre, system = len(states), corners.mean(axis=0) if centre is None else centre, form.jacobian

    def extended(A: Array, Bw: Array, constant: float) -> Array:
        return np.block([[A[np.ix_(kept, kept)], Bw[np.ix_(kept, loads)]], [constant * np.eye(n)[len(kept) :]]])

    slopes = [extended(A, Bw, 0.0) for A, Bw in zip(system.A[1:], system.Bw[1:], strict=True)]
    # A state that a varying parameter merely multiplies is in no scheduling variable, but its column varies too.
    varied = [name for index, name in enumerate(states) if any(slope[:, index].any() for slope in slopes)]
    unknown = [name for name in states if name in (*form.arguments, *varied) and name not in known]
    # Each group of columns gets a copy of rho of its own: one for all that are never clipped, one for each other.
    bounded = [name for name in unknown if plant.range_of(name) != (-math.inf, math.inf)]
    groups = [
        group for group in ([name for name in unknown if name not in bounded], *([name] for name in bounded)) if group
    ]
    A0 = extended(system.at(centre).A, system.at(centre).Bw, 1.0)
    A = np.array([A0, *(slope * np.isin(states, group) for group in groups for slope in slopes)])
    switches = [(1.0,) if group[0] not in bounded or len(groups) == 1 else (1.0, 0.0) for group in groups]
    if math.prod(map(len, switches)) * len(corners) > limits.VERTICES:
        raise _too_many()
    columns, exact = np.isin(states, unknown), {*known, *plant.varying}
    is_known = np.array([names_of(variable) <= exact and not jumps_in(variable) for variable in form.psi], dtype=bool)
    is_followed = is_known & np.array([slope[:, columns].any() for slope in slopes], dtype=bool)
    is_followed &= follows and len(groups) > 1
    followed = tuple((form.psi[i] - Rational(centre[i]), slopes[i] * columns) for i in np.flatnonzero(is_followed))
    vertices = [
        (np.maximum.outer(on, is_followed) * (rho - centre)).ravel()
        for on in itertools.product(*switches)
        for rho in corners
    ]
    # The known states count as readings too. Through y alone, a zero of its filter would limit the observer's speed.
    readings = np.vstack(
        [np.hstack([system.Cy[0][:, kept], system.Dyw[0][:, loads]]), np.eye(n)[np.isin(states, known)]]
    )
    matrix = np.zeros((len(A), n + len(readings), n))
    matrix[:, :n], matrix[0, n:] = A, readings
    distinct = np.array(list(dict.fromkeys(map(tuple, vertices))))
    return ErrorDynamics(plant, states, known, unknown, System.split(matrix, n, 0, 0), distinct, followed)


def estimate_name(name: str) -> str:
    """Return the name of the symbol for a state's estimate. No name in a spec can look like it."""
    return f"estimated {name}"


def observer_equations(errors: ErrorDynamics) -> tuple[dict[str, Expr], list[Expr], list[Expr]]:
    """Return the observer's expressions: the point p, the predicted next estimate, and the predicted readings.

    `ErrorDynamics` defines p. The readings are y, and then the known states.
    """
    plant = errors.plant
    estimates = {name: Symbol(estimate_name(name)) for name in errors.states}
    scheduling = {name: Symbol(name) for name in errors.known}
    # Also the states under a switch that is inactive on the region, and so absent from psi: outside, it may act.
    nonlinear = names_of(*(term for value in plant.wiring.next.values() for term in nonlinear_terms(value)))
    for name in errors.states:
        if name not in errors.known and (name in errors.unknown or name in nonlinear):
            scheduling[name] = clipped(estimates[name], plant.range_of(name))
    absent = dict.fromkeys(plant.channels.disturbances, sympy.S.Zero)
    at_estimate, at_p = (
        {Symbol(name): value for name, value in (absent | estimates | own).items()} for own in ({}, scheduling)
    )
    gaps = [estimates[name] - at_p[Symbol(name)] for name in errors.states]
    following = plant.wiring.next
    if plant.region.slabs:
        # Clipping does not bring an estimate back inside a slab, so a switch that is inactive there must be left out.
        following = {name: without_inactive_switches(value, plant.region) for name, value in following.items()}
    predicted = [substitute(following.get(name, Symbol(name)), at_p) for name in errors.states]
    for factor, matrix in ((sympy.S.One, errors.system.A[0]), *errors.followed):
        for index, row in enumerate(matrix.tolist()):
            terms = (Rational(weight) * gap for weight, gap in zip(row, gaps, strict=True))
            predicted[index] += factor * sympy.Add(*terms)
    readings = [substitute(plant.wiring.signals[name], at_estimate) for name in plant.channels.measurements]
    return scheduling, predicted, readings + [estimates[name] for name in errors.known]
