import math
import random

import numpy as np
import pytest

from incrsyn.expressions.algebra import text
from incrsyn.expressions.functions import DEFINITIONS, ExpressionError
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import slope as slope_of


def value(expression, x=0.7):
    return Program([parse(expression)], ["x"])(np.array([x]))[0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("1e-3", 0.001),
        ("1E+2", 100),
        (".5 + 5.", 5.5),
        ("010", 10),
        ("2^3^2", 512),
        ("2**3**2", 512),
        ("-2^2", -4),
        ("1 + 2^2*3", 13),
        ("2^-1*4", 2),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("2*-3", -6),
        ("−2 – 1", -3),
        ("2×3·4÷8", 3),
        ("2\u00a0+\u202f3", 5),
        ("x²", 0.49),
        ("10⁻²", 0.01),
        ("2.*x.^2;", 0.98),
        ("pi - π", 0),
        ("sqrt(2*x)", 1.4**0.5),
        ("x^0.123456789", 0.7**0.123456789),
        ("2^x", 2**0.7),
        ("log10(1000) + log2(8)", 6),
        ("cbrt(-8)", -2),
        ("atan2(x, -1)", math.atan2(0.7, -1)),
        ("max(x, 1) + min(x, 1)", 1.7),
        ("clip(x, 0, 0.5) + clip(3, -1, 1) + clip(x, x - 1, 2)", 2.2),
        ("interp(x, [0 1], [1 -1])", -0.4),
        ("interp(x, [1, 0], [x, 2*x])", 0.91),
        ("hypot(x, 2)", math.hypot(0.7, 2)),
        ("step(0) + step(-x)", 1),
        ("sech(x)*cot(x)", 1 / math.cosh(0.7) / math.tan(0.7)),
    ],
)
def test_values(expression, expected):
    assert value(expression) == pytest.approx(expected, rel=1e-14, abs=1e-300)


@pytest.mark.parametrize("name", ["I", "E", "S", "N", "gamma", "lambda", "on", "no", "θ", "sin", "__import__"])
def test_every_other_name_is_the_users(name):
    assert {symbol.name for symbol in parse(f"2*{name}").free_symbols} == {name}


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("0,5*x", "decimal comma"),
        ("2x", "operator is missing"),
        ("2 (x)", "operator is missing"),
        ("(x", "not closed"),
        ("x)", "no '\\('"),
        ("x +", "ends where"),
        ("", "ends where"),
        ("sinn(x)", "not a function"),
        ("sin(0,5)", "takes 1 argument"),
        ("1/0", "divides by zero"),
        ("1e999", "not finite"),
        ("log(0)", "not a finite"),
        ("sqrt(-1)", "not a finite"),
        ("1e300*1e300", "not a finite"),
        ("9^9^9^9", "exponent is past"),
        ("(x^900)^900", "exponent is past"),
        ("1e-99999999999", "not finite"),
        ("(" * 5000 + "x" + ")" * 5000, "nesting"),
        ("-" * 5000 + "x", "nesting"),
        ("+".join(f"x^{i % 900}*y{i}" for i in range(3000)), "past the limit"),
        ("__import__('os').system('true')", "not a function"),
        ("x.real", "cannot stand"),
        ("x[0]", "cannot stand"),
        ("(x + 1)'", "only a name"),
        ("clip(x, 1)", "takes 3 arguments"),
        ("clip(x, 1, -1)", "not in order"),
        ("interp(x, a, b)", "two lists"),
        ("interp(x, [0, 1], [0, 0,5])", "2 points and 3 values"),
        ("interp(x, [0, 1, 1], [0, 1, 2])", "1 follows 1"),
        ("interp(x, [0, x], [0, 1])", "not constant"),
        ("interp(x, [0, 1], [0, 1", "not closed"),
        ("interp(" * 100 + "x", "nesting"),
    ],
    ids=lambda text: text[:20],
)
def test_faults(expression, cause):
    with pytest.raises(ExpressionError, match=cause):
        parse(expression)


@pytest.mark.parametrize("name", sorted(DEFINITIONS))
def test_slopes_match_differences(name):
    x, expression = (1.7 if name == "acosh" else 0.7), parse(f"{name}(x)")
    slope = Program([slope_of(expression, parse("x"))], ["x"])(np.array([x]))[0]
    assert slope == pytest.approx((value(f"{name}(x)", x + 1e-6) - value(f"{name}(x)", x - 1e-6)) / 2e-6, abs=1e-8)


def test_a_table_agrees_with_numpy():
    rng = np.random.default_rng(0)
    points, values, x = np.sort(rng.normal(size=12)), rng.normal(size=12), np.linspace(-4, 4, 99)
    table = Program([parse(f"interp(x, {points.tolist()}, {values.tolist()})")], ["x"])
    np.testing.assert_allclose(table.rows(x[:, None])[:, 0], np.interp(x, points, values), atol=1e-11)


def arithmetic(rng, depth):
    if depth == 0:
        return rng.choice(["x", "2", "0.5", "1.25e0", "3"])
    a, b = arithmetic(rng, depth - 1), arithmetic(rng, rng.randrange(depth))
    return rng.choice(
        [
            f"{a} + {b}",
            f"{a} - {b}",
            f"{a}*{b}",
            f"{a}/(1 + ({b})**2)",
            f"-{a}",
            f"({a})",
            f"cos({a})**2",
            f"clip({a}, -1, 2.5)",
            f"interp({a}, [0, 1, 3], [1, {b}, 0])",
            f"2**-sin({a})",
        ]
    )


def test_agrees_with_python_and_reads_its_own_output():
    rng = random.Random(0)
    for _ in range(300):
        expression = arithmetic(rng, 4)
        expected = eval(expression, {"x": 0.7, "cos": math.cos, "sin": math.sin, "clip": np.clip, "interp": np.interp})
        assert value(expression.replace("**", "^")) == pytest.approx(expected, rel=1e-11, abs=1e-11)
        assert value(text(parse(expression))) == pytest.approx(expected, rel=1e-11, abs=1e-11)


def test_token_soup_gives_a_value_or_a_message():
    rng, outcomes = random.Random(1), set()
    tokens = [
        *[
            "x",
            "y",
            "0",
            "1",
            "9",
            "999",
            ".5",
            "1e308",
            "1e-320",
            "+",
            "-",
            "*",
            "/",
            "^",
            "**",
            "(",
            ")",
            "(",
            ")",
            ",",
            "sqrt(",
            "exp(",
            "log(",
            "tan(",
            "max(",
            "clip(",
            "clip(x,0,",
            "interp(",
            "interp(x,[0,1],[",
            "[",
            "]",
            "])",
            "=",
            "pi",
            "'",
            ";",
            "²",
            "\x00",
            "∞",
        ],
        " ",
    ]
    for _ in range(20_000):
        try:
            outcomes.add(parse("".join(rng.choices(tokens, k=rng.randint(1, 9)))).is_commutative)
        except ExpressionError as error:
            outcomes.add(len(error.args))
    assert outcomes == {True, 2}
