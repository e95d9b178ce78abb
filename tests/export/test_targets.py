"""What the generated code asks of its compiler and its target."""

import subprocess

import pytest

import incrsyn
from benchmarks.chain import chain_spec
from incrsyn.export.stack import stack_bound
from tests.export.cases import case
from tests.export.harness import compiled
from tests.support import shipped, spec_of

SHORT_DOUBLE = ["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"]


def checked(*flags):
    return subprocess.run(["cc", "-std=c99", *flags, "-fsyntax-only", "k_controller.c"], capture_output=True, text=True)


@pytest.mark.parametrize("flag", ["-Ofast", "-ffast-math", "-ffinite-math-only"])
def test_fast_math_is_refused(flag):
    incrsyn.export_c(shipped("paper"), ".", prefix="k")
    result = checked(flag)
    assert result.returncode != 0
    assert "Fast math" in result.stderr


def test_a_short_double_is_refused_and_float_serves_there():
    incrsyn.export_c(shipped("paper"), ".", prefix="k")
    result = checked(*SHORT_DOUBLE)
    assert result.returncode != 0
    assert "--float" in result.stderr
    incrsyn.export_c(shipped("paper"), ".", prefix="k", single=True)
    assert checked(*SHORT_DOUBLE).returncode == 0


@pytest.mark.parametrize(("name", "single"), [("chain", False), ("pointwise, rate", True)])
@pytest.mark.long
def test_the_stated_stack_bounds_what_gcc_uses_when_it_optimizes(name, single):
    """Between them these hold every template. The other tests check each of their own builds."""
    controller = incrsyn.synthesize(spec_of(chain_spec(6, 1))) if name == "chain" else case(name)
    stated, used = compiled(controller, single).stack(["-Os", "-O2", "-O3"])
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
