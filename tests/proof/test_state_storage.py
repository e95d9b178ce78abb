"""The proof for a storage that depends on the state, on a scalar system whose condition can be written down."""

import numpy as np
import pytest
from scipy.optimize import brentq

from incrsyn.embedding.schedule import Schedule
from incrsyn.expressions.parser import parse
from incrsyn.lmi.objectives import Objective
from incrsyn.proof.boxes import BoxProof
from incrsyn.proof.pointwise import Claim, prove
from incrsyn.proof.storage_function import Storage
from tests.support import embedded

GAMMA, ANYWHERE = 6.0, np.linspace(0, 1, 21)
# f, and its slope. In the last, the slope peaks between the ends of a step.
SYSTEMS = {
    "cubic": ("0.2*x^3 + 0.1*x", lambda x: 0.6 * x**2 + 0.1),
    "bump": ("0.5*x + 0.004*atan(50*(x - 0.2))", lambda x: 0.5 + 0.2 / (1 + (50 * (x - 0.2)) ** 2)),
}
# A basis function, and the storage p = 1.2 + 0.4 times it.
BASES = {"x": lambda x: x, "sin(5*x - 1)": lambda x: np.sin(5 * x - 1)}


def least_slack(system, basis, step, places):
    """For x+ = f(x) + w, z = x and V = p dx^2: p(a) - 1/gamma - slope^2 p(b) gamma/(gamma - p(b)), from a to b."""
    x, change, place = np.meshgrid(np.linspace(-1, 1, 2001), np.linspace(-step, step, 9), places, sparse=True)
    before, after = (1.2 + 0.4 * BASES[basis](x + share * change) for share in (-place, 1 - place))
    return (before - 1 / GAMMA - SYSTEMS[system][1](x) ** 2 * after * GAMMA / (GAMMA - after)).min()


def longest_step(system, basis, places=ANYWHERE):
    first_failure = next(step for step in np.arange(0.02, 3, 0.02) if least_slack(system, basis, step, places) < 0)
    return brentq(lambda step: least_slack(system, basis, step, places), first_failure - 0.02, first_failure)


def is_proven(system, basis, step):
    model, functions = embedded({"x": SYSTEMS[system][0]}, {"x": [-1, 1]}), (parse(basis),)
    claim = Claim(Storage(np.eye(1), functions, None, np.array([[[1.2]], [[0.4]]])), GAMMA, 0.0, None)
    boxes = BoxProof(Schedule.of(model.form, functions, {"x": step}), 1)
    return prove(claim, Objective("l2", 1.0), model.form, model.ranges, boxes, 20.0).margin is not None


@pytest.mark.parametrize(("system", "basis"), [(system, basis) for system in SYSTEMS for basis in BASES])
def test_a_step_is_proven_just_below_the_longest_and_not_just_above(system, basis):
    longest = longest_step(system, basis)
    assert is_proven(system, basis, 0.99 * longest)
    assert not is_proven(system, basis, 1.001 * longest)


@pytest.mark.parametrize(("places", "basis"), [([0.0], "x"), ([0.0, 1.0], "sin(5*x - 1)")])
def test_the_jacobian_counts_anywhere_on_the_step(places, basis):
    """With the Jacobian only at one end of the step, or only at both, a longer step would seem to be covered."""
    true, too_long = longest_step("bump", basis), longest_step("bump", basis, places)
    assert too_long > 1.01 * true
    assert not is_proven("bump", basis, 0.995 * too_long)
