"""Small specs on which a careless proof or realization goes wrong, each with its right answer."""

import json
import os
import subprocess

import numpy as np
import pytest

import incrsyn
from incrsyn import GuaranteeError, InputError
from incrsyn.controller import design_of, realized_of
from incrsyn.crosscheck.equations import PlainFunctions
from incrsyn.expressions.program import Program
from tests.support import COMMAND, ROOT, embedded, hard_case, saved, shipped, spec_of, system_spec, variant

CASES = ROOT / "tests" / "hard_cases"


@pytest.mark.long
def test_mixed_periods_give_one_gamma_whatever_the_hash_order():
    def gamma(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        output = subprocess.check_output([*COMMAND, "analyze", CASES / "period.yaml", "--json"], env=environment)
        return json.loads(output)["gamma"]

    assert 4 <= gamma("2") == gamma("3") < 4.2


def test_pieces_that_jump_are_no_potentials():
    controller = incrsyn.synthesize(hard_case("smooth_pieces"))
    columns = incrsyn.simulate(controller, "b").columns
    z = np.r_[columns["e"] - columns["e_star"], columns["zu"] - columns["zu_star"]]
    assert 0 < np.linalg.norm(z) <= controller.gamma * np.linalg.norm(columns["d"])


@pytest.mark.parametrize(
    ("name", "words"),
    [("step_at_zero", "has a jump"), ("nested_sign", "has a jump"), ("undefined_switch", r"sqrt\(x\) is undefined")],
)
def test_switches_that_hide_a_fault(name, words):
    with pytest.raises(InputError, match=words):
        incrsyn.analyze(hard_case(name))


def test_an_estimate_on_the_far_side_of_an_idle_switch_improves():
    controller = incrsyn.synthesize(hard_case("idle_switch"))
    design, realized = design_of(controller), realized_of(controller)
    truth, estimate = np.array([0.06, 1.0, 0.0]), np.array([-0.01, 1.0, 0.0])
    following = np.array([0.9 * 0.06 - 0.5, 0.53, 0.0])
    corrected = realized.deployment.observer.next_estimate(
        estimate, np.array([-1.0]), np.zeros(1), np.ones(1), np.zeros(1)
    )
    before, after = (np.linalg.norm(design.observer.factor @ e) for e in (truth - estimate, following - corrected))
    assert after <= 0.8 * before


@pytest.mark.parametrize(
    "changes",
    [
        (),
        ("", "observer: {}"),
        ("e: r - y", "e: r - y + 5", "r: 23", "r: 18"),
        ("T + u)", "T + heat - 7)", "inputs: [u]", "inputs: [heat]", "{e: r - y}", "{e: r - y, heat: u + 7}"),
        ("measurements: [m]", "measurements: [m, y]"),
    ],
)
def test_a_plant_at_rest_stays_there_whatever_the_offsets(changes):
    run = incrsyn.simulate(incrsyn.synthesize(hard_case("sensor_offset", *changes)), "rest")
    assert run.metrics["peak_error"] < 1e-9


def test_the_standard_design_does_not_schedule_a_sensors_offset():
    changes = "y: x1", "y: x1\n    raw: x1 + 100", "measurements: [m]", "measurements: [m, raw]"
    with_offset, without = (
        incrsyn.simulate(incrsyn.synthesize(variant("paper", *changes, "100\n", last), design="standard"), "step1")
        for last in ("100\n", "0\n")
    )
    np.testing.assert_allclose(with_offset.columns["u"], without.columns["u"], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "design", "least", "most"),
    [
        ("rounded_corner", "incremental", 2 * np.cosh(7) ** 2, 6.1e5),
        ("loose_hull", "incremental", 100, 101),
        ("quotient", "standard", 4 / 3, 1.335),
        ("fast_filter", "incremental", 1.307, 1.309),
    ],
)
def test_gains_that_are_hard_to_prove(name, design, least, most):
    assert least <= incrsyn.analyze(hard_case(name), design=design).gamma <= most


def test_a_quotient_in_small_units():
    changes = "z: x^2*step(x-1) - 2*x*step(x-1) + step(x-1)", "z: 1e-7*tanh(1e7*x)", "[-1, 3]", "[-1e-6, 1e-6]"
    assert 1 <= incrsyn.analyze(hard_case("quotient", *changes), design="standard").gamma <= 1.002


def test_a_determinant_whose_terms_cancel(cli):
    assert cli("check", CASES / "determinant.yaml").code == 0


def test_a_slow_weight_under_fast_sampling():
    controller = incrsyn.synthesize(hard_case("fast_servo"))
    assert 4.46 <= controller.gamma <= 4.6
    assert incrsyn.verify(saved(controller)).gamma == controller.gamma


def test_references_without_tracking_are_warned_of(cli):
    designed = cli("synthesize", CASES / "no_tracking.yaml", "--json")
    assert "channels.tracking" in designed.err
    assert "channels.tracking" in json.loads(designed.out)["warnings"][0]
    assert "channels.tracking" in cli("simulate").err


@pytest.mark.parametrize(("decay", "warned"), [(0.999, True), (0.8, False)])
def test_an_observer_that_is_slower_than_the_loop_is_warned_of(decay, warned):
    controller = incrsyn.synthesize(variant("disk_observer", "[d]}", f"[d], decay: {decay}}}"))
    assert ["observer.decay" in finding.remedy for finding in controller.warnings] == [True] * warned


def test_every_reader_refuses_a_region_that_was_widened_by_hand(cli):
    path = saved(shipped("duffing"), lambda document: document["spec"]["plant"]["region"].update(x=[-3, 3]))
    assert [cli(command, path).code for command in ("export", "simulate", "frequency", "verify")] == [4] * 4


def test_an_observer_slower_than_its_spec_asks_for_is_refused():
    path = saved(shipped("disk_observer"), lambda document: document["spec"]["observer"].update(decay=0.1))
    with pytest.raises(GuaranteeError, match=r"asks for 0\.1"):
        incrsyn.verify(path)


@pytest.mark.parametrize(
    ("name", "words"), [("nested_sign", "has a jump"), ("step_at_zero", "has a jump"), ("period", "does not cover")]
)
def test_a_version_1_file_with_a_false_claim_fails_with_the_reason(name, words):
    with pytest.raises(GuaranteeError, match=words):
        incrsyn.verify(ROOT / "tests" / "fixtures" / "false" / f"{name}.controller.json")


@pytest.mark.parametrize("name", ["smooth_pieces", "sensor_offset", "idle_switch"])
def test_a_version_1_file_whose_certificate_was_true_verifies(name):
    path = ROOT / "tests" / "fixtures" / "mended" / f"{name}.controller.json"
    assert incrsyn.verify(path).gamma == json.loads(path.read_text())["gamma"]


@pytest.mark.parametrize(
    ("equations", "region"),
    [
        ({"x": "2*x - interp(x, [0.1, 0.7], [0, 0.9])"}, {"x": [0.1, 0.7]}),
        ({"x": "2*x - 1.5*abs(x - y)", "y": "0"}, {"x": [-1, 1], "y": [-1, 1], "2*x - 2*y": [0, 1]}),
    ],
)
def test_a_kink_on_a_face_of_the_region_is_idle(equations, region):
    assert 2 <= incrsyn.analyze(system_spec(equations, region)).gamma <= 2.002


CORNER = {"x": [0.3, 10], "y": [-5, 0.5], "v": [-5, 0.4]}


@pytest.mark.parametrize(
    ("argument", "region"),
    [
        *((each, CORNER) for each in ("3*x - y - v", "0.9 - 3*x", "max(x, 0.1) - 0.3")),
        ("0.1*x - 0.3*y", {"x - 3*y": [0, 1]}),
        ("min(x, 9e8) - 0.3", {"x": [0.30000001, 2]}),
    ],
)
def test_a_jump_that_rounding_puts_on_a_face_is_refused(argument, region):
    """On the face each argument is zero, or within its rounding. In floating point, 3*0.3 - 0.5 - 0.4 is negative."""
    with pytest.raises(incrsyn.InputError, match="jump on a face"):
        incrsyn.analyze(system_spec({"x": f"0.5*x + step({argument})", "y": "0", "v": "0"}, region))


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("step(y*(x - 0.9*step(y) - 0.1))", "jump on a face"),
        ("step(tanh(abs(x - 0.9) - 0.1))", "jump on a face"),
        ("step(log(min(x, 7.7)))", "jump on a face"),
        ("step(max(x, 0.1) - x)", "on its jump in the whole region"),
        ("x*step(max(x, 0.1) - 1.3) + 1.3*(1 - step(x - 1.3))", "rounding may part them"),
        ("step(max(x, 0.3) - 1.2) - step(x - 1.2)", "rounding may part them"),
    ],
)
def test_a_jump_that_an_idle_switch_leaves_to_rounding_is_refused(term, words):
    """The proof drops the inner switch exactly, and a run does not: abs(1 - 0.9) - 0.1 is negative."""
    with pytest.raises(InputError, match=words):
        incrsyn.analyze(system_spec({"x": f"0.5*x + 0.1*({term})", "y": "0"}, {"x": [1, 2], "y": [1, 2]}))


@pytest.mark.parametrize(
    ("term", "low", "slope"),
    [
        ("step(x - 0.3)", 0.3, 0.5),
        ("step(3*x - 0.9)", 0.3, 0.5),
        ("0.1*step(abs(x) - 0.5)*(abs(x) - 0.5)*log(x + 0.2)", 0.1, 0.5 + 0.1 * (np.log(1.2) + 0.5 / 1.2)),
        ("step(x + 2*y)", 0, 0.5),
        ("sign(1e-200*y + 1e200*x)", 0.5, 0.5),
        ("0.1*x*(1 - step(abs(x) - 0.5)) + 0.05*step(x - 0.5)", 0, 0.6),
        ("0.1*x*step(abs(x) - 0.3) - 0.03*step(x - 0.3)", 0.1, 0.6),
        ("step(abs(x))", 0, 0.5),
        ("0.1*step(abs(x) - 0.3)*(x - 0.3*sign(x))", 0.3, 0.6),
        ("0.1*x*(1 - step(abs(x) - 1)) + 0.1*sign(x)*step(abs(x) - 1)", 0.5, 0.6),
    ],
)
def test_a_switch_is_accepted_where_rounding_makes_no_jump(term, low, slope):
    gamma = incrsyn.analyze(system_spec({"x": f"0.5*x + {term}", "y": "0"}, {"x": [low, 1], "y": [0, 1]})).gamma
    assert 1 <= gamma * (1 - slope) <= 1.001


@pytest.mark.parametrize(
    "term",
    [
        "x*step(x - 0.9) + 0.9*(1 - step(3*x - 2.7))",
        "x*step(x - 3*y) + 3*y*(1 - step(x/0.1 - 30*y))",
        "x*(1 + sign(x - 3*y))/2 + 3*y*(1 + sign(y - x/3))/2",
        "x*(1 + sign(x - y - 0.6))/2 + (y + 0.6)*(1 + sign(4.2 + 7*y - 7*x))/2",
    ],
)
def test_pieces_that_meet_switch_together_however_their_surface_is_scaled(term):
    """Each is max(x, 0.9) at y = 0.3, where a run that settles on the surface stays."""
    model = embedded({"x": f"0.1*({term})", "y": "0"}, {"x": [0, 2], "y": [0, 1]})
    plant = model.form.plant
    x = 0.9 + np.arange(-20, 21) * np.spacing(0.9)
    points = np.column_stack([x, 0 * x + 0.3, 0 * x])
    for evaluate in (
        Program([plant.rows[0][1]], plant.symbols).rows,
        PlainFunctions([plant.rows[0][1]], plant.symbols),
    ):
        np.testing.assert_allclose(evaluate(points), 0.09, rtol=1e-12)


@pytest.mark.parametrize(
    ("term", "ends", "words"),
    [
        ("exp(-x^2)*sin(x)/x", [-10, 10], "divides by zero"),
        ("exp(-x^2)*cos(x)/x", [-10, 10], "has a pole"),
        ("step(x^2 - 2)*(x^4 - 4)", [0, 1.5], "could not be proven to meet"),
        ("step(x^2 - 2)*(x^4 - 3.9)", [0, 1.5], "has a jump"),
    ],
)
def test_a_pole_or_a_jump_is_named_only_where_there_is_one(term, ends, words):
    with pytest.raises(InputError, match=words):
        incrsyn.analyze(system_spec({"x": f"0.5*x + 0.01*{term}"}, {"x": ends}))


def scalar_loop(update, ends, **more):
    plant = {"inputs": "u, d", "next": {"x": update}, "outputs": {"y": "x"}} | more.pop("plant", {})
    channels = {"references": "r", "disturbances": "d", "controls": "u", "measurements": "e", "performance": "e, zu"}
    signals = {"e": "r - y", "zu": "0.1*u"}
    varying = {"p": {"range": ends}}
    return spec_of(
        {"varying": varying, "plant": plant, "signals": signals, "channels": channels | {"tracking": "e"}} | more
    )


def test_an_observer_of_a_load_that_a_varying_parameter_multiplies():
    spec = scalar_loop("0.5*x + 0.1*sin(x) + u + (1 + 0.6*p)*d", [0.9, 1.1], observer={"disturbances": "d"})
    controller, zero = incrsyn.synthesize(spec), np.zeros(1)
    observer, proven = realized_of(controller).deployment.observer, design_of(controller).observer
    for angle in np.linspace(0, np.pi, 50):
        error = np.linalg.solve(proven.factor, [np.cos(angle), np.sin(angle)])
        after = observer.next_estimate(error, zero, np.array([0, 1.1]), zero, zero)
        assert np.linalg.norm(proven.factor @ after) <= proven.decay


def test_an_added_varying_parameter_moves_the_standard_designs_origin():
    with pytest.raises(InputError, match="origin is not an equilibrium"):
        incrsyn.synthesize(scalar_loop("0.5*x + p + u + d", [1, 2]), design="standard")


def test_a_free_steady_state_is_seen_though_the_middle_parameter_hides_it():
    plant = {
        "next": {"x": "0.5*x + u + d", "a": "0.5*a + 0.01*a^2 + p*b", "b": "b"},
        "operating": {"set_points": {"r": [1, 2]}, "within": {"a": 0.1}},
    }
    with pytest.raises(InputError, match="do not fix the steady state of 'a'"):
        incrsyn.synthesize(scalar_loop("", [-1, 1], plant=plant))


def test_a_controller_cannot_schedule_on_its_control():
    with pytest.raises(InputError, match="uses 'u', which is not a state"):
        incrsyn.synthesize(scalar_loop("0.1*sin(x) + u + d", [0, 1], plant={"scheduling": ["cos(x)", "sin(u)"]}))


def observed_beside(switch, region):
    plant = {"inputs": "u, d", "next": {"x": f"0.5*x + 0.3*v + {switch} + d", "v": "0.4*v + u"}, "outputs": {"y": "x"}}
    channels = {"references": "r", "disturbances": "d", "controls": "u", "measurements": "e", "tracking": "e"}
    return spec_of(
        {
            "plant": plant | {"region": {"x": [-1, 1], "v": [-1, 1]} | region},
            "signals": {"e": "r - y", "zu": "0.1*u"},
            "channels": channels | {"performance": "e, zu"},
            "observer": {"disturbances": "d"},
        }
    )


def test_no_observer_is_claimed_whose_estimate_can_cross_a_jump():
    """The sign is 1 on the whole region, and -1 in a corner of its box."""
    with pytest.raises(incrsyn.InputError, match=r"an estimate may lie anywhere in the box.* has a jump"):
        incrsyn.synthesize(observed_beside("0.01*sign(v - 0.99*x + 1.892)", {"v - x": [-1.9, 2]}))


def test_an_observer_leaves_out_a_jump_that_the_region_plainly_avoids():
    controller = incrsyn.synthesize(observed_beside("0.5*sign(v - x) + 0.1*sin(v)", {"v - x": [0.2, 1]}))
    assert incrsyn.verify(saved(controller)).gamma == controller.gamma
    observer, claim, none = realized_of(controller).deployment.observer, design_of(controller).observer, np.zeros(1)
    truth, estimate = np.array([0, 0.5, 0]), np.array([0, -0.5, 0])
    after = np.array([0.15 + 0.5 + 0.1 * np.sin(0.5), 0.2, 0])
    error = observer.next_estimate(estimate, none, none, none, none) - after
    assert np.linalg.norm(claim.factor @ error) <= claim.decay * np.linalg.norm(claim.factor @ (estimate - truth))


@pytest.mark.parametrize("end", ["0.3", "1/3", "2/3"])
def test_a_jump_on_a_face_of_the_region_is_refused(end):
    with pytest.raises(incrsyn.InputError, match="step"):
        incrsyn.analyze(system_spec({"x": f"0.5*x - 0.1*step(x - {end})"}, {"x": [-1, end]}))


@pytest.mark.parametrize(
    "term",
    [
        "sign(x)*(abs(x) - 0.3)*step(abs(x) - 0.3)",
        "step(abs(x) - 0.3)*(x - 0.3*sign(x))",
        "x*(1 - step(abs(x) - 0.3)) + 0.3*sign(x)*step(abs(x) - 0.3)",
        "step(x - 0.3)*(1 - step(x - 0.8))*(x - 0.3) + 0.5*step(x - 0.8)",
        "x^2/0.6*(1 - step(abs(x) - 0.3)) + (abs(x) - 0.15)*step(abs(x) - 0.3)",
        "abs(x)^1.5*step(x)/1.5",
        "step(x^2 - 0.09)*(x^2 - 0.09)/2",
    ],
)
def test_laws_written_case_by_case_get_the_gain_of_their_steepest_piece(term):
    gamma = incrsyn.analyze(system_spec({"x": f"0.5*x + 0.1*({term})"}, {"x": [-1, 1]})).gamma
    assert 1 <= gamma * (1 - 0.6) <= 1.002


@pytest.mark.parametrize(
    "term",
    [
        "step(abs(x) - 0.3)*(x - 0.3)",
        "step(abs(x) - 0.3)*(x + 0.3)",
        "sign(x)*(1 - step(abs(x) - 0.3))*(abs(x) - 0.3)",
        "step(x - 0.3)*(1 - step(x - 0.8))*(x - 0.3) + 0.4*step(x - 0.8)",
        "step(x - 0.3)*step(x^2 - 0.09)",
    ],
)
def test_a_case_that_does_not_meet_its_neighbour_is_refused(term):
    with pytest.raises(InputError, match="has a jump inside"):
        incrsyn.analyze(system_spec({"x": f"0.5*x + 0.1*({term})"}, {"x": [-1, 1]}))


@pytest.mark.parametrize("term", ["min(x, 1e9)", "min(1e20, x)", "max(-1e30, min(x, 1e30))", "max(x, -1e15)"])
@pytest.mark.parametrize("region", [{"x": [-1, 1]}, {}])
def test_a_limit_that_stands_for_none_costs_no_digits(term, region):
    equations = {"x": f"0.5*x + 0.1*{term}"}
    plant = embedded(equations, region).form.plant
    assert Program([plant.rows[0][1]], plant.symbols)(np.array([0.123, 0]))[0] == pytest.approx(0.0738, rel=1e-14)
    assert 1 <= incrsyn.analyze(system_spec(equations, region)).gamma * (1 - 0.6) <= 1.002


@pytest.mark.parametrize(("term", "ends"), [("min(x, 1e9)", [0, 1e9]), ("max(x, 1e9)", [1e9, 2e9])])
def test_a_large_limit_on_a_face_adds_no_slope(term, ends):
    assert 1 <= incrsyn.analyze(system_spec({"x": f"0.5*x + 0.3*{term}"}, {"x": ends})).gamma * (1 - 0.8) <= 1.002
