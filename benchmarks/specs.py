"""Each shipped spec beside the paper's example."""

import json
from pathlib import Path

from benchmarks.measure import INCRSYN, SPECS, measure, show


def run(folder: Path) -> None:
    costs = {
        path.stem: measure(INCRSYN, "synthesize", path, "-o", folder, "--json", repeats=3)
        for path in sorted(SPECS.glob("*.yaml"))
    }
    for name, cost in costs.items():
        record = json.loads(cost.output)
        show(
            name,
            cost,
            f"{cost.seconds / costs['paper'].seconds:.1f} of paper, gamma {record['gamma']},"
            f" {record['vertices']} vertices",
        )
