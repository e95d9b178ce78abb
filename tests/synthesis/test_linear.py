"""On a linear plant the incremental gain is the H-infinity norm, which SLICOT computes independently."""

import control
import numpy as np
import pytest
from slycot import sb10dd

import incrsyn
from incrsyn.controller import design_of
from incrsyn.embedding.system import System
from tests.support import linear_spec, seeds


def random_plant(seed):
    generator = np.random.default_rng(seed)
    n, nu, ny = generator.integers(2, 7), *generator.integers(1, 3, 2)
    matrix = generator.normal(size=(n + nu + 1 + ny, n + ny + 1 + nu))
    matrix[:n, :n] *= generator.uniform(0.7, 1.2) / np.abs(np.linalg.eigvals(matrix[:n, :n])).max()
    return System.split(matrix, n, ny + 1, nu + 1)


def norm(plant, controller):
    A, B, C, D = plant.closed_loop(controller)
    return control.linfnorm(control.ss(A, B, C, D, dt=1))[0] if np.abs(np.linalg.eigvals(A)).max() < 1 else np.inf


def designed(plant):
    controller = incrsyn.synthesize(linear_spec(*vars(plant).values()))
    return controller.gamma, design_of(controller).law.gains[0]


def riccati_optimum(plant):
    """The least norm that SLICOT's controller is seen to achieve, by bisection."""
    B, C = np.hstack([plant.Bw, plant.Bu]), np.vstack([plant.Cz, plant.Cy])
    D = np.block([[plant.Dzw, plant.Dzu], [plant.Dyw, np.zeros((len(plant.Cy), plant.Bu.shape[1]))]])
    low, high = 1e-2, 1e5
    for _ in range(22):
        gamma = np.sqrt(low * high)
        try:
            _, Ak, Bk, Ck, Dk, *_ = sb10dd(
                len(B), B.shape[1], len(C), plant.Bu.shape[1], len(plant.Cy), gamma, plant.A, B, C, D
            )
            works = norm(plant, np.block([[Ak, Bk], [Ck, Dk]])) <= gamma * 1.0001
        except ArithmeticError:
            works = False
        low, high = (low, gamma) if works else (gamma, high)
    return high


@pytest.mark.parametrize("seed", seeds(20, quick=5))
def test_optimal_and_true_also_transposed_and_in_other_units(seed):
    plant, generator = random_plant(seed), np.random.default_rng(seed)
    gamma, controller = designed(plant)
    assert norm(plant, controller) <= gamma <= 1.01 * riccati_optimum(plant)

    transposed = System(
        *(m.T for m in (plant.A, plant.Cz, plant.Cy, plant.Bw, plant.Dzw, plant.Dyw, plant.Bu, plant.Dzu))
    )
    assert designed(transposed)[0] == pytest.approx(gamma, rel=2e-3)

    x, u, y = (10 ** generator.uniform(-6, 6, size) for size in (len(plant.A), plant.Bu.shape[1], len(plant.Cy)))
    size = 10 ** generator.uniform(-6, 6)
    scaled_gamma, scaled = designed(
        plant.in_coordinates(np.diag(x), np.diag(1 / x)).with_unit_gain(size).in_units(u, y)
    )
    assert scaled_gamma * size == pytest.approx(gamma, rel=2e-3)
    ones = np.ones(len(x))
    assert norm(plant, np.r_[ones, u][:, None] * scaled / np.r_[ones, y]) <= scaled_gamma * size


@pytest.mark.parametrize("seed", range(8))
def test_singular_problems(seed):
    plant = random_plant(seed)

    def penalized(factor):
        return System(**vars(plant) | {"Dzu": factor * plant.Dzu, "Dyw": factor * plant.Dyw})

    gamma, controller = designed(penalized(0.0))
    nearly = designed(penalized(1e-7))[1]
    assert norm(penalized(0.0), controller) <= gamma <= 1.01 * norm(penalized(0.0), nearly)


@pytest.mark.parametrize("seed", seeds(6, quick=2))
def test_fast_sampling_approaches_one_gain(seed):
    plant, gammas = random_plant(seed), []
    identity = np.eye(len(plant.A))
    for step in (1e-4, 1e-5):
        fast = System(**vars(plant) | {"A": identity + step * plant.A, "Bw": step * plant.Bw, "Bu": step * plant.Bu})
        gamma, controller = designed(fast)
        assert norm(fast, controller) <= gamma
        gammas.append(gamma)
    assert gammas[0] == pytest.approx(gammas[1], rel=5e-3)


def test_an_optimum_of_zero_gives_a_small_certified_gamma():
    plant = System.split(np.array([[0.5, 1.0, 1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]), 1, 1, 1)
    gamma, controller = designed(plant)
    assert norm(plant, controller) <= gamma < 1e-4
