"""The proof that a storage function certifies a loop at the vertices of a scheduling set."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from flint import arb, arb_mat, ctx

from incrsyn import deadline
from incrsyn.arrays import Array, round_down
from incrsyn.embedding.system import System, quarters
from incrsyn.lmi.objectives import Certificate, Level, Objective, output_factor
from incrsyn.proof.balls import balls, entries, is_positive, precision_for, rounded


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
        loops = _ball_loops(factor, model, error, vertices, controllers)
        return all(is_positive(lmi, margin) for lmi in _lmis(objective, exact, loops))

    with ctx.workprec(precision_for(factor)):
        if objective.qsr is not None and not _factor_covers(objective.qsr[2]):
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
    """The margin at each vertex in floating point, as anyone would recompute it from the file."""
    margins = []
    with np.errstate(all="ignore"):
        try:
            inverse = np.linalg.inv(factor)
            for index, controller in enumerate(controllers):
                A, B, C, D = plants[index].closed_loop(controller)
                lmis = _lmis(objective, level, [(factor @ A @ inverse, factor @ B, C @ inverse, D)])
                margins.append(min(_scaled_least_eigenvalue(lmi) for lmi in lmis))
        except np.linalg.LinAlgError:
            return [-np.inf] * len(controllers)
    return margins


def _scaled_least_eigenvalue(lmi: Array) -> float:
    scale = np.diag(lmi) ** -0.5
    scaled = lmi * scale * scale[:, None]
    return float(np.linalg.eigvalsh(scaled)[0]) if np.isfinite(scaled).all() else -np.inf


def _lmis(objective: Objective, level: Level, loops: Iterable[tuple[Array, Array, Array, Array]]) -> Iterator[Array]:
    for A, B, C, D in loops:
        identity = np.eye(len(A))
        for inequality in objective.inequalities(level, D.shape[1], D.shape[0]):
            yield np.asarray(inequality.matrix(identity, identity, A, B, C, D))


def _ball_loops(
    factor: Array, model: System, error: System | None, vertices: Array, controllers: Array
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The closed loops in the coordinates where the storage is the squared norm."""
    states, (nz, nw) = len(factor), model.Dzw.shape[1:]
    order = states - model.A.shape[-1]

    def enclosed(index: int, part: int) -> arb_mat:
        matrix = model[index].augmented(order)[part]
        if error is None:
            return rounded(matrix)
        # Less the identity blocks that `augmented` adds to any system.
        own = System(*(0 * each for each in vars(error[index]).values())).augmented(order)[part]
        return balls(matrix) + rounded(error[index].augmented(order)[part] - own)

    left = balls(np.block([[factor, np.zeros((states, nz))], [np.zeros((nz, states)), np.eye(nz)]]))
    right = balls(np.block([[factor, np.zeros((states, nw))], [np.zeros((nw, states)), np.eye(nw)]]))
    right = right.inv(nonstop=True)
    coefficients = [left * enclosed(index, 0) * right for index in range(len(model))]
    L, R = left * enclosed(0, 1), enclosed(0, 2) * right
    for rho, controller in zip(vertices, controllers, strict=True):
        deadline.check()
        loop = coefficients[0] + L * balls(controller) * R if controller.size else coefficients[0]
        for weight, coefficient in zip(rho, coefficients[1:], strict=True):
            loop += coefficient * arb(float(weight))
        yield quarters(entries(loop), states)


def _factor_covers(R: Array) -> bool:
    T = balls(output_factor(R))
    return not R.any() or is_positive(entries(T.transpose() * T + balls(R)), 0.0)
