"""`incrsyn tune` on one core, for each shipped spec that has requirements and no weights."""

import json
from pathlib import Path

from benchmarks.measure import INCRSYN, SPECS, measure, show


def run(folder: Path) -> None:
    unit = measure(INCRSYN, "synthesize", SPECS / "paper.yaml", "-o", folder, repeats=3)
    for path in sorted(SPECS.glob("requirements/*.yaml")):
        cost = measure(INCRSYN, "tune", path, "-o", folder, "--jobs", "1", "--json")
        show(path.stem, cost, f"{cost.seconds / unit.seconds:.1f} U, {json.loads(cost.output)['designs']} designs")
