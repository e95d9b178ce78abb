"""Multiplying out keeps an expression's value. Every proof rests on that."""

import random

import numpy as np
import pytest
import sympy

from incrsyn.embedding.uncertain import Table
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import derivative
from incrsyn.expressions.terms import monomials, total

NAMES, POINT = ["a", "x", "y"], np.array([0.7, 1.3, 0.4])
# A root of a product can be written in several ways, which become one only when they are multiplied.
PARTS = ["a", "x", "a*x", "x*y", "sqrt(a*x)", "1/sqrt(a*x)", "sqrt(x*y)", "1/sqrt(x*y)", "cos(x)^2", "(a*x)^1.5", "2"]


def value(*expressions):
    return Program(expressions, NAMES)(POINT)


def test_terms_that_become_equal_are_added():
    assert monomials(parse("sqrt(a*x)*(a*x/sqrt(a*x) + sqrt(a*x))")) == {parse("a*x"): 2}


@pytest.mark.parametrize("seed", range(3))
def test_products_of_sums_keep_their_value(seed):
    chance = random.Random(seed)

    def product():
        return "*".join(f"({part})" for part in chance.choices(PARTS, k=chance.randint(1, 3)))

    for _ in range(100):
        sums = [" + ".join(product() for _ in range(chance.randint(1, 3))) for _ in range(3)]
        expression = parse("*".join(f"({each})" for each in sums))
        table = Table.of([[expression]], ["a"])
        tabled = np.r_[1, value(*table.features)] @ table.at({"a": POINT[0]}).ravel()
        assert [*value(total(monomials(expression))), tabled] == pytest.approx([*value(expression)] * 2, rel=1e-12)


def test_a_table_adds_terms_that_land_in_one_place():
    plain = parse("a*x")
    twice = {plain: 2, sympy.Mul(*plain.args, 1, evaluate=False): 3}
    assert Table.of([[plain]], ["a"], rewritten=lambda _: twice).at({"a": 1.0}).ravel().tolist() == [0, 5]


@pytest.mark.parametrize(
    "text", ["sqrt(-y)*sin(x*sqrt(-y))", "(-y)^1.5*sin(x*sqrt(-y))", "sqrt(2 - y)*exp(x*sqrt(2 - y))"]
)
def test_no_term_of_a_slope_keeps_a_number_among_its_factors(text):
    slope = derivative(parse(text), sympy.Symbol("x"))
    assert all(term.as_coeff_Mul()[0] == 1 for term in monomials(slope))
    assert Table.of([[slope]], []).coefficients == (1,)
