"""A sweep of about a minute on one process, and the same on two."""

from pathlib import Path

from benchmarks.measure import INCRSYN, SPECS, measure, show


def run(folder: Path) -> None:
    efforts, bandwidths = (
        ",".join(f"{first * 1.15**i:.3g}" for i in range(count)) for first, count in ((0.01, 16), (2, 12))
    )
    grid = ["--vary", f"effort={efforts}", "--vary", f"bandwidth={bandwidths}"]
    one, two = (
        measure(INCRSYN, "sweep", SPECS / "more/pendulum.yaml", *grid, "--jobs", jobs, "-o", folder / jobs)
        for jobs in "12"
    )
    show("192 points, 1 job", one)
    show("192 points, 2 jobs", two, f"{one.seconds / two.seconds:.2f} times as fast")
