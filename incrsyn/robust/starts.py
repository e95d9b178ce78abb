"""Controllers for the search to start from. Each is a K as `Channels` lays it out."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from incrsyn.base.arrays import Array, positive_or_one, symmetric_power
from incrsyn.embedding.system import System
from incrsyn.lmi.scaling import diagonal_units, gramian, lq_gain
from incrsyn.robust.channels import Channels, Sample


def _in_units(channels: Channels) -> tuple[System, Array, Array, Array]:
    """The plant in the middle of the ranges in units that suit it, and those of x, u and y."""
    plant = channels.plant
    states, controls, measurements = diagonal_units(plant[None])
    scaled = plant.in_coordinates(np.diag(states), np.diag(1 / states)).in_units(controls, measurements)
    return scaled, states, controls, measurements


def lqg(channels: Channels, decay: float, seed: int) -> Array:
    """An LQG controller whose model of the plant is scheduled. With any seed but 0, it gets random further weights."""
    plant, states, controls, measurements = _in_units(channels)
    n, errors, nu, ny = len(states), channels.model.sizes["v"], len(controls), len(measurements)
    effort, noise, load, error = (
        10 ** np.random.default_rng(seed).uniform(-2, 0.5, 4) if seed else (0.03, 0.03, 0.1, 0.3)
    )
    size = np.linalg.norm(np.hstack([plant.Cz, plant.Dzu])[errors:], 2) or 1.0
    outputs = _weighted(np.hstack([plant.Cz, plant.Dzu]), errors, error)
    outputs = np.vstack([outputs, effort * np.linalg.norm(plant.Bu, axis=0).max() * np.eye(nu, n + nu, n)])
    inputs = _weighted(np.hstack([plant.Bw.T, plant.Dyw.T]), errors, error)
    spread = np.linalg.norm(inputs[:, :n], 2) / (np.linalg.norm(plant.Bu, 2) or 1.0)
    loads = load * spread * np.hstack([plant.Bu.T, np.zeros((nu, ny))])
    inputs = np.vstack([inputs, loads, noise * np.linalg.norm(plant.Cy, axis=1).max() * np.eye(ny, n + ny, n)])
    F = lq_gain(plant.A / decay, plant.Bu / decay, outputs / size)
    L = lq_gain(plant.A.T / decay, plant.Cy.T / decay, inputs).T
    K = np.block(
        [
            [plant.A - np.eye(n) - plant.Bu @ F - L @ plant.Cy, L / measurements],
            [-controls[:, None] * F, np.zeros((nu, ny))],
        ]
    )
    columns = np.hstack([np.zeros((n, 0)), *(column[:n] / states[:, None] for column, _ in channels.copies)])
    rows = np.vstack([np.zeros((0, n)), *(row[:, :n] * states for _, row in channels.copies)])
    K = block_diag(K, np.zeros((len(rows),) * 2))
    K[:n, n + ny :], K[n + nu :, :n] = columns, rows
    return np.asarray(K)


def _weighted(rows: Array, errors: int, weight: float) -> Array:
    """Bring the rows of the model errors, which come first, to this share of the others' size."""
    own, others = positive_or_one(np.linalg.norm(rows[:errors], axis=1, keepdims=True)), np.linalg.norm(rows[errors:])
    return np.vstack([rows[:errors] * weight * others / own, rows[errors:]])


def resized(K: Array, sample: Sample, order: int, wanted: int, keeps_rest: bool) -> Array:
    """Change the order of a controller that stabilizes this sample.

    Further states are weak and fast. States are removed by balancing the closed loop's Gramians (Ceton, Wortelboer and
    Bosgra 1993). With `keeps_rest` those are set to rest, which keeps the gain at low frequencies, and not to zero.
    """
    loop, n = sample.M + sample.L @ K @ sample.R, sample.states
    A, first = np.eye(n) + loop[:n, :n], n + sample.channels
    if wanted >= order:
        speed, extra = float(np.median(np.abs(np.linalg.eigvals(loop[:n, :n])))), wanted - order
        generator = np.random.default_rng(0)
        wider = np.insert(np.insert(K, [order] * extra, 0.0, axis=0), [order] * extra, 0.0, axis=1)
        for new in range(order, wanted):
            wider[new] = np.insert(K, [order] * extra, 0.0, axis=1)[generator.integers(len(K))]
            wider[new, new] = -min(speed * generator.uniform(0.5, 3), 1.0)
        return wider
    own = slice(n - order, n)
    reached, seen = (
        gramian(A, loop[:n, first:] @ loop[:n, first:].T)[own, own],
        gramian(A.T, loop[first:, :n].T @ loop[first:, :n])[own, own],
    )
    units = (positive_or_one(np.diag(reached)) / positive_or_one(np.diag(seen))) ** 0.25
    R, S = (
        symmetric_power(each, 0.5, 1e-13 * each.trace())
        for each in (reached / np.outer(units, units), seen * np.outer(units, units))
    )
    left, values, right = np.linalg.svd(S @ R)
    into, back = (S @ left / np.sqrt(values)).T / units, units[:, None] * (R @ right.T / np.sqrt(values))
    K = block_diag(into, np.eye(len(K) - order)) @ K @ block_diag(back, np.eye(K.shape[1] - order))
    gone = slice(wanted, order)
    if keeps_rest:
        K = K - K[:, gone] @ np.linalg.lstsq(K[gone, gone], K[gone])[0]
    return np.delete(np.delete(K, gone, axis=0), gone, axis=1)


def at_random(channels: Channels, order: int, seed: int) -> Array:
    """A stable controller of low gain, with poles near the plant's in speed."""
    plant, _, controls, measurements = _in_units(channels)
    generator, speeds = np.random.default_rng(seed), np.abs(np.linalg.eigvals(plant.A) - 1)
    speed = float(np.exp(np.log(moving).mean())) if len(moving := speeds[speeds > 1e-6]) else 0.01
    K = generator.normal(size=channels.free_entries(order).shape) * channels.free_entries(order) * 0.3
    K[:order] *= speed
    K[:order, :order] -= np.diag(np.minimum(speed * 10 ** generator.uniform(-0.5, 0.5, order), 1.0))
    gain = speed / (np.linalg.norm(plant.Bu, 2) * np.linalg.norm(plant.Cy, 2) or 1.0)
    K[order : order + len(controls)] *= controls[:, None] * gain * 10 ** generator.uniform(-1.5, 0)
    K[:, order : order + len(measurements)] /= measurements
    return np.asarray(K)
