import control
import numpy as np
import pytest

import incrsyn
from incrsyn.controller import design_of, realized_of
from tests.export.cases import case
from tests.support import shipped


def paper_plant():
    return control.nlsys(
        lambda t, x, u, params: [0.1 * x[0] - x[1], 0.9 * np.sin(x[0]) + x[1] + u[0]],
        lambda t, x, u, params: x[0],
        inputs="u",
        outputs="y",
        states=2,
        dt=1,
    )


@pytest.mark.parametrize("scenario", ["step1", "step2", "sine"])
def test_interconnect_reproduces_the_papers_run(scenario):
    controller = shipped("paper")
    columns = incrsyn.simulate(controller, scenario).columns
    converted = incrsyn.to_control(
        controller, incrsyn.steady_state(controller, scenario) if scenario == "sine" else None
    )
    loop = control.interconnect([paper_plant(), converted], inplist="r", outlist=["y", "u"])
    response = control.input_output_response(loop, columns["t"], columns["r"])
    np.testing.assert_allclose(response.outputs, [columns["y"], columns["u"]], atol=1e-11)


def test_sample_time_and_names():
    converted = incrsyn.to_control(shipped("disk_observer"))
    assert (converted.dt, converted.input_labels, converted.output_labels) == (0.025, ["angle", "r"], ["voltage"])


def test_without_its_memory_the_linearization_is_the_frozen_controller():
    controller = shipped("paper")
    system, design = incrsyn.to_control(controller), design_of(controller)
    # A step at rest at the origin, where rho = cos(0) is the upper vertex.
    state = system.dynamics(0, np.zeros(system.nstates), [0, 0])
    memory = [index for index, name in enumerate(system.state_labels) if name.startswith("memory[")]
    linear = control.linearize(system, state, [0, 0])
    frozen = control.model_reduction(linear, memory, method="truncate", warn_unstable=False)
    order = len(design.plant.states)
    gains = design.law.gains[np.argmax(design.law.polytope.vertices)]
    np.testing.assert_allclose(frozen.A[-order:, -order:], gains[:order, :order], rtol=1e-4, atol=1e-5)
    # The one pole at 1 is the integrator of the spec.
    assert np.isclose(linear.poles(), 1).sum() == np.isclose(frozen.poles(), 1).sum() == 1


@pytest.mark.parametrize("realization", ["trajectory", "velocity"])
@pytest.mark.parametrize("r", [0, 0.5, 2])
def test_the_loop_has_an_operating_point_and_the_frozen_loops_poles_there(realization, r):
    controller = shipped("paper").realized(realization)
    loop = control.interconnect([paper_plant(), incrsyn.to_control(controller)], inplist="r", outlist="y")
    point = control.find_operating_point(loop, np.zeros(loop.nstates), r)
    assert point.states[:2] == pytest.approx([r, -0.9 * r], abs=1e-6)
    frozen = design_of(controller).form.system.at(np.array([np.cos(r)]))
    gain = realized_of(controller).gain_at(np.array([np.cos(r)]), np.zeros(0))
    expected = np.linalg.eigvals(frozen.closed_loop(gain)[0])
    for start in (point.states, np.zeros(loop.nstates))[: 1 + (r == 0)]:
        poles = control.linearize(loop, start, r).poles()
        assert np.abs(poles).max() < 1
        assert all(np.abs(expected - pole).min() < 1e-3 for pole in poles[np.abs(poles) > 0.05])


def test_a_supervised_controller_takes_over_inside_an_interconnection():
    plant = control.ss([[0.6, 0.3], [-0.1, 0.5]], [[0], [1]], [[1, 0]], 0, dt=0.5, inputs="v", outputs="y")
    system = incrsyn.to_control(case("vertex", "velocity"), supervised=True)
    assert (system.input_labels, system.output_labels) == (["y", "r", "manual", "v_present"], ["v", "status"])
    loop = control.interconnect([plant, system], inplist=["r", "manual", "v_present"], outlist=["y", "v", "status"])
    k = np.arange(80)
    y, v, status = control.input_output_response(loop, 0.5 * k, [1 + 0 * k, k < 30, 0.2 + 0 * k]).outputs
    np.testing.assert_allclose(v[:30], 0.2, atol=1e-12)
    assert y[-1] == pytest.approx(1, abs=1e-6)
    assert status[-1] == incrsyn.Status.OK
