"""The FMU against FMI 2.0: its order of calls, its units of time and its names."""

import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import incrsyn
from tests.export.cases import case, case_spec
from tests.export.harness import CC
from tests.export.importers import PERIOD, Slave
from tests.faults import designed, fault
from tests.support import saved, shipped


def unpacked(controller):
    path = incrsyn.export_fmu(controller, "out")
    assert validate_fmu(str(path)) == []
    return fmpy.extract(path, Path("unpacked").resolve())


def in_standard_order(controller, duration, read, advance):
    """Get all outputs, set all inputs, step all; with the advertised step. Gives the readings at the samples."""
    folder = unpacked(controller)
    slave, description = Slave(folder, controller), fmpy.read_model_description(folder)
    size = float(description.defaultExperiment.stepSize)
    per_sample, seen = round(float(description.defaultExperiment.stopTime) / 100 / size), []
    for index in range(round(duration / size)):
        outputs, inputs = slave.read(), read(slave.time + size / 2)
        slave.set(inputs)
        assert slave.advance(size) == fmpy.fmi2.fmi2OK
        advance(outputs, size, (index + 1) % per_sample == 0)
        seen += [inputs] * (index % per_sample == 0)
    return {name: np.array([each[name] for each in seen]) for name in seen[0]}


@pytest.mark.parametrize("realization", ["trajectory", "velocity"])
def test_the_papers_loop_is_that_of_simulate(realization):
    controller, x = shipped("paper").realized(realization), [0.0, 0.0]

    def advance(outputs, size, is_sample):
        x[:] = (0.1 * x[0] - x[1], 0.9 * np.sin(x[0]) + x[1] + outputs["u"]) if is_sample else x

    seen = in_standard_order(controller, 100, lambda t: {"y": x[0], "r": 2}, advance)
    np.testing.assert_allclose(seen["y"], incrsyn.simulate(controller, "step2").columns["y"], atol=1e-9)


def test_the_starters_loop_is_near_that_of_simulate():
    controller, x, load = shipped("starter"), np.zeros(2), [0.0]

    def read(t):
        load[0] = float(t >= 3)
        return {"angle": x[0], "r": np.pi / 2}

    def advance(outputs, size, is_sample):
        x[0] += size / 2 * x[1]
        x[1] += size * (outputs["torque"] + 0.5 * load[0] - 0.02 * x[1] - 0.5 * 9.81 * 0.4 * np.sin(x[0])) / 0.08
        x[0] += size / 2 * x[1]

    expected = incrsyn.simulate(controller, "lift", continuous=True).columns["angle"]
    np.testing.assert_allclose(in_standard_order(controller, 6, read, advance)["angle"], expected, atol=0.005)


@pytest.mark.parametrize(("unit", "seconds"), [("min", 60), ("ms", 1e-3), ("hours", 3600)])
def test_time_is_in_seconds(unit, seconds):
    """The sensor also sees the control at once, so that output must be there a step ahead."""
    run = "scenarios: {run: {duration: 8, inputs: {r: 60}}}"
    controller, state = incrsyn.synthesize(fault("limits_at_start", "", f"time_unit: {unit}\n{run}")), {"x": 0, "u": 20}

    def advance(outputs, size, is_sample):
        state.update(x=state["x"] + (1 - np.exp(-size / seconds)) * (outputs["u"] - state["x"]), u=outputs["u"])

    seen = in_standard_order(controller, 8 * seconds, lambda t: {"y": state["x"] + 0.5 * state["u"], "r": 60}, advance)
    columns = incrsyn.simulate(controller, "run").columns
    # The plant gets each change of u a tenth of a sample, or 0.01 of its time constant, early.
    np.testing.assert_allclose(seen["y"], columns["y"], atol=0.01 * np.ptp(columns["u"]))


def test_a_unit_that_is_not_known_is_declared():
    description = fmpy.read_model_description(unpacked(incrsyn.synthesize(case_spec({"time_unit": "turns"}))))
    assert [each.unit for each in description.modelVariables if each.causality == "independent"] == ["turns"]


def test_only_a_step_changes_an_output():
    slave = Slave(unpacked(case("vertex")), case("vertex"))
    before = slave.step({"y": 0.1, "r": 0.3})
    for inputs in ({"y": 0.1, "r": 0.3}, {"y": 0.5}):
        slave.set(inputs)
        assert slave.read() == before


def test_a_step_off_the_samples_is_logged_and_returns_ok_and_one_past_the_stop_time_fails(capfd):
    slave = Slave(unpacked(case("vertex")), case("vertex"))
    slave.reset(stop=2 * PERIOD)
    assert [slave.advance(0.6 * PERIOD) for _ in range(3)] == [fmpy.fmi2.fmi2OK] * 3
    assert "read old inputs" in capfd.readouterr().out
    with pytest.raises(Exception, match="failed with status 3"):
        slave.advance(0.6 * PERIOD)
    assert "after the stop time" in capfd.readouterr().out


def test_the_sources_of_two_fmus_link_together():
    """FMPy's header ignores the prefix, so this one applies it, as the standard's does."""
    headers = Path(fmpy.__file__).with_name("c-code")
    for header in headers.glob("fmi2*.h"):
        pasted = "#define PASTE(a, b) a ## b\n#define JOIN(a, b) PASTE(a, b)\n"
        pasted += "#define fmi2FullName(name) JOIN(FMI2_FUNCTION_PREFIX, name)"
        Path(header.name).write_text(header.read_text().replace("#define fmi2FullName(name) name", pasted))
    for name in ("one", "two"):
        zipfile.ZipFile(incrsyn.export_fmu(designed("feedforward"), ".", prefix=name)).extractall()
    subprocess.run([*CC, "-shared", "-fPIC", "-I.", *Path("sources").glob("*.c"), "-lm", "-o", "both.so"], check=True)
    assert {"one_fmi2DoStep", "two_fmi2DoStep"} <= set(subprocess.check_output(["nm", "both.so"], text=True).split())


def test_export_states_the_platform_the_step_and_the_delay_margin(cli):
    out = cli("export", saved(shipped("starter")), "--to", "fmu").out
    margin = incrsyn.review_controller(shipped("starter"), samples=0).record()["margins"]["torque"]["delay"]
    assert f"for the platform {fmpy.platform}" in out
    assert float(out.split("delay margin ")[1].split()[0]) == pytest.approx(margin, rel=0.05)
    assert float(out.split("  step ")[1].split()[0]) <= 0.02 * margin
