"""Small commands beside the import of the libraries that such a tool is usually built on."""

import sys
from pathlib import Path

from benchmarks.measure import INCRSYN, SPECS, measure, show


def run(folder: Path) -> None:
    imports = measure(sys.executable, "-c", "import cvxpy, sympy", repeats=7)
    show("import cvxpy, sympy", imports)
    for label, arguments in (
        ("synthesize paper", ["synthesize", SPECS / "paper.yaml", "-o", folder]),
        ("--help", ["--help"]),
    ):
        cost = measure(INCRSYN, *arguments, repeats=7)
        show(label, cost, f"{cost.seconds / imports.seconds:.2f} of the import")
