import random

import numpy as np
import pytest
from sympy import Symbol

from incrsyn.expressions.abbreviation import abbreviated
from incrsyn.expressions.algebra import brief
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import slope

TERMS = {"mass": parse("3 + 2*cos(x) + y^2"), "drag": parse("0.5*y*abs(y)"), "rate": parse("exp(-1/x)")}


def written_out(text):
    return parse(text, lambda name: TERMS.get(name, Symbol(name)))


@pytest.mark.parametrize("text", ["mass", "-2*mass + x", "drag*x/mass", "drag^2", "sin(mass + 1)*rate", "cos(x) + 3"])
def test_terms_are_found_as_they_were_written(text):
    assert parse(brief(written_out(text), TERMS)) == parse(text)


def test_the_value_is_kept():
    rng, point = random.Random(0), np.array([0.7, -1.3])
    values = np.r_[point, Program(list(TERMS.values()), ["x", "y"])(point)]
    for _ in range(100):
        names = rng.choices([*TERMS, "x", "y", "cos(x)", "2"], k=5)
        expression = written_out("".join(rng.choice("+-*/") + name for name in names)[1:])
        for each in (expression, slope(expression, Symbol("x"))):
            both = Program([each, abbreviated(each, TERMS)], ["x", "y", *TERMS])(values)
            assert both[0] == pytest.approx(both[1], abs=1e-12)
