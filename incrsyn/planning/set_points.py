"""Where the scenarios come to rest, which is what a region must hold. These are found by search, and prove nothing."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.equilibria.branch import starting_points
from incrsyn.equilibria.set_point import SteadyEquations
from incrsyn.errors import InputError, NeedsRange
from incrsyn.expressions.terms import names_of, nonlinear_terms
from incrsyn.planning.inputs import Inputs
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.spec.model import Spec

_STARTS = 20
# A scenario is asked at the extremes of its inputs, and at up to this many of their values in between.
_MOST_VALUES = 16
_MOST_NAMED = 8


def set_points(plant: GeneralizedPlant, spec: Spec, names: Sequence[str]) -> Array:
    """Search for the equilibria of the scenarios' inputs, and return these states at each, one a row."""
    if not set(names) <= set(plant.states):
        return np.zeros((0, len(names)))
    return equilibria_of_scenarios(plant, spec, names)[:, [plant.symbols.index(name) for name in names]]


def equilibria_of_scenarios(plant: GeneralizedPlant, spec: Spec, names: Sequence[str]) -> Array:
    """Search for the equilibria of the scenarios' inputs, and return `plant.symbols` at each, one a row.

    If the states in `names` all have a range, the search starts at the region's centre.
    """
    inputs = _resting_inputs(plant, spec)
    if not (plant.channels.tracking and inputs):
        return np.zeros((0, len(plant.symbols)))
    unknowns = [*plant.states, *plant.channels.controls]
    equations = plant.steady_equations(positive_or_one(np.ptp(plant.region.ends(unknowns), axis=0)))
    found: list[tuple[Array, Array]] = []
    with np.errstate(all="ignore"):
        is_bounded = np.isfinite(plant.region.ends(names)).all()
        last = _solved(equations, inputs[0], equations.nominal) if is_bounded else None
        last = last if last is not None and equations.admits(last) else None
        for w in (inputs[0], inputs[-1]):
            last = most_plausible(equations, w, spec) if last is None else last
        for w in inputs:
            if (steady := _solved(equations, w, equations.nominal if last is None else last)) is not None:
                found.append((w, last := steady))
        rounding = 1e-9 * max((np.abs(steady).max() for _, steady in found), default=0.0)
        rows = [np.r_[_without_rounding(equations, w, steady, rounding), w] for w, steady in found]
    columns = [*unknowns, *plant.channels.exogenous, *plant.varying]
    return np.array(rows).reshape(len(found), len(columns))[:, [columns.index(name) for name in plant.symbols]]


def needed_states(plant: GeneralizedPlant, spec: Spec, names: Sequence[str]) -> tuple[Array, Array]:
    """Find what a region should hold of these states, one a row: the set-points with the starts, and without them."""
    resting = set_points(plant, spec, names)
    usual = resting[0] if len(resting) else np.clip(0, *plant.region.ends(names))
    # A state that `initial` leaves out starts at zero, if the region lets it.
    usual = np.where(np.clip(0, *plant.region.ends(names)) == 0, 0.0, usual)
    starts = [
        [scenario.initial.get(name, value) for name, value in zip(names, usual, strict=True)]
        for scenario in spec.scenarios.values()
        if not scenario.starts_steady
    ]
    return np.vstack([resting, np.reshape(starts, (len(starts), len(names)))]), resting


def _resting_inputs(plant: GeneralizedPlant, spec: Spec) -> list[Array]:
    rows: list[Array] = []
    for scenario in spec.scenarios.values():
        with suppress(InputError):
            values = Inputs(spec, scenario, [*plant.written.channels.exogenous, *plant.varying]).values
            steps = np.unique(values, axis=0, return_index=True)[1]
            spread = steps[:: math.ceil(len(steps) / _MOST_VALUES)]
            rows += list(values[sorted({*spread, *values.argmin(0), *values.argmax(0)})])
    return rows


def _is_steady(equations: SteadyEquations, w: Array, steady: Array) -> bool:
    """Whether this point is an equilibrium for the inputs w.

    Each equation is held to the size of its own terms, which an iteration that has run away does not meet.
    """
    slopes = np.abs(equations.jacobian(np.r_[steady, w]).reshape(equations.shape))
    allowed = 1e-7 * slopes @ (np.abs(steady) + 1e-5)
    return bool(np.isfinite(allowed).all() and (np.abs(equations.residual(np.r_[steady, w])) <= allowed).all())


def _without_rounding(equations: SteadyEquations, w: Array, steady: Array, rounding: float) -> Array:
    """Set to zero the entries that are only rounding, as long as the point stays an equilibrium.

    Where a state is tiny by its unit, zero is not steady.
    """
    for index in np.flatnonzero(np.abs(steady) < rounding):
        cleared = np.where(np.arange(len(steady)) == index, 0.0, steady)
        steady = cleared if _is_steady(equations, w, cleared) else steady
    return steady


def _solved(equations: SteadyEquations, w: Array, start: Array) -> Array | None:
    """Find an equilibrium from this start, inside the region if possible; None if none is found."""
    steady, _ = equations.nearest_set_point(w, start, retries=False)
    return steady if _is_steady(equations, w, steady) else None


def most_plausible(equations: SteadyEquations, w: Array, spec: Spec) -> Array | None:
    """Find an equilibrium from many starts, and prefer one within the limits and the region.

    Among those it takes the one with the fewest zeros, since a washout has many.
    """
    guesses = [scenario.initial for scenario in spec.scenarios.values() if scenario.initial]
    starts = itertools.islice(starting_points(equations.unknowns, equations.least, equations.most, guesses), _STARTS)
    solutions = (_solved(equations, w, start) for start in (equations.nominal, *starts))

    def plausibility(steady: Array) -> tuple[bool, bool, int]:
        own, is_inside = steady[: len(spec.diagram.dynamics)], (equations.low <= steady) & (steady <= equations.high)
        return (
            equations.admits(steady),
            bool(is_inside.all()),
            int(np.sum(np.abs(own) > 1e-6 * np.abs(own).max(initial=0.0))),
        )

    with np.errstate(all="ignore"):
        best = max((steady for steady in solutions if steady is not None), key=plausibility, default=None)
    return None if best is None else _within_a_turn(equations, w, best)


def _within_a_turn(equations: SteadyEquations, w: Array, steady: Array) -> Array:
    """Wrap each unbounded entry into one turn where it stays an equilibrium: Newton's method winds angles up."""
    for index in np.flatnonzero((np.abs(steady) > np.pi) & np.isinf(equations.high - equations.low)):
        unwound = np.where(np.arange(len(steady)) == index, (steady + np.pi) % math.tau - np.pi, steady)
        steady = unwound if _is_steady(equations, w, unwound) else steady
    return steady


def set_point_ranges(plant: GeneralizedPlant, spec: Spec) -> str:
    """Say in words where the states in nonlinear terms rest in the scenarios.

    The text is empty if there is no such state, or no steady state was found.
    """
    nonlinear = names_of(*(term for _, row in plant.rows for term in nonlinear_terms(row)))
    names = [name for name in plant.states if name in nonlinear][:_MOST_NAMED]
    if not (values := set_points(plant, spec, names)).size:
        return ""
    ends = (dict.fromkeys(f"{end:.4g}" for end in (column.min(), column.max())) for column in values.T)
    return ", ".join(f"{name} {' to '.join(each)}" for name, each in zip(names, ends, strict=True))


@contextmanager
def advising_ranges(spec: Spec, plant_of: Callable[[Spec], GeneralizedPlant]) -> Iterator[None]:
    """Add to each NeedsRange error from this block where the scenarios come to rest."""
    try:
        yield
    except NeedsRange as error:
        if ranges := set_point_ranges(plant_of(spec), spec):
            advice = f"Your scenarios can rest at {ranges}; add room for the transients."
            error.findings = [replace(each, remedy=f"{each.remedy} {advice}") for each in error.findings]
        raise
