"""A guess at a closed loop's storage, which scales its LMIs whatever units the plant came in."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance

from incrsyn.base.arrays import Array, positive_or_one, spectral_radius, symmetric_power
from incrsyn.lmi.frozen import frozen_gain
from incrsyn.lmi.scaling import gramian
from incrsyn.robust.sampled_loop import Analysis, frozen_system


@dataclass(frozen=True)
class Guess:
    """A guess at the solution, which scales the LMIs: the storage |coordinates @ state|^2, each X's root, and gamma."""

    coordinates: Array
    roots: Array
    gamma: float


def first_guess(analysis: Analysis, matrix: Array) -> Guess:
    """Return balanced coordinates of a frozen loop. There the identity lies midway between the storages that serve."""
    loop, objective = analysis.loop, analysis.objective
    (A, B, C, D), errors, side = frozen_system(loop, matrix), loop.model.sizes["v"], len(loop.lags) + 1
    radius, first_z = spectral_radius(A), errors * side
    A = A / (objective.decay if radius < objective.decay else radius * (1 + 1e-6))
    gamma = frozen_gain(objective.kind, A, B[:, errors:], C[first_z:], D[first_z:, errors:])
    gamma = gamma if objective.has_gain and 0 < gamma < math.inf else 1.0

    # Each model error is scaled so that the path into it is as strong as the path out of it.
    sizes = np.ones(errors)
    for index in range(errors):
        own = slice(index * side, (index + 1) * side)
        into = frozen_gain("l2", A, B[:, errors:], C[own].sum(axis=0)[None], D[own, errors:].sum(axis=0)[None])
        out_of = frozen_gain("l2", A, B[:, [index]], C[first_z:], D[first_z:, [index]])
        sizes[index] = np.sqrt(out_of / into) if out_of * into > 0 else 1.0
    B = B / np.r_[sizes, np.full(B.shape[1] - errors, gamma**0.5)]
    of_errors = sizes.repeat(side)[:, None]
    C = np.vstack([of_errors * C[:first_z], C[first_z:] / gamma**0.5, of_errors * loop.filtered_v[:, : len(A)]])
    return Guess(_balancing(A, B, C), sizes[:, None, None] * np.eye(side), gamma)


def _balancing(A: Array, B: Array, C: Array) -> Array:
    """The map from the state to coordinates in which both Gramians are the same diagonal matrix."""
    reached, seen = np.diag(gramian(A, B @ B.T)), np.diag(gramian(A.T, C.T @ C))
    plain = matrix_balance(np.abs(A - np.diag(np.diag(A))), permute=False, separate=True)[1][0]
    units = np.where((reached > 0) & (seen > 0), (positive_or_one(reached) / positive_or_one(seen)) ** 0.25, plain)
    A, B, C = A * units / units[:, None], B / units[:, None], C * units
    # A little more on every state, so that hidden ones have coordinates too.
    more = 1e-4 * np.diag(np.abs(A - np.eye(len(A))).max(axis=1).clip(1e-12, 1))
    R, S = (symmetric_power(gramian(M, W + more), 0.5, 1e-14) for M, W in ((A, B @ B.T), (A.T, C.T @ C)))
    left, values, _ = np.linalg.svd(S @ R)
    return np.asarray((S @ left / np.sqrt(values)).T / units)
