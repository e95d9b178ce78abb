"""The proof of a closed loop, on loops whose worst gain has a closed form."""

from dataclasses import replace

import numpy as np
import pytest

from incrsyn.embedding.uncertain import uncertain_model
from incrsyn.lmi.objectives import Objective
from incrsyn.lmi.solvers import Solver
from incrsyn.plant.generalized import plant_for_synthesis
from incrsyn.plant.uncertain import uncertain_plant
from incrsyn.proof.closed_loop import ClosedLoop, Feedback
from incrsyn.proof.piece_proof import PieceProof
from incrsyn.proof.pieces import are_a_partition
from incrsyn.robust.analysis import Estimate
from tests.support import spec_of


def loop_of(following, uncertain, gain=0.0, lags=()):
    """x+ = following + u + w, with z = x and u = gain x."""
    spec = spec_of(
        {
            "parameters": {"a": 0.5, "b": 0.5},
            "plant": {"inputs": ["u", "w"], "next": {"x": f"{following} + u + w"}, "outputs": {"y": "x"}},
            "channels": {"disturbances": "w", "controls": "u", "measurements": "y", "performance": "x"},
            "uncertain": uncertain,
        }
    )
    model = uncertain_model(uncertain_plant(spec, plant_for_synthesis(spec), spec.uncertain, spec.model_errors))
    return ClosedLoop(model, Feedback(0, (), np.array([[[gain]]])), model.plant.region, lags)


# With the largest slope s, the l2 gain and the peak gain are 1/(1 - s), and the h2 gain is 1/sqrt(1 - s^2).
CASES = {
    "at a corner": (("a*x", {"a": [0.2, 0.8]}), "l2", 5),
    "between the corners": (("(0.8 - 6*(a - 0.43)^2)*x", {"a": [0.1, 0.7]}), "l2", 5),
    "in a quotient of two": (("0.3*a/b*x", {"a": [0.4, 0.8], "b": [0.3, 0.9]}), "l2", 5),
    "inside a function": (("sin(a*x)", {"a": [0.4, 0.8]}), "l2", 5),
    "at a kink": (("a*abs(x)", {"a": [0.2, 0.8]}), "l2", 5),
    "by a model error": (("0.9*x", {"u": {"relative": 0.5}}, -0.2, (0.5,)), "l2", 5),
    "by an error in the sensor": (("a*x", {"a": [0.5, 0.9], "y": {"relative": 0.5}}, -0.2), "l2", 5),
    "for h2": (("a*x", {"a": [0.2, 0.8]}), "h2", 1 / 0.6),
}


@pytest.mark.parametrize("case", CASES)
def test_the_proven_gamma_is_just_above_the_worst_gain_and_none_below_it_passes(case):
    arguments, kind, worst = CASES[case]
    estimate = Estimate(loop := loop_of(*arguments), Objective(kind), Solver("dense"))
    estimate.refine()
    certificate = estimate.certified(0.005)
    assert worst < certificate.gamma < 1.07 * worst
    proof = PieceProof(loop, Objective(kind))
    assert not all(proof.run(piece, worst * 0.9999, 5.0).is_proven for piece in certificate.pieces)


def test_the_peak_gain_is_bounded():
    estimate = Estimate(loop_of("a*x", {"a": [0.5, 0.6]}), Objective("linf"), Solver("dense"))
    estimate.refine()
    assert 2.5 < estimate.certified(0.005).gamma < 2.8


def test_a_narrow_unstable_window_between_all_samples_is_not_proven():
    estimate = Estimate(
        loop_of("(0.5 + 0.6/(1 + 1e6*(a - 0.3717)^2))*x", {"a": [0.1, 0.9]}), Objective("l2"), Solver("dense")
    )
    with np.errstate(all="ignore"):
        assert estimate.refine() < 3
        assert estimate.certified(0.005) is None


def test_pieces_must_fill_the_ranges_once():
    estimate = Estimate(loop_of("a*b*x", {"a": [0.2, 0.8], "b": [0.2, 0.8]}), Objective("l2"), Solver("dense"))
    estimate.refine()
    whole = estimate.certified(0.005).pieces[0]

    def pieces(*boxes):
        return [replace(whole, low=np.array(low), high=np.array(high)) for low, high in boxes]

    left, right, top = ((0, 0), (0.5, 1)), ((0.5, 0), (1, 1)), ((0, 0.5), (1, 1))
    assert are_a_partition(pieces(left, right))
    for boxes in (
        [left],
        [left, left],
        [left, top],
        [left, ((1, 0), (1.5, 1))],
        [((0, 0), (0.3, 1)), ((0.3, 0), (1, 1))],
    ):
        assert not are_a_partition(pieces(*boxes))
