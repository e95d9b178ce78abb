"""Lower bounds on a plant's gain, by brute force on its Python functions."""

import numpy as np

FREQUENCIES = np.concatenate([[0], np.geomspace(1e-5, np.pi, 60)])


def sample_states(plant, rng, count):
    """The switching point, points beside it, random points and the window's corners."""
    low, high = plant.window.T
    beside = [plant.switch + side * 1e-3 * plant.scales for side in (0, -1, 1)]
    return np.vstack([*beside, rng.uniform(low, high, (count, len(low))), low, high])


def frozen_gain(plant, x):
    """The peak gain of the linearization near x, from central differences that stay in the region."""
    n = len(x)
    steps = 1e-4 * np.concatenate([plant.scales, np.ones(n)])
    inside = np.clip(x, plant.window[:, 0] + steps[:n], plant.window[:, 1] - steps[:n])
    point = np.concatenate([inside, np.zeros(n)])

    def both(at):
        return np.concatenate([plant.change(at[:n], at[n:]), plant.outputs(at[:n], at[n:])])

    jacobian = np.array([both(point + step) - both(point - step) for step in np.diag(steps)]).T / (2 * steps)
    change, B, C, D = jacobian[:n, :n], jacobian[:n, n:], jacobian[n:, :n], jacobian[n:, n:]
    shifts = np.expm1(1j * FREQUENCIES)[:, None, None] * np.eye(n)
    return np.linalg.norm(C @ np.linalg.inv(shifts - change) @ B + D, 2, axis=(1, 2)).max()


def holding_input(plant, x):
    """The disturbances that keep the state at x."""
    drift = plant.change(x, np.zeros(len(x)))
    effects = np.array([plant.change(x, unit) - drift for unit in np.eye(len(x))]).T
    return np.linalg.solve(effects, -drift)


def outputs_of_run(plant, x, inputs):
    """For as long as the state is in the region."""
    rows = []
    for w in inputs:
        if not plant.contains(x):
            break
        rows.append(plant.outputs(x, w))
        x = x + plant.change(x, w)
    return np.array(rows)


def kicks(rng, steps, channels, size):
    """Single kicks of each sign, a constant, an alternating and a random input."""
    k, direction = np.arange(steps)[:, None], size * rng.uniform(0.5, 1, channels) * rng.choice([-1, 1], channels)
    single = (k == 0) * direction
    return [single, -single, np.ones_like(k) * direction, (-1) ** k * direction, rng.normal(0, size, (steps, channels))]


def largest_ratio(outputs, inputs):
    """Of the norms up to any step. The inputs must not start with zero."""
    energies = [np.cumsum(np.sum(np.square(rows[: len(outputs)]), axis=1)) for rows in (outputs, inputs)]
    return np.sqrt(energies[0] / energies[1]).max()


def gains_of_pairs(plant, start, inputs, differences):
    """Between one run and others from the same start, except those that leave the region at once."""
    one = outputs_of_run(plant, start, inputs)
    for difference in differences:
        other = outputs_of_run(plant, start, inputs + difference)
        steps = min(len(one), len(other))
        if steps > 1:
            yield largest_ratio(other[:steps] - one[:steps], difference)
