"""Gains of a linear loop, as found at one frozen value of rho. Each is attained by some input: a lower bound."""

from __future__ import annotations

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one, spectral_radius
from incrsyn.lmi.scaling import gramian


def frequency_response(A: Array, B: Array, C: Array, D: Array, angles: Array) -> Array:
    """Return C (zI - A)^-1 B + D at z = exp(j angle), with the shape (angles, outputs, inputs)."""
    shifts = np.exp(1j * angles)[:, None, None] * np.eye(len(A))
    return np.asarray(C @ np.linalg.solve(shifts - A, B[None]) + D)


def angle_grid(A: Array, count: int) -> Array:
    """Frequencies in radians a step, from below the slowest pole to Nyquist, and at each resonance."""
    poles = np.linalg.eigvals(A)
    slowest = np.clip(np.abs(poles - 1).min() / 30, 1e-9, 3e-3)
    resonances = np.abs(np.angle(poles))
    return np.unique(np.r_[np.geomspace(slowest, np.pi, count), resonances[resonances > slowest]])


def frozen_gain(kind: str, A: Array, B: Array, C: Array, D: Array) -> float:
    """Return a lower bound on a linear system's gain for this objective; infinite if the system is not stable.

    That is the energy-to-peak gain for `h2`, the peak-to-peak gain for `linf`, and otherwise the H-infinity norm.
    """
    if spectral_radius(A) >= 1:
        return np.inf
    if kind == "h2":
        return float(np.sqrt(np.linalg.eigvalsh(C @ gramian(A, B @ B.T) @ C.T + D @ D.T)[-1]))
    return _peak_to_peak(A, B, C, D) if kind == "linf" else _frequency_peak(A, B, C, D)


def least_supply(A: Array, B: Array, C: Array, D: Array, qsr: tuple[Array, Array, Array]) -> float:
    """The least mean supply of a sinusoid, as a share of the size of the supply's terms."""
    Q, S, R = qsr
    G = frequency_response(A, B, C, D, np.r_[0.0, angle_grid(A, 120)])
    terms = [Q + 0 * G[:, :1, :1], S @ G, (S @ G).conj().swapaxes(1, 2), G.conj().swapaxes(1, 2) @ R @ G]
    sizes = sum(np.linalg.norm(term, axis=(1, 2)) for term in terms)
    return float((np.linalg.eigvalsh(sum(terms))[:, 0] / positive_or_one(np.asarray(sizes))).min())


def _frequency_peak(A: Array, B: Array, C: Array, D: Array) -> float:
    angles, peak = np.r_[0.0, angle_grid(A, 120)], 0.0
    for _ in range(3):
        gains = np.linalg.norm(frequency_response(A, B, C, D, angles), 2, axis=(1, 2))
        best, peak = int(gains.argmax()), max(peak, float(gains.max()))
        angles = np.linspace(angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)], 15)
    return peak


def _peak_to_peak(A: Array, B: Array, C: Array, D: Array) -> float:
    """Bound the peak-to-peak gain from below, by aligning each past input with the best direction of z found."""
    pulses = B[None]
    while np.abs(A).max() > 1e-9 and len(pulses) < 1 << 15:
        pulses, A = np.concatenate([pulses, A @ pulses]), A @ A
    response = np.concatenate([D[None], C @ pulses])
    direction, reach = np.linalg.eigh(np.einsum("kij,klj->il", response, response))[1][:, -1], 0.0
    for _ in range(5):
        inputs = direction @ response
        inputs /= np.maximum(np.linalg.norm(inputs, axis=1, keepdims=True), 1e-300)
        output = np.einsum("kij,kj->i", response, inputs)
        reach = float(np.linalg.norm(output))
        direction = output / (reach or 1.0)
    return reach
