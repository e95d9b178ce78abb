"""The command under other people's settings, locales, pipes and operating systems."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import incrsyn
from incrsyn.base.files import file_stem
from incrsyn.batch import workers
from incrsyn.cli import main, terminal
from incrsyn.spec.document import parse_yaml
from tests.support import COMMAND, SPECS, saved, shipped, text_of, written


def command(*arguments, environment=None, **streams):
    return subprocess.run([*COMMAND, *arguments], env=os.environ | (environment or {}), **streams).returncode


@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "k.controller.json", "--scenario", "step1"],
        pytest.param(["simulate", "k.controller.json", "--compare"], marks=pytest.mark.long),
        pytest.param(["frequency", "k.controller.json"], marks=pytest.mark.long),
        pytest.param(["sweep", SPECS / "paper.yaml", "--vary", "alpha=0.3"], marks=pytest.mark.long),
    ],
    ids=lambda arguments: arguments[0],
)
def test_plots_ignore_the_users_matplotlib_settings(cli, arguments):
    saved(shipped("paper"))
    assert cli(*arguments, "-o", "plain").code == 0
    written("text.usetex: True\naxes.facecolor: black\nsavefig.bbox: tight\n", "matplotlibrc")
    assert command(*arguments, "-o", "styled", environment={"MPLBACKEND": "not_installed"}) == 0
    plain, styled = (
        {path.name: path.read_bytes() for path in Path(name).glob("*.png")} for name in ("plain", "styled")
    )
    assert plain and plain == styled


@pytest.mark.parametrize(
    ("arguments", "code", "files"),
    [
        (["synthesize", SPECS / "paper.yaml", SPECS / "more/reactor.yaml"], 0, 2),
        (["synthesize", "missing.yaml", SPECS / "paper.yaml", "--json"], 2, 1),
        (["schema"], 0, 0),
        (["--help"], 0, 0),
    ],
)
def test_a_closed_pipe_changes_neither_the_files_nor_the_exit_code(arguments, code, files):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        assert command(*arguments, stdout=pipe, stderr=pipe) == code
    assert len(list(Path().glob("*.controller.json"))) == files


@pytest.mark.long
def test_greek_names_in_an_ascii_locale():
    written("r\n1\n1\n", "ρ.csv")
    spec = written(
        text_of("paper", "name: paper", "name: θ", "step1: {steps: 100, inputs: {r: 1}}", "ω: {file: ρ.csv}")
    )
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for arguments in (["synthesize", spec], ["simulate", "--scenario", "sine"], ["sweep", spec, "--vary", "alpha=0.3"]):
        assert command(*arguments, environment=ascii_only) == 0
    (path,) = (path for path in Path().glob("*.controller.json") if "alpha" not in path.name)
    assert incrsyn.load_controller(path).spec.name == "θ"


def test_a_list_of_merges_prefers_own_keys_then_earlier_mappings():
    data, _, findings = parse_yaml("a: &a {x: 1}\nb: &b {x: 2, y: 2, z: 2}\nc: {z: 3, <<: [*a, *b]}", "spec")
    assert (data["c"], findings) == ({"x": 1, "y": 2, "z": 3}, [])


def test_json_with_surrogate_pairs_reads_as_json_does():
    data = {"name": 'a "\U0001d703" \U0001f600', "\U0001d703": "\\ud835\\udf03"}
    assert parse_yaml(json.dumps(data, indent="\t"), "spec")[0] == data


def test_a_sweep_uses_only_the_cores_that_it_may(cli, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3}, raising=False)
    monkeypatch.setattr(workers, "ProcessPoolExecutor", None)
    assert cli("sweep", SPECS / "paper.yaml", "--vary", "alpha=0.2,0.3").code == 0


def test_windows_gets_no_more_workers_than_it_allows(monkeypatch):
    sizes = []
    monkeypatch.setattr(workers, "ProcessPoolExecutor", lambda jobs, *_: sizes.append(jobs) or ThreadPoolExecutor(1))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        results = dict(workers.completed(abs, range(100), jobs=128))
    assert (sizes, len(results)) == ([61], 100)


def test_windows_gets_its_wildcards_expanded(monkeypatch):
    for name in ("b[1].yaml", "a[1].yaml", "a1.yaml"):
        written("", name)
    seen = []
    monkeypatch.setattr(main, "run", lambda arguments: seen.extend(arguments))
    monkeypatch.setattr(terminal, "prepare_streams", lambda: None)
    monkeypatch.setattr(main.threading, "enumerate", list)
    monkeypatch.setattr(sys, "argv", ["incrsyn", "synthesize", "?[1].y*", "--set", "a=2*pi"])
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(sys, "platform", "win32")
        main.main()
    assert seen == ["synthesize", "a[1].yaml", "b[1].yaml", "--set", "a=2*pi"]


@pytest.mark.parametrize(("name", "stem"), [("aux", "aux_"), ("COM1.fast", "COM1_.fast"), ("auxiliary", "auxiliary")])
def test_device_names_are_avoided_on_windows_alone(monkeypatch, name, stem):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "linux")
        elsewhere = file_stem(name)
        patch.setattr(sys, "platform", "win32")
        on_windows = file_stem(name)
    assert (elsewhere, on_windows) == (name, stem)
