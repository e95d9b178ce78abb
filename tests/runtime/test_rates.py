"""A storage that depends on states with a rate: its inequality, its assumption, its file and its C code."""

import json
from functools import cache

import numpy as np
import pytest

import incrsyn
from incrsyn import Status
from incrsyn.controller import design_of, realized_of
from incrsyn.embedding.rates import derived_rate
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import plant_for_synthesis
from tests.export.harness import Plant, assert_same, compiled
from tests.support import ROOT, fed_back, mostly_long, once_a_run, saved, shipped, text_of, variant, written

FIXTURE = ROOT / "tests" / "fixtures" / "version_3" / "state_rate.controller.json"
RATES, REGION, VELOCITY = "  rates: {x: 1}", "  region: {x: [-2, 2]}", "synthesis: {realization: velocity}"
# A disturbance that moves x directly, so that a test can drive x at any rate.
PUSHED = (
    "[force]\n  deriv",
    "[force, d]\n  deriv",
    "x: v",
    "x: v + 0.02*d",
    "  controls:",
    "  disturbances: [d]\n  controls:",
)
VARYING = ("10*x^3", "stiff*x^3", "", "varying: {stiff: {range: [8, 10], rate: 0.5}}", "{r: 1.8", "{stiff: 9, r: 1.8")
CASES = {
    "pushed": PUSHED,
    "varying": PUSHED + VARYING,
    "operating": (*PUSHED, REGION, "  operating: {set_points: {r: [-1.85, 1.85]}, within: {x: 0.15}}"),
    "dead time": (*PUSHED, RATES, f"{RATES}\n  delays: {{force: 0.015}}"),
    "decay": (*PUSHED, "velocity}", "velocity, decay: 0.998}"),
    "derived": (RATES, "", REGION, "  region: {x: [-2, 2], v: [-0.9, 0.9]}", "", "limits: {force: [-55, 70]}"),
    "observer": (REGION, "  region: {x: [-2, 2], v: [-3, 3]}", "0.2*v", "0.2*v*abs(v)", "", "observer: {}"),
    "slab": (REGION, "  region: {x: [-2, 2], v: [-3, 3], v - x: [-3, 3]}", "0.2*v", "0.2*v - 0.02*x*v"),
}


@once_a_run
def _design(name):
    return design_of(incrsyn.synthesize(variant("hard_spring", *CASES[name])))


@cache
def case(name):
    controller = incrsyn.Controller(_design(name))
    assert list(design_of(controller).rates) == ["x"]
    return controller


def storage_matrix(certificate, values):
    """The matrix of V in (x, xc), from the formula in the manual."""
    basis = Program(list(map(parse, certificate["basis"])), list(values))(np.array(list(values.values())))
    R, S = (np.tensordot(np.r_[1, basis], certificate[key], 1) for key in "RS")
    T = np.array(certificate["coordinates"])
    own, both = np.hstack([T, 0 * T]), np.hstack([T, np.eye(len(T))])
    return own.T @ np.linalg.inv(R) @ own + both.T @ (S - np.linalg.inv(R)) @ both


def driven_run(controller, moves, generator, theta):
    """The generalized plant from rest, with a random reference and with d such that x makes these moves."""
    deployment, plant = realized_of(controller).deployment, design_of(controller).plant
    n, nz = len(plant.states), len(plant.channels.performance)
    model = Program([value for _, value in plant.rows], [*plant.variables, *plant.varying])
    x, memory = np.zeros(n), deployment.reset()
    for move in moves:
        r = x[0] + 0.01 * generator.normal()
        after, status, rho = fed_back(
            deployment, memory, model(np.r_[x, r, 0, 0, theta])[n + nz :], np.r_[r, theta], x, None
        )
        calm, pushed = (model(np.r_[x, r, d, after.controls, theta])[0] for d in (0, 1))
        w = np.r_[r, (x[0] + move - calm) / (pushed - calm)]
        following = model(np.r_[x, w, after.controls, theta])
        yield x, memory.controller, w, following[n : n + nz], status, rho
        x, memory = following[:n], after


def sweeping(step, generator):
    """Moves of x at the full rate, with random turns, out to both ends of the region."""
    ends = np.round(np.r_[0, generator.uniform(-1, 1, 2), 1.99, 1.9, 1.99, -1.99, -1.5] / step).astype(int)
    return np.concatenate([np.full(abs(count), np.sign(count) * step) for count in np.diff(ends)])


@pytest.mark.parametrize("name", mostly_long(["pushed", "varying", "operating", "dead time", "decay"], "pushed"))
def test_the_storage_inequality_holds_at_each_step_at_the_full_rate(name):
    controller, generator = case(name), np.random.default_rng(0)
    design, gamma = design_of(controller), controller.gamma
    certificate, theta = json.loads(saved(controller).read_text())["certificate"], [8.3] * len(design.plant.varying)
    rows = list(driven_run(controller, sweeping(0.01 * (1 - 1e-10), generator), generator, theta))
    x, own, w, z, status, rho = map(np.array, zip(*rows, strict=True))
    assert not status.any()
    np.testing.assert_allclose(np.abs(np.diff(x[:, 0])), 0.01, rtol=1e-9)
    P = [storage_matrix(certificate, {"x": each, "stiff": 8.3}) for each in x[:, 0]]
    keep, states = design.objective.decay**2, np.hstack([np.diff(x, axis=0), own[1:]])
    storage = np.einsum("ki,kij,kj->k", states, P[:-1], states)
    supply = gamma * np.sum(np.diff(w, axis=0) ** 2, axis=1) - np.sum(np.diff(z, axis=0) ** 2, axis=1) / gamma
    assert (storage[1:] <= keep * storage[:-1] + supply[:-1]).all()

    # A run meets one direction of (state, w) a step. The step's gain must serve all of them.
    norms = []
    for k in range(1, len(x), 3):
        ends = np.r_[theta, x[k - 1, 0]], np.r_[theta, x[k, 0]]
        gain, _ = realized_of(controller).gain.apply(rho[k], *ends, np.eye(own.shape[1] + 1))
        A, B, C, D = design.form.system.at(rho[k]).closed_loop(gain)
        back, ahead = np.linalg.inv(np.linalg.cholesky(keep * P[k - 1]).T), np.linalg.cholesky(P[k]).T
        norms.append(
            np.linalg.norm(
                np.block([[ahead @ A @ back, ahead @ B / gamma**0.5], [C @ back / gamma**0.5, D / gamma]]), 2
            )
        )
    assert 0.999 < max(norms) < 1


@pytest.mark.parametrize(("factor", "expected"), [(1.001, Status.TOO_FAST), (20, Status.TOO_FAST | Status.UNPROVEN)])
def test_a_step_beyond_the_rate_is_reported(factor, expected):
    generator, moves = np.random.default_rng(1), np.r_[[0.01] * 20, 0.01 * factor, -0.01 * factor, [0.01] * 3]
    status = [row[4] for row in driven_run(case("pushed"), moves, generator, [])]
    assert not any(status[:21] + status[23:])
    assert status[21] & status[22] & Status.TOO_FAST
    assert status[21] | status[22] == expected


def test_gamma_lies_between_that_of_the_stiffest_linear_spring_and_that_of_a_constant_storage():
    frozen = incrsyn.synthesize(variant("hard_spring", RATES, "", "10*x^3", "120*x")).gamma
    constant = incrsyn.synthesize(variant("hard_spring", RATES, "")).gamma
    assert frozen < shipped("hard_spring").gamma < 1.25 * frozen < 0.7 * constant


@pytest.mark.long
def test_a_faster_rate_costs_gamma():
    faster = incrsyn.synthesize(variant("hard_spring", RATES, "  rates: {x: 6}"))
    assert 1.1 * shipped("hard_spring").gamma < faster.gamma < 1.3


@pytest.mark.parametrize("name", mostly_long([name for name in CASES if name != "dead time"], "pushed"))
def test_c_matches_python(name):
    controller = case(name)
    plant, code = Plant(controller, "stroke"), compiled(controller, scenario="stroke")

    def eventful(stepped):
        def before_step(k, read):
            if k in (700, 701):
                stepped.take_over({"force": 50.0})
            read["position"] += {300: 0.02, 600: np.nan, 800: 0.3, 1400: -0.5}.get(k, 0)

        stepped.reset()
        return plant.loop(stepped, before_step)

    in_python = eventful(controller)
    assert not in_python["status"][:300].any()
    assert in_python["status"][300] & Status.TOO_FAST
    assert Status.TOO_FAST | Status.UNPROVEN in Status(int(np.bitwise_or.reduce(in_python["status"])))
    assert_same(eventful(code), in_python, ["force", "status"])
    assert_same(code.example(), plant.columns, ["force"])
    stated, used = code.stack()
    assert used <= stated


def test_single_precision_raises_no_false_alarm():
    controller = incrsyn.load_controller(FIXTURE)
    plant = Plant(controller, "stroke")
    run = plant.loop(compiled(controller, single=True))
    assert not run["status"].any()
    assert_same(run, plant.columns, ["position"], 1e-3)


def test_the_assumption_is_in_the_file_and_in_what_verify_says(cli):
    path = saved(shipped("hard_spring"))
    document = json.loads(path.read_text())
    assert document["version"] == 3
    assert document["certificate"]["realization"] == "velocity"
    assert document["certificate"]["rates"] == {"x": {"rate": 1.0, "proven": False}}
    assert "x changes by at most 1 per s." in cli("verify", path).out
    assumptions = json.loads(cli("verify", path, "--json").out)["assumptions"]
    assert (assumptions["realization"], assumptions["rates"], assumptions["proven_rates"]) == ("velocity", {"x": 1}, [])


def changed(*path_and_value):
    def edit(document):
        *path, key, value = path_and_value
        for part in path:
            document = document[part]
        document[key] = value

    return edit


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (changed("spec", "plant", "rates", "x", 10), "certificate"),
        (changed("certificate", "rates", "x", "rate", 10), "certificate"),
        (changed("certificate", "rates", "x", "proven", True), "does not keep the rate of 'x'"),
        (changed("spec", "plant", "rates", {}), "has no rate"),
        (changed("certificate", "realization", "trajectory"), "only the velocity realization"),
        (changed("spec", "synthesis", "realization", "trajectory"), "only the velocity realization"),
    ],
)
def test_a_file_that_claims_more_fails_verify(cli, edit, words):
    document = json.loads(FIXTURE.read_text())
    edit(document)
    result = cli("verify", written(json.dumps(document), "k.controller.json"))
    assert result.code == 4
    assert words in result.err


@pytest.mark.parametrize("command", [("simulate",), ("export", "--to", "c")])
def test_the_trajectory_realization_is_refused(cli, command):
    result = cli(command[0], FIXTURE, *command[1:], "--realization", "trajectory")
    assert result.code == 2
    assert "no trajectory realization: its storage function depends on x" in result.err


def test_simulate_reports_a_run_that_breaks_the_rate(cli):
    path = saved(shipped("hard_spring"), changed("spec", "rate_limits", {"r": 3}))
    result, run = cli("simulate", path), incrsyn.simulate(incrsyn.load_controller(path), "stroke")
    speeds = np.abs(np.diff(run.columns["x"])) / 0.01
    assert run.left_region == np.flatnonzero(speeds > 1)[0] + 1
    np.testing.assert_array_equal(run.status[1:] & Status.TOO_FAST != 0, speeds > 1)
    assert result.code == 4
    assert f"x changed faster than its rate of 1, by up to {speeds.max():.4g} per s" in result.err
    assert "raise plant.rates.x" in result.err


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ((RATES, "  rates: {x: 0}"), "positive"),
        ((RATES, "  rates: {x: -1}"), "positive"),
        ((RATES, "  rates: {x: fast}"), "fast"),
        ((RATES, "  rates: {X: 1}"), "Did you mean 'x'"),
        ((RATES, "  rates: {force: 1}"), "rate_limits"),
        ((RATES, "  rates: {v: 1}"), "no sensor gives"),
        ((RATES, "  rates: {v: 1}", "", "observer: {}", "0.2*v", "0.2*tanh(v)"), "only estimates"),
        ((RATES, "  rates: {stiff: 1}", *VARYING), "under `varying`"),
        ((VELOCITY, ""), "needs the velocity realization"),
    ],
)
@pytest.mark.parametrize("command", ["check", "synthesize"])
def test_a_bad_rate_is_refused_with_its_line(cli, command, changes, words):
    text = text_of("hard_spring", *changes)
    line = next(number for number, each in enumerate(text.splitlines(), 1) if each.startswith("  rates:"))
    result = cli(command, written(text))
    assert result.code == 2
    assert f"spec.yaml:{line}:" in result.err
    assert words in result.err


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (("10*x^3", "x"), "does not depend on it"),
        (("velocity}", "velocity, objective: h2}"), "constant storage function"),
        ((RATES, "  rates: {x: 1000}"), "was proven to do better"),
    ],
)
def test_a_rate_that_is_not_used_is_not_assumed(changes, words):
    controller = incrsyn.synthesize(variant("hard_spring", *changes))
    assert [each for each in controller.warnings if "the rate of x" in each.cause and words in each.cause]
    assert controller.realized("trajectory").realization == "trajectory"
    assert incrsyn.verify(saved(controller)).gamma == controller.gamma


def rate_of(equation, region, *changes):
    spec = variant("hard_spring", RATES, "", REGION, f"  region: {region}", "x: v", f"x: {equation}", *changes)
    return derived_rate(plant_for_synthesis(spec), "x")


EULER = "  outputs:", "  discretization: euler\n  outputs:"


@pytest.mark.parametrize(
    ("equation", "region", "changes", "exact"),
    [
        ("v", "{x: [-2, 2], v: [-0.3, 0.7]}", EULER, 0.7),
        ("2*sin(v) - x", "{x: [-2, 1]}", EULER, 4.0),
        ("force", "{x: [-2, 2]}", ("", "limits: {force: [-3, 2]}"), 3.0),
        # The held force is unbounded, but moves x by the mean of the speeds at both ends of the step.
        ("v", "{x: [-2, 2], v: [-0.3, 0.7]}", ("-x - 10*x^3 - 0.2*v + force", "force"), 0.7),
        ("v", "{x: [-2, 2]}", (), np.inf),
        ("force", "{x: [-2, 2]}", (), np.inf),
        ("v", "{x: [-2, 2], v: [-0.3, 0.7]}", (*EULER, *PUSHED[:2], *PUSHED[4:], "x: v", "x: v + 0.001*d"), np.inf),
    ],
)
def test_a_derived_rate_is_just_above_the_exact_one(equation, region, changes, exact):
    assert exact <= rate_of(equation, region, *changes) <= 1.025 * exact


def test_a_derived_rate_is_used_unasked_and_said_to_be_proven(cli):
    controller = case("derived")
    assert controller.gamma < 0.75
    result = cli("verify", saved(controller))
    assert "x changes by at most 0.9" in result.out
    assert "that is proven for every run in the region" in result.out
    lowered = cli("verify", saved(controller, changed("certificate", "rates", "x", "rate", 0.8)))
    assert (lowered.code, "does not keep the rate" in lowered.err) == (4, True)


def test_the_advice_names_a_rate_and_the_gamma_that_it_gives(cli):
    text = text_of("hard_spring", RATES, "", VELOCITY, "")
    record = json.loads(cli("synthesize", written(text), "--json", "--time-limit", 600).out)
    ((name, rate),) = record["suggested_rates"].items()
    followed = incrsyn.synthesize(variant("hard_spring", RATES, f"  rates: {{{name}: {rate}}}"))
    assert record["suggested_gamma"] == followed.gamma < 0.65 * record["gamma"]


def test_a_design_near_its_frozen_gain_gets_no_advice(cli):
    text = text_of("hard_spring", RATES, "", "10*x^3", "0.01*x^3")
    assert json.loads(cli("synthesize", written(text), "--json").out).keys() & {"suggested_rates", "file"} == {"file"}
