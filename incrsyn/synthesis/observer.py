"""Designs the observer's gain: the error dynamics contract at every vertex, with the least gain from noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from incrsyn.arrays import Array, positive_or_one, spectral_radius
from incrsyn.embedding.estimation import ErrorDynamics, error_dynamics
from incrsyn.embedding.system import System
from incrsyn.errors import IncrsynError, InfeasibleError, SolverError
from incrsyn.lmi import refutation, search
from incrsyn.lmi.affine import Matrix
from incrsyn.lmi.backoff import prove_near
from incrsyn.lmi.conditions import Certified, Unknowns, Values, Variables
from incrsyn.lmi.objectives import Level, Objective
from incrsyn.lmi.problem import Problem
from incrsyn.lmi.scaling import observer_frame
from incrsyn.lmi.solvers import Solver
from incrsyn.proof.vertices import certify_contraction
from incrsyn.spec.model import ObserverRequest
from incrsyn.synthesis.analysis import Dissipativity
from incrsyn.synthesis.design import Design, ObserverGain
from incrsyn.synthesis.modes import hidden_modes


@dataclass(frozen=True)
class OutputInjection(Dissipativity):
    """The analysis LMI for A - L Cy, which is linear in P and Y = P L."""

    def unknowns(self, problem: Problem) -> Unknowns:
        return dict(super().unknowns(problem)) | {"Y": problem.full(len(self.frame.sizes), self.model.Cy.shape[-2])}

    def at_vertex(self, unknowns: Variables, level: Level, vertex: int, side: int) -> list[Matrix]:
        P, Y, plant = unknowns["P"], unknowns["Y"], self.plants[vertex]
        A, B = P @ plant.A - Y @ plant.Cy, P @ plant.Bw - Y @ plant.Dyw
        return [inequality.matrix(P, P, A, B, plant.Cz, plant.Dzw) for inequality in self.inequalities(level)]

    def certified(self, values: Values, scaled_level: Level, level: Level) -> Certified | None:
        gain = self.frame.basis @ np.linalg.solve(values["P"], values["Y"]) / self.scaled[2]
        factor = self.frame_at(values).inverse
        certificate = certify_contraction(self.model, self.vertices, gain, factor, self.objective.decay)
        return Certified(certificate, gain) if certificate else None


def observer_for(design: Design, request: ObserverRequest, solver: Solver) -> ObserverGain:
    """By default twice as fast as the loop, or slower by steps. A faster one amplifies every error in the model."""
    form, polytope, certificate = design.form, design.polytope, design.certificate
    errors = error_dynamics(form, polytope, request.disturbances)
    loop = form.system.at(polytope.vertices).mean().closed_loop(design.gains.mean(axis=0))[0]
    speed = 1 - max(spectral_radius(loop) ** 2, 0.8)
    rates = [request.decay] if request.decay else [1 - float(f"{speed / 3**step:.2g}") for step in range(6)]
    # How far unit inputs can push each state in closed loop.
    reach = np.linalg.norm(np.linalg.inv(certificate.factor), axis=1) * np.sqrt(certificate.level.gamma)
    sizes = dict(zip(form.plant.states, reach, strict=False))
    return ObserverGain(
        errors, *_injection(errors, np.array([sizes.get(name, 1.0) for name in errors.states]), rates, solver)
    )


def _injection(
    errors: ErrorDynamics, sizes: Array, rates: Sequence[float], solver: Solver
) -> tuple[Array, Array, float]:
    """The gain, the storage factor and the first of the rates that can be proven. `sizes` are typical errors."""
    key = ("observer",)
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
                    cause, "Measure it, estimate fewer disturbances, or raise observer.decay.", key=key
                )
                continue
            # A single linear model with no hidden mode always has an observer.
            if len(errors.vertices) > 1 and refutation.is_refuted(
                search.start(homogeneous), solver, stability_only=True
            ):
                failure = InfeasibleError(
                    f"no observer with one gain contracts on the whole region at decay {rate:g}", remedy, key=key
                )
                continue
            optimum = search.minimize(search.start(conditions), solver)
            # A wide backoff keeps the gain moderate; at the optimum it grows without bound.
            proven = optimum and prove_near(optimum, 0.25, solver)
            if proven and proven[0].gains is not None:
                return proven[0].gains, proven[0].certificate.factor, rate
        failure = SolverError("the solver found no observer that could be certified; one may exist", remedy, key=key)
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
