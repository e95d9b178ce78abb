"""The step does not take the controller's order for the plant's."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import incrsyn
from incrsyn.controller import design_of
from tests.export.cases import case
from tests.export.harness import printed


def with_gains(gains, factor):
    design = design_of(case("vertex"))
    law = replace(design.law, gains=gains, certificate=replace(design.law.certificate, factor=factor))
    return incrsyn.Controller(replace(design, law=law))


@pytest.mark.parametrize("realization", ["trajectory", "velocity"])
def test_a_further_state_that_nothing_drives_changes_nothing(realization):
    law, n = design_of(case("vertex")).law, 3
    factor = block_diag(law.factor, 1.0)[:, [0, 1, 2, 2 * n, 3, 4, 5]]
    larger = with_gains(np.array([block_diag(0.5, gain) for gain in law.gains]), factor).realized(realization)
    expected = incrsyn.simulate(case("vertex", realization), "tour").columns["v"]
    np.testing.assert_allclose(incrsyn.simulate(larger, "tour").columns["v"], expected, atol=1e-9)
    np.testing.assert_allclose(printed(larger, scenario="tour")["v"], expected, atol=1e-9)


def test_a_controller_with_no_state_is_a_static_gain():
    static = with_gains(np.full((2, 1, 1), 0.05), np.eye(3)).realized("velocity")
    columns = incrsyn.simulate(static, "tour").columns
    np.testing.assert_allclose(columns["u"][:60], 0.05 * columns["m"][:60], atol=1e-12)
    np.testing.assert_allclose(printed(static, scenario="tour")["v"], columns["v"], atol=1e-9)
