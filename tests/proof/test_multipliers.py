"""The proof by multipliers, on conditions whose exact limit is known."""

import itertools

import numpy as np
import pytest

from incrsyn.proof.balls import balls
from incrsyn.proof.elimination import CONSTANT, AffineLmi
from incrsyn.proof.multipliers import margin_by_multipliers
from incrsyn.proof.storage_function import Multipliers


def proven(centre, lefts, rights, ranges, weights, error=0.0):
    """The margin of centre + sum of rho_i (l_i r_i' + r_i l_i'). `error` spoils the stored factors."""
    identity, halves = balls(np.eye(len(centre))), np.ptp(ranges, axis=1) / 2
    terms = {CONSTANT: balls(centre)}
    for index, (left, right) in enumerate(zip(lefts, rights, strict=True)):
        terms[index + 1, 0, 0] = balls(np.outer(left, right) + np.outer(right, left))
    stored = Multipliers(
        np.arange(len(lefts)), lefts.T * halves * (1 - error), rights, np.array([weights], dtype=float)
    )
    return margin_by_multipliers([AffineLmi(terms, identity, identity)], ranges, stored)


def two_by_two(low, high, weight=None, error=0.0):
    """[[1, rho], [rho, 1]] is definite exactly while |rho| < 1."""
    weight = 2 / (high - low) if weight is None else weight
    return proven(np.eye(2), np.array([[1.0, 0]]), np.array([[0, 1.0]]), [(low, high)], [weight], error)


@pytest.mark.parametrize(
    ("low", "high", "holds"),
    [(-0.99999, 0.99999, True), (-1, 1, False), (-1.00001, 1.00001, False), (0.5, 0.9999, True), (0.5, 1.0001, False)],
)
def test_one_term_is_proven_up_to_its_exact_limit(low, high, holds):
    assert (two_by_two(low, high) is not None) == holds


def test_the_margin_is_below_the_true_one():
    assert 0.3 < two_by_two(-0.6, 0.6) <= 0.4


@pytest.mark.parametrize("weight", [-1, 0, 1e-3, 1e3])
def test_a_poor_weight_proves_nothing(weight):
    assert two_by_two(-0.6, 0.6, weight) is None


def test_factors_that_understate_the_matrix_do_not_prove_a_false_claim():
    assert two_by_two(-1.05, 1.05, error=0.5) is None


@pytest.mark.parametrize("seed", range(10))
def test_what_is_proven_holds_at_every_corner(seed):
    """The condition is affine, so the corners decide it."""
    rng, verdicts = np.random.default_rng(seed), set()
    lefts, rights = rng.normal(size=(2, 3, 4))
    for size in np.geomspace(0.003, 1, 30):
        margin = proven(np.eye(4), lefts, rights, [(-size, size)] * 3, [1 / size] * 3)
        corners = (lefts.T * rho @ rights for rho in itertools.product([-size, size], repeat=3))
        least = min(np.linalg.eigvalsh(np.eye(4) + each + each.T)[0] for each in corners)
        assert margin is None or 0 < margin <= least
        verdicts.add(margin is None)
    assert verdicts == {True, False}
