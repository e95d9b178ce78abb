"""One step in closed loop: the paper's controller in C and in Python, and a pointwise one of 10 states in C.

The loops are disturbed every 50 steps, so the mean covers transients and the steady state's Newton iteration.
"""

import json
import math
import subprocess
import time
from pathlib import Path

import incrsyn
from benchmarks.chain import chain_spec
from benchmarks.measure import SPECS, measure

_DRIVER = """
#include <math.h>
#include <stdio.h>
#include <time.h>
#include "k_controller.h"
int main(void) {
    k_state state;
    double x[10] = {0}, in[k_inputs], u;
    const long steps = %d;
    const clock_t start = clock();
    k_reset(&state);
    for (long k = 0; k < steps; k++) {%s}
    printf("%%g", (double)(clock() - start) / CLOCKS_PER_SEC / steps);
}
"""
_PAPER = """
    const double next = 0.1 * x[0] - x[1];
    in[k_in_y] = x[0];
    in[k_in_r] = 1 + k / 50 % 3;
    if (k_step(&state, in, NULL, &u)) return 1;
    x[1] += 0.9 * sin(x[0]) + u;
    x[0] = next;
"""
_CHAIN = """
    double *p = x, *v = x + 5;
    in[k_in_near] = p[0], in[k_in_p1] = p[1], in[k_in_p2] = p[2], in[k_in_p3] = p[3], in[k_in_far] = p[4];
    if (k_step(&state, in, NULL, &u)) return 1;
    for (int i = 0; i < 5; i++) {
        const double left = i > 0 ? p[i - 1] : u, right = i < 4 ? p[i + 1] : k / 50 % 3 - 1;
        v[i] += 0.1 * (left + right - 2.5 * p[i] - 0.5 * v[i] - 0.2 * sin(p[i]));
    }
    for (int i = 0; i < 5; i++) p[i] += 0.1 * v[i];
"""


def _in_c(controller: incrsyn.Controller, loop: str, steps: int, folder: Path) -> float:
    """Microseconds, the plant's few operations included."""
    incrsyn.export_c(controller, folder, prefix="k")
    (folder / "driver.c").write_text(_DRIVER % (steps, loop))
    subprocess.run(
        ["cc", "-std=c99", "-O2", "driver.c", "k_controller.c", "-lm", "-o", "driver"], cwd=folder, check=True
    )
    return 1e6 * float(measure(folder / "driver", repeats=3).output)


def _paper_in_python(controller: incrsyn.Controller) -> float:
    controller.reset()
    x1, x2, steps, start = 0.0, 0.0, 20_000, time.process_time()
    for k in range(steps):
        u = controller.step({"y": x1, "r": 1 + k // 50 % 3})["u"]
        x1, x2 = 0.1 * x1 - x2, 0.9 * math.sin(x1) + x2 + u
    return 1e6 * (time.process_time() - start) / steps


def run(folder: Path) -> None:
    paper = incrsyn.synthesize(incrsyn.load_spec(SPECS / "paper.yaml"))
    in_c, in_python = _in_c(paper, _PAPER, 5_000_000, folder), _paper_in_python(paper)
    print(f"  paper: C {in_c:.3f} microseconds, Python {in_python:.0f}: {in_python / in_c:.0f} times as long")
    (folder / "chain.yaml").write_text(json.dumps(chain_spec(5, 5)))
    chain = incrsyn.synthesize(incrsyn.load_spec(folder / "chain.yaml"), method="pointwise")
    for realization in ("trajectory", "velocity"):
        in_c = _in_c(chain.realized(realization), _CHAIN, 100_000, folder)
        print(f"  pointwise, 10 states, 5 scheduling variables, {realization}: C {in_c:.2f} microseconds")
