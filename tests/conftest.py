import gc
import os
import shutil
import tempfile
from dataclasses import dataclass

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest

from incrsyn.cli.main import run


def pytest_configure(config):
    """One folder in which all workers of this run keep their designs."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["INCRSYN_TEST_RESULTS"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder))


def pytest_collection_finish():
    # As in the command: the imports leave no garbage, so the collector need not walk them again and again.
    gc.freeze()
    gc.set_threshold(50_000)


@dataclass
class Finished:
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process."""

    def command(*arguments):
        code = run([str(argument) for argument in arguments])
        return Finished(code, *capsys.readouterr())

    return command
