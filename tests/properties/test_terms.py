"""The other tests trust each family's flaw, so it is checked here by brute force."""

import math
import random

import numpy as np
import pytest

from tests.properties.formulas import function_of
from tests.properties.terms import FAMILIES, draw_term

NEAR = 2.0**-20


def flaw_of(term):
    """The worst that happens along x or v, on a grid that holds every switching point."""
    function = function_of([term.text()], ["x", "v"])
    low, high = term.window
    xs = {term.switch, *np.linspace(low + NEAR, high - NEAR, 7)} | {term.switch + 0.125}
    values = np.array(
        [
            [function(x + side * dx, v + side * dv)[0] for side in (-NEAR, 0, NEAR)]
            for x in xs
            for v in (-0.5, 0, 0.5)
            for dx, dv in ((1, 0), (0, 1))
        ]
    )
    undefined = np.isnan(values)
    # At a pole a term is undefined along a line alone, which one of the two directions crosses.
    if any(row.tolist() == [False, True, False] for row in undefined):
        return "pole"
    if undefined.any():
        return "undefined"
    rises = np.diff(values)
    if np.abs(rises).max() > 100 * NEAR:
        return "jump"
    return "kink" if np.abs(np.diff(rises)).max() > 0.01 * NEAR else None


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_has_the_flaw_that_it_states(name):
    family = FAMILIES[name]
    for index in range(5 * len(family.templates)):
        term = draw_term(family, index, random.Random(index))
        assert flaw_of(term) == family.flaw, term


def test_the_switches_have_the_manuals_values_at_zero():
    switches = function_of(["step(x)", "sign(x)", "-2^2"], ["x"])
    assert switches(0) == [1, 0, -4]
    assert math.isnan(function_of(["sign(sqrt(x) + 1)"], ["x"])(-1)[0])
