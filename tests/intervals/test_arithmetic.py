import mpmath
import numpy as np
import pytest

from incrsyn.expressions.functions import DEFINITIONS
from incrsyn.expressions.parser import parse
from incrsyn.intervals.arithmetic import extension
from incrsyn.intervals.rewriting import sharpened

FUNCTIONS = [f"{name}(x)" for name in DEFINITIONS]
ARITHMETIC = [
    "x*x/3 - x",
    "x**2",
    "x**5",
    "x**6",
    "x**7",
    "x**-1",
    "x**-2",
    "x**-3",
    "x**(1/3)",
    "x**-1.5",
    "x**3/(1 + x**2)**2",
    "x*exp(-x**2)",
]


@pytest.mark.parametrize("expression", FUNCTIONS + ARITHMETIC)
def test_enclosures_hold_the_values_that_mpmath_gives(expression):
    generator, checked = np.random.default_rng(0), 0
    ends = np.r_[
        generator.normal(size=150) * 10 ** generator.uniform(-3, 2.5, 150),
        [0, 1, -1, np.pi, np.pi / 2] * 6,
        1e-200,
        1e-310,
    ]
    points = np.sort(generator.choice(ends, (400, 3)), axis=1)
    points[::4] = points[::4, 1:2] + [-1e-3, 0, 1e-3]
    low, high = points[:, :1].copy(), points[:, 2:].copy()
    low[::10], high[5::10] = -np.inf, np.inf
    floors, ceilings = extension([sharpened(parse(expression))], ["x"])(low, high)
    code = expression.replace("(1/3)", "(mpf(1)/3)")
    with mpmath.workprec(300):
        for floor, ceiling, row in zip(floors[:, 0], ceilings[:, 0], points, strict=True):
            for x in row[row != 0] if "**-" in expression or "log" in expression else row:
                value = eval(code, vars(mpmath) | {"x": mpmath.mpf(x), "step": lambda x: mpmath.mpf(x >= 0)})
                if isinstance(value, mpmath.mpf):
                    assert floor <= value <= ceiling
                    checked += 1
    assert checked > 100
