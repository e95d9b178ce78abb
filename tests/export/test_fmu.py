import itertools
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import incrsyn
from incrsyn import Status
from tests.export.cases import case, case_spec, eventful_run, in_python, plant_of
from tests.export.harness import CC, assert_same
from tests.export.importers import PERIOD, FineSteps, Slave
from tests.support import saved


@pytest.fixture(autouse=True, scope="module")
def _strict_and_quick_compiler():
    """The export's own -O2 comes last, so a wrapper has to overrule it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", f"""sh -c '{" ".join(CC)} "$@" -O0' cc""")
        yield


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """Builds and validates an FMU once, and gives its unpacked folder."""
    folders = {}

    def unpacked(controller, **options):
        if controller not in folders:
            folder = tmp_path_factory.mktemp("fmu")
            path = incrsyn.export_fmu(controller, folder, **options)
            assert validate_fmu(str(path)) == []
            folders[controller] = fmpy.extract(path, folder / "unpacked")
        return folders[controller]

    return unpacked


@pytest.mark.parametrize(
    ("importer", "name", "realization", "start"),
    [
        (Slave, "vertex", "trajectory", 0),
        (Slave, "pointwise, rate", "velocity", -3.3),
        (FineSteps, "vertex", "trajectory", 1e9 + 0.1),
    ],
)
def test_a_loop_around_it_matches_simulate(exported, importer, name, realization, start):
    controller = case(name, realization)
    slave, plant = importer(exported(controller), controller, start), plant_of(controller)
    assert_same(plant.loop(slave), plant.columns, plant.names)
    assert_same(eventful_run(controller, slave), in_python(controller), [*controller.outputs, "status"])


def inputs_at(k):
    return {"y": 0.3 * np.sin(k), "r": 0.2}


def in_open_loop(controller, steps, initial=None):
    controller.reset(initial)
    return [controller.step(inputs_at(k))["v"] for k in steps]


def test_instances_and_fmus_of_one_name_run_side_by_side(exported):
    controllers = [case("vertex"), case("vertex"), case("pointwise, slab")]
    slaves = [Slave(exported(each), each) for each in controllers]
    for index, slave in enumerate(slaves):
        slave.inputs = ("y", "r")
        slave.reset({"m_state1_start": 0.1 * index})
    seen = [[slave.step(inputs_at(k + index))["v"] for index, slave in enumerate(slaves)] for k in range(10)]
    for index, (controller, outputs) in enumerate(zip(controllers, np.transpose(seen), strict=True)):
        controller.reset({"m_state1": 0.1 * index})
        expected = [controller.step(inputs_at(k + index) | {"h": 0})["v"] for k in range(10)]
        assert outputs == pytest.approx(expected, abs=1e-9)


def test_a_long_step_takes_every_sample_and_warns_once(exported, capfd):
    slave, seen = Slave(exported(case("vertex")), case("vertex")), []
    for k in range(4):
        slave.set(inputs_at(k))
        slave.advance(1.5 * PERIOD)
        seen.append(slave.read()["v"])
    expected = in_open_loop(case("vertex"), [0, 0, 1, 2, 2, 3])
    assert seen == pytest.approx([expected[k] for k in (1, 2, 4, 5)], abs=1e-9)
    assert capfd.readouterr().out.count("Use a communication step of 0.5") == 1


def test_a_saved_state_goes_on_as_before_also_in_another_instance(exported):
    first, second = (Slave(exported(case("vertex")), case("vertex")) for _ in range(2))
    for k in range(5):
        first.step(inputs_at(k))
    state, time = first.fmu.getFMUstate(), first.time
    copy = second.fmu.deSerializeFMUstate(first.fmu.serializeFMUstate(state))
    expected = [first.step(inputs_at(k)) for k in range(5, 10)]
    for slave, each in ((first, state), (second, copy)):
        slave.fmu.setFMUstate(each)
        slave.fmu.freeFMUstate(each)
        slave.time = time
        assert [slave.step(inputs_at(k)) for k in range(5, 10)] == expected


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda slave: slave.fmu.doStep(0, PERIOD), "must go forward"),
        (lambda slave: slave.advance(np.inf), "must go forward"),
        (lambda slave: slave.advance(np.nan), "must go forward"),
        (lambda slave: slave.set({"v": 1}), "cannot be set"),
        (lambda slave: slave.set({"m_state1_start": 1}), "cannot be set"),
        (lambda slave: slave.fmu.getReal([99]), "No variable"),
        (lambda slave: slave.fmu.deSerializeFMUstate(b"of another FMU"), "another FMU"),
        (lambda slave: slave.fmu.setupExperiment(), "fmi2Reset"),
    ],
)
def test_misuse_is_an_error_that_changes_nothing(exported, capfd, misuse, message):
    slave = Slave(exported(case("vertex")), case("vertex"))
    slave.step(inputs_at(0))
    with pytest.raises(Exception, match="failed with status 3"):
        misuse(slave)
    assert message in capfd.readouterr().out
    assert slave.step(inputs_at(1))["v"] == pytest.approx(in_open_loop(case("vertex"), [0, 1])[1], abs=1e-9)


def test_a_takeover_from_no_number_holds_the_outputs(exported):
    slave = Slave(exported(case("vertex")), case("vertex"))
    before = slave.step(inputs_at(1))
    slave.take_over({"v": np.nan})
    assert (slave.step(inputs_at(2)), slave.status) == (before, Status.NOT_FINITE)


def test_the_specs_names_are_kept_and_the_added_ones_give_way(exported):
    """The filter on the disturbed actuator is an input too, under the actuator's name."""
    spec = case_spec(
        {
            "name": 'a <b> & "c" \x07 */',
            "plant": {
                "inputs": ["θ"],
                "next": {"x": "0.5*x + θ + 0.1*sin(θ)", "h": None},
                "outputs": {"y": None, "status": "x"},
                "region": None,
            },
            "signals": {"v": None, "θ": "u + d", "e": "manual - status"},
            "channels": {"references": ["manual"]},
            "scenarios": None,
        }
    )
    description = fmpy.read_model_description(exported(incrsyn.synthesize(spec), single=True))
    names = {
        causality: [each.name for each in group]
        for causality, group in itertools.groupby(description.modelVariables[:-1], lambda each: each.causality)
    }
    assert (description.modelName, description.modelVariables[-1].name) == ('a <b> & "c"   */', "manual_")
    assert (names["input"], names["output"]) == (["status", "manual", "θ_state", "θ_present"], ["θ", "status_"])


def test_the_command_writes_an_fmu_that_fmpy_runs_and_whose_sources_build_alone(cli, monkeypatch):
    monkeypatch.delenv("CC")
    result = cli("export", saved(case("vertex")), "--to", "fmu", "--realization", "velocity", "-o", "out")
    assert (result.code, list(Path("out").iterdir())) == (0, [Path("out/k.fmu")])
    run = fmpy.simulate_fmu("out/k.fmu", stop_time=5, output_interval=PERIOD, start_values={"y": 0.1, "r": 0.3})
    controller = case("vertex", "velocity")
    controller.reset()
    assert run["v"][1:] == pytest.approx([controller.step({"y": 0.1, "r": 0.3})["v"] for _ in range(10)], abs=1e-9)
    zipfile.ZipFile("out/k.fmu").extractall()
    units = fmpy.read_model_description(".").buildConfigurations[0].sourceFileSets[0].sourceFiles
    headers = Path(fmpy.__file__).with_name("c-code")
    subprocess.run([*CC, "-fsyntax-only", f"-I{headers}", *units], cwd="sources", check=True)


@pytest.mark.parametrize(
    ("lack", "message"),
    [
        (lambda patch: patch.setitem(sys.modules, "fmpy", None), "`fmu` extra"),
        (lambda patch: (patch.delenv("CC"), patch.setenv("PATH", ".")), "needs a C compiler"),
        (lambda patch: patch.setenv("CC", "absent-compiler"), "'absent-compiler', which was not found"),
        (lambda patch: patch.setenv("CC", "cc -ffast-math"), "Fast math"),
        (lambda patch: patch.setenv("CC", "true"), "did not build"),
    ],
)
def test_without_its_tools_it_says_so_and_writes_nothing(monkeypatch, lack, message):
    lack(monkeypatch)
    with pytest.raises(incrsyn.InputError, match=message):
        incrsyn.export_fmu(case("vertex"), "out")
    assert not list(Path().iterdir())


def test_a_scenario_is_refused(cli):
    result = cli("export", "k.controller.json", "--to", "fmu", "--scenario", "tour")
    assert (result.code, "--to c" in result.err) == (2, True)
