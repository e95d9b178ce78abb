"""Each shipped spec beside the paper's example."""

import json
from pathlib import Path

from benchmarks.measure import INCRSYN, SPECS, measure, show


def run(folder: Path) -> None:
    costs = {
        path.stem: measure(
            INCRSYN, "synthesize", path, "-o", folder, "--json", repeats=3 if path.stem == "paper" else 1
        )
        for path in [*sorted(SPECS.glob("*.yaml")), *sorted(SPECS.glob("more/*.yaml"))]
    }
    for name, cost in costs.items():
        record = json.loads(cost.output)
        law = f"{record['vertices']} vertices" if record["vertices"] else "pointwise"
        show(name, cost, f"{cost.seconds / costs['paper'].seconds:.1f} U, gamma {record['gamma']}, {law}")
