"""Designs the observer's gain: the error dynamics contract at every vertex, with the least gain from noise."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.design import Law, ObserverGain, VertexLaw
from incrsyn.embedding.cuts import extreme_samples
from incrsyn.embedding.estimation import ErrorDynamics, corners_of, error_dynamics, estimation_region, unknown_variables
from incrsyn.embedding.form import AffineForm, check_as_written, check_smoothness
from incrsyn.embedding.model import LpvModel, bounded
from incrsyn.embedding.system import System
from incrsyn.errors import InfeasibleError, InputError, SolverError
from incrsyn.intervals.region import Region
from incrsyn.lmi import refutation, search
from incrsyn.lmi.affine import Matrix
from incrsyn.lmi.backoff import prove_near
from incrsyn.lmi.conditions import Certified, Unknowns, Values, Variables, Vertex
from incrsyn.lmi.objectives import Level, Objective
from incrsyn.lmi.problem import Problem
from incrsyn.lmi.scaling import observer_frame
from incrsyn.lmi.solvers import Solver
from incrsyn.proof.vertices import certify_contraction
from incrsyn.spec.model import ObserverRequest
from incrsyn.synthesis.analysis import Dissipativity
from incrsyn.synthesis.modes import hidden_modes

_KEY, _REMEDY = ("observer",), "Shrink the region, measure the scheduling states, or raise observer.decay."


@dataclass(frozen=True)
class OutputInjection(Dissipativity):
    """The analysis LMI for A - L Cy, which is linear in P and Y = P L."""

    def unknowns(self, problem: Problem) -> Unknowns:
        """Declare P and Y = P L."""
        return dict(super().unknowns(problem)) | {"Y": problem.full(len(self.frame.sizes), self.model.Cy.shape[-2])}

    def at_vertex(self, unknowns: Variables, level: Level, vertex: Vertex, side: int) -> list[Matrix]:
        """Return the dissipation LMIs of the estimation error at a vertex."""
        P, Y, plant = unknowns["P"], unknowns["Y"], self.plants[vertex]
        A, B = P @ plant.A - Y @ plant.Cy, P @ plant.Bw - Y @ plant.Dyw
        return [inequality.matrix(P, P, A, B, plant.Cz, plant.Dzw) for inequality in self.inequalities(level)]

    def certified(self, values: Values, scaled_level: Level, level: Level) -> Certified | None:
        """Recover the observer gain L, and prove that the error contracts at every vertex; None if that fails."""
        gain = self.frame.basis @ np.linalg.solve(values["P"], values["Y"]) / self.scaled[2]
        factor = self.frame_at(values).inverse
        certificate = certify_contraction(self.model, self.vertices, gain, factor, self.objective.decay)
        return Certified(certificate, gain) if certificate else None


def observer_for(
    model: LpvModel, law: Law, loop_decay: float, slowest_pole: float, request: ObserverRequest, solver: Solver
) -> ObserverGain:
    """Design and prove the observer gain for a controller.

    By default it is twice as fast as the loop, or slower by steps. A faster one amplifies every error in the model.
    """
    deadline.stage("designing the observer")
    form, region, ranges = model.form, estimation_region(model.form), None
    if isinstance(law, VertexLaw) and region is form.plant.region:
        corners = law.polytope.vertices
    else:
        if region is not form.plant.region:
            model = _on_box(form, region)
        ranges = model.ranges
        corners = corners_of(ranges, unknown_variables(form, request.disturbances))
    true_states, centre = extreme_samples(model.samples, 20), corners.mean(axis=0)
    # The simpler observer is tried first.
    kinds = [
        [error_dynamics(form, points, request.disturbances, centre, follows) for points in (corners, true_states)]
        for follows in (False, True)
    ]
    kinds = kinds if kinds[1][0].followed else kinds[:1]
    rates = [request.decay] if request.decay else _default_rates(loop_decay, slowest_pole)
    # How far unit inputs can push each state in closed loop.
    reach = dict(
        zip(form.plant.states, np.linalg.norm(np.linalg.inv(law.factor), axis=1) * np.sqrt(law.gamma), strict=False)
    )
    reach |= zip(form.plant.channels.exogenous, form.plant.input_map.diagonal(), strict=False)
    sizes = np.array([reach.get(name, 1.0) for name in kinds[0][0].states])
    with np.errstate(all="ignore"):
        for rate, (errors, at_true_states) in itertools.product(rates, kinds):
            failure = _impossible(at_true_states, sizes, rate, solver)
            optimum = None if failure else search.minimize(search.start(_conditions(errors, sizes, rate)), solver)
            # A wide backoff keeps the gain moderate; at the optimum it grows without bound.
            proven = optimum and prove_near(optimum, 0.25, solver)
            if proven and proven[0].gains is not None:
                return ObserverGain(errors, proven[0].gains, proven[0].certificate.factor, rate, ranges)
    raise failure or SolverError(
        "the solver found no observer that could be certified; one may exist", _REMEDY, key=_KEY
    )


def _default_rates(loop_decay: float, slowest_pole: float) -> list[float]:
    """List the observer decay rates to try, the fastest first.

    Each a third as fast as the one before, down to far below the slowest pole, which an observer may share.
    """
    first, last = (1 - max(decay**2, 0.8) for decay in (loop_decay, slowest_pole))
    speeds = (first / 3**step for step in range(30))
    return [1 - float(f"{speed:.2g}") for speed in speeds if speed > max(last / 250, 1e-14)]


def _on_box(form: AffineForm, box: Region) -> LpvModel:
    try:
        check_as_written(form.plant, box)
        check_smoothness(form, box)
        return bounded(form, box)
    except InputError as error:
        cause = error.findings[0].cause.replace("the region", "that box")
        raise InputError(
            f"an estimate may lie anywhere in the box around the region, and {cause}",
            "Measure the states in this term, or narrow the ranges of single states until the box avoids it too.",
            key=_KEY,
        ) from None


def _conditions(errors: ErrorDynamics, sizes: Array, rate: float) -> OutputInjection:
    """Build the observer's LMIs at this decay rate. `sizes` are typical estimation errors of the states."""
    model = _with_noise(errors.system, sizes, 1 - rate)
    frame = observer_frame(model.at(errors.vertices).mean(), sizes, rate)
    return OutputInjection(Objective("l2", rate), model, errors.vertices, frame)


def _impossible(errors: ErrorDynamics, sizes: Array, rate: float, solver: Solver) -> InfeasibleError | None:
    """The reason why no observer has this rate, if the true states in `errors` show one."""
    conditions = _conditions(errors, sizes, rate)
    plants = conditions.model.at(errors.vertices).in_coordinates(np.diag(sizes), np.diag(1 / sizes))
    modes = hidden_modes(_fully_controlled(plants), rate, 1e-11)
    if all(modes) and (mode := modes[0]):
        subject = mode.described(errors.states, errors.plant, is_local=False)
        cause = f"no observer exists: no measurement sees {subject} on its own"
        return InfeasibleError(cause, "Measure it, estimate fewer disturbances, or raise observer.decay.", key=_KEY)
    # A single linear model with no hidden mode always has an observer.
    homogeneous = search.start(replace(conditions, model=conditions.model.without_performance()))
    if len(errors.vertices) > 1 and refutation.evidence(homogeneous, solver, stability_only=True):
        cause = f"no observer with one gain contracts on the whole region at decay {rate:g}"
        return InfeasibleError(cause, _REMEDY, key=_KEY)
    return None


def _fully_controlled(plants: System) -> System:
    count, n = plants.A.shape[:2]
    controls = np.tile(np.eye(n), (count, 1, 1))
    return System(plants.A, plants.Bw, controls, plants.Cz, plants.Dzw, 0 * controls, plants.Cy, plants.Dyw)


def _with_noise(system: System, sizes: Array, speed: float) -> System:
    """Add noise to every state and measurement in proportion to its size, and output the relative error."""
    n, ny = len(sizes), system.Cy.shape[-2]
    readings = positive_or_one(np.linalg.norm(system.Cy[0] * sizes, axis=1))
    matrix = np.zeros((len(system), 2 * n + ny, 2 * n + ny))
    matrix[:, :n, :n], matrix[:, 2 * n :, :n] = system.A, system.Cy
    matrix[0, :n, n : 2 * n] = speed * np.diag(sizes)
    matrix[0, n : 2 * n, :n] = np.diag(1 / sizes)
    matrix[0, 2 * n :, 2 * n :] = np.diag(readings)
    return System.split(matrix, n, n + ny, n)
