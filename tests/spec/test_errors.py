import random

import pytest

import incrsyn
from incrsyn import InputError
from incrsyn.embedding.model import embed
from incrsyn.plant.generalized import plant_for_synthesis
from incrsyn.spec.places import located
from tests.support import SHIPPED, seeds, text_of, written


def findings(text):
    with pytest.raises(InputError) as caught:
        spec = incrsyn.load_spec(written(text))
        with located(spec):
            embed(plant_for_synthesis(spec), "incremental")
    return caught.value.findings


REGION = "  outputs:"
# The old text, the new text, the line, and words of the message.
FAULTS = {
    "key": ("channels:", "chanels:", 22, "Did you mean 'channels'"),
    "inner key": ("measurements:", "measurement:", 25, "Did you mean 'measurements'"),
    "misplaced key": ("signals:", "region: {x1: [0, 1]}\nsignals:", 14, "belongs under plant"),
    "missing key": ("  performance: [ze, zu]\n", "", 22, "has no 'performance'"),
    "choice": ("signals:", "synthesis: {objective: l_2}\nsignals:", 14, "Did you mean 'l2'"),
    "undefined name": ("0.1*x1", "0.1*X1", 9, "Did you mean 'x1'"),
    "undefined signal": ("[ze, zu]", "[ze, zuu]", 26, "Did you mean 'zu'"),
    "undefined filter input": ("input: e,", "input: err,", 18, "'err', which is not defined"),
    "unlisted plant input": ("x2 + u", "x2 + u + r", 10, "plant.inputs"),
    "decimal comma": ("0.1*x1", "0,1*x1", 9, "decimal comma"),
    "decimal comma in braces": ("{r: 1}", "{r: 1,5}", 30, "decimal comma"),
    "decimal comma in a range": (REGION, "  region: {x1: [0,5, 1,5]}\n" + REGION, 11, "decimal comma"),
    "comma in braces": ("{r: 1}", "{r: max(k, 1)}", 30, "Put it in quotes"),
    "2x": ("0.1*x1", "2x1", 9, "write 2*x1"),
    "hinf": ("signals:", "synthesis: {objective: hinf}\nsignals:", 14, "Did you mean 'l2'"),
    "Ts": ("name: paper", "Ts: 1", 2, "Did you mean 'sample_time'"),
    "equals sign": ("x1: 0.1", "x1 = 0.1", 9, "written with '='"),
    "no space": ("x1: 0.1", "x1:0.1", 9, "space is missing"),
    "no space in braces": ("{r: 1}", "{r:1}", 30, "space is missing"),
    "leading minus": ("0.1*x1 - x2", "- x2 + 0.1*x1", 9, "Remove the space"),
    "time index": ("0.1*x1", "0.1*x1(k)", 9, "Write x1 alone"),
    "degrees": ("sin(x1)", "sind(x1)", 10, "radians"),
    "percent": ("x1 - x2", "x1 - x2 % first", 9, "comment starts"),
    "same files": ("step2:", "step1.standard:", 31, "same files"),
    "tab": ("    x1:", "\tx1:", 9, "tab"),
    "repeated key": ("    x2:", "    x1: 0\n    x2:", 10, "repeated; it is also on line 9"),
    "defined twice": ("  e: r - y", "  e: r - y\n  alpha: y", 16, "defined twice"),
    "pi": ("alpha: 1/pi", "alpha: 1\n  pi: 3", 5, "the constant"),
    "algebraic loop": ("e: r - y", "e: r - y + m", None, "algebraic loop"),
    "improper": ("tf: 0.2}", "tf: q^2/(q - 0.5)}", 20, "improper"),
    "not rational": ("tf: 0.2}", "tf: sqrt(q)}", 20, "not a ratio of polynomials"),
    "mixed domains": ("tf: 0.2}", "tf: 1/(s + q)}", 20, "mixes s with q"),
    "no sample time": ("tf: 0.2}", "tf: 1/(s + 1)}", 17, "no sample_time"),
    "circular": ("alpha: 1/pi", "alpha: beta\n  beta: 2*alpha", 4, "circular: alpha needs beta needs alpha"),
    "empty region": (REGION, "  region: {x1: [1, -1]}\n" + REGION, 11, "is empty"),
    "region of no state": (REGION, "  region: {u: [-1, 1]}\n" + REGION, 11, "not a state"),
    "not a number": ("1/pi", ".nan", 4, "not finite"),
    "infinite": ("1/pi", "1/0", 4, "not finite"),
    "unknown input": ("{r: 1}", "{u: 1}", 30, "Name a reference, a disturbance"),
    "no length": ("{steps: 100, inputs: {r: 1}}", "{inputs: {r: 1}}", 30, "has no length"),
    "decay": ("signals:", "synthesis: {decay: 2}\nsignals:", 14, "at most 1"),
    "passivity shape": ("signals:", "synthesis: {objective: passivity}\nsignals:", 14, "there are 1 and 2"),
    "convexity": ("signals:", "synthesis: {objective: {Q: 1, R: 1}}\nsignals:", 14, "positive eigenvalue"),
    "tag": ("1/pi", "!!python/object/apply:os.getcwd []", 4, "tag"),
    "steps": ("steps: 200", "steps: 1e9", 32, "past the limit"),
    "exponent": ("1/pi", "9^9^9^9", 4, "past the limit"),
    "filter order": ("tf: 0.2}", "tf: 1/(q + 0.1)^999}", 20, "past the limit"),
    "nesting": ("1/pi", "[" * 2000 + "]" * 2000, 4, "deeper than the limit"),
    "unbounded slope": ("0.9*sin(x1)", "x1^3", 10, "'x1' is unbounded"),
    "jump": ("0.9*sin(x1)", "sign(x1)", 10, "jump"),
    "pole": ("0.9*sin(x1)", "1/(x1 - 1)", 10, "pole"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_fault_gives_one_message(fault):
    old, new, line, words = FAULTS[fault]
    found = findings(text_of("paper", old, new))
    assert len(found) == 1
    finding = next(finding for finding in found if words in str(finding))
    assert finding.place == f"spec.yaml:{line}" if line else finding.place.startswith("spec.yaml:1")
    assert finding.remedy


def test_all_faults_are_reported_at_once_in_order():
    chosen = [FAULTS[name] for name in ("not a number", "2x", "improper", "inner key", "undefined signal")]
    found = findings(text_of("paper", *(text for old, new, _, _ in chosen for text in (old, new))))
    assert [(finding.place, words in str(finding)) for finding, (*_, words) in zip(found, chosen, strict=True)] == [
        (f"spec.yaml:{line}", True) for _, _, line, _ in chosen
    ]


def test_a_parameter_named_like_a_key_excuses_no_fault():
    (finding,) = findings(text_of("disk", "sample_time: 0.025\n", "", "{w0:", "{sample_time: 0.025, w0:"))
    assert "no sample_time" in finding.cause


def chained(count, rule):
    signals = "".join(f"  s{i + 1}: {rule.replace('@', f's{i}')}\n" for i in range(count))
    return text_of("paper", "  e: r - y", f"  s0: y\n{signals}  e: r - s{count}")


OVERSIZED = {
    "file": "#" * 1_000_001,
    "aliases": "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)),
    "growth": chained(60, "sin(@) + cos(@)"),
    "depth": chained(200, "sin(@)"),
    "powers": chained(30, "@^9"),
    "names": chained(1100, "@"),
    "states": text_of("paper", "    x2:", "".join(f"    p{i}: 0.5*p{i}\n" for i in range(40)) + "    x2:"),
    "variables": text_of(
        "paper",
        "    x2:",
        "".join(f"    p{i}: sin({i + 1}*x1) + sin({i + 1}*x2) + cos({i + 1}*x1*p0) + sin(p{i})\n" for i in range(30))
        + "    x2:",
    ),
}


@pytest.mark.parametrize("kind", OVERSIZED)
def test_limits(kind):
    assert "limit" in findings(OVERSIZED[kind])[0].cause


@pytest.mark.parametrize(
    "text", ["", "# nothing\n", "- a\n- b\n", "just words", b"\x81\x8d\xff\xfe\x00", "a: 1\n---\nb: 2"]
)
def test_files_that_are_no_spec(text):
    assert findings(text)[0].place.startswith("spec.yaml")


@pytest.mark.parametrize("seed", seeds(4, quick=1))
def test_mutated_specs_load_or_are_refused(seed):
    rng, outcomes = random.Random(seed), set()
    pieces = [*"[]{}:,-#&*!|>'\"\t\n 0%", "null", "[]", "{}", ": ", "1e400", "x1", "q", "s", "step", "\n  ", "<<: "]
    for _ in range(200):
        lines = text_of(rng.choice(SHIPPED)).splitlines()
        row = rng.randrange(len(lines))
        at, key = rng.randint(0, len(lines[row])), lines[row].partition(":")[0]
        spliced = lines[row][:at] + rng.choice(pieces) + lines[row][at + rng.randrange(4) :]
        lines[row] = rng.choice([spliced, spliced, f"{key}: {rng.choice(pieces)}", "", rng.choice(lines)])
        try:
            plant_for_synthesis(incrsyn.load_spec(written("\n".join(lines))))
            outcomes.add("loaded")
        except InputError as error:
            assert all(finding.place and finding.cause and finding.remedy for finding in error.findings)
            outcomes.add("refused")
    assert outcomes == {"loaded", "refused"}
