"""The range of a plant input that only disturbances move."""

import pytest

import incrsyn
from incrsyn.embedding.load_ranges import embedded
from incrsyn.plant.generalized import plant_for_synthesis
from tests.support import written

HEATER = """
sample_time: 1
plant:
  inputs: [heat, flow]
  derivative: {T: (heat - flow*4.2*(T - 15))/200}
  outputs: {temp: T}
  region: {T: [30, 80]}
signals: {flow: 10 + d, e: r - temp}
channels: {references: [r], disturbances: [d], controls: [heat], tracking: [e]}
limits: {heat: [0, 5000]}
scenarios:
  draw: {duration: 150, initial: steady, inputs: {r: 55, d: 4*step(t - 5)}, requirements: {settling_time: 60}}
"""
WITH_WEIGHTS = HEATER.replace("tracking: [e]", "tracking: [e], measurements: [e], performance: [e, heat]")


@pytest.mark.parametrize(
    ("sizes", "load", "ends", "reason"),
    [
        ("", "4*step(t - 5)", [8.99, 11.01], "disturbances up to 1"),
        ("d: 2", "4*step(t - 5)", [9.96, 14.04], "d from 0 to 4"),
        ("d: 2", "3*step(t - 5) - 8*step(t - 9)", [4.95, 13.05], "d from -5 to 3"),
        ("d: 2", "0", [7.98, 12.02], "d from -2 to 2"),
        ("d: 2", "0}, noise: {d: 0.001", [7.98, 12.02], "d from -2 to 2"),
        ("d: 2", "1e-9*step(t - 5)", [9.99999, 10.0001], "d from 0 to 1e-09"),
    ],
)
def test_a_disturbance_with_a_size_counts_with_its_values_in_the_scenarios(sizes, load, ends, reason):
    text = WITH_WEIGHTS.replace("4*step(t - 5)", load) + f"synthesis: {{sizes: {{{sizes}}}}}"
    spec, _ = embedded(incrsyn.load_spec(written(text)), plant_for_synthesis, "incremental")
    assert spec.document["plant"]["region"]["flow"] == ends
    assert spec.warnings[-1].cause.endswith(f"that for {reason}")


@pytest.mark.long
def test_a_load_beyond_one_does_not_take_a_tuned_run_out_of_its_region():
    found = incrsyn.tune(incrsyn.load_spec(written(HEATER)))
    assert found.met
    assert incrsyn.simulate(found.controller, "draw").left_region is None


def test_noise_alone_leaves_a_load_on_a_limited_control_its_size():
    text = WITH_WEIGHTS.replace("flow: 10 + d", "flow: 10 + heat/5000 + d").replace(
        "4*step(t - 5)", "0}, noise: {d: 0.001"
    )
    spec, _ = embedded(
        incrsyn.load_spec(written(text + "synthesis: {sizes: {d: 2}}")), plant_for_synthesis, "incremental"
    )
    assert spec.document["plant"]["region"]["flow"] == [7.98, 13.02]
