"""Terms, equations, transfer functions and dead times as they are read: faults, sizes, and what is stored."""

import json
import os
import random
import subprocess
import sys

import numpy as np
import pytest

import incrsyn
from incrsyn import InputError
from incrsyn.embedding.model import embed
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import plant_for_analysis, plant_for_synthesis
from incrsyn.spec.places import located
from tests.plants import book_plant, plant_text
from tests.support import SPECS, seeds, spec_of, text_of, variant, written

BOOKS = ["arm", "column", "evaporator", "ship"]


def findings(text):
    with pytest.raises(InputError) as caught:
        plant_for_synthesis(incrsyn.load_spec(written(text)))
    return caught.value.findings


FIRST, OUT = "12.8*exp(-s)/(16.7*s + 1)*u1", "  outputs:"
# The plant, the old text, the new text, the line, and words of the message.
FAULTS = {
    "prime as a key": ("ship", "psi: w", "psi': w", 7, "the key is the state alone"),
    "dx/dt as a key": ("ship", "psi: w", "dpsi/dt: w", 7, "the key is the state alone"),
    "prime under derivative": ("ship", "n1*w)", "n1*psi')", 8, "stand in the list plant.equations"),
    "equation as a value": ("ship", "psi: w", "psi: 2*w = 3", 7, "belongs in the list plant.equations"),
    "list under derivative": ("arm", "equations:", "derivative:", 10, "rename the key to `equations`"),
    "mapping under equations": ("ship", "derivative:", "equations:", 6, "Write each on its own line"),
    "tf under outputs": ("ship", "heading: psi", "heading: dc/(s + 1)", 10, "goes under plant.tf"),
    "filter under outputs": ("ship", "heading: psi", "heading: {tf: 1/s}", 10, "entry of plant.tf"),
    "tf under signals": ("ship", "r - heading", "r - heading/(s + 1)", 13, "goes under `filters`"),
    "dead time in a filter": ("ship", "tf: 0.3", "tf: exp(-s)", 17, "goes under plant.delays"),
    "dead time as an argument": ("ship", "K*delta", "K*delta(t - 2)", 8, "under plant.delays"),
    "dead time as a key": ("ship", OUT, "  dead_time: 2\n" + OUT, 10, "goes under plant.delays"),
    "term under parameters": ("ship", "n1: 1,", "n1: 1, drag: w^2,", 3, "goes under plant.terms"),
    "terms at the top": ("ship", "signals:", "terms: {a: w}\nsignals:", 12, "belongs under plant"),
    "output in an equation": ("ship", "psi: w", "psi: w - heading", 7, "Move 'heading' to plant.terms"),
    "time in an equation": ("ship", "psi: w", "psi: w*t", 7, "`varying` parameter"),
    "sat": ("ship", "clip(dc, -dmax, dmax)", "sat(dc)", 9, "clip(x, low, high)"),
    "clip in braces": ("ship", "heading: psi", "heading: clip(psi, -1, 1)", 10, "Put it in quotes"),
    "table in braces": ("ship", "heading: psi", "heading: interp(psi, [0, 1], [0, 1])", 10, "Put it in quotes"),
    "infinite value": ("ship", "clip(dc,", "clip(inf*dc,", 9, "not finite"),
    "clip outside the limits": ("ship", "signals:", "limits: {dc: [40, 50]}\nsignals:", 9, "no value of 'dc'"),
    "circular terms": ("arm", "h: a3*", "h: h*", 9, "terms are circular"),
    "fault in a term": ("arm", "H12: a2", "H12: a22", 8, "Did you mean 'a2'"),
    "signal that is no term": ("evaporator", "+ 55", "+ r1", 14, "list it in plant.inputs"),
    "saturated term": ("evaporator", "duration: 400,", "duration: 400, limits: {F4: [0, 9]},", 35, "Write clip("),
    "no equals sign": ("arm", "q1' = w1", "q1' - w1", 11, "0 signs '='"),
    "algebraic equation": ("arm", "    - q1'", "    - F = w1^2\n    - q1'", 11, "as `F: w1^2`"),
    "constraint": ("arm", "    - q1'", "    - q1 + q2 = 1\n    - q1'", 11, "no derivative to solve for"),
    "too many equations": ("arm", "    - q2'", "    - q1' = w2\n    - q2'", 12, "one too many"),
    "too few equations": ("arm", "    - H12*w1' + a2*w2' = tau2 - h*w1^2\n", "", 10, "no equation is left"),
    "derivative of an input": ("arm", "= tau2", "= tau2'", 14, "Only a state has a derivative"),
    "not linear": ("arm", "a2*w2'", "a2*w2'^2", 13, "w1', w2': they are not linear"),
    "singular": ("arm", "H12*w1' + a2*w2'", "2*H11*w1' + 2*H12*w2'", 13, "singular everywhere"),
    "singular in the region": ("arm", "a1: 3.34", "a1: 2", 13, "is zero at q2 = "),
    "cancelled factor": ("arm", "q2' = w2", "q2*q2' = q2*w2", 12, "q2, a part of its coefficient, is zero at q2 = 0"),
    "double zero": ("arm", "q2' = w2", "(q2 - 1/3)^2*q2' = w2", 12, "for q2'"),
    "pole in a coefficient": ("arm", "q2' = w2", "q2'/(q2 - 1) = w2", 12, "for q2'"),
    "two forms": ("arm", OUT, "  tf: {y: tau1/s}\n" + OUT, 15, "has equations and tf"),
    "no input": ("column", FIRST, "12.8/(16.7*s + 1)", 7, "as in 2/(5*s + 1)*u1"),
    "nonlinear tf": ("column", FIRST, "u1^2/(s + 1)", 7, "not linear in the plant's inputs"),
    "improper": ("column", FIRST, "s*u1", 7, "from 'u1' it is improper"),
    "prediction": ("column", "exp(-s)", "exp(s)", 7, "negative"),
    "not rational": ("column", "exp(-s)", "exp(-sqrt(s))", 7, "not a ratio of polynomials"),
    "closed loop": ("column", FIRST, "u1/(s + exp(-s))", 7, "in a denominator"),
    "s and z": ("column", "exp(-s)", "z^-1", 6, "mixes s with z"),
    "e to the power": ("column", "exp(-s)", "e^(-s)", 7, "write exp(...)"),
    "list in an expression": ("column", "r1 - y1", "r1 - y1 + ze", 9, "Name one of them: ze_e1, ze_e2"),
    "delay of a state": ("ship", OUT, "  delays: {psi: 1}\n" + OUT, 10, "give it an output"),
    "time unit": ("ship", "sample_time:", "time_unit: 60\nsample_time:", 2, "one word"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_fault_gives_one_message(fault):
    name, old, new, line, words = FAULTS[fault]
    (finding,) = findings(plant_text(name, old, new))
    assert words in str(finding)
    assert finding.place == f"spec.yaml:{line}"


def test_a_plant_in_discrete_time_has_whole_delays():
    (finding,) = findings(text_of("paper", OUT, "  delays: {u: 1.5}\n" + OUT))
    assert "1.5 steps" in finding.cause


def test_messages_have_the_terms_by_name_and_their_line():
    spec = book_plant("arm", "    h: ", "    g: 1/(H12 - 2)\n    h: ", "= tau2", "= g + tau2")
    with pytest.raises(InputError) as caught, located(spec):
        embed(plant_for_synthesis(spec), "incremental")
    assert str(caught.value).startswith("spec.yaml:9: g has a pole")
    assert "H12 - 2 stays away from zero" in str(caught.value)


def test_brief_names_the_terms_and_is_capped():
    spec = book_plant("evaporator")
    assert spec.brief(spec.diagram.dynamics["P2"]) == "0.25*F4 - 0.25*F5"
    assert len(spec.brief(book_plant("arm").diagram.dynamics["w1"], length=60)) <= 60


def rates_of(equations):
    data = {"sample_time": 1, "plant": {"inputs": "w", "equations": equations}}
    return spec_of(data | {"channels": {"disturbances": "w", "performance": "x0"}}).diagram


@pytest.mark.parametrize(("size", "varying"), [(2, 1), (3, 1), (4, 1), (6, 0.1), (12, 0)])
def test_equations_are_solved_as_numpy_solves_them(size, varying):
    rng = np.random.default_rng(size)
    constant, bent = rng.integers(-5, 6, (size, size)) + 9 * np.eye(size, dtype=int), rng.random((size, size)) < varying
    rows = [
        " + ".join(f"({constant[i, j]} + {int(bent[i, j])}*sin(x{j}))*x{j}'" for j in range(size)) for i in range(size)
    ]
    diagram, x = rates_of([f"{row} = w - x{i}" for i, row in enumerate(rows)]), rng.normal(size=size)
    rates = Program(list(diagram.dynamics.values()), [*diagram.dynamics, "w"])(np.r_[x, 0.3])
    np.testing.assert_allclose(rates, np.linalg.solve(constant + bent * np.sin(x), 0.3 - x), rtol=1e-10)


def test_the_arm_has_one_determinant_and_only_where_it_is_needed():
    diagram = book_plant("arm").diagram
    (divisor,) = diagram.divisors
    assert divisor.derivatives == ("w1'", "w2'")
    assert [str(diagram.dynamics[name]) for name in ("q1", "q2")] == ["w1", "w2"]
    for name in ("w1", "w2"):
        assert diagram.dynamics[name].as_numer_denom()[1].as_coeff_Mul()[1].as_content_primitive()[1] in (
            divisor.value.as_content_primitive()[1],
            -divisor.value.as_content_primitive()[1],
        )


def test_pasted_primes_and_a_derivative_in_the_region_and_in_an_output():
    plant = {"inputs": "w", "equations": "x″ + x′^3 = w\na’ = x’", "outputs": {"z": "x''"}, "region": {"x'": [-1, 2]}}
    spec = spec_of({"sample_time": 1, "plant": plant, "channels": {"disturbances": "w", "performance": "z"}})
    assert {name: str(rate) for name, rate in spec.diagram.dynamics.items()} == {
        "x": "x_dot",
        "x_dot": "w - x_dot**3",
        "a": "x_dot",
    }
    assert spec.diagram.outputs["z"] == spec.diagram.dynamics["x_dot"]
    assert plant_for_analysis(spec).region.box == {"x_dot": (-1, 2)}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ((), {"dc": (-35, 35)}),
        (("signals:", "limits: {dc: [-20, 40]}\nsignals:"), {"dc": (-20, 35)}),
        (("-dmax, dmax", "0, inf"), {"dc": (0, np.inf)}),
        ((OUT, "  delays: {dc: 0.5}\n" + OUT), {"dc": (-35, 35)}),
        (("-dmax, dmax", "-dmax, dmax + w"), {}),
        (("clip(dc,", "clip(dc + w,"), {}),
    ],
)
def test_a_clip_around_a_control_is_its_limit(changes, expected):
    assert book_plant("ship", *changes).limits == expected


def chained(count, rule, use="t@"):
    terms = "".join(f"    t{i + 1}: {rule.replace('@', f't{i}').replace('#', str(i + 2))}\n" for i in range(count))
    return plant_text(
        "ship",
        "  derivative:",
        f"  terms:\n    t0: w\n{terms}  derivative:",
        "psi: w",
        f"psi: {use.replace('@', str(count))}",
    )


def coupled(size):
    rows = (" + ".join(f"cos(x{i} - {j + 2}*x{j})*x{j}'" for j in range(size)) for i in range(size))
    return plant_text("arm", "    - q1'", "".join(f"    - {row} = 1\n" for row in rows) + "    - q1'")


OVERSIZED = {
    "doubling terms": chained(100, "sin(@) + cos(@)"),
    "deep terms": chained(900, "sin(@)"),
    "long terms": chained(900, "@ + sin(#*w)"),
    "a term used often": chained(150, "@ + sin(#*w)", " - ".join(["t@"] * 5000)),
    "many terms": chained(1100, "@"),
    "dense equations": coupled(8),
    "many dense equations": coupled(30),
    "many primes": plant_text("arm", "q1' =", "q1" + "'" * 100_000 + " ="),
    "order": plant_text("column", "(16.7*s + 1)", "(16.7*s + 1)^999"),
    "long numbers": plant_text("column", "(16.7*s + 1)", "((s + pi)^30 + 1/(s + sqrt(2))^30)^30"),
    "many poles": plant_text("column", FIRST, " + ".join(f"u1/(s + {i})" for i in range(600))),
    "many dead times": plant_text("column", "exp(-s)", "(1 + exp(-s) + exp(-pi*s))^999"),
    "long dead time": plant_text("column", "exp(-s)", "exp(-1e300*s)"),
    "table": plant_text("ship", "n1*w", f"interp(w, {list(range(2000))}, {[i * i for i in range(2000)]})"),
    "lists of lists": plant_text(
        "column",
        "filters:",
        "filters:\n  f0: {input: [e1, e2], tf: 1}"
        + "".join(f"\n  f{i + 1}: {{input: [f{i}, f{i}, ze], tf: 1}}" for i in range(400)),
    ),
}


@pytest.mark.parametrize("kind", OVERSIZED)
def test_limits_refuse(kind):
    found = findings(OVERSIZED[kind])
    assert any("limit" in finding.cause and finding.place for finding in found)
    assert max(len(str(finding)) for finding in found) < 600


def test_a_long_chain_of_small_terms_loads():
    spec = incrsyn.load_spec(written(chained(900, "@ + 1")))
    assert str(spec.diagram.dynamics["psi"]) == "w + 900"


@pytest.mark.parametrize("seed", seeds(4, quick=1))
def test_mutated_specs_load_or_are_refused(seed):
    rng, outcomes = random.Random(seed), set()
    pieces = [
        *"[]{}:,-='\"()*/^ 0sz",
        "''",
        "null",
        "[]",
        "exp(",
        "clip(",
        "interp(",
        "inf",
        "u1",
        "w1'",
        "H12",
        "ze",
        "\n  ",
    ]
    for _ in range(125):
        lines = plant_text(rng.choice(BOOKS), "\nsignals:", "\n  delays: {}\nsignals:").splitlines()
        row = rng.randrange(min(len(lines), 20))
        at, key = rng.randint(0, len(lines[row])), lines[row].partition(":")[0]
        spliced = lines[row][:at] + rng.choice(pieces) + lines[row][at + rng.randrange(4) :]
        delayed = (
            f"  delays: {{{rng.choice(['u1', 'y1', 'dc', 'F1', 'tau1', 'heading'])}: {rng.choice([0.003, 1, 99, -1])}}}"
        )
        lines[row] = rng.choice([spliced, spliced, f"{key}: {rng.choice(pieces)}", "", rng.choice(lines), lines[row]])
        try:
            text = "\n".join(lines).replace("  delays: {}", rng.choice(["", delayed]))
            plant_for_synthesis(incrsyn.load_spec(written(text)))
            outcomes.add("loaded")
        except InputError as error:
            assert all(finding.place and finding.cause and finding.remedy for finding in error.findings)
            outcomes.add("refused")
    assert outcomes == {"loaded", "refused"}


@pytest.mark.long
def test_the_plant_does_not_depend_on_the_order_of_hashing():
    paths = [
        written(plant_text(name, "{T: 1}", "{T: 0.15}") if name == "column" else plant_text(name), f"{name}.yaml")
        for name in BOOKS
    ]
    code = (
        "import sys, incrsyn; from incrsyn.plant.generalized import plant_for_synthesis as plant;"
        "print([plant(incrsyn.load_spec(path)).rows for path in sys.argv[1:]])"
    )
    printed = {
        subprocess.check_output([sys.executable, "-c", code, *paths], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "123"
    }
    assert len(printed) == 1


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("alpha: 1/pi", "clip: 1\n  interp: pi\n  alpha: clip/interp", True),
        ("", "synthesis: {method: auto, realization: Trajectory}", True),
        ("", "synthesis: {method: pointwise}", False),
        ("", "synthesis: {realization: velocity}", False),
        ("", "time_unit: s", False),
        ("", "limits:", False),
        ("1/pi", "clip(1/pi, 0, 1)", False),
        ("{r: 1}", "{r: 'interp(k, [0, 9], [0, 1])'}", False),
        ("{r: 1}", "{r: 1}, initial: steady", False),
        ("input: e,", "input: [e],", False),
        (OUT, "  delays: {}\n" + OUT, False),
        (OUT, "  region: {x1 - x2: [-9, 9]}\n" + OUT, False),
        ("y: x1", "y: seen", False),
    ],
)
def test_version(old, new, expected):
    assert variant("paper", old, new, "  e: r", "  seen: x1\n  e: r").is_version_1 is expected


def test_the_spec_of_a_released_file_is_of_version_1():
    files = sorted((SPECS.parent / "tests" / "fixtures").glob("*.json"))
    assert files and all(spec_of(json.loads(file.read_text())["spec"]).is_version_1 for file in files)
