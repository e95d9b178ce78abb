"""Every value on a box lies in the hull of its control points: no linear functional of it exceeds theirs."""

import numpy as np
import pytest

from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.intervals.interpolation import Interpolation
from incrsyn.intervals.region import Region

FAMILIES = [
    ["x*y", "x^2", "y^3 - x*z"],
    ["sin(3*x)*y", "cos(3*x)*y", "z*exp(y)"],
    ["abs(x)*y", "sign(x - y)*z", "abs(abs(x) - 0.5)"],
    ["y^2*sin(x)/(2.1 - cos(x)^2)", "y*z/(2.1 - cos(x)^2)", "tanh(20*x)"],
    ["sign(abs(x) - y)*z", "min(abs(x), y)", "max(x^2, abs(z))"],
    ["sign(y - 2*abs(x))", "interp(abs(x) - y, [0, 1], [0, 2])", "z*abs(2*abs(x) - 2*y)"],
    ["sqrt(x + 2.001)", "1/(y + 2.01)", "max(x, y*z)"],
]


@pytest.mark.parametrize("texts", FAMILIES)
def test_the_hull_holds_every_value(texts):
    generator = np.random.default_rng(0)
    chart = Region(dict.fromkeys("xyz", (-2.0, 2.0))).chart(list(map(parse, texts)))
    interpolation, values = Interpolation(chart), Program(chart.expressions, chart.names)
    directions = generator.normal(size=(len(texts), 40))
    for _ in range(40):
        middle = generator.uniform(chart.low[0], chart.high[0])
        low, high = (
            np.clip(middle + side * 10 ** generator.uniform(-3, 0.3, 3), chart.low, chart.high) for side in (-1, 1)
        )
        signed = interpolation.with_signs(low, high)
        with np.errstate(all="ignore"):
            patch = interpolation.patch(*signed, interpolation.spanning(*signed)[0])
        inside = low + (high - low) * np.clip(generator.uniform(-0.2, 1.2, (200, 3)), 0, 1)
        bound = (patch.points[0] @ directions + patch.radii[0] @ np.abs(directions)).max(axis=0)
        assert ((values.rows(np.clip(inside, low, high)) @ directions).max(axis=0) <= bound + 1e-12).all()


def test_a_table_may_have_more_kinks_than_an_array_has_axes():
    points = np.linspace(-1, 1, 70).round(4)
    chart = Region({"x": (-2.0, 2.0)}).chart([parse(f"interp(x, {points.tolist()}, {(points**2).round(6).tolist()})")])
    interpolation = Interpolation(chart)
    signed = interpolation.with_signs(np.array([[0.50]]), np.array([[0.52]]))
    patch = interpolation.patch(*signed, interpolation.spanning(*signed)[0])
    assert 0.24 < (patch.points - patch.radii).min() <= 0.2503 and 0.2705 <= (patch.points + patch.radii).max() < 0.28


def test_the_error_is_of_third_order():
    chart = Region({"x": (0.0, 1.0)}).chart([parse("exp(x)")])
    interpolation = Interpolation(chart)
    wide, narrow = (
        interpolation.patch(np.zeros((1, 1)), np.full((1, 1), width), np.ones(1, dtype=bool)).radii.max()
        for width in (0.1, 0.01)
    )
    assert narrow < wide / 900
