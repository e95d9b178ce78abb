import numpy as np
import pytest

from incrsyn.lmi.cones import Cone, pack, unpack
from incrsyn.lmi.solvers import DENSE, Solver


def symmetric(generator, *shape):
    matrices = generator.normal(size=(*shape, shape[-1]))
    return (matrices + matrices.mT) / 2


def test_the_largest_eigenvalue_of_many_matrices():
    matrices = symmetric(np.random.default_rng(0), 12, 5)
    cones = [Cone(5, pack(-matrix), pack(np.eye(5))[:, None]) for matrix in matrices]
    x, duals = Solver(DENSE).minimize(np.ones(1), cones)
    assert x[0] == pytest.approx(np.linalg.eigvalsh(matrices).max(), rel=1e-5)
    assert sum(np.trace(unpack(dual, 5)) for dual in duals) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_clarabel(seed):
    generator = np.random.default_rng(seed)
    cones = [Cone(size, pack(np.eye(size)), pack(symmetric(generator, 8, size)).T) for size in (1, 3, 3, 6, 6)]
    cost = generator.normal(size=8)
    dense, other = (Solver(name).minimize(cost, cones)[0] for name in (DENSE, "clarabel"))
    assert cost @ dense == pytest.approx(cost @ other, rel=1e-4)
