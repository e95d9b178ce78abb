import control
import numpy as np
import pytest

import incrsyn
from tests.support import shipped


@pytest.mark.parametrize("scenario", ["step1", "step2", "sine"])
def test_interconnect_reproduces_the_papers_run(scenario):
    controller = shipped("paper")
    columns = incrsyn.simulate(controller, scenario).columns
    plant = control.nlsys(
        lambda t, x, u, params: [0.1 * x[0] - x[1], 0.9 * np.sin(x[0]) + x[1] + u[0]],
        lambda t, x, u, params: x[0],
        inputs="u",
        outputs="y",
        states=2,
        dt=1,
    )
    converted = incrsyn.to_control(
        controller, incrsyn.steady_state(controller, scenario) if scenario == "sine" else None
    )
    loop = control.interconnect([plant, converted], inplist="r", outlist=["y", "u"])
    response = control.input_output_response(loop, columns["t"], columns["r"])
    np.testing.assert_allclose(response.outputs, [columns["y"], columns["u"]], atol=1e-11)


def test_sample_time_and_names():
    converted = incrsyn.to_control(shipped("disk_observer"))
    assert (converted.dt, converted.input_labels, converted.output_labels) == (0.025, ["angle", "r"], ["voltage"])
