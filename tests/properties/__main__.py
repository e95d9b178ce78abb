"""A long campaign: `python -m tests.properties --rounds 50`. Each failing spec is saved under its case's name."""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.properties.cases import analysis_cases, synthesis_cases


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first round; the tests run round 0")
    parser.add_argument("--only", default="", help="only the cases whose name contains this")
    parser.add_argument("--output", type=Path, default=Path("failures"), help="the folder for failing specs")
    options = parser.parse_args()
    reached = Counter()
    for round_ in range(options.first, options.first + options.rounds):
        for case in analysis_cases(round_) + synthesis_cases(round_):
            if options.only in str(case):
                run(case, options.output, reached)
        print(f"after round {round_}: {dict(reached)}", flush=True)
    return 1 if reached["failures"] else 0


def run(case, output, reached):
    reached["cases"] += 1
    with tempfile.TemporaryDirectory() as folder:
        try:
            case.check(Path(folder), reached)
        except Exception as error:
            reached["failures"] += 1
            output.mkdir(parents=True, exist_ok=True)
            case.plant().write(output / f"{case}.yaml")
            print(f"{case}: {type(error).__name__}: {error}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
