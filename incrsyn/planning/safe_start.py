"""The starts from which a run provably stays in the region."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from flint import arb_mat, ctx
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array, round_down
from incrsyn.design import Design, PointwiseLaw, VertexLaw
from incrsyn.errors import InputError
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import ONE, terms_of
from incrsyn.intervals.region import Slab
from incrsyn.planning.steady_state import SteadyState
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.start import initial_states
from incrsyn.proof.balls import balls, precision_for
from incrsyn.realization.realized import Realized
from incrsyn.spec.model import Scenario

# Covers the rounding of the few floating-point steps between the balls and an offset.
_SAFETY = 0.9999


@dataclass(frozen=True)
class SafeStart:
    """How far from a scenario's steady state a run may start and provably stay in the region.

    `offsets` holds, for each plant state, how far it alone may lie from x*; infinite if the region is unbounded.
    Several may move at once if the shares of their offsets sum to at most one. This assumes no disturbance,
    noise, saturation or estimation error, and the trajectory realization; `covers_initial` says that the
    scenario is such a run, and starts near enough.
    """

    offsets: dict[str, float]
    covers_initial: bool


def safe_start(realized: Realized, scenario: Scenario) -> SafeStart | None:
    """Prove how far from a scenario's steady state a run may start; None if its reference cannot be followed.

    With w = w* the storage never grows, so a run stays in a level set that fits the region throughout.
    """
    design, plant, n = realized.design, realized.plant, len(realized.plant.states)
    deployment = realized.deployment
    try:
        plan = SteadyState(plant, realized.equations, design.spec, scenario, [])
    except InputError:
        return None
    steady, varying = plan.steady[:, :n], plan.commands.values[:, len(plant.channels.references) :]
    if not deployment.varying.is_inside(varying) or deployment.varying.is_too_fast(np.diff(varying, axis=0)).any():
        return SafeStart(dict.fromkeys(plant.diagram.dynamics, 0.0), False)
    level_sets = _LevelSets(design, varying)
    radius = _radius(plant, level_sets, steady, varying)
    if radius == math.inf:
        return SafeStart(dict.fromkeys(plant.diagram.dynamics, math.inf), _is_ideal(realized, scenario))
    # A change of set-point moves the steady state under the run, which uses up some of the level set.
    radius -= sum(
        level_sets.size(_advanced(realized, plan, piece.start - 1) - steady[piece.start]) for piece in plan.pieces[1:]
    )
    radius *= _SAFETY
    offsets = {
        name: radius / level_sets.size(axis) for name, axis in zip(plant.diagram.dynamics, np.eye(n), strict=False)
    }
    first = dict(zip(plant.varying, varying[0], strict=True))
    initial = steady[0] if scenario.starts_steady else initial_states(plant, scenario.initial, first)
    # What the controller takes into its first state only lowers that part's storage, but the two parts may then add up.
    is_taken = np.isin(plant.states, [] if deployment.first_state is None else realized.given)
    size = sum(level_sets.size((initial - steady[0]) * part) for part in (is_taken, ~is_taken))
    covered = size < radius and _is_ideal(realized, scenario)
    return SafeStart(
        {name: round_down(offset, 3) if offset > 1e-300 else 0.0 for name, offset in offsets.items()}, covered
    )


class _LevelSets:
    """Upper bounds on the storage's shape, over the values that the varying parameters take in a scenario."""

    def __init__(self, design: Design, varying: Array) -> None:
        law, n = design.law, len(design.plant.states)
        self.precision = precision_for(law.factor)
        with ctx.workprec(self.precision):
            if isinstance(law, VertexLaw):
                H, own = balls(law.factor), balls(np.eye(n, n + design.order))
                roots = own * H.transpose(), own * H.inv()
                self.metrics, self.reaches = ([root * root.transpose()] for root in roots)
                self.weights = np.ones((1, 1))
            else:
                assert isinstance(law, PointwiseLaw)
                storage = law.claim.storage
                assert storage.R is not None
                T, back = balls(storage.coordinates), balls(storage.coordinates).inv()
                self.metrics = [T.transpose() * balls(S) * T for S in storage.S]
                self.reaches = [back * balls(R) * back.transpose() for R in storage.R]
                self.weights = np.insert(Program(storage.basis, design.plant.varying).rows(varying), 0, 1.0, axis=1)

    def size(self, offset: Array) -> float:
        """The root of the storage for this deviation of the plant's states alone."""
        return self._root(self.metrics, offset)

    def reach(self, direction: Array) -> float:
        """The largest value of direction @ deviation on the level set of radius one."""
        return self._root(self.reaches, direction)

    def _root(self, matrices: list[arb_mat], vector: Array) -> float:
        with ctx.workprec(self.precision):
            column = balls(vector[:, None])
            forms = [(column.transpose() * matrix * column)[0, 0] for matrix in matrices]
        values, errors = np.array([[float(form), float(form.rad())] for form in forms]).T
        return math.sqrt((self.weights @ values + np.abs(self.weights) @ (errors + 1e-12 * np.abs(values))).max())


def _radius(plant: GeneralizedPlant, level_sets: _LevelSets, steady: Array, varying: Array) -> float:
    """Return the radius of the largest level set that fits the region around each of these steady states."""
    region, symbols = plant.region, [Symbol(name) for name in plant.states]

    def rooms(expression: Expr, low: Array | float, high: Array | float) -> Array:
        terms = terms_of(expression)
        direction = np.array([float(terms.get(symbol, 0)) for symbol in symbols])
        values = (steady @ direction + float(terms.get(ONE, 0)))[:, None]
        rounding = 1e-14 * (np.abs(steady) @ np.abs(direction))[:, None]
        return np.asarray((np.minimum(values - low, high - values) - rounding) / level_sets.reach(direction))

    sides = [Slab(symbol, *region.box[symbol.name]) for symbol in symbols if symbol.name in region.box]
    radius = min(
        (rooms(slab.expression, slab.low, slab.high).min() for slab in (*sides, *region.slabs)), default=math.inf
    )
    if cells := region.cells:
        # At each step it must fit into one cell: any that holds that step's varying parameters.
        fits = np.full((len(steady), len(cells.low)), np.inf)
        for name, low, high in zip(cells.names, cells.low.T, cells.high.T, strict=True):
            if name in plant.varying:
                values = varying[:, [plant.varying.index(name)]]
                fits[(values < low) | (values > high)] = 0
            else:
                fits = np.minimum(fits, rooms(Symbol(name), low, high))
        radius = min(radius, fits.max(axis=1).min())
    return max(float(radius), 0.0)


def _is_ideal(realized: Realized, scenario: Scenario) -> bool:
    """Whether the run is the loop that the level sets are of, from the start that the scenario states."""
    design, spec, plant = realized.design, realized.design.spec, realized.design.plant
    loads = set(plant.written.channels.disturbances)
    disturbed = any(scenario.inputs.get(name, 0) != 0 or name in scenario.samples for name in loads)
    weights = {state for state, owner in plant.wiring.owners.items() if owner in plant.written.filters}
    inserted = set(plant.states) - {*plant.written.plant_states} - weights
    is_moved = not (
        scenario.starts_steady or realized.deployment.start.rests_at_zero or all(map(scenario.initial.get, inserted))
    )
    limited = scenario.limits or spec.limits or spec.step_limits or spec.settings.realization == "velocity"
    differs = plant.diagram.saturated or plant.diagram.delays.approximated
    return not (disturbed or scenario.noise or limited or design.observer or is_moved or differs)


def _advanced(realized: Realized, plan: SteadyState, step: int) -> Array:
    """Where the steady state of this step leads."""
    n, v = len(realized.design.plant.states), plan.targets[step]
    w = plan.with_disturbances(plan.commands.values[step : step + 1], np.zeros(0))[0]
    return np.asarray(v[:n] + realized.equations.residual(np.r_[v, w])[:n])
