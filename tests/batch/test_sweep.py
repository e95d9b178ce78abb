import csv
import json
import subprocess
import time
from pathlib import Path

import pytest
from distributed import LocalCluster

import incrsyn
from tests.support import COMMAND, SPECS, text_of, written

SPEC = text_of(
    "paper", "tf: 0.2}", "tf: effort}", "0.9*sin", "gain*sin", "  alpha:", "  effort: 0.2\n  gain: 0.9\n  alpha:"
)
GRID = ["--vary", "effort=0.1,0.2,1/3", "--vary", "gain=0.5,0.9"]


def table(folder):
    return list(csv.DictReader(Path(folder, "paper.sweep.csv").read_text().splitlines()))


def test_table_files_and_plot(cli):
    result = cli("sweep", written(SPEC), *GRID, "--jobs", 2, "-o", "out")
    assert result.code == 0
    assert "6 of 6 points done" in result.err
    rows = table("out")
    assert [(float(row["effort"]), float(row["gain"])) for row in rows] == [
        (e, g) for e in (0.1, 0.2, 1 / 3) for g in (0.5, 0.9)
    ]
    for row in rows:
        controller = incrsyn.load_controller(Path("out", row["controller"]))
        assert float(row["gamma"]) == controller.gamma
        assert float(row["sine.rms_error"]) == incrsyn.simulate(controller, "sine").metrics["rms_error"]
    assert float(rows[1]["gamma"]) < float(rows[3]["gamma"]) < float(rows[5]["gamma"])
    assert Path("out/paper.sweep.png").read_bytes().startswith(b"\x89PNG")


def test_a_point_without_a_solution_is_a_row_and_shows_in_the_exit_code(cli):
    assert cli("sweep", written(SPEC), "--vary", "alpha=2,0.3", "--jobs", 1).code == 3
    bad, good = table(".")
    assert (bad["gamma"], bad["exit_code"], good["exit_code"]) == ("", "3", "0")
    assert "no solution" in bad["notes"]


@pytest.mark.long
def test_dask_cluster_gives_the_same_table(cli):
    cli("sweep", written(SPEC), *GRID, "--jobs", 1, "-o", "local")
    with LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", scheduler_port=0, dashboard_address=None
    ) as cluster:
        # The workers must need nothing from this folder.
        Path("elsewhere").mkdir()
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir("elsewhere")
            assert cli("sweep", written(SPEC, "other.yaml"), *GRID, "--scheduler", cluster.scheduler_address).code == 0
        assert cluster.scheduler.n_tasks == 6
    assert table("elsewhere") == table("local")


@pytest.mark.long
def test_a_killed_sweep_goes_on_without_redoing_or_losing_a_point(cli):
    arguments = [
        "sweep",
        written(SPEC),
        "--vary",
        f"effort={','.join(str(i / 50) for i in range(1, 9))}",
        "--jobs",
        "2",
        "-o",
    ]
    with subprocess.Popen([*COMMAND, *arguments, "out"], stderr=subprocess.DEVNULL) as process:
        while len(list(Path().glob("out/*.controller.json"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    before = {path: path.stat().st_mtime_ns for path in Path().glob("out/*.controller.json")}
    assert 2 <= len(before) < 8
    assert cli(*arguments, "out").err.startswith(f"{len(before)} of 8 points done")
    assert {path: path.stat().st_mtime_ns for path in before} == before
    cli(*arguments, "whole", "--jobs", 1)
    assert table("out") == table("whole")


@pytest.mark.long
def test_a_changed_spec_or_a_lost_file_is_designed_again(cli):
    arguments = "--vary", "effort=0.1,0.2", "--jobs", 1
    cli("sweep", written(SPEC), *arguments)
    first = table(".")
    Path(first[0]["controller"]).unlink()
    assert cli("sweep", written(SPEC), *arguments).err.startswith("1 of 2")
    assert cli("sweep", written(SPEC.replace("gain: 0.9", "gain: 0.5")), *arguments).err.startswith("0 of 2")
    assert table(".")[0]["gamma"] != first[0]["gamma"]


def test_text_stays_text_in_the_table(cli):
    cli("sweep", written(SPEC.replace("step1:", '"=1+1":')), "--vary", "effort=0.1")
    assert "'=1+1.rms_error" in table(".")[0]


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ("efort=1,2", "Did you mean 'effort'"),
        ("effort=1,1", "repeated"),
        ("effort", "not an assignment"),
        ("effort=1,,2", "ends where"),
    ],
)
def test_bad_grids(cli, vary, words):
    result = cli("sweep", written(SPEC), "--vary", vary)
    assert result.code == 2
    assert words in result.err


@pytest.mark.parametrize("jobs", [1, 2])
def test_one_bad_spec_does_not_stop_the_others(cli, jobs):
    result = cli(
        "synthesize",
        SPECS / "paper.yaml",
        written("plant: 1"),
        SPECS / "more/reactor.yaml",
        "--jobs",
        jobs,
        "--json",
        "-o",
        "out",
    )
    assert result.code == 2
    assert [json.loads(line)["exit_code"] for line in result.out.splitlines()] == [0, 2, 0]
    assert sorted(path.name for path in Path("out").iterdir()) == ["paper.controller.json", "reactor.controller.json"]


def test_two_specs_of_one_name_do_not_overwrite_each_other(cli):
    result = cli("synthesize", SPECS / "paper.yaml", written(SPEC))
    assert result.code == 2
    assert "effort" not in Path("paper.controller.json").read_text()
