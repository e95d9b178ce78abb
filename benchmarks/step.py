"""One step of the paper's controller in closed loop, in C and in Python.

The set-point changes every 50 steps, so the mean covers transients and the steady state's Newton iteration.
"""

import math
import subprocess
import time
from pathlib import Path

import incrsyn
from benchmarks.measure import SPECS, measure

_DRIVER = """
#include <math.h>
#include <stdio.h>
#include <time.h>
#include "paper_controller.h"
int main(void) {
    paper_state state;
    double x1 = 0, x2 = 0, in[2], u;
    const long steps = 5000000;
    const clock_t start = clock();
    paper_reset(&state);
    for (long k = 0; k < steps; k++) {
        const double next = 0.1 * x1 - x2;
        in[paper_in_y] = x1;
        in[paper_in_r] = 1 + k / 50 % 3;
        if (paper_step(&state, in, NULL, &u)) return 1;
        x2 += 0.9 * sin(x1) + u;
        x1 = next;
    }
    printf("%g", (double)(clock() - start) / CLOCKS_PER_SEC / steps);
}
"""


def run(folder: Path) -> None:
    controller = incrsyn.synthesize(incrsyn.load_spec(SPECS / "paper.yaml"))
    incrsyn.export_c(controller, folder)
    (folder / "driver.c").write_text(_DRIVER)
    subprocess.run(
        ["cc", "-std=c99", "-O2", "driver.c", "paper_controller.c", "-lm", "-o", "driver"], cwd=folder, check=True
    )
    in_c = float(measure(folder / "driver", repeats=3).output)
    controller.reset()
    x1, x2, steps, start = 0.0, 0.0, 20_000, time.perf_counter()
    for k in range(steps):
        u = controller.step({"y": x1, "r": 1 + k // 50 % 3})["u"]
        x1, x2 = 0.1 * x1 - x2, 0.9 * math.sin(x1) + x2 + u
    in_python = (time.perf_counter() - start) / steps
    print(
        f"  C {in_c * 1e6:.3f} microseconds, Python {in_python * 1e6:.0f} microseconds:"
        f" {in_python / in_c:.0f} times as long"
    )
