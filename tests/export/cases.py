"""Small designs that between them have every feature, and a run of their scenario `tour` with takeovers and faults."""

from functools import cache

import numpy as np

import incrsyn
from tests.export.harness import Plant
from tests.support import spec_of

_BASE = {
    "name": "k",
    "sample_time": 0.5,
    "plant": {
        "inputs": ["v"],
        "next": {"x": "0.6*x + 0.3*h + 0.03*x^3", "h": "0.5*h - 0.1*x + v"},
        "outputs": {"y": "x"},
        "region": {"x": [-2, 2]},
    },
    "signals": {"v": "u + 0.2*d", "e": "r - y"},
    "filters": {
        "m": {"input": "e", "tf": "(q - 0.5)/(q - 1)"},
        "ze": {"input": "m", "tf": 0.5},
        "zu": {"input": "u", "tf": 0.2},
    },
    "channels": {
        "references": ["r"],
        "disturbances": ["d"],
        "controls": ["u"],
        "measurements": ["m"],
        "performance": ["ze", "zu"],
        "tracking": ["e"],
    },
    # The third set-point needs more than the limits allow.
    "scenarios": {"tour": {"steps": 120, "inputs": {"r": "0.8 - 1.3*step(k - 30) + 2.3*step(k - 60) - step(k - 80)"}}},
}

POINTWISE = {"synthesis": {"method": "pointwise"}}
LIMITS = {"limits": {"u": [-0.9, 0.9]}, "rate_limits": {"u": [-0.6, 0.5], "r": [-0.9, 0.7]}}
OBSERVER = {"observer": {"disturbances": ["d"]}}
# The step can neither read nor, without an observer, estimate h.
HIDDEN = {"plant": {"next": {"h": "0.5*h + 0.1*sin(h) - 0.1*x + v"}}}
LINEAR = {"plant": {"next": {"x": "0.6*x + 0.3*h"}, "region": None}}
# Only `a` schedules; `b` moves the steady state.
VARYING = {
    "varying": {"b": {"range": [-1, 1]}, "a": {"range": [1, 2]}},
    "plant": {"next": {"x": "0.6*x + 0.2*a*h + 0.03*x^3 + 0.02*b"}},
    "scenarios": {"tour": {"inputs": {"a": "1.5 + 0.4*sin(k/10)", "b": "0.5*step(k - 20)"}}},
}
RATE = {"varying": {"a": {"rate": 0.1}}}
PARAMETERS_ALONE = {"plant": {"next": {"x": "0.6*x + 0.2*a*h + 0.02*b"}, "region": None}}
COUPLED = {"plant": {"next": {"h": "0.5*h - 0.1*x + 0.03*x*h + v"}}}
# The slope changes its sign between the slab and the corners of its box, which no certificate then covers.
SLAB = {"plant": {"next": {"h": "0.4*x + 0.5*sin(h - x) + v"}, "region": {"h - x": [-0.9, 0.9]}}}
CELLS = {"plant": {"region": None, "operating": {"set_points": {"r": [-1, 1.8]}, "within": {"x": 0.4, "h": 0.6}}}}
# It cannot rest at zero, and a filter is inserted on its control and on its sensor.
WARM = {
    "plant": {
        "next": {"x": "2 + 0.6*x + 0.3*h + 0.03*(x - 5)^3", "h": "0.5*h - 0.1*x + v + 0.1*sin(v)"},
        "outputs": {"y": "x - 5 + 0.1*tanh(x - 5)"},
        "region": {"x": [3, 7]},
    },
    "signals": {"v": "u + 0.4"},
    "channels": {"disturbances": None},
    "scenarios": {"tour": {"initial": {"x": 5.2, "h": 0.1}}},
}
STEADY = {"scenarios": {"tour": {"initial": "steady"}}}
# The actuator is behind a filter of the spec's, and the sensor sees it at once.
EARLY = {
    "plant": {"outputs": {"y": "x + 0.1*v"}},
    "signals": {"v": None},
    "filters": {"v": {"input": "u", "tf": "0.7/(q - 0.3)"}},
    "channels": {"disturbances": None},
}
TWO_CONTROLS = {
    "plant": {"inputs": ["v", "u2"], "next": {"x": "0.6*x + 0.3*h + 0.03*x^3 + 0.2*u2"}, "outputs": {"yh": "h"}},
    "signals": {"e2": "r2 - yh"},
    "filters": {
        "m2": {"input": "e2", "tf": "(q - 0.5)/(q - 1)"},
        "ze2": {"input": "m2", "tf": 0.5},
        "zu2": {"input": "u2", "tf": 0.2},
    },
    "channels": {
        "references": ["r", "r2"],
        "controls": ["u", "u2"],
        "measurements": ["m", "m2"],
        "performance": ["ze", "ze2", "zu", "zu2"],
        "tracking": ["e", "e2"],
    },
    "limits": {"u2": [-2, 1.5]},
    "scenarios": {"tour": {"inputs": {"r2": "0.5*step(k - 10)"}}},
}
# The standard design needs an equilibrium at the origin.
UNFORCED = {"plant": {"next": {"x": "0.6*x + 0.2*a*h + 0.03*x^3"}}}

CASES = {
    "vertex": [LIMITS],
    "vertex, observer": [LIMITS, HIDDEN, OBSERVER, STEADY],
    "vertex, varying": [VARYING, HIDDEN],
    "vertex, slab": [SLAB, {"synthesis": {"method": "projection"}}],
    "vertex, early output": [EARLY, LIMITS],
    "vertex, warm": [WARM, LIMITS],
    "linear, rate limit alone": [LINEAR, OBSERVER, {"rate_limits": {"u": 0.5}}],
    "pointwise, slab": [POINTWISE, SLAB],
    "pointwise, cells": [POINTWISE, COUPLED, CELLS, LIMITS, STEADY],
    "pointwise, two controls": [POINTWISE, TWO_CONTROLS, LIMITS],
    "pointwise, rate": [POINTWISE, VARYING, RATE, OBSERVER, LIMITS],
    "pointwise, parameters alone": [POINTWISE, VARYING, PARAMETERS_ALONE],
    "standard, pointwise": [POINTWISE, VARYING, UNFORCED, LIMITS],
}

# The steps under manual control, and where the actuators then are. The sensor fails at one of them.
MANUAL = {k: 0.1 + k / 500 for k in (*range(40, 46), 85)}
# What is added to the controller's inputs at some steps.
FAULTS = {
    "y": {43: np.nan, 90: np.inf, 110: 2.5},
    "h": {104: 1.5, 107: -5},
    "r": {115: 9},
    # Too fast, and then out of its range.
    "a": {95: 0.2, 100: 3},
}


def merged(base, change):
    """None removes a key."""
    if not (isinstance(base, dict) and isinstance(change, dict)):
        return change
    both = base | {key: merged(base.get(key), value) for key, value in change.items()}
    return {key: value for key, value in both.items() if value is not None}


def case_spec(*changes):
    document = _BASE
    for change in changes:
        document = merged(document, change)
    return spec_of(document)


@cache
def _designed(name):
    design = "standard" if name.startswith("standard") else "incremental"
    return incrsyn.synthesize(case_spec(*CASES[name]), design=design)


@cache
def case(name, realization="trajectory"):
    return _designed(name).realized(realization)


@cache
def plant_of(controller):
    return Plant(controller, "tour")


def eventful_run(controller, stepped, targets=None):
    def before_step(k, read):
        if k in MANUAL:
            stepped.take_over(dict.fromkeys(controller.outputs, MANUAL[k]))
        for name in FAULTS.keys() & read.keys():
            read[name] += FAULTS[name].get(k, 0)

    stepped.reset()
    return plant_of(controller).loop(stepped, before_step, targets)


@cache
def in_python(controller):
    return eventful_run(controller, controller)
