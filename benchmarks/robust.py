"""The robust examples; and, if dkpy is installed, its D-K iteration on the distillation column."""

import json
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.measure import INCRSYN, SPECS, measure, show

OMEGA = np.geomspace(1e-4, 300, 400)
GAINS = np.array([[87.8, -86.4], [108.2, -109.6]])


def run(folder: Path) -> None:
    unit = measure(INCRSYN, "synthesize", SPECS / "paper.yaml", "-o", folder, repeats=3)
    small = folder / "small.yaml"
    small.write_text(
        (SPECS / "robust" / "two_masses.yaml").read_text().replace("robust: true", "robust: true, order: 2")
    )
    for path in [*sorted(SPECS.glob("robust/*.yaml")), small]:
        cost = measure(INCRSYN, "synthesize", path, "-o", folder, "--json")
        record = json.loads(cost.output)
        again = measure(INCRSYN, "verify", record["file"]).seconds / unit.seconds
        times = f"{cost.seconds / unit.seconds:.1f} U, verify {again:.1f} U"
        show(path.stem, cost, f"gamma {record['gamma']}, order {record['order']}, {times}")
    if find_spec("dkpy"):
        cost = measure(sys.executable, "-m", "benchmarks.robust")
        show("distillation by dkpy", cost, f"{cost.output.strip()}, {cost.seconds / unit.seconds:.1f} U")


def by_dkpy() -> str:
    """Run D-K iteration as dkpy's own example does. It lowers mu, so the worst gain of its result is measured too."""
    import control
    import dkpy

    def twice(top: list[float], bottom: list[float], inputs: str, outputs: str) -> control.StateSpace:
        matrices = (np.kron(np.eye(2), each) for each in control.ssdata(control.tf(top, bottom)))
        return control.ss(*matrices, input_prefix=inputs, output_prefix=outputs)

    blocks = [
        control.ss(-np.eye(2) / 75, GAINS / 75, np.eye(2), 0, input_prefix="true", output_prefix="y"),
        twice([1, 0.2], [0.5, 1], "u", "q"),
        twice([5, 0.5], [10, 1e-5], "e", "z"),
        control.summing_junction(["u", "v"], "true", dimension=2),
        control.summing_junction(["r", "-y"], "e", dimension=2),
    ]
    inputs, outputs = ([f"{name}[{i}]" for name in names for i in (0, 1)] for names in ("vru", "qze"))
    plant = control.interconnect(blocks, inplist=inputs, outlist=outputs)
    iteration = dkpy.DkIterFixedOrder(
        dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(n_jobs=None), dkpy.DScaleFitSlicot(), 3, 4
    )
    structure = [dkpy.ComplexFullBlock(1, 1), dkpy.ComplexFullBlock(1, 1), dkpy.ComplexFullBlock(2, 2)]
    controller, loop, mu, *_ = iteration.synthesize(plant, 2, 2, np.logspace(-3, 3, 61), structure)
    return f"mu {mu:.3f}, worst gain {worst_gain(np.moveaxis(loop(1j * OMEGA), -1, 0)):.3f}, order {controller.nstates}"


def worst_gain(loop: np.ndarray) -> float:
    """The largest gain from w to z over frequency, and over the phases of two model errors of full size."""
    turns, peak = np.exp(2j * np.pi * np.arange(24) / 24), 0.0
    for errors in (np.diag([first, second]) for first in turns for second in turns):
        inner = np.linalg.solve(np.eye(2) - loop[:, :2, :2] @ errors, loop[:, :2, 2:])
        peak = max(peak, np.linalg.norm(loop[:, 2:, 2:] + loop[:, 2:, :2] @ errors @ inner, 2, axis=(1, 2)).max())
    return peak


if __name__ == "__main__":
    print(by_dkpy())
