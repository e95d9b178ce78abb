"""Clusters on the loopback interface whose machines lack incrsyn, or have another version."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
from distributed import Client

from incrsyn import InputError, __version__
from incrsyn.batch.cluster import completed_on_cluster
from tests.support import ROOT, SPECS

MISSING = "raise ModuleNotFoundError(\"No module named 'incrsyn'\")"
OLDER = "__version__ = '0.0.1'"
SWEEP = ["sweep", SPECS / "paper.yaml", "--vary", "alpha=0.3", "--scheduler"]


class Cluster:
    """Its scheduler never has incrsyn."""

    def __init__(self, processes):
        self.processes, file = processes, Path("scheduler.json").resolve()
        scheduler = self._start("dask_scheduler", MISSING, "--port", "0", "--scheduler-file", file)
        while not (file.exists() and file.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        self.address = json.loads(file.read_text())["address"]

    def add_worker(self, package=None):
        worker = self._start("dask_worker", package, self.address, "--nthreads", "1", "--no-nanny")
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=300)
        return worker

    def _start(self, program, package, *arguments):
        """`package` is the text of a module that hides incrsyn."""
        Path(program).mkdir()
        if package:
            Path(program, "incrsyn.py").write_text(package)
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.{program}", *local, *arguments],
            env=os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(program).resolve()), str(ROOT)])},
        )
        self.processes.enter_context(process)
        self.processes.callback(process.kill)
        return process


@pytest.fixture
def cluster():
    with ExitStack() as processes:
        yield Cluster(processes)


@pytest.mark.parametrize(("package", "words"), [(MISSING, "No module named 'incrsyn'"), (OLDER, "incrsyn 0.0.1")])
def test_an_unfit_worker_is_named_and_stays_up(cli, cluster, package, words):
    worker = cluster.add_worker(package)
    result = cli(*SWEEP, cluster.address)
    assert result.code == 2
    assert all(part in result.err for part in ("1 of 1 Dask workers", words, f"Install incrsyn {__version__}"))
    assert worker.poll() is None


@pytest.mark.long
def test_a_cluster_without_workers_is_reported_and_waited_for(cli, cluster, monkeypatch):
    messages = []

    def start_worker_when_told(line):
        messages.append(line)
        if "has no workers" in line:
            cluster.add_worker()

    monkeypatch.setattr("incrsyn.cli.terminal.message", start_worker_when_told)
    assert cli(*SWEEP, cluster.address).code == 0
    assert sum("has no workers" in line for line in messages) == 1


def test_a_worker_that_joins_late_is_checked_too(cluster):
    with pytest.raises(InputError, match=r"incrsyn 0\.0\.1"):
        list(completed_on_cluster([partial(abs, -1)], cluster.address, lambda _: cluster.add_worker(OLDER)))
