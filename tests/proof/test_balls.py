"""Ball arithmetic against exact rational arithmetic, on matrices just on either side of positive definite."""

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy
from flint import arb, arb_mat, ctx

from incrsyn.proof.balls import balls, is_positive, norm_bound, rounded


@pytest.fixture(autouse=True)
def _precision():
    with ctx.workprec(256):
        yield


@pytest.mark.parametrize("seed", range(10))
def test_the_norm_bound_is_the_exact_frobenius_norm_rounded_up(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(4, 3)) * 10.0 ** rng.integers(-20, 20)
    square, bound = sum(Fraction(value) ** 2 for value in matrix.ravel()), norm_bound(balls(matrix))
    assert square <= Fraction(bound) ** 2 <= square * (1 + Fraction(1, 10**14))


def test_the_norm_bound_counts_the_radii():
    assert norm_bound(arb_mat([[arb(3, 1), 3]])) >= 5
    assert norm_bound(arb_mat([[arb("nan")]])) == math.inf


def test_a_rounded_ball_holds_the_number_that_was_rounded():
    assert rounded(np.array([[0.1]]))[0, 0].contains(arb(1) / 10)
    assert not balls(np.array([[0.1]]))[0, 0].contains(arb(1) / 10)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("least", [1e-12, 1e-16, 0.0, -1e-16, -1e-12])
def test_positive_definite_is_never_said_falsely_and_is_said_with_any_real_room(seed, least):
    rng = np.random.default_rng(seed)
    vectors, units = np.linalg.qr(rng.normal(size=(4, 4)))[0], 2.0 ** rng.integers(-20, 20, 4)
    matrix = vectors @ np.diag([least, 0.3, 1, 2]) @ vectors.T
    matrix = (matrix + matrix.T) / 2 * np.outer(units, units)
    exact = sympy.Matrix(4, 4, [sympy.Rational(value) for value in matrix.ravel()])
    # Sylvester's criterion.
    is_true = all(exact[:k, :k].det() > 0 for k in range(1, 5))
    said = is_positive(matrix, 0.0)
    assert said <= is_true
    assert said or least < 1e-12


@pytest.mark.parametrize(("margin", "holds"), [(0.399999, True), (0.400001, False)])
def test_the_margin_is_a_share_of_the_diagonal(margin, holds):
    """With a correlation of 0.6, the matrix stays definite until 40% of its diagonal is gone."""
    assert is_positive(np.array([[1e-6, 0.6], [0.6, 1e6]]), margin) == holds


@pytest.mark.parametrize(("radius", "holds"), [(0.01, True), (0.11, False)])
def test_every_matrix_in_the_balls_must_be_definite(radius, holds):
    corner = arb(0.9, radius)
    assert is_positive(np.array([[arb(1), corner], [corner, arb(1)]], dtype=object), 0.0) == holds
