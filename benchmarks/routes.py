"""Plants with many nonlinear terms beside the paper's example, and the dense solver beside Clarabel."""

import json
from pathlib import Path

from benchmarks.chain import chain_spec
from benchmarks.measure import INCRSYN, SPECS, measure, show
from benchmarks.network import network_spec


def run(folder: Path) -> None:
    unit = measure(INCRSYN, "synthesize", SPECS / "paper.yaml", "-o", folder, repeats=3)
    show("paper", unit, "U")
    cases = [
        ("8 masses and springs", chain_spec(8, 8), []),
        ("the same with Clarabel", chain_spec(8, 8), ["--solver", "clarabel"]),
        ("12 masses and springs", chain_spec(12, 12), []),
        ("16 masses and springs", chain_spec(16, 16), []),
        ("32 neurons", network_spec(32), []),
    ]
    for label, spec, flags in cases:
        path, file = folder / "spec.yaml", folder / "spec.controller.json"
        path.write_text(json.dumps(spec))
        cost = measure(INCRSYN, "synthesize", path, "-o", file, "--json", *flags)
        record, check = json.loads(cost.output), measure(INCRSYN, "verify", file)
        times = f"{cost.seconds / unit.seconds:.1f} U, verify {check.seconds / unit.seconds:.1f} U"
        show(label, cost, f"{times}, gamma {record['gamma']}, {record['method']}")
