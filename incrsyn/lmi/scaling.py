"""Coordinates in which the LMIs are well scaled, whatever units the plant came in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one, spectral_radius, symmetric_power
from incrsyn.embedding.system import System


@dataclass(frozen=True)
class Frame:
    """State coordinates and a scale of gamma that come from a guess at the solution.

    With x = basis @ (new state), the guess is the storage R = S = diag(sizes) and the gain `gamma`. The unknowns
    are R and S with `sizes` divided out, so they are the identity at the guess.
    """

    basis: Array
    inverse: Array
    sizes: Array
    gamma: float

    def apply(self, plants: System) -> tuple[System, Array, Array]:
        """The vertex plants in this frame, and the units of u and y that go with it."""
        scaled = plants.in_coordinates(self.basis, self.inverse).with_unit_gain(self.gamma)
        root = np.sqrt(self.sizes)
        controls = 1 / positive_or_one(np.linalg.norm(np.vstack([scaled.Bu[0] / root[:, None], scaled.Dzu[0]]), axis=0))
        measurements = positive_or_one(np.linalg.norm(np.hstack([scaled.Cy[0] / root, scaled.Dyw[0]]), axis=1))
        return scaled.in_units(controls, measurements), controls, measurements

    def balanced(self, R_root: Array, S_root: Array) -> Frame:
        """The frame for R = R_root R_root' and S = S_root S_root', both given in this one."""
        left, sizes, right = np.linalg.svd(S_root.T @ R_root)
        root = np.sqrt(sizes)
        basis, inverse = self.basis @ (R_root @ right.T / root), (S_root @ left / root).T @ self.inverse
        # One Newton step keeps the pair inverse to rounding as the changes pile up.
        inverse = inverse + (np.eye(len(sizes)) - inverse @ basis) @ inverse
        return replace(self, basis=basis, inverse=inverse, sizes=np.maximum(sizes, 1.0))


def gramian(A: Array, weight: Array, doublings: int = 40) -> Array:
    """The sum of A^k weight A'^k. Products alone are used, so the units of the states do not matter."""
    for _ in range(doublings):
        weight, A = weight + A @ weight @ A.T, A @ A
        if not np.abs(A).max(initial=0.0) > 1e-30:
            break
    return weight


def diagonal_units(plants: System) -> tuple[Array, Array, Array]:
    """Units of x, u and y in which each is about as easy to excite as to observe."""
    centre = plants.mean()
    # Couplings that vanish at the centre still count, so the vertex farthest from it is blended in.
    farthest = plants[int(np.argmax((np.abs(plants.A - centre.A) > 0).sum(axis=(1, 2))))]
    A = centre.A + 0.3 * (farthest.A - centre.A)
    speed = min(spectral_radius(A - np.eye(len(A))), 1.0) or 0.01
    A = A / (max(spectral_radius(A), 1.0) * (1 + 0.05 * speed))
    from_w = gramian(A, (plants.Bw @ plants.Bw.swapaxes(1, 2)).mean(axis=0))
    to_z = gramian(A.T, (plants.Cz.swapaxes(1, 2) @ plants.Cz).mean(axis=0))
    gain = positive_or_one(np.sqrt(np.abs(np.sum(from_w * to_z)) + np.sum(centre.Dzw**2)))
    effect = np.einsum("ij,ik,kj->j", centre.Bu, to_z, centre.Bu) + np.sum(centre.Dzu**2, axis=0)
    reading = np.einsum("ij,jk,ik->i", centre.Cy, from_w, centre.Cy) + np.sum(centre.Dyw**2, axis=1)
    controls = gain * np.sqrt(speed) / np.sqrt(positive_or_one(effect))
    measurements = np.sqrt(positive_or_one(reading)) / (gain * np.sqrt(speed))
    scaled = centre.in_units(controls, measurements)
    excited = np.diag(from_w + gramian(A, scaled.Bu @ scaled.Bu.T))
    observed = np.diag(to_z + gramian(A.T, scaled.Cy.T @ scaled.Cy))
    excited, observed = (
        np.where(own > 0, own, gain**2 / positive_or_one(other))
        for own, other in ((excited, observed), (observed, excited))
    )
    return 2.0 ** np.round(np.log2(excited / observed) / 4), controls, measurements


def first_frame(plants: System, decay: float, has_gain: bool) -> tuple[Frame, float]:
    """A frame from the Gramians of the centre plant under LQG control, and that loop's spectral radius.

    Any certificate's S lies above the loop's observability Gramian over gamma, and its R above the
    controllability Gramian, so these are the right size along every direction that matters.
    """
    states, controls, measurements = diagonal_units(plants)
    n = len(states)
    frame = Frame(np.diag(states), np.diag(1 / states), np.ones(n), 1.0)
    plant = plants.mean().in_coordinates(frame.basis, frame.inverse).in_units(controls, measurements)
    plant = replace(plant, A=plant.A / decay)
    with np.errstate(all="ignore"):
        try:
            A, B, C, D = plant.closed_loop(_lqg(plant))
            radius = spectral_radius(A)
            A = A / (1.001 * radius) if radius >= 1 else A
            excited, observed = gramian(A, _floored(B @ B.T)), gramian(A.T, _floored(C.T @ C))
            gamma = float(np.sqrt(spectral_radius(excited @ observed)) + np.linalg.norm(D))
            roots = [
                symmetric_power(part / gamma, 0.5, 1e-12 * part.trace() / gamma)
                for part in (excited[:n, :n], observed[:n, :n])
            ]
            return replace(frame.balanced(*roots), gamma=gamma if has_gain else 1.0), min(radius, 1.0) * decay
        except np.linalg.LinAlgError:
            return frame, decay


def observer_frame(plant: System, sizes: Array, decay: float) -> Frame:
    """A frame in which the error of a Kalman filter of this decay rate has unit covariance."""
    frame = Frame(np.diag(sizes), np.diag(1 / sizes), np.ones(len(sizes)), 1.0)
    plant = plant.in_coordinates(frame.basis, frame.inverse)
    plant = plant.in_units(np.ones(0), positive_or_one(np.linalg.norm(plant.Dyw, axis=1)))
    try:
        L = lq_gain(plant.A.T / decay, plant.Cy.T, np.hstack([plant.Bw.T, plant.Dyw.T])).T
        noise = plant.Bw - L @ plant.Dyw
        root = np.linalg.cholesky(gramian(plant.A / decay - L @ plant.Cy, noise @ noise.T))
        gamma = float(np.linalg.norm(plant.Cz @ root, 2) / np.sqrt(1 - decay))
    except np.linalg.LinAlgError:
        return frame
    root = root / np.sqrt(gamma)
    return Frame(frame.basis @ root, np.linalg.solve(root, frame.inverse), frame.sizes, gamma)


def _floored(weight: Array, floor: float = 1e-8) -> Array:
    return np.asarray(weight + floor * (np.abs(weight).max(initial=0.0) or 1.0) * np.eye(len(weight)))


def _lqg(plant: System) -> Array:
    if not plant.Bu.size or not plant.Cy.size:
        return np.zeros((plant.Bu.shape[1], len(plant.Cy)))
    F = lq_gain(plant.A, plant.Bu, np.hstack([plant.Cz, plant.Dzu]))
    L = lq_gain(plant.A.T, plant.Cy.T, np.hstack([plant.Bw.T, plant.Dyw.T])).T
    return np.block([[plant.A - plant.Bu @ F - L @ plant.Cy, L], [-F, np.zeros((len(F), len(plant.Cy)))]])


def lq_gain(A: Array, B: Array, output: Array) -> Array:
    """The state feedback that minimizes the energy of output @ (x, u)."""
    from scipy.linalg import solve_discrete_are

    n, weight = len(A), _floored(output.T @ output, 1e-6)
    try:
        X = solve_discrete_are(A, B, weight[:n, :n], weight[n:, n:], s=weight[:n, n:])
    except ValueError as error:
        raise np.linalg.LinAlgError from error
    return np.linalg.solve(weight[n:, n:] + B.T @ X @ B, B.T @ X @ A + weight[n:, :n])
