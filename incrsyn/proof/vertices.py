"""The proof that a storage function certifies a loop at the vertices of a scheduling set."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from flint import arb, arb_mat, ctx
from scipy.linalg import block_diag

from incrsyn.base import deadline
from incrsyn.base.arrays import Array, round_down
from incrsyn.embedding.system import System, quarters
from incrsyn.lmi.objectives import Certificate, Level, Objective, output_factor
from incrsyn.proof.balls import balls, entries, is_positive, middles, precision_for, rounded, whitening

Quarters = tuple[Array, Array, Array, Array]
# Twice the unit roundoff.
_EPSILON = 2.0**-52


def certify(
    objective: Objective,
    level: Level,
    factor: Array,
    model: System,
    vertices: Array,
    controllers: Array | None,
    remainder: System | None = None,
) -> Certificate | None:
    """Prove the objective's inequalities at each vertex of an affine model, under controllers if there are any.

    The margin is the least eigenvalue of the LMIs with their diagonals scaled to one. For l2 that is
    1 - ||[H A H^-1, H B / sqrt(gamma); C H^-1 / sqrt(gamma), D / gamma]||.

    It is proven for the model's numbers and for all that round to them. With very slow modes those balls can be
    wider than the margin; it is then proven for the model, and again for the exact one, model + `remainder`.
    """
    if controllers is None:
        controllers = np.zeros((len(vertices), model.Bu.shape[-1], model.Cy.shape[-2]))
    estimate = min(estimated_margins(objective, level, factor, model.at(vertices), controllers))
    if not estimate > 0:
        return None

    def holds(margin: float, error: System | None) -> bool:
        exact = Level(arb(level.gamma), level.forgetting, arb(level.mu), arb(1))
        loop = _Loop(factor, model, error)
        for rho, controller in zip(vertices, controllers, strict=True):
            deadline.check()
            # Floating point with a bound on its error is many times quicker, and enough unless the margin is tiny.
            if _holds_in_floats(objective, level, margin, *loop.near(rho, controller)):
                continue
            if not all(is_positive(lmi, margin) for lmi in _lmis(objective, exact, loop.enclosed(rho, controller))):
                return False
        return True

    with ctx.workprec(precision_for(factor)):
        if objective.qsr is not None and not factor_covers(objective.qsr[2]):
            return None
        for margin in (round_down(0.99 * estimate, 2), round_down(estimate / 4, 2)):
            if holds(margin, None):
                return Certificate(factor, level, margin)
        if remainder is not None:
            no_error = System(*(0 * matrix for matrix in vars(remainder).values()))
            if holds(margin, no_error) and holds(margin, remainder):
                return Certificate(factor, level, margin)
    return None


def certify_contraction(model: System, vertices: Array, gain: Array, factor: Array, rate: float) -> Certificate | None:
    """Prove that A(rho) - gain Cy shrinks |factor @ error| by `rate` at each step."""
    injection = np.zeros_like(model.A)
    injection[0] = np.eye(len(gain))
    loop = replace(model, Bu=injection, Dzu=np.zeros_like(model.Cz)).without_performance()
    return certify(Objective("l2", rate), Level(1.0), factor, loop, vertices, np.tile(-gain, (len(vertices), 1, 1)))


def estimated_margins(
    objective: Objective, level: Level, factor: Array, plants: System, controllers: Array
) -> list[float]:
    """Estimate the margin at each vertex in floating point, as anyone would recompute it from the file."""
    margins = []
    with np.errstate(all="ignore"):
        try:
            inverse = np.linalg.inv(factor)
            for index, controller in enumerate(controllers):
                A, B, C, D = plants[index].closed_loop(controller)
                lmis = _lmis(objective, level, (factor @ A @ inverse, factor @ B, C @ inverse, D))
                margins.append(min(_scaled_least_eigenvalue(lmi) for lmi in lmis))
        except np.linalg.LinAlgError:
            return [-np.inf] * len(controllers)
    return margins


def _scaled_least_eigenvalue(lmi: Array) -> float:
    scale = np.diag(lmi) ** -0.5
    scaled = lmi * scale * scale[:, None]
    return float(np.linalg.eigvalsh(scaled)[0]) if np.isfinite(scaled).all() else -np.inf


def _lmis(objective: Objective, level: Level, loop: Quarters) -> Iterator[Array]:
    (A, B, C, D), identity = loop, np.eye(len(loop[0]))
    for inequality in objective.inequalities(level, D.shape[1], D.shape[0]):
        yield np.asarray(inequality.matrix(identity, identity, A, B, C, D))


class _Loop:
    """The closed loop M(rho) + L K R in balls, in the coordinates where the storage is the squared norm."""

    def __init__(self, factor: Array, model: System, error: System | None) -> None:
        self.states, (nz, nw) = len(factor), model.Dzw.shape[1:]
        order = self.states - model.A.shape[-1]

        def enclosed(index: int, part: int) -> arb_mat:
            matrix = model[index].augmented(order)[part]
            if error is None:
                return rounded(matrix)
            # Less the identity blocks that `augmented` adds to any system.
            own = System(*(0 * each for each in vars(error[index]).values())).augmented(order)[part]
            return balls(matrix) + rounded(error[index].augmented(order)[part] - own)

        left, right = balls(block_diag(factor, np.eye(nz))), balls(block_diag(factor, np.eye(nw))).inv(nonstop=True)
        self.M = [left * enclosed(index, 0) * right for index in range(len(model))]
        self.L, self.R = left * enclosed(0, 1), enclosed(0, 2) * right
        self._middles = [middles(part) for part in (*self.M, self.L, self.R)]
        self._radii = [
            np.array([float(ball.rad()) for ball in part.entries()]).reshape(near.shape)
            for part, near in zip((*self.M, self.L, self.R), self._middles, strict=True)
        ]

    def enclosed(self, rho: Array, controller: Array) -> Quarters:
        """Return the closed loop's A, B, C and D at rho, in balls."""
        loop = self.M[0] + self.L * balls(controller) * self.R if controller.size else self.M[0]
        for weight, coefficient in zip(rho, self.M[1:], strict=True):
            loop += coefficient * arb(float(weight))
        return quarters(entries(loop), self.states)

    def near(self, rho: Array, controller: Array) -> tuple[Quarters, float]:
        """The loop in floating point, and a bound on the norm of its error."""
        (*M, L, R), (*M_radii, L_radius, R_radius) = self._middles, self._radii
        weights, size = np.r_[1.0, rho], np.abs(controller)
        terms = np.tensordot(np.abs(weights), np.abs(M), 1) + np.abs(L) @ size @ np.abs(R)
        radius = (
            np.tensordot(np.abs(weights), M_radii, 1)
            + L_radius @ size @ (np.abs(R) + R_radius)
            + np.abs(L) @ size @ R_radius
        )
        error = np.linalg.norm(1.01 * radius + _EPSILON * (len(weights) + sum(controller.shape) + 4) * terms)
        return quarters(np.tensordot(weights, M, 1) + L @ controller @ R, self.states), float(error)


def _holds_in_floats(objective: Objective, level: Level, margin: float, loop: Quarters, error: float) -> bool:
    """Prove the LMIs by a Cholesky factorization, after lowering them by more than all errors (Rump, BIT 46, 2006)."""
    A, B, C, D = loop
    identity = np.eye(len(A))
    for inequality in objective.inequalities(level, D.shape[1], D.shape[0]):
        lmi = np.asarray(inequality.matrix(identity, identity, A, B, C, D))
        # The loop enters the LMI twice, in part through S and T, whose products round too.
        gain = 1 + np.linalg.norm(inequality.S) + np.linalg.norm(inequality.T)
        size = np.abs(lmi).trace() + gain * (np.linalg.norm(C) + np.linalg.norm(D))
        rounding = _EPSILON * (len(lmi) + 4) * (size + np.linalg.norm(np.asarray(inequality.Q)))
        lowered = lmi - np.diag(margin * np.diag(lmi) + 6 * (gain * error + rounding))
        if whitening(lowered) is None:
            return False
    return True


def factor_covers(R: Array) -> bool:
    """Whether the rounded factor T of a supply's R provably has T'T >= -R."""
    T = balls(output_factor(R))
    return not R.any() or is_positive(entries(T.transpose() * T + balls(R)), 0.0)
