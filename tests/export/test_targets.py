"""What the generated code asks of its compiler and its target."""

import re
import subprocess
from functools import cache
from pathlib import Path

import pytest

import incrsyn
from benchmarks.chain import chain_spec
from incrsyn.export.stack import stack_bound
from tests.support import SHIPPED, shipped, spec_of

SHORT_DOUBLE = ["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"]


def compiled(*flags):
    return subprocess.run(["cc", "-std=c99", *flags, "-c", "k_controller.c"], capture_output=True, text=True)


@pytest.mark.parametrize("flag", ["-Ofast", "-ffast-math", "-ffinite-math-only"])
def test_fast_math_is_refused(flag):
    incrsyn.export_c(shipped("paper"), ".", prefix="k")
    result = compiled(flag)
    assert result.returncode != 0
    assert "Fast math" in result.stderr


def test_a_short_double_is_refused_and_float_serves_there():
    incrsyn.export_c(shipped("paper"), ".", prefix="k")
    result = compiled(*SHORT_DOUBLE)
    assert result.returncode != 0
    assert "--float" in result.stderr
    incrsyn.export_c(shipped("paper"), ".", prefix="k", single=True)
    assert compiled(*SHORT_DOUBLE).returncode == 0


def measured_stack(level):
    """The deepest chain of frames, by gcc's own sizes and call graph."""
    result = compiled(level, "-fstack-usage", "-fcallgraph-info=su")
    if "-fcallgraph-info" in result.stderr:
        pytest.skip("needs gcc")
    graph = Path("k_controller.ci").read_text()
    frames = {name: int(size) for name, size in re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph)}
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    @cache
    def deepest(name):
        return frames.get(name, 0) + max((deepest(callee) for caller, callee in calls if caller == name), default=0)

    return max(map(deepest, frames))


@pytest.mark.parametrize("name", [*SHIPPED, "chain"])
def test_the_stated_stack_bounds_what_gcc_uses(name):
    controller = incrsyn.synthesize(spec_of(chain_spec(6, 1))) if name == "chain" else shipped(name)
    for single, levels in ((False, ["-O0", "-Os", "-O2", "-O3"]), (True, ["-O2"])):
        incrsyn.export_c(controller, ".", prefix="k", single=single)
        stated = int(re.search(r"#define k_stack_bytes (\d+)", Path("k_controller.h").read_text())[1])
        used = max(map(measured_stack, levels))
        assert used <= stated <= 5 * used


@pytest.mark.parametrize(
    ("body", "least"),
    [
        ("real a[100], b[20][5] = {{0}, {1}};", 1600),
        ("if (n) { const real *rows[N + 1]; }", 8 * 101),
        ("for (int i = 0; i < n; i++) { unsigned long seen[2L * second]; }", 8 * 102),
        ("pair copy = *given, more[2];", 3 * 808),
        ("inner();", 4000),
    ],
)
def test_every_kind_of_variable_is_counted(body, least):
    start = (
        "#define N 100\ntypedef double real;\nenum { first = 50, second };\n"
        "typedef struct { real values[N]; int flag; } pair;\n"
    )
    inner = "static void inner(void) { real big[500]; }\n" * ("inner" in body)
    empty = stack_bound(f"{start}void f(int n) {{ static const real table[9000] = {{0}}; }}")
    assert least <= stack_bound(f"{start}{inner}void f(int n) {{ {body} }}") - empty <= least + 300


@pytest.mark.parametrize(
    "body", ["double a[n];", "double a[] = {1, 2};", "other x;", "f(n - 1);", "g(f);", "g((double[]){1, 2});"]
)
def test_what_cannot_be_bounded_is_refused(body):
    with pytest.raises(ValueError):
        stack_bound(f"void f(int n) {{ {body} }}")
