import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import incrsyn
from tests.support import ROOT

LAYERS = [
    "errors",
    "limits",
    "arrays",
    "files",
    "spec",
    "plant",
    "embedding",
    "lmi",
    "synthesis",
    "realization",
    "crosscheck",
    "storage",
    "verification",
    "pipeline",
    "simulation",
    "plots",
    "export",
    "batch",
    "cli",
]


def test_no_module_imports_from_a_later_layer():
    for path in (ROOT / "incrsyn").rglob("*.py"):
        layer = path.relative_to(ROOT / "incrsyn").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if layer in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("incrsyn."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), (path, node.module)
        assert layer in (*LAYERS, "__init__", "__main__")


def test_every_public_name_resolves():
    assert [getattr(incrsyn, name).__name__ for name in incrsyn.__all__] == incrsyn.__all__


def test_the_wheel_runs_outside_the_checkout():
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", Path("dist").resolve()], cwd=ROOT, check=True
    )
    zipfile.ZipFile(next(Path("dist").glob("*.whl"))).extractall(".")
    # `python -m` prefers the package in the current folder to the installed one.
    assert subprocess.check_output(
        [sys.executable, "-c", "import incrsyn; print(incrsyn.__file__)"], text=True
    ).startswith(str(Path.cwd()))
    for arguments in (["init", "paper"], ["synthesize", "paper.yaml"], ["export", "paper.controller.json"]):
        subprocess.run([sys.executable, "-m", "incrsyn", *arguments], check=True)
    assert Path("paper_controller.c").exists()
