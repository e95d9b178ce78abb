"""Robust designs and `verify --robust` through the commands, and the files that they read."""

import json

import control
import numpy as np
import pytest
import yaml

import incrsyn
from incrsyn.controller import realized_of
from incrsyn.crosscheck.parameters import frozen_at
from tests.robust.loops import PENDULUM, designed, pendulum
from tests.support import ROOT, mostly_long, saved, spec_of, variant, written


def spec_file(name="spec.yaml", **sections):
    return written(yaml.safe_dump(yaml.safe_load(PENDULUM) | sections, sort_keys=False), name)


def test_a_file_verifies_and_says_what_it_covers(cli):
    result = cli("verify", path := saved(designed()))
    assert result.code == 0
    assert "g in [1.6, 2.4]" in result.out
    assert json.loads(path.read_text())["version"] == 3
    assert json.loads(cli("verify", path, "--robust", "--json").out)["robust_gamma"] == designed().gamma


def edited(*where, to):
    def edit(document):
        for key in where[:-1]:
            document = document[key]
        document[where[-1]] = to(document[where[-1]])

    return edit


EDITS = {
    "ranges that take in an unstable loop": edited("spec", "uncertain", "b", to=lambda _: [-0.2, 1.2]),
    "ranges that take in a higher gain": edited("spec", "uncertain", "b", to=lambda _: [0.5, 1.2]),
    "a further model error": edited("spec", "uncertain", to=lambda given: given | {"u": {"relative": 3}}),
    "a lower gamma": edited("gamma", to=lambda gamma: 0.9 * gamma),
    "other gains": edited("controller", "gains", to=lambda gains: (1.5 * np.array(gains)).tolist()),
    "half of the ranges": edited("certificate", "pieces", 0, "shares", to=lambda s: [[s[0][0], sum(s[0]) / 2], s[1]]),
    "narrower scheduling ranges": edited("scheduling", "ranges", to=lambda _: [[0, 1]]),
    "a sensor whose gain is uncertain": edited("spec", "uncertain", to=lambda given: {"g": given["g"], "c": "1%"}),
    "another order": edited("spec", "synthesis", "order", to=lambda _: 1),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_file_whose_claim_has_been_changed_fails(edit, cli):
    assert cli("verify", saved(designed(), EDITS[edit])).code == 4


def test_a_nominal_file_cannot_be_passed_off_as_robust(cli):
    nominal = incrsyn.synthesize(pendulum(synthesis={"sizes": {"r": 1}}))
    assert cli("verify", saved(nominal, edited("spec", "synthesis", to=lambda own: own | {"robust": True}))).code == 4


def test_the_stored_file_still_verifies():
    proof = incrsyn.verify(ROOT / "tests" / "fixtures" / "version_3" / "robust.controller.json")
    assert proof.assumptions["uncertain"] == {"g": (1.6, 2.4)}
    assert proof.assumptions["model_errors"] == ("u",)


@pytest.mark.parametrize("method", mostly_long(["projection", "pointwise"], "projection"))
def test_a_nominal_controller_gets_a_robust_gamma_above_its_frozen_gains(method, cli):
    controller = incrsyn.synthesize(
        pendulum(uncertain={"g": "5%", "b": "5%"}, synthesis={"method": method, "backoff": 0.3})
    )
    result = cli("verify", saved(controller), "--robust", "--json")
    record = json.loads(result.out)
    assert (result.code, record["realizations"]) == (0, ["velocity"])
    assert "--realization velocity" in result.err
    assert controller.gamma / 1.3 < record["robust_gamma"] < 1.5 * controller.gamma


def test_the_nominal_optimum_of_two_masses_is_unstable_at_an_end(cli):
    controller = incrsyn.synthesize(variant("two_masses", "robust: true", "robust: false"))
    result = cli("verify", path := saved(controller), "--robust", "--json")
    assert result.code == 4
    assert json.loads(result.out)["worst_parameters"]["k"] in (0.5, 2)
    narrow = written(yaml.safe_dump(controller.spec.document | {"uncertain": {"k": "1%"}}), "narrow.yaml")
    record = json.loads(cli("verify", path, "--robust", "--spec", narrow, "--json").out)
    assert record["realizations"] == ["trajectory", "velocity"]
    assert controller.gamma < record["robust_gamma"] < 2 * controller.gamma


@pytest.mark.parametrize(("share", "code"), [(0.9, 0), (1.05, 4)])
def test_a_model_error_is_proven_up_to_the_small_gain_bound_and_refuted_past_it(share, code, cli):
    plant = {"inputs": ["u", "d"], "tf": {"y": "(u + d)/(s + 1)^2"}}
    controller = incrsyn.synthesize(pendulum(plant=plant, uncertain={}, synthesis={"realization": "velocity"}))
    G = control.c2d(control.tf(1, [1, 2, 1]), 0.1) * control.c2d(control.tf([1, 0.5], [1, 0]), 0.1, "tustin")
    vertex = json.loads(saved(controller).read_text())["controller"]["vertices"][0]
    L = (G * control.ss(*(vertex[key] for key in "ABCD"), 0.1))(np.exp(1j * np.geomspace(1e-4, np.pi, 2000)))
    bound = float(share / np.abs(L / (1 + L)).max())
    other = spec_file(plant=plant, uncertain={"u": {"relative": bound}}, synthesis={})
    result = cli("verify", saved(controller), "--robust", "--spec", other, "--json")
    assert result.code == code
    if code:
        assert json.loads(result.out)["worst_model_error"]["gain"] == pytest.approx(1 / share, rel=0.01)


def test_where_the_proof_cannot_be_had_it_says_that_it_found_neither(cli):
    plant = {"inputs": ["u", "d"], "tf": {"y": "exp(-0.1*g*s)*(u + d)/(s + 1)"}}
    controller = incrsyn.synthesize(pendulum(plant=plant, uncertain={"g": "1%"}, synthesis={"backoff": 0.5}))
    result = cli("verify", saved(controller), "--robust")
    assert result.code == 5
    assert "neither" in result.err


def test_a_gain_that_may_be_zero_is_evidence_of_no_solution(cli):
    plant = {"inputs": ["u", "d"], "derivative": {"x": "x + b*u + d"}, "outputs": {"y": "x"}}
    result = cli("synthesize", spec_file(plant=plant, uncertain={"b": [-0.5, 1.5]}))
    assert result.code == 3
    assert "with b = 0" in result.err


def test_a_failed_search_tells_the_best_that_it_found(cli):
    """No static gain stabilizes an inverted pendulum without friction."""
    plant = {"inputs": ["u", "d"], "derivative": {"x": "v", "v": "g*x + u + d"}, "outputs": {"y": "x"}}
    result = cli("synthesize", spec_file(plant=plant, uncertain={}, synthesis={"order": 0, "backoff": 0.05}), "--json")
    assert result.code == 5
    assert json.loads(result.out)["best"]["largest_pole"] > 1


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"synthesis": {"order": 1.5}}, "whole number"),
        ({"synthesis": {"unmeasured": "ignored"}}, "robust"),
        ({"uncertain": {}}, "nothing is uncertain"),
        ({"uncertain": {"g": [3, 4]}}, "outside its range"),
        ({"uncertain": {"u": "10%"}}, "relative: 0.1"),
        ({"uncertain": {"g": {"relative": 0.1}}}, "For a parameter"),
        ({"uncertain": {"e": {"relative": 0.1}}}, "an input or an output"),
        ({"uncertain": {"u": {"relative": "s"}}}, "improper"),
        ({"uncertain": {"u": {"relative": "1/s"}}}, "not stable"),
        ({"uncertain": {"u": {"relativ": 0.1}}}, "Did you mean 'relative'"),
        ({"uncertain": {"u": {}}}, "has no 'relative'"),
        ({"uncertain": {"g": [[1], 2]}}, "uncertain.g"),
        ({"observer": {}}, "cannot go with an observer"),
        ({"synthesis": {"robust": True, "method": "affine"}}, "method of its own"),
        ({"synthesis": {"order": 1, "objective": "passivity"}}, "a supply has none"),
    ],
)
@pytest.mark.parametrize("command", ["check", "synthesize"])
def test_bad_input_is_refused_with_its_line(command, sections, words, cli):
    result = cli(command, spec_file(**sections))
    assert result.code == 2
    assert words in result.err
    assert result.err.split("spec.yaml:")[1][0].isdigit()


@pytest.mark.long
def test_a_robust_controller_reaches_every_command(cli):
    path = saved(designed())
    for arguments in (
        ["simulate", "-o", "runs"],
        ["review", "--jobs", "1", "--samples", "2"],
        ["export", "--to", "fmu"],
    ):
        assert cli(arguments[0], path, *arguments[1:]).code == 0
    run, system = incrsyn.simulate(designed(), "step"), incrsyn.to_control(designed())
    inputs = [run.inputs[name] for name in system.input_labels]
    found = control.input_output_response(system, np.arange(600) * 0.1, inputs)
    np.testing.assert_allclose(found.outputs.ravel(), run.outputs["u"], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "plant"),
    [
        ("force", {"terms": {"force": "2*u"}, "derivative": {"x": "x + force + d"}, "outputs": {"y": "x"}}),
        ("force", {"terms": {"force": "u"}, "derivative": {"x": "x + force"}, "outputs": {"y": "x", "force": "force"}}),
        ("x", {"derivative": {"x": "x + u + d"}, "outputs": {"y": "x", "x": "x"}}),
        ("x", {"derivative": {"x": "x + u + d"}, "outputs": {"y": "x"}}),
        ("flow", {"tf": {"flow": "u/(s + 1)", "y": "(flow + d)/(s - 1)"}}),
    ],
)
def test_an_error_that_the_plants_inside_would_escape_is_refused(name, plant, cli):
    result = cli("check", spec_file(plant={"inputs": ["u", "d"]} | plant, uncertain={name: {"relative": 5}}))
    assert result.code == 2
    assert "wire it back" in result.err


@pytest.mark.parametrize(
    ("tf", "words"),
    [
        ({"y": "g*exp(-20*s)*(u + d)/(b*s + 1)"}, "approximated otherwise"),
        ({"v": "(g*u + b*d)/(s - 1)", "y": "(v + 0.1*d)/(s + 2)"}, "a state for each"),
        ({"v": "(u + b*d)/(s + g - 1.9)", "y": "(v + 0.1*d)/(s + 2)"}, "a state for each"),
    ],
)
def test_transfer_functions_that_symbols_would_change_are_refused(tf, words, cli):
    result = cli("check", spec_file(plant={"inputs": ["u", "d"], "tf": tf}))
    assert result.code == 2
    assert words in result.err


def test_an_estimated_load_leaves_only_the_velocity_realization():
    """Off the nominal plant the estimate follows the control, and the steady state closes a second loop."""
    plant = {"inputs": ["u", "d"], "next": {"x": "0.5*x + 0.1*sin(x) + b*u + d"}, "outputs": {"y": "x"}}
    channels = {"disturbances": "d", "controls": "u", "measurements": "y", "performance": ["y", "u"], "tracking": "y"}
    sections = {"plant": plant, "channels": channels, "signals": {}, "filters": {}, "scenarios": {}, "limits": {}}
    spec = pendulum(**sections, uncertain={"b": "10%"}, synthesis={}, observer={"disturbances": ["d"]})
    proof = incrsyn.verify_robust(saved(incrsyn.synthesize(spec)))
    assert proof.realizations == ("velocity",)
    assert "--realization velocity" in proof.warnings[0].remedy


def test_the_range_of_an_input_is_said_to_include_its_error():
    plant = {"inputs": ["u", "d"], "derivative": {"x": "-x + u + 0.001*u^3 + d"}, "outputs": {"y": "x"}}
    spec = pendulum(plant=plant, uncertain={"u": {"relative": 0.05}}, synthesis={"backoff": 0.5})
    conditions = incrsyn.verify_robust(saved(incrsyn.synthesize(spec))).conditions
    assert any("u plus its error stays in [-6, 6]" in each for each in conditions)


def test_the_advice_to_switch_to_velocity_comes_with_what_that_assumes(cli):
    plant = {"inputs": ["u", "d"], "next": {"x": "p*x + b*u + d"}, "outputs": {"y": "x"}}
    sections = {"plant": plant, "varying": {"p": {"range": [0.3, 0.6]}}, "scenarios": {}}
    spec = pendulum(**sections, uncertain={"b": "1%"}, synthesis={"backoff": 0.5})
    record = json.loads(cli("verify", saved(incrsyn.synthesize(spec)), "--robust", "--json").out)
    assert record["realizations"] == ["velocity"]
    assert any("(p) hold still" in each for each in record["conditions"])
    assert any("b in [0.99, 1.01]" in each for each in record["conditions"])


def test_the_cross_check_sees_a_term_that_the_nominal_plant_lacks():
    text = (
        PENDULUM.replace("-g*sin(x)", "-x + g*sin(x)").replace("g: 2,", "g: 0,").replace("g: 20%, b: 20%", "g: [0, 1]")
    )
    spec = spec_of(yaml.safe_load(text.replace("robust: true, backoff: 0.03, order: 2", "robust: false")))
    loops = frozen_at(realized_of(incrsyn.synthesize(spec)), {"g": 1.0})
    assert np.ptp([each.loop[0][1, 0] for each in loops]) > 0.1


@pytest.mark.long
def test_a_plant_and_its_mirror_image_get_the_same_robust_gamma():
    text = """
    sample_time: 0.05
    parameters: {b: 1}
    varying: {p: {range: [1, 4]}}
    plant:
      inputs: [u, d]
      derivative: {x: -x + b*u + d + 0.5*sqrt(p)*sin(x*sqrt(p))}
      outputs: {y: x}
      region: {x: [-3, 3]}
    signals: {zu: 0.3*u, m: y + 0.05*n}
    channels: {disturbances: [d, n], controls: [u], measurements: [m], performance: [y, zu]}
    uncertain: {b: 5%}
    synthesis: {method: pointwise}
    """
    plain, mirrored = (
        incrsyn.verify_robust(saved(incrsyn.synthesize(spec_of(yaml.safe_load(each))))).robust_gamma
        for each in (text, text.replace("[1, 4]", "[-4, -1]").replace("sqrt(p)", "sqrt(-p)"))
    )
    assert mirrored == pytest.approx(plain, rel=0.01)
