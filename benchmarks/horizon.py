"""The steady state of a nonlinear non-minimum-phase plant, and its whole run, over two horizons."""

import sys
from pathlib import Path

from benchmarks.measure import INCRSYN, SPECS, measure, show

_TIMED = """
import sys, time, incrsyn
controller = incrsyn.load_controller(sys.argv[1])
function, start = getattr(incrsyn, sys.argv[2]), time.perf_counter()
function(controller, "sines")
print(time.perf_counter() - start)
"""


def run(folder: Path) -> None:
    for steps in (100, 10_000, 100_000):
        spec = folder / f"{steps}.yaml"
        spec.write_text((SPECS / "more/inverse_response.yaml").read_text().replace("steps: 400", f"steps: {steps}"))
        measure(INCRSYN, "synthesize", spec, "-o", folder / f"{steps}.json")
    for function in ("steady_state", "simulate"):
        idle, short, long = (
            measure(sys.executable, "-c", _TIMED, folder / f"{steps}.json", function)
            for steps in (100, 10_000, 100_000)
        )
        for steps, cost in ((10_000, short), (100_000, long)):
            show(
                f"{function}, {steps:,} steps",
                cost,
                f"the call: {float(cost.output):.2f} s, {cost.megabytes - idle.megabytes:.0f} MB",
            )
        memory = (long.megabytes - idle.megabytes) / (short.megabytes - idle.megabytes)
        print(
            f"  ten times the steps: {float(long.output) / float(short.output):.1f} times the time,"
            f" {memory:.1f} times the memory"
        )
