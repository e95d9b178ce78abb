"""Random continuous plants, sampled from finely to far too coarsely. The true loops are computed here, by expm."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

import incrsyn
from incrsyn.controller import design_of, realized_of
from incrsyn.expressions.program import Program
from incrsyn.plant.generalized import plant_for_synthesis
from tests.support import spec_of

CHANNELS = {"references": "r", "disturbances": "d", "controls": "u", "measurements": "m, x1, x2", "tracking": "e"}
FILTERS = {"m": {"input": "e", "tf": "(z - 0.8)/(z - 1)"}, "zu": {"input": "u", "tf": 0.3}}


def draw(rng):
    """Equations in x1, x2 and u, and the slopes of the two rates in (x1, x2, u), written out by hand."""
    a, b, c = (float(f"{value:.2g}") for value in rng.uniform([0.3, 0.5, 0.2], [2, 4, 1]))
    fast = float(rng.choice([1, 10, 300]))
    return [
        (
            {"x1": "x2", "x2": f"{b}*sin(x1) - {a}*x2 + u + d"},
            lambda x1, x2: [[0, 1, 0], [b * np.cos(x1), -a, 1]],
        ),
        (
            {"x1": f"-{a}*x1 - {b}*x1^3 + x2 + d", "x2": f"{fast}*(u - x2)"},
            lambda x1, x2: [[-a - 3 * b * x1**2, 1, 0], [0, -fast, fast]],
        ),
        (
            {"x1": f"{fast}*(x2 - (1 + {b}*x1^2/3)*x1)", "x2": f"-{a}*x2 + u + d"},
            lambda x1, x2: [[-fast * (1 + b * x1**2), fast, 0], [0, -a, 1]],
        ),
        (
            {"x1": f"-{a}*x1 + (2 + {c}*x1)*x2/4 + d", "x2": f"{fast}*(u - x2)"},
            lambda x1, x2: [[-a + c * x2 / 4, (2 + c * x1) / 4, 0], [0, -fast, fast]],
        ),
    ][rng.integers(4)]


def true_radius(controller, slopes, sample_time, x1, x2):
    """With the controller and the filters from the design, and the plant's rows from the matrix exponential."""
    form = design_of(controller).form
    states, point = form.plant.states, {"x1": x1, "x2": x2, "u": x2, "d": 0}
    rho = Program(form.psi, form.arguments)(np.array([point[name] for name in form.arguments]))
    plant = form.system.at(rho)
    step = expm(np.vstack([slopes(x1, x2), np.zeros(3)]) * sample_time)[:2]
    plant.A[:2], plant.Bu[:2] = 0, 0
    plant.A[:2, :2] = step[:, :2]
    (plant.A[:2, states.index("u")] if "u" in states else plant.Bu[:2, 0])[:] = step[:, 2]
    return np.abs(np.linalg.eigvals(plant.closed_loop(realized_of(controller).gain_at(rho, np.zeros(0)))[0])).max()


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(8, 40))])
def test_every_controller_that_is_written_holds_the_exactly_sampled_plant(seed):
    rng = np.random.default_rng(seed)
    equations, slopes = draw(rng)
    sample_time, rule = [0.02, 0.2, 1, 4][seed % 4], rng.choice(["zoh", "zoh", "euler"])
    plant = {"inputs": "u, d", "derivative": equations, "discretization": str(rule)}
    spec = spec_of(
        {
            "sample_time": sample_time,
            "plant": plant | {"region": {"x1": [-1.5, 1.5], "x2": [-2, 2]}},
            "signals": {"e": "r - x1"},
            "filters": FILTERS,
            "channels": CHANNELS | {"performance": "m, zu"},
            "limits": {"u": [-3, 3]},
        }
    )
    try:
        controller = incrsyn.synthesize(spec)
    except (incrsyn.InfeasibleError, incrsyn.SolverError):
        assert sample_time > 0.02 or rule == "euler"
        return
    grid = itertools.product(np.linspace(-1.5, 1.5, 13), np.linspace(-2, 2, 5))
    assert max(true_radius(controller, slopes, sample_time, *point) for point in grid) < 1


@pytest.mark.parametrize("seed", range(12))
def test_a_set_point_is_found_within_the_limits_exactly_when_a_linear_program_has_one(seed):
    rng = np.random.default_rng(seed)
    outputs = 1 + seed % 3
    controls = outputs + 1 + seed % 2
    sizes = 10.0 ** rng.integers(-3, 4, controls)
    gains, low = rng.normal(size=(outputs, controls)) / sizes, rng.uniform(-1, 1, controls) * sizes
    high, u = low + rng.uniform(0.2, 2, controls) * sizes, [f"u{j}" for j in range(controls)]
    errors = {f"e{i}": f"r{i} - x{i}" for i in range(outputs)}
    following = {
        f"x{i}": f"x{i}/2 + " + " + ".join(f"({g / 2:.17g})*{name}" for g, name in zip(row, u, strict=True))
        for i, row in enumerate(gains)
    }
    channels = {"references": [f"r{i}" for i in range(outputs)], "controls": u}
    channels |= {key: list(errors) for key in ("measurements", "performance", "tracking")}
    limits = {name: [float(a), float(b)] for name, a, b in zip(u, low, high, strict=True)}
    spec = spec_of(
        {"plant": {"inputs": u, "next": following}, "signals": errors, "channels": channels, "limits": limits}
    )
    equations = plant_for_synthesis(spec).steady_equations(np.r_[np.ones(outputs), sizes])
    verdicts, last = set(), equations.nominal
    for _ in range(60):
        r = gains @ (low + (high - low) * rng.uniform(-1, 2, controls))
        is_reachable = linprog(0 * low, A_eq=gains * sizes, b_eq=r, bounds=np.c_[low, high] / sizes[:, None]).success
        last, is_found = equations.set_point(r, last)
        assert is_found
        assert equations.admits(last) == is_reachable
        np.testing.assert_allclose(gains @ last[outputs:], r, atol=1e-8)
        verdicts.add(is_reachable)
    assert verdicts == {True, False}
