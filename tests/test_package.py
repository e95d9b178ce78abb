import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import incrsyn
from tests.support import ROOT

LAYERS = [
    "errors",
    "base",
    "expressions",
    "intervals",
    "equilibria",
    "runtime",
    "spec",
    "plant",
    "embedding",
    "lmi",
    "proof",
    "design",
    "synthesis",
    "realization",
    "guarantee",
    "planning",
    "crosscheck",
    "margins",
    "diagnosis",
    "robust",
    "controller",
    "controller_file",
    "pipeline",
    "advice",
    "simulation",
    "requirements",
    "plots",
    "export",
    "batch",
    "tuning",
    "review",
    "cli",
]


def test_no_module_imports_from_a_later_layer():
    for path in (ROOT / "incrsyn").rglob("*.py"):
        layer = path.relative_to(ROOT / "incrsyn").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if layer in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("incrsyn."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), (path, node.module)
        assert layer in (*LAYERS, "__init__", "__main__")


def imports_of(package):
    trees = (ast.parse(path.read_text()) for path in (ROOT / "incrsyn" / package).glob("*.py"))
    return {node.module for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}


def test_proofs_call_no_solver_and_the_cross_check_uses_no_proof():
    assert not imports_of("proof") & {"incrsyn.lmi.solvers", "incrsyn.lmi.problem", "incrsyn.lmi.search"}
    assert not [name for name in imports_of("crosscheck") if name.startswith(("incrsyn.proof", "incrsyn.intervals"))]


def test_numerical_code_never_gets_the_spec():
    for package in ("intervals", "equilibria", "runtime", "lmi", "proof", "synthesis"):
        for path in (ROOT / "incrsyn" / package).glob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_text())))
            assert "Spec" not in {node.id for node in nodes if isinstance(node, ast.Name)}, path
            assert "spec" not in {node.attr for node in nodes if isinstance(node, ast.Attribute)}, path


def test_each_package_says_its_job():
    assert all(ast.get_docstring(ast.parse(path.read_text())) for path in (ROOT / "incrsyn").glob("*/__init__.py"))


def test_each_deployed_file_has_its_c_template():
    templates = {path.name for path in (ROOT / "incrsyn" / "export" / "templates").iterdir()}
    assert {f"{path.stem}.c.jinja" for path in (ROOT / "incrsyn" / "runtime").glob("[a-z]*.py")} - templates == {
        "deployment.c.jinja"
    }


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


def test_the_deployed_controller_knows_no_spec_plant_or_design():
    used = {name.split(".")[1] for name in imports_of("runtime") if name.startswith("incrsyn.")}
    assert used <= {"base", "expressions", "intervals", "equilibria", "runtime"}
