"""Designs the observer's gain: the error dynamics contract at every vertex, with the least gain from noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from incrsyn.arrays import Array, positive_or_one
from incrsyn.embedding.estimation import ErrorDynamics
from incrsyn.embedding.system import System
from incrsyn.errors import IncrsynError, InfeasibleError, SolverError
from incrsyn.lmi import search
from incrsyn.lmi.affine import Matrix
from incrsyn.lmi.analysis import Dissipativity
from incrsyn.lmi.certificate import certify_contraction
from incrsyn.lmi.conditions import Certified, Unknowns
from incrsyn.lmi.objectives import Level, Objective
from incrsyn.lmi.problem import Problem
from incrsyn.lmi.scaling import observer_frame
from incrsyn.lmi.solvers import Solver
from incrsyn.synthesis.modes import hidden_modes


@dataclass(frozen=True)
class OutputInjection(Dissipativity):
    """The analysis LMI for A - L Cy, which is linear in P and Y = P L."""

    def unknowns(self, problem: Problem) -> Unknowns:
        return super().unknowns(problem) | {"Y": problem.full(len(self.frame.sizes), self.model.Cy.shape[-2])}

    def at_vertex(self, unknowns: Unknowns, level: Level, vertex: int, side: int) -> list[Matrix]:
        P, Y, plant = unknowns["P"], unknowns["Y"], self.plants[vertex]
        A, B = P @ plant.A - Y @ plant.Cy, P @ plant.Bw - Y @ plant.Dyw
        return [inequality.matrix(P, P, A, B, plant.Cz, plant.Dzw) for inequality in self.inequalities(level)]

    def certified(self, values: Unknowns, scaled_level: Level, level: Level) -> Certified | None:
        gain = self.frame.basis @ np.linalg.solve(values["P"], values["Y"]) / self.scaled[2]
        factor = self.frame_at(values).inverse
        certificate = certify_contraction(self.model, self.vertices, gain, factor, self.objective.decay)
        return Certified(certificate, gain) if certificate else None


def design_observer(
    errors: ErrorDynamics, sizes: Array, rates: Sequence[float], solver: Solver
) -> tuple[Array, Array, float]:
    """The gain, the storage factor and the first of the rates that can be proven. `sizes` are typical errors."""
    place = errors.plant.spec.source.place("observer")
    remedy = "Shrink the region, measure the scheduling states, or raise observer.decay."
    for rate in rates:
        model = _with_noise(errors.system, sizes, 1 - rate)
        with np.errstate(all="ignore"):
            plants = model.at(errors.vertices)
            conditions = OutputInjection(
                Objective("l2", rate), model, errors.vertices, observer_frame(plants.mean(), sizes, rate)
            )
            homogeneous = replace(conditions, model=model.without_performance())
            modes = hidden_modes(
                _fully_controlled(plants.in_coordinates(np.diag(sizes), np.diag(1 / sizes))), rate, 1e-11
            )
            if all(modes) and (mode := modes[0]):
                cause = (
                    f"no observer exists: no measurement sees {mode.described(errors.states, errors.plant)} on its own"
                )
                failure: IncrsynError = InfeasibleError(
                    cause, "Measure it, estimate fewer disturbances, or raise observer.decay.", place
                )
                continue
            # A single linear model with no hidden mode always has an observer.
            if len(errors.vertices) > 1 and search.is_refuted(search.start(homogeneous), solver, stability_only=True):
                failure = InfeasibleError(
                    f"no observer with one gain contracts on the whole region at decay {rate:g}", remedy, place
                )
                continue
            optimum = search.minimize(search.start(conditions), solver)
            # A wide backoff keeps the gain moderate; at the optimum it grows without bound.
            proven = optimum and search.prove_near(optimum, 0.25, solver)
            if proven and proven[0].gains is not None:
                return proven[0].gains, proven[0].certificate.factor, rate
        failure = SolverError("the solver found no observer that could be certified; one may exist", remedy, place)
    raise failure


def _fully_controlled(plants: System) -> System:
    count, n = plants.A.shape[:2]
    controls = np.tile(np.eye(n), (count, 1, 1))
    return System(plants.A, plants.Bw, controls, plants.Cz, plants.Dzw, 0 * controls, plants.Cy, plants.Dyw)


def _with_noise(system: System, sizes: Array, speed: float) -> System:
    """Noise on every state and measurement in proportion to its size, and the relative error as the output."""
    n, ny = len(sizes), system.Cy.shape[-2]
    readings = positive_or_one(np.linalg.norm(system.Cy[0] * sizes, axis=1))
    matrix = np.zeros((len(system), 2 * n + ny, 2 * n + ny))
    matrix[:, :n, :n], matrix[:, 2 * n :, :n] = system.A, system.Cy
    matrix[0, :n, n : 2 * n] = speed * np.diag(sizes)
    matrix[0, n : 2 * n, :n] = np.diag(1 / sizes)
    matrix[0, 2 * n :, 2 * n :] = np.diag(readings)
    return System.split(matrix, n, n + ny, n)
