"""With its parameters as symbols, each form of a plant is the plant that plain numbers give."""

from dataclasses import replace

import numpy as np
import pytest
import yaml

import incrsyn
from incrsyn.crosscheck.equations import PlainFunctions
from incrsyn.embedding.uncertain import uncertain_model
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import assemble, plant_for_synthesis
from incrsyn.plant.uncertain import uncertain_plant
from incrsyn.spec.corners import with_plant_parameters
from tests.robust.loops import response
from tests.support import spec_of

PLANTS = {
    "derivative": "derivative: {x: v, v: (u - a*v - b*sin(x))/J}, outputs: {y: a*x}, region: {x: [-1, 2]}",
    "inside a function": "derivative: {x: -exp(a*x)/(b + x^2) + u}, outputs: {y: x}, region: {x: [-1, 1]}",
    "equations": "equations: [(a + b*cos(x)^2)*x'' + x' + x = u], outputs: {y: x}, region: {x: [-1, 1], x': [-1, 1]}",
    "divisors": "derivative: {x: u - x/(a + x + 2) + sin(x)/(3*a + 3*x + 6)^2 - 1/(4 + b*cos(a*x))}, outputs: {y: x},"
    " region: {x: [0.1, 0.5]}",
    "Arrhenius": "derivative: {x: u - b*x*exp(-a/x) - exp(a*(x - 1) + x)^2}, outputs: {y: x}, region: {x: [0.2, 1.8]}",
    "roots of products": "derivative: {x: u - x + 0.1*b*sqrt(a*x)*sin(0.5*x*sqrt(a*x))}, outputs: {y: x},"
    " region: {x: [0.3, 1]}",
    "state space": "state_space: {domain: s, A: [[-a, 1], [-J, -b]], B: [0, 1/a], C: [[b, 0]], outputs: [y]}",
    "next": "next: {x: 0.4*a*x + b*u}, outputs: {y: x}",
    "part of a step late": "derivative: {x: v, v: -a*x - v + b*u}, outputs: {y: x}, delays: {u: 0.23, y: 0.14}",
    "tf": "tf: {y: b*(s + a)/((a*s + 1)*(s^2 + b*s + 4))*u}",
    "tf with dead time": "tf: {y: b*exp(-0.25*s)/(a*s + 1)*u + 3}",
    "tf in z": "tf: {y: b*z^-2/(z - 0.4*a)*u}",
    "tf whose outputs feed each other": "tf: {flow: (u - y)/(a*s + 1), y: b/s*flow}",
    "tf with a shared unstable pole": "tf: {y: b/(s^2 - a)*u, other: s/(s^2 - a)*u}",
}


def spec_with(plant):
    return spec_of(
        yaml.safe_load(f"""
        sample_time: 0.1
        parameters: {{a: 1.5, b: 0.8, J: a*b^2}}
        plant: {{inputs: [u], {plant}}}
        signals: {{e: r - y}}
        filters: {{z: {{input: e, tf: 1/(s + a)}}}}
        channels: {{references: [r], controls: [u], measurements: [e], performance: [z], tracking: [e]}}
        uncertain: {{a: [1, 2], b: 25%}}
        """)
    )


def transfer(matrix, n):
    return response(matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:], np.array([0.01, 0.3, 2.0]))


@pytest.mark.parametrize("form", PLANTS)
def test_the_symbolic_plant_is_the_one_that_numbers_give(form):
    spec = spec_with(PLANTS[form])
    nominal = plant_for_synthesis(spec)
    model = uncertain_model(uncertain_plant(spec, nominal, spec.uncertain, {}))
    enclosure, n = model.enclosure(np.zeros(2), np.ones(2)), model.sizes["x"]
    for shares in np.random.default_rng(0).uniform(-0.2, 1.2, (3, 2)).clip(0, 1):
        values = model.values_at(shares)
        plant = assemble(spec, with_plant_parameters(spec, values).diagram, nominal.insertions, nominal.sampling)
        point = dict.fromkeys([*plant.symbols, *model.plant.states], 0.37)
        expected = PlainFunctions([row for _, row in plant.rows], plant.symbols).jacobians(
            np.full((1, len(plant.symbols)), 0.37)
        )[0]
        features = Program(model.features, list(point | values))(np.array([*(point | values).values()]))
        found = np.tensordot(np.r_[1, features], model.at(shares), 1)
        found[:n, :n] += np.eye(n)
        np.testing.assert_allclose(transfer(found, n), transfer(expected, len(plant.states)), rtol=1e-7, atol=1e-10)

        powers = ((2 * shares - 1) ** enclosure.basis.exponents[: len(enclosure.coefficients)]).prod(axis=1)
        error = np.abs(np.tensordot(powers, enclosure.coefficients, 1) - model.at(shares))
        assert (error <= enclosure.radius + 1e-14).all()
    assert enclosure.radius.max() < 0.01


def test_a_shared_unstable_pole_has_its_states_once():
    spec = spec_with(PLANTS["tf with a shared unstable pole"])
    assert len(uncertain_plant(spec, plant_for_synthesis(spec), spec.uncertain, {}).states) == 3


@pytest.mark.parametrize("signal", ["u", "y"])
def test_a_model_error_multiplies_its_signal(signal):
    spec = spec_with("tf: {y: 2/(s + 1)*u}")
    spec = spec_of(spec.document | {"uncertain": {signal: {"relative": "0.3*z/(z - 0.5)"}}})
    model = uncertain_model(uncertain_plant(spec, plant_for_synthesis(spec), {}, spec.model_errors))
    matrix, n, z = model.at(np.zeros(0))[0], model.sizes["x"], np.exp(1j * np.array([0.01, 0.3, 2.0]))
    matrix[:n, :n] += np.eye(n)
    # From (v, r, u) to (q, z, e), closed by v = Delta q.
    T, delta = transfer(matrix, n), 0.6 - 0.5j
    plant = 2 * (1 - np.exp(-0.1)) / (z - np.exp(-0.1))
    found = T[:, 2, 2] + T[:, 2, 0] * delta / (1 - T[:, 0, 0] * delta) * T[:, 0, 2]
    np.testing.assert_allclose(found, -plant * (1 + 0.3 * z / (z - 0.5) * delta))


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        ("tf: {y: b*exp(-0.1*a*s)/(s + 1)*u}", "is in a dead time"),
        ("derivative: {x: -x + b*u}, outputs: {y: x}, delays: {u: a/10}", "is in a dead time"),
        ("derivative: {x: -x + b*u}, outputs: {y: x}", "'a' has no effect under `plant`"),
        ("derivative: {x: -x/(a - 1.2) + b*u}, outputs: {y: x}", "with the uncertain parameters"),
        ("derivative: {x: -a*x + u}, outputs: {y: x + (b - 0.8)*u}", "no term vanishes"),
        ("derivative: {x: -a*x + u + (b - 0.8)*sin(u)}, outputs: {y: x}", "no term vanishes"),
    ],
)
def test_a_plant_that_the_proof_does_not_cover_is_refused(plant, words):
    spec = spec_with(plant)
    with pytest.raises(incrsyn.InputError, match=words):
        incrsyn.synthesize(replace(spec, settings=replace(spec.settings, robust=True)))


@pytest.mark.parametrize("term", ["sinc(x)", "sinc(a*x)"])
def test_a_term_whose_slope_is_a_quotient_at_the_centre_can_be_sampled(term):
    spec = spec_with(f"derivative: {{x: -a*x + {term} + b*u}}, outputs: {{y: x}}, region: {{x: [-2, 2]}}")
    model = uncertain_model(uncertain_plant(spec, plant_for_synthesis(spec), spec.uncertain, {}))
    assert model.at(np.full(2, 0.5))[0, 0, 0] == pytest.approx(np.exp(-0.15) - 1)


def test_a_bounded_slope_is_not_split_into_large_terms_that_cancel():
    spec = spec_with("next: {x: exp(x)/(a + exp(x)) + b*u}, outputs: {y: x}, region: {x: [-10, 10]}")
    model = uncertain_model(uncertain_plant(spec, plant_for_synthesis(spec), spec.uncertain, {}))
    features = Program(model.features, ["a", "x"]).rows(np.array([[1.5, x] for x in np.linspace(-10, 10, 21)]))
    assert np.abs(features * model.at(np.full(2, 0.5))[1:, 0, 0]).max() < 2
