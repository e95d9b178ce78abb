"""A chain of masses, some on nonlinear springs: the product beside the paper's lemma as printed."""

import json
import sys
from pathlib import Path

from benchmarks.measure import INCRSYN, measure, show


def chain_spec(masses: int, springs: int) -> dict[str, object]:
    """2 * masses states and one scheduling variable a spring. The control pushes the first mass, a load the last."""
    speeds = {}
    for i in range(masses):
        forces = [f"-2.5*p{i}", f"-0.5*v{i}", *(f"p{j}" for j in (i - 1, i + 1) if j in range(masses))]
        forces += [f"-0.2*sin(p{i})"] * (i < springs) + ["u"] * (i == 0) + ["d"] * (i == masses - 1)
        speeds[i] = f"v{i} + 0.1*({' + '.join(forces)})"
    equations = {f"p{i}": f"p{i} + 0.1*({speed})" for i, speed in speeds.items()} | {
        f"v{i}": speed for i, speed in speeds.items()
    }
    return {
        "plant": {"inputs": ["u", "d"], "next": equations, "outputs": {"near": "p0", "far": f"p{masses - 1}"}},
        "signals": {"y1": "near + 0.05*n1", "y2": "far + 0.05*n2", "effort": "0.1*u"},
        "channels": {
            "disturbances": ["d", "n1", "n2"],
            "controls": "u",
            "measurements": ["y1", "y2"],
            "performance": ["far", "effort"],
        },
    }


def run(folder: Path) -> None:
    paths = {size: folder / "chain_{}_{}.yaml".format(*size) for size in ((4, 4), (8, 8), (12, 3))}
    for size, path in paths.items():
        path.write_text(json.dumps(chain_spec(*size)))
    baseline = measure(sys.executable, "-m", "benchmarks.baseline", paths[4, 4])
    show("baseline, 4 masses, 4 springs", baseline, f"T, gamma {baseline.output.strip()} (unchecked)")
    for (masses, springs), path in paths.items():
        cost = measure(INCRSYN, "synthesize", path, "-o", folder, "--json")
        remark = f"{cost.seconds / baseline.seconds:.3f} T, gamma {json.loads(cost.output)['gamma']}"
        show(f"incrsyn, {masses} masses, {springs} springs", cost, remark)
