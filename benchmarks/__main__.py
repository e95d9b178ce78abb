"""python -m benchmarks [startup] [chain] [routes] [specs] [tune] [robust] [horizon] [step] [sweep]"""

import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path

PARTS = ("startup", "chain", "routes", "specs", "tune", "robust", "horizon", "step", "sweep")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no benchmark '{min(unknown)}'. Choose among: {', '.join(PARTS)}.")
    print(f"{os.cpu_count()} cores, Python {sys.version.split()[0]}")
    for part in sys.argv[1:] or PARTS:
        print(f"\n{part}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            import_module(f"benchmarks.{part}").run(Path(folder))
