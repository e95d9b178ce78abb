"""Wall time and peak memory of whole commands."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

INCRSYN = str(Path(sys.executable).with_name("incrsyn"))
SPECS = Path(__file__).parents[1] / "specs"


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:7.2f} s {self.megabytes:6.0f} MB"


def measure(*command: str | Path, repeats: int = 1) -> Cost:
    """The run of median time."""
    costs = []
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
            start = time.perf_counter()
            process = subprocess.Popen(command, stdout=output, stderr=errors)
            _, status, usage = os.wait4(process.pid, 0)
            seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
            output.seek(0)
            errors.seek(0)
            if process.returncode:
                raise RuntimeError(f"{command} exited with {process.returncode}: {errors.read()}")
            costs.append(Cost(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), output.read()))
    return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2]


def show(label: str, cost: Cost, remark: str = "") -> None:
    print(f"  {label:<34}{cost}  {remark}", flush=True)
