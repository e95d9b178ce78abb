"""Generates specs for `analyze`. Each state has a disturbance of its own, which can hold it anywhere."""

import math
import random
from functools import partial

from tests.properties.formulas import number
from tests.properties.plants import Plant, Sampling, Unit, draw_sampling, draw_unit, geometry
from tests.properties.terms import FAMILIES, WINDOW, Term, draw_term


def system_with_term(family, seed, design):
    """A contraction in natural units: the linear part's norm is at most 0.5, and the term's slope at most 0.4."""
    rng = random.Random(f"system {family} {seed} {design}")
    # The standard design needs an equilibrium at the origin.
    offsets = design == "incremental"
    term = draw_term(FAMILIES[family], seed, rng)
    names = ["x", "v"] if term.uses_v or rng.random() < 0.3 else ["x"]
    units = {name: draw_unit(rng, offsets) for name in names}
    x, v = (units.get(name, Unit()).natural(name) for name in "xv")

    shape = term.text(x, v)
    if not offsets and FAMILIES[family].continuous:
        shape = f"({shape} - {term.text('0', '0')})"
    nonlinear = f"{number(rng.choice([-1, 1]) * term.weight(0.4))}*{shape}"
    in_state, in_output = rng.choice([(True, False), (True, False), (False, True), (True, True)])

    nexts = {"x": f"{rng.choice([-0.3, 0, 0.3])}*{x} + w1" + f" + {nonlinear}" * in_state}
    outputs = {"z1": f"{number(rng.choice([1, 1, 0.01, 300]))}*({x}" + f" + {nonlinear}" * in_output + ")"}
    if "v" in names:
        nexts = {"x": f"{nexts['x']} + 0.2*{v}", "v": f"0.3*{v} - 0.2*{x} + w2"}
        outputs["z2"] = f"{v} + {rng.choice([0, 0.5])}*w1"
    if offsets and rng.random() < 0.5:
        nexts["x"] += " + 0.7"
        outputs["z1"] += " - 273.15"
    return _system(term, units, draw_sampling(rng), nexts, outputs)


def marginal_system(seed, design):
    """A contraction only just, so that a loose scheduling set or a rounded corner has no solution."""
    rng = random.Random(f"marginal {seed}")
    width, rate = rng.choice([6.5, 7, 8]), rng.choice([0.97, 0.99, 0.995])
    template, region, scheduling = [
        ("{x} - 0.5*tanh({x})", (-width, width), None),
        ("{x} - 0.5*atan({x})", (-width, width), None),
        (f"{rate}*{{x}}*abs({{x}})/2", (-1, 1), None),
        (f"{rate}*sin({{x}})", (-math.inf, math.inf), ["cos(x) + sin(x)", "sin(x)"]),
    ][seed % 4]
    term = Term(template, None, region, 0)
    plant = _system(term, {"x": Unit()}, Sampling(), {"x": f"{term.text()} + w1"}, {"z1": "x"})
    # The fallback solver would spend its whole allowance on each of these that fails.
    plant.document["synthesis"] = {"solver": "clarabel"}
    if scheduling and design == "incremental":
        plant.block["scheduling"] = scheduling
    return plant


def wave_system(seed, design):
    """Waves of several periods in separate outputs. Their slopes peak together only far from the origin."""
    rng = random.Random(f"waves {seed}")
    slow, fast = rng.choice([2, 3, 4]), rng.choice([3, 5, 2, 3])
    outputs = {
        "z1": f"{rng.choice([1, 2])}*(x - {slow}*sin(x/{slow}))",
        "z2": f"x - sin({fast}*x)/{fast}",
        "z3": "cos(x) - 1",
    }
    term = Term("", None, rng.choice([(-math.inf, math.inf), (-WINDOW, WINDOW)]), 0)
    return _system(term, {"x": Unit()}, Sampling(), {"x": f"{rng.choice([0, 0.3])}*x + w1"}, outputs)


def _system(term, units, sampling, nexts, outputs):
    region, shape = geometry(term, units)
    equations = {name: sampling.equation(name, unit, nexts[name]) for name, unit in units.items()}
    inputs = ["w1", "w2"][: len(units)]
    document = sampling.document(
        equations,
        {"inputs": inputs, "outputs": outputs, "region": region},
        {"channels": {"disturbances": list(inputs), "performance": list(outputs)}},
    )
    return Plant(document, term.flaw, term.flaw in (None, "kink"), *shape)


# Each family's generator, and its number of seeds in a round. A new family is one more entry.
# A flawed plant is refused at once, so a round has time for all its templates.
SYSTEMS = {
    name: (partial(system_with_term, name), 3 if family.continuous else len(family.templates))
    for name, family in FAMILIES.items()
} | {"marginal": (marginal_system, 3), "waves": (wave_system, 1)}
