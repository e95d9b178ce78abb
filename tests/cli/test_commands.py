import csv
import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml

import incrsyn
from benchmarks.chain import chain_spec
from incrsyn.cli import describe
from tests.support import COMMAND, SPECS, saved, shipped, text_of, written

PAPER = SPECS / "paper.yaml"


def listing(folder="."):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file())


def test_summary_and_files_of_the_example(cli):
    summary = cli("synthesize", PAPER).out
    assert all(
        words in summary for words in ("cos(x1) in [-1, 1]", "gamma        1.27", "margin", "x1 (from the sensors)")
    )
    assert 0.5252 <= json.loads(cli("synthesize", PAPER, "--design", "standard", "--json").out)["gamma"] <= 0.531
    assert listing() == ["paper.controller.json", "paper.standard.controller.json"]
    result = cli("simulate", "-o", "out", "--json")
    assert [json.loads(line)["design"] for line in result.out.splitlines()] == ["incremental", "standard"] * 3
    files = [f"{name}.{kind}" for name in ("sine", "step1", "step2") for kind in ("csv", "png", "standard.csv")]
    assert listing("out") == ["paper.comparison.png", *files]
    last = list(csv.DictReader(Path("out/step2.csv").read_text().splitlines()))[-1]
    assert [float(last[key]) for key in ("k", "t", "y", "y_star", "x2_star")] == pytest.approx([99, 99, 2, 2, -1.8])


def test_simulate_a_spec_and_compare(cli):
    assert cli("simulate", PAPER, "--compare", "--scenario", "sine").code == 0
    assert listing() == ["sine.csv", "sine.png", "sine.standard.csv"]


@pytest.mark.long
def test_different_controllers_get_folders_of_their_own(cli):
    paths = [saved(shipped(name), name=f"{name}.controller.json") for name in ("reactor", "duffing")]
    assert cli("simulate", *paths, "--scenario", "step", "-o", "out").code == 0
    assert listing("out") == ["duffing/step.csv", "duffing/step.png", "reactor/step.csv", "reactor/step.png"]


@pytest.mark.parametrize(
    ("name", "changes", "scenario", "words"),
    [
        ("duffing", ("{r: 0.8}", "{r: 0.8}, initial: {v: 60}"), "step", "left the region"),
        ("paper", ("x2 + u", "x2 - u"), "step1", "diverged"),
    ],
)
def test_a_run_outside_the_guarantee_exits_4_and_is_written(cli, name, changes, scenario, words):
    result = cli(
        "simulate",
        saved(shipped(name)),
        "--spec",
        written(text_of(name, *changes)),
        "--scenario",
        scenario,
        "-o",
        "out",
    )
    assert result.code == 4
    assert words in result.err
    assert listing("out") == [f"{scenario}.csv", f"{scenario}.png"]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["synthesize", "missing.yaml"], 2, "missing.yaml: cannot read"),
        (["synthesize", PAPER, "--set", "alfa=1"], 2, "Did you mean 'alpha'"),
        (["synthesize", PAPER, "--solver", "clarable"], 2, "Did you mean 'clarabel'"),
        (["synthesize", PAPER, "--design", "other"], 2, "incremental"),
        (["synthesize", PAPER, "-o", "paper.controller.json/inside/"], 2, "cannot write here"),
        (["synthesize", PAPER, PAPER, "-o", "one.json"], 2, "Name a folder"),
        (["synthesize", PAPER, "--set", "alpha=2"], 3, "no solution"),
        (["synthesize", PAPER, "--time-limit", "1e-9"], 5, "time limit"),
        (["synthesize", SPECS / "analysis/sine.yaml"], 2, "incrsyn analyze"),
        (["simulate", PAPER, "--scenario", "sin"], 2, "Did you mean 'sine'"),
        (["simulate", PAPER, "--continuous"], 2, "differential equation"),
        (["analyze", SPECS / "analysis/sine.yaml", "--set", "b=1.1"], 3, "not stable"),
        (["verify", PAPER], 2, "not a controller file"),
        (["export", "paper.controller.json"], 2, "not a controller file"),
        (["init", "papr"], 2, "Did you mean 'paper'"),
    ],
)
def test_failures_have_their_code_and_leave_older_files(cli, arguments, code, words):
    older = written("older", "paper.controller.json")
    result = cli(*arguments)
    assert (result.code, result.out) == (code, "")
    assert words in result.err
    assert "Traceback" not in result.err
    assert (listing(), older.read_text()) == ([older.name], "older")


def test_traceback_only_with_debug(cli, monkeypatch):
    monkeypatch.setattr("incrsyn.pipeline.embedded", lambda *_: 1 / 0)
    quiet, loud = cli("synthesize", PAPER), cli("synthesize", PAPER, "--debug")
    assert (quiet.code, "--debug" in quiet.err, "Traceback" in quiet.err, "Traceback" in loud.err) == (
        1,
        True,
        False,
        True,
    )


def test_inputs_are_never_overwritten(cli):
    spec, samples = (
        written(text_of("paper", "{steps: 100, inputs: {r: 1}}", "{file: step1.csv}")),
        written("r\n1\n1\n", "step1.csv"),
    )
    assert cli("simulate", spec, "--scenario", "step1").code == cli("synthesize", spec, "-o", spec).code == 2
    assert cli("init", "-o", spec).code == cli("synthesize", PAPER, "-o", spec).code == 2
    assert cli("synthesize", spec, "-o", "v1.2").code == 0
    assert cli("simulate", "v1.2/paper.controller.json", "--scenario", "step1").code == 2
    assert (samples.read_text(), "step1.csv" in spec.read_text()) == ("r\n1\n1\n", True)


def test_text_from_a_spec_stays_text_and_inside_the_folder(cli):
    hostile = json.dumps("../../$\\frac{$ [bold]\x1b[2J")
    spec = written(text_of("paper", "name: paper", f"name: {hostile}", "  step1:", f"  {hostile}:"))
    results = [cli(command, spec, "-o", "a/b/out") for command in ("synthesize", "simulate", "frequency")]
    assert [result.code for result in results] == [0, 0, 0]
    assert not any("\x1b" in result.out + result.err for result in results)
    assert {Path(path).parent for path in listing()} == {Path(), Path("a/b/out")}


def test_verify_and_analyze_print_json(cli):
    good, bad = (
        saved(shipped("duffing")),
        saved(shipped("duffing"), lambda document: document.update(gamma=1), "bad.json"),
    )
    result = cli("verify", bad, good, "--json")
    first, second = map(json.loads, result.out.splitlines())
    assert (result.code, first["verified"], second["gamma"]) == (4, False, shipped("duffing").gamma)
    assert f"x within {second['starts']['step']['offsets']['x']:g}" in cli("verify", good).out
    assert json.loads(cli("analyze", SPECS / "analysis/sine.yaml", "--json").out)["gamma"] == pytest.approx(
        2.5, rel=0.01
    )


def test_check_shows_wiring_and_inserted_filters(cli):
    out = cli("check", SPECS / "cruise.yaml").out
    assert all(words in out for words in ("zu = 2*throttle", "before 'throttle'", "rho2 = "))


@pytest.mark.parametrize("path", sorted(SPECS.rglob("*.yaml")), ids=lambda path: path.stem)
def test_init_writes_examples_that_fit_the_schema(cli, path):
    assert cli("init", path.stem).code == 0
    assert incrsyn.load_spec(path.name).warnings == ()
    schema, document = json.loads(cli("schema").out), yaml.safe_load(Path(path.name).read_text())
    jsonschema.validate(document, schema)
    assert not jsonschema.Draft202012Validator(schema).is_valid(document | {"plants": {}})


def test_version_and_help(cli):
    assert cli("--version").out == f"incrsyn {incrsyn.__version__}\n"
    for command in (
        "init",
        "check",
        "tune",
        "synthesize",
        "simulate",
        "frequency",
        "analyze",
        "verify",
        "export",
        "sweep",
        "schema",
    ):
        assert f"  incrsyn {command}" in cli(command, "--help").out


def loaded_by(code):
    return set(
        subprocess.check_output([sys.executable, "-c", f"import sys\n{code}\nprint(*sys.modules)"], text=True).split()
    )


def test_commands_load_only_what_they_need():
    assert not loaded_by("from incrsyn.cli.main import run; run(['--help'])") & {"numpy", "sympy", "pydantic"}
    path = str(saved(shipped("paper")))
    code = f"import incrsyn; incrsyn.verify({path!r}); incrsyn.simulate(incrsyn.load_controller({path!r}), 'sine')"
    assert not loaded_by(code) & {"cvxpy", "clarabel", "scs", "matplotlib"}


def test_progress_on_a_terminal_and_a_clean_stop_on_ctrl_c():
    spec, (screen, terminal) = written(json.dumps(chain_spec(12, 3))), pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}

    def allow_interrupt():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        [*COMMAND, "synthesize", spec], stderr=terminal, env=environment, preexec_fn=allow_interrupt
    ) as process:
        os.close(terminal)
        shown = b""
        while shown.count(b"minimizing on") < 8:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        with pytest.raises(OSError):
            while True:
                shown += os.read(screen, 4096)
    assert (process.returncode, b"interrupted" in shown, b"Traceback" in shown, listing()) == (
        130,
        True,
        False,
        [spec.name],
    )


@pytest.mark.parametrize(
    ("decay", "shown"), [(0.9, "0.9"), (0.998071861252402, "0.998072"), (0.123441, "0.1235"), (1 - 2e-9, "0.999999998")]
)
def test_a_decay_is_shown_short_and_never_below_what_is_proven(decay, shown):
    assert f"a factor of {shown} or better" in dict(describe.guarantee("l2", "incremental", 1.0, decay))["decay"]
