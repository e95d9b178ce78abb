"""Models as people write them: each is held against a closed form, or against the same model typed another way."""

import json

import numpy as np
import pytest
from scipy import linalg

import incrsyn
from incrsyn import InputError, Status
from incrsyn.embedding.load_ranges import embedded
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import plant_for_analysis, plant_for_synthesis
from tests.export.harness import compiled, printed
from tests.faults import controller_file, designed, fault, spec_file
from tests.plant.test_transfer import delayed_step, matrices, plant_of, step_responses
from tests.support import spec_of, variant, written

TIMES = 0.1 * np.arange(25)
Z = np.exp(1j * np.array([0.05, 0.4, 2.0]))
# Tustin's rule at a sample time of 0.1.
S = 20 * (Z - 1) / (Z + 1)


def response(plant, **varying):
    """At the points Z, of shape (points, outputs, inputs), with the varying parameters held."""
    rows, n, size = [value for _, value in plant.rows], len(plant.states), len(plant.variables)
    values = np.hstack([np.eye(size), np.tile([varying[name] for name in plant.varying], (size, 1))])
    M = Program(rows, plant.symbols).rows(values).T
    return np.array([M[n:, :n] @ np.linalg.solve(z * np.eye(n) - M[:n, :n], M[:n, n:]) + M[n:, n:] for z in Z])


def unstable_modes(plant):
    """Their number. None may be hidden from the inputs or from the outputs."""
    A, B, C, _ = matrices(plant)
    modes = [mode for mode in np.linalg.eigvals(A) if abs(mode) > 0.9999]
    for shifted in (A - mode * np.eye(len(A)) for mode in modes):
        assert min(linalg.svdvals(np.hstack([shifted, B]))[-1], linalg.svdvals(np.vstack([shifted, C]))[-1]) > 1e-6
    return len(modes)


def filters_spec(filters, outputs, signals=None, **more):
    """Filters on the inputs a and b, beside a plant that they do not touch."""
    channels = {"disturbances": "a, b", "performance": outputs}
    plant = {"inputs": "a", "next": {"x": "a"}}
    return spec_of(
        {"sample_time": 0.1, "plant": plant, "signals": signals, "filters": filters, "channels": channels} | more
    )


@pytest.mark.parametrize(
    ("name", "gamma"),
    [
        ("moving_average", 1.19),
        ("shared_integrator", 1.005),
        ("lpv_matrices", 0.683),
        ("tanks_in_series", 0.88),
        ("knob", 1.18),
    ],
)
def test_each_form_is_designed_and_verified(cli, name, gamma):
    made = json.loads(cli("synthesize", spec_file(name), "--json").out)
    assert made["gamma"] == pytest.approx(gamma, rel=5e-3)
    assert cli("verify", made["file"]).code == 0
    assert fault(name).has_version_3_forms
    assert not fault(name).is_version_1


@pytest.mark.parametrize("name", ["paper", "column", "missile"])
def test_earlier_forms_need_no_version_3(name):
    assert not variant(name).has_version_3_forms


@pytest.mark.parametrize(
    ("bottom", "gains", "modes"),
    [
        ([1, 0], {0: 1, 0.4: -1}, 0),
        ([1, 0], {0.15: 1, 0.72: -1}, 0),
        ([1, 1, 0], {0.2: 3, 0.5: -3}, 0),
        ([1, 0, 0], {0: 1, 0.3: -2, 0.6: 1}, 0),
        ([1, 0, 0], {0: 1, 0.3: -1}, 1),
        ([1, -2], {0: 1, 0.5: -np.e}, 0),
        ([1, 0, 25], {0: 1, np.pi / 5: 1}, 0),
        ([1, 0], {0: 1, 0.4: -0.99}, 1),
    ],
)
def test_a_pole_that_dead_times_cancel_is_no_state(bottom, gains, modes):
    top = " + ".join(f"({gain!r})*exp(-{delay!r}*s)" for delay, gain in gains.items())
    poles = " + ".join(f"({value})*s^{degree}" for degree, value in enumerate(bottom[::-1]))
    plant = plant_of({"y": f"({top})/({poles})*u"})
    expected = sum(np.array(delayed_step([gain], bottom, delay, TIMES)) for delay, gain in gains.items())
    np.testing.assert_allclose(step_responses(plant, len(TIMES))[:, 0, 0], expected, atol=1e-9)
    assert unstable_modes(plant) == modes


def test_a_pole_that_outputs_in_z_share_across_delays_is_one_state():
    plant = plant_of({"a": "(u/z + v/z^3)/(z - 2)", "b": "(4*u/z^3 + v/z/4)/(z - 2)"}, "u, v")
    expected = np.array([[1 / Z, Z**-3], [4 * Z**-3, 1 / Z / 4]]) / (Z - 2)
    np.testing.assert_allclose(response(plant), expected.transpose(2, 0, 1), atol=1e-12)
    assert unstable_modes(plant) == 1


def test_a_stable_pole_that_cancels_keeps_its_state():
    """Controller files of released versions have it."""
    assert "y_state1" in plant_of({"y": "(1 - exp(-0.2)*exp(-0.2*s))/(s + 1)*u"}).states


def test_a_moving_average_runs_alike_on_the_differential_equation():
    spec = fault("moving_average", "", "scenarios: {step: {steps: 200, inputs: {r: 1, d: step(t - 9)}}}")
    sampled, true = (
        incrsyn.simulate(designed("moving_average"), "step", spec=spec, continuous=each).columns for each in (0, 1)
    )
    np.testing.assert_allclose(true["y"], sampled["y"], atol=1e-6)
    assert true["u"][-1] == pytest.approx(0, abs=1e-3)


def test_a_window_that_is_too_long_names_a_sample_time_that_fits():
    with pytest.raises(InputError, match=r"(?s)each of the 200 steps.*sample_time of 0.12"):
        fault("moving_average", "sample_time: 0.5", "sample_time: 0.01")
    assert fault("moving_average", "sample_time: 0.5", "sample_time: 0.12").has_version_3_forms


def on(source, tf):
    return {"input": source, "tf": tf}


@pytest.mark.parametrize(
    ("filters", "signals", "expected", "modes"),
    [
        ({"f": on("a", "(s + 2)/s"), "g": on("a", "(s/2 + 1)/s")}, {}, [[1 + 2 / S, 0], [0.5 + 1 / S, 0]], 1),
        ({"f": on("a", "1/s/(s + 3)"), "g": on("a", "1/(z - 1)")}, {}, [[1 / S / (S + 3), 0], [1 / (Z - 1), 0]], 1),
        ({"f": on("a", "1/s"), "g": on("a", "(s + 1)/s^2")}, {}, [[1 / S, 0], [(S + 1) / S**2, 0]], 2),
        (
            {"f": on("a", "1/s/(s^2 + 4)"), "g": on("a", "(s + 1)/s/(s^2 + 4)")},
            {},
            [[1 / S / (S**2 + 4), 0], [(S + 1) / S / (S**2 + 4), 0]],
            3,
        ),
        (
            {"f": on("c", "1/s"), "g": on("d", "3/s")},
            {"c": "a - b", "d": "b - a"},
            [[1 / S, -1 / S], [-3 / S, 3 / S]],
            1,
        ),
        (
            {"h": on("a", "1/(s + 1)"), "f": on("a", "1/s"), "g": on("h", "1/s")},
            {},
            [[1 / S, 0], [1 / S / (S + 1), 0]],
            1,
        ),
        ({"f": on("a", "s/(s + 1)"), "g": on("f", "1/s")}, {}, [[S / (S + 1), 0], [1 / (S + 1), 0]], 0),
        ({"h": on("a", "1/s"), "f": on("b", "2"), "g": on("h", "s/(s + 1)")}, {}, [[0, 2], [1 / (S + 1), 0]], 0),
        (
            {"h": on("a", "1/s"), "i": on("b", "1/s"), "f": on("h", "1"), "g": on("c", "1/s")},
            {"c": "a + 2*b"},
            [[1 / S, 0], [1 / S, 2 / S]],
            2,
        ),
    ],
)
def test_filters_keep_an_unstable_pole_once(filters, signals, expected, modes):
    spec = filters_spec(filters, "f, g", signals)
    plant = plant_for_analysis(spec)
    wanted = np.array([[entry + 0 * Z for entry in row] for row in expected]).transpose(2, 0, 1)
    np.testing.assert_allclose(response(plant), wanted, atol=1e-9)
    assert unstable_modes(plant) == modes
    assert not [each for each in spec.warnings if "'h'" in each.cause]


@pytest.mark.parametrize(("decay", "count"), [(0.95, 0), (0.9, 2)])
def test_a_stable_pole_that_would_break_the_decay_is_not_kept(decay, count):
    """The pole at s = -1 shrinks by 0.905 a step. It is shared by the filters, and cancelled in the plant."""
    plant = {"inputs": "a", "tf": {"y": "(1 - exp(-0.2)*exp(-0.2*s))/(s + 1)*a"}}
    filters = {"f": on("b", "1/(s + 1)"), "g": on("b", "(s + 3)/(s + 1)")}
    kept, fewer = (
        plant_for_analysis(filters_spec(filters, "y, f, g", plant=plant, synthesis={"decay": each}))
        for each in (1, decay)
    )
    assert len(kept.states) - len(fewer.states) == count
    np.testing.assert_allclose(response(fewer), response(kept), atol=1e-12)


def test_a_stable_pole_that_filters_share_keeps_both_states():
    spec = filters_spec({"f": on("a", "1/(s + 1)"), "g": on("a", "2/(s + 1)")}, "f, g")
    assert plant_for_analysis(spec).states == ["x", "f_state1", "g_state1"]
    assert not spec.has_version_3_forms


@pytest.mark.parametrize("realization", ["trajectory", "velocity"])
def test_a_weight_with_the_measured_integrator_designs_as_if_it_were_typed_on_it(realization):
    def loop(filters, signals):
        return spec_of(
            {
                "sample_time": 0.1,
                "plant": {"inputs": "u", "tf": {"y": "1/(s + 1)*u"}},
                "signals": {"e": "r - y"} | signals,
                "filters": filters | {"m": on("e", "(s + 1)/s"), "zu": on("u", "0.3")},
                "channels": {
                    "references": "r",
                    "controls": "u",
                    "measurements": "m",
                    "performance": "ze, zu",
                    "tracking": "e",
                },
                "synthesis": {"realization": realization},
                "scenarios": {"step": {"steps": 300, "inputs": {"r": "step(t - 1)"}}},
            }
        )

    shared = incrsyn.synthesize(loop({"ze": on("e", "(s/2 + 2)/s")}, {}))
    typed = incrsyn.synthesize(loop({}, {"ze": "2*m - 1.5*e"}))
    assert shared.gamma == pytest.approx(typed.gamma, rel=1e-3)
    assert incrsyn.simulate(shared, "step").columns["y"][-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("tf", "more", "expected"),
    [
        ({"b": "a/(z - 0.5) + v", "a": "u/(z - 1)"}, {}, [[1 / (Z - 1) / (Z - 0.5), 1], [1 / (Z - 1), 0]]),
        (
            {"a": "(u - b)/(z - 1)", "b": "a/2 + v"},
            {},
            np.array([[1 + 0 * Z, -1 + 0 * Z], [0.5 + 0 * Z, Z - 1]]) / (Z - 0.5),
        ),
        ({"a": "u/z + a/z/2 + v"}, {}, [[1 / (Z - 0.5), Z / (Z - 0.5)]]),
        ({"a": "u/z", "q": "a/z + v"}, {"delays": {"a": 0.2, "u": 0.1}}, [[Z**-4, 0], [Z**-5, 1]]),
        ({"a": "a + b - u/z", "b": "a - v/z"}, {}, [[1 / Z, 1 / Z], [1 / Z, 0]]),
    ],
)
def test_outputs_in_z_feed_each_other_in_any_order(tf, more, expected):
    wanted = np.array([[entry + 0 * Z for entry in row] for row in expected]).transpose(2, 0, 1)
    np.testing.assert_allclose(response(plant_of(tf, "u, v", **more)), wanted, atol=1e-12)


@pytest.mark.parametrize(
    ("tf", "top", "bottom", "delay", "modes"),
    [
        ({"b": "exp(-0.25*s)/(s + 2)*a", "a": "exp(-0.1*s)/s*u"}, [1], [1, 2, 0], 0.35, 1),
        ({"b": "3/(s + 2)*a", "a": "(u - b)/s"}, [3], [1, 2, 3], 0, 0),
        ({"b": "s*a", "a": "u/(s^2 + s + 1)"}, [1, 0], [1, 1, 1], 0, 0),
        ({"b": "(a - 20)/s", "a": "20 + s/(s + 1)*u"}, [1], [1, 1], 0, 0),
    ],
)
def test_outputs_in_s_feed_each_other(tf, top, bottom, delay, modes):
    plant = plant_of(tf)
    expected = delayed_step(top, bottom, delay, TIMES)
    np.testing.assert_allclose(step_responses(plant, len(TIMES))[:, 0, 0], expected, atol=1e-9)
    assert sum(abs(np.linalg.eigvals(matrices(plant)[0])) > 0.9999) == modes


def test_the_offset_of_an_output_reaches_the_next_one():
    plant = plant_of({"a": "20 + u/(s + 1)", "b": "(s + 6)/(s + 2)*a"})
    step, x = Program([value for _, value in plant.rows], plant.variables), np.zeros(len(plant.states))
    for _ in range(200):
        *x, a, b = step(np.r_[x, 1.0])
    assert (a, b) == pytest.approx((21, 63))


@pytest.mark.parametrize(
    ("tf", "words"),
    [
        ({"a": "b + u/(s + 1)", "b": "a"}, "gain of exactly 1"),
        ({"a": "exp(-s)/(s + 1)*(u - a)"}, "(?s)holds a dead time.*a_past: a"),
        ({"a": "u + (s + 1)/(s + 2)*a"}, "improper"),
        ({"a": "u/(s + 1)", "b": "a^2/(s + 1)"}, "not linear"),
    ],
)
def test_a_loop_that_cannot_be_solved_is_refused_with_its_cause(tf, words):
    with pytest.raises(InputError, match=words):
        plant_of(tf)


VARYING = {"varying": {"p": {"range": [0.5, 2]}}}


@pytest.mark.parametrize("domain", ["s", "z"])
def test_varying_matrices_are_the_equations_that_they_stand_for(domain):
    def rows(plant):
        channels = {"disturbances": "u", "performance": "y"}
        plant |= {"inputs": "u", "terms": {"g": "sqrt(p)"}}
        spec = spec_of({"sample_time": 0.1, "plant": plant, "channels": channels} | VARYING)
        return response(plant_for_analysis(spec), p=1.7)

    given = {
        "domain": domain,
        "A": ["0 1; -p/4 -g/4"],
        "B": ["0; 1/p"],
        "C": [["1 - p", 0]],
        "D": "sin(p)",
        "outputs": "y",
    }
    equations = {"x1": "x2", "x2": "-p/4*x1 - g/4*x2 + u/p"}
    typed = {"derivative" if domain == "s" else "next": equations, "outputs": {"y": "(1 - p)*x1 + sin(p)*u"}}
    np.testing.assert_allclose(rows({"state_space": given}), rows(typed), atol=1e-12)


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({"tf": "p/(s + p)"}, lambda p: p / (S + p)),
        ({"tf": "(s + p)/s"}, lambda p: (S + p) / S),
        ({"tf": "(s + p)^2/s^2/(p*s + 1)"}, lambda p: (S + p) ** 2 / S**2 / (p * S + 1)),
        ({"tf": "p/(s^2 + sqrt(p)*s + p)"}, lambda p: p / (S**2 + p**0.5 * S + p)),
        ({"tf": "(z - p)/(z - 1)/(z - exp(-p))"}, lambda p: (Z - p) / (Z - 1) / (Z - np.exp(-p))),
        ({"tf": "1 + p/z"}, lambda p: 1 + p / Z),
        ({"num": ["p", 1], "den": [1, "2*p", 3], "domain": "s"}, lambda p: (p * S + 1) / (S**2 + 2 * p * S + 3)),
        ({"num": ["p"], "den": [1, 2], "domain": "s"}, lambda p: p / (S + 2)),
        ({"A": "-p", "B": "p", "C": "1/p", "D": "p", "domain": "s"}, lambda p: 1 / (S + p) + p),
        ({"A": ["0 1; 0 p/4"], "B": ["0; 1"], "C": ["p 0"], "domain": "z"}, lambda p: p / Z / (Z - p / 4)),
    ],
)
def test_a_varying_filter_has_its_frequency_response_at_each_value(entry, expected):
    plant = plant_for_analysis(filters_spec({"f": {"input": "a"} | entry}, "f", **VARYING))
    for p in (0.5, 1.3):
        np.testing.assert_allclose(response(plant, p=p)[:, 0, 0], expected(p), rtol=1e-9)


def test_a_moving_pole_follows_the_trapezoidal_rule():
    plant = plant_for_analysis(filters_spec({"f": on("a", "p/(s + p)")}, "f", **VARYING))
    step, x = Program([value for _, value in plant.rows], plant.symbols), np.zeros(len(plant.states))
    expected = rate = 0.0
    for a, p in np.random.default_rng(0).uniform(0.5, 2, (20, 2)):
        *x, f = step(np.r_[x, a, 0, p])
        expected = (expected + 0.05 * (rate + p * a)) / (1 + 0.05 * p)
        rate = p * (a - expected)
        assert f == pytest.approx(expected, rel=1e-12)


def test_a_varying_filter_in_s_needs_a_sample_time():
    data = filters_spec({"f": on("a", "p/(s + p)")}, "f", **VARYING).document
    with pytest.raises(InputError, match="no sample_time"):
        spec_of({key: value for key, value in data.items() if key != "sample_time"})


@pytest.mark.parametrize("realization", ["trajectory", "velocity"])
def test_a_varying_filter_that_is_measured_runs_alike_in_c(realization):
    spec = spec_of(
        {
            "sample_time": 0.1,
            "plant": {"inputs": "u", "tf": {"y": "1/(s + 1)*u"}},
            "signals": {"e": "r - y"},
            "filters": {"m": on("e", "(s + 1)/s*p/(s + p)"), "zu": on("u", "0.3")},
            "channels": {
                "references": "r",
                "controls": "u",
                "measurements": "m",
                "performance": "m, zu",
                "tracking": "e",
            },
            "synthesis": {"realization": realization},
            "scenarios": {"step": {"steps": 600, "inputs": {"r": "step(t - 1)", "p": "1 + 0.5*sin(t)*step(9 - t)"}}},
        }
        | VARYING
    )
    controller = incrsyn.synthesize(spec)
    run = incrsyn.simulate(controller, "step")
    assert run.columns["y"][-1] == pytest.approx(1, abs=1e-4)
    assert not [each for each in controller.warnings if "integral action" in each.cause]
    np.testing.assert_allclose(printed(controller, scenario="step")["u"], run.columns["u"], atol=1e-9)


def test_a_rate_of_zero_is_said_kept_and_watched(cli):
    controller, file = designed("lpv_matrices"), controller_file("lpv_matrices")
    assert "p is constant during a run." in cli("verify", file).out
    run = incrsyn.simulate(controller, "step")
    assert not run.status.any()
    np.testing.assert_allclose(printed(controller, scenario="step")["u"], run.columns["u"], atol=1e-9)
    for deployed in (controller, compiled(controller)):
        deployed.reset()
        for p, status in ((0.5, Status.OK), (0.5, Status.OK), (0.500001, Status.VARYING)):
            deployed.step({"y": 0.0, "r": 0.0, "p": p})
            assert deployed.status == status
    moved = cli("simulate", file, "--spec", spec_file("lpv_matrices", "p: 0.5}", "p: 0.5 + t/100}"))
    assert moved.code == 4
    assert "above its `rate` of 0" in moved.err


def test_a_parameter_with_a_rate_of_zero_is_no_danger_to_the_velocity_realization():
    assert not [each for each in designed("lpv_matrices").realized("velocity").warnings if "hold still" in each.cause]


@pytest.mark.long
def test_a_refusal_can_advise_a_rate_beside_one_of_zero(cli):
    """Each frozen plant is stable, but not if g jumps. With a time limit, the search for advice is not cut short."""
    text = """
varying: {p: {range: [0, 1], rate: 0}, g: {range: [0, 1]}}
plant:
  inputs: [u, d]
  next: {a: 1.5*(1 + p/5)*g*b + d, b: 1.5*(1 - g)*a, c: c/2 + u + a}
channels: {disturbances: d, controls: u, measurements: c, performance: [c, u]}
"""
    result = cli("synthesize", written(text), "--time-limit", 3600)
    assert result.code == 3
    assert "`rate: 0` for p, `rate: 0." in result.err


def test_a_negative_rate_is_refused():
    with pytest.raises(InputError, match="must be positive or zero"):
        fault("lpv_matrices", "rate: 0", "rate: -1")


@pytest.mark.parametrize(
    ("replacements", "ends", "words"),
    [
        ((), (-16.01, 16.01), "the limits of uy, with room for dy up to 1"),
        (("dp: step(t - 14)", "dy: -3*step(t - 14)"), (-18.03, 18.03), "with room for dy up to 3"),
        (("uy + dy", "2*uy - up/4 + 5 + dy/2"), (-31.505, 41.505), "the limits of up and uy"),
        (("inputs: [Vp, Vy]", "inputs: [Vp, Vy]\n  delays: {Vy: 0.02}"), (-16.01, 16.01), "the limits of uy"),
    ],
)
def test_an_input_takes_its_range_from_the_limits_and_the_loads(replacements, ends, words):
    spec, _ = embedded(fault("helicopter", *replacements), plant_for_synthesis, "incremental")
    assert spec.document["plant"]["region"]["Vy"] == list(ends)
    assert any(words in each.cause for each in spec.warnings)


@pytest.mark.long
def test_without_limits_the_range_is_asked_for(cli):
    result = cli("check", spec_file("helicopter", ", uy: [-15, 15]", ""))
    assert result.code == 2
    assert "Vy: [low, high]" in result.err


@pytest.mark.long
def test_the_helicopter_is_designed_on_its_limits(cli):
    made = cli("synthesize", spec_file("helicopter"))
    assert "{Vp: [-25.01, 25.01]} is used: that for the limits of up, with room for dp up to 1" in made.err
    assert cli("verify", "helicopter.controller.json").code == 0


def test_h2_is_told_in_the_units_of_continuous_time(cli):
    """The H2 norm of 1/(s + 2) is 1/2."""
    text = "sample_time: 0.01\nplant: {inputs: w, tf: {y: w/(s + 2)}}\nchannels: {disturbances: w, performance: y}\n"
    shown = cli("analyze", written(text + "synthesis: {objective: h2}")).out
    assert float(shown.partition("gamma/sqrt(sample_time) = ")[2].split()[0]) == pytest.approx(0.5, rel=2e-3)
    assert "sqrt" not in cli("analyze", written(text)).out
