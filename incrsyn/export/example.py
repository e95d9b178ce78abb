"""The example program: the loop of `simulate`, printed as C."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Rational

from incrsyn.export.c_syntax import Dialect
from incrsyn.planning.inputs import Inputs
from incrsyn.realization.realized import Realized
from incrsyn.simulation.loop import Loop
from incrsyn.simulation.run import scenario_of
from incrsyn.spec.model import Scenario
from incrsyn.spec.places import located

_STEPS_WITHOUT_SCENARIO = 100


def example_context(realized: Realized, prefix: str, scenario: str | None) -> dict[str, Any]:
    """Collect what the example program's template needs.

    Without `scenario` it runs the first one, with its commands held and no load.
    """
    spec, signals = realized.design.spec, realized.signals
    chosen = _held_scenario(realized) if scenario is None else scenario_of(spec, scenario)
    with located(spec), np.errstate(all="ignore"):
        loop = Loop(realized, realized.plant, spec, chosen, continuous=False, needs_plan=scenario is not None)
    side, state, double = loop.side, loop.first_state, Dialect(prefix, single=False, real="double")
    first = side.at_exogenous.start
    commands = [*loop.references, *(side.names.index(name) for name in signals.varying)]
    changing = (first + np.flatnonzero(np.ptp(loop.exogenous, axis=0))).tolist()
    loads = [place for place in changing if place not in commands]
    running = {
        name: getattr(state, name) for name in ("controller", "estimate", "steady", "controls", "references", "varying")
    }
    return {
        "scenario": scenario,
        "side": side,
        "double": double,
        "model": [
            double.function("plant_read", side.read.expressions, side.names),
            double.function("plant_advance", [*side.next.expressions, *side.delays.sources.expressions], side.names),
        ],
        "advanced": side.states,
        "delays": side.delays.steps,
        "first_values": loop.first_values,
        "first_state": state,
        "running": {name: values for name, values in running.items() if values.any()},
        "steps": chosen.steps,
        "commands": loop.exogenous[:, [place - first for place in commands]],
        "changing_commands": {place: column for column, place in enumerate(commands) if place in changing},
        "changing_loads": loads,
        "table": loop.exogenous[:, [place - first for place in loads]],
        "ramped": {
            place: index for index, place in enumerate(loop.references) if signals.references[index] in spec.step_limits
        },
        "trajectory": loop.plan.targets if loop.plan else np.zeros(1),
        "uses_targets": scenario is not None and loop.targets is not None,
    }


def _held_scenario(realized: Realized) -> Scenario:
    """The first scenario's start and length, with its references and parameters at their first values."""
    spec, signals = realized.design.spec, realized.signals
    names = [*signals.references, *signals.varying]
    if first := next(iter(spec.scenarios.values()), None):
        values = Inputs(spec, first, names).values[0]
    else:
        first = Scenario("example", _STEPS_WITHOUT_SCENARIO, {}, {}, None, {}, False, False, {}, 0, {})
        values = np.r_[np.zeros(len(signals.references)), realized.deployment.varying.usual]
    return replace(first, inputs=dict(zip(names, map(Rational, values), strict=True)), samples={}, noise={}, limits={})
