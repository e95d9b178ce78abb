"""A scenario's requirements: on the differential equation if there is one, and at each corner of `uncertain`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from incrsyn.controller import Controller, realized_of
from incrsyn.errors import InputError
from incrsyn.requirements.verdict import Verdict, worst_of
from incrsyn.simulation.columns import column_names, errors_of
from incrsyn.simulation.run import Run, simulate
from incrsyn.spec.corners import corners, with_plant_parameters
from incrsyn.spec.model import Requirement, Spec

Corner = dict[str, float]
_WITHOUT_VALUE = {"settling_time": "is longer than the run", "overshoot": "is undefined: the error grew tenfold"}
# An error that starts below this share of its peak has no step there, whatever the controller.
_NO_STEP = 1e-3


@dataclass(frozen=True)
class JudgedRun:
    """A scenario's run at one corner, and its verdicts. There is no run if it could not be started there."""

    corner: Corner
    run: Run | None
    verdicts: list[Verdict]


def requirements_of(spec: Spec, scenario: str | None) -> list[Requirement]:
    """List the requirements of this scenario, or with None those of the whole design."""
    return [each for each in spec.requirements if each.scenario == scenario]


def is_continuous(spec: Spec) -> bool:
    """Whether the plant has a differential equation, on which its requirements are then measured."""
    return spec.diagram.discretization is not None


def at_corners(controller: Controller, scenario: str, spec: Spec) -> Iterator[JudgedRun]:
    """Run a scenario of this spec at each corner of its `uncertain`."""
    for corner in corners(spec.uncertain):
        try:
            changed = with_plant_parameters(spec, corner)
            run = simulate(controller, scenario, spec=changed, continuous=is_continuous(spec))
        except InputError as error:
            yield JudgedRun(corner, None, not_run(spec, scenario, corner, error))
        else:
            yield JudgedRun(corner, run, verdicts_on(run, controller, spec, corner))


def scenario_verdicts(controller: Controller, scenario: str) -> list[Verdict]:
    """The worst verdict of each of a scenario's requirements, over the nominal plant and the corners."""
    spec = controller.spec
    try:
        run = simulate(controller, scenario, continuous=is_continuous(spec))
    except InputError as error:
        return not_run(spec, scenario, {}, error)
    at_others = (verdict for each in at_corners(controller, scenario, spec) for verdict in each.verdicts)
    return worst_of([*verdicts_on(run, controller, spec, {}), *at_others])


def not_run(spec: Spec, scenario: str, corner: Corner, error: InputError) -> list[Verdict]:
    """Fail each requirement of a scenario that cannot be run at this corner."""
    reason = f"is unknown, since {error.findings[0].cause}{',' * bool(corner)}"
    return [Verdict(each, math.inf, corner, reason) for each in requirements_of(spec, scenario)]


def verdicts_on(run: Run, controller: Controller, spec: Spec, corner: Corner) -> list[Verdict]:
    """Measure the requirements of a run's scenario on that run."""
    verdicts = []
    for requirement in requirements_of(spec, run.scenario):
        if run.diverged is not None:
            verdicts.append(Verdict(requirement, math.inf, corner, "is unbounded, since the run diverged"))
        elif (value := _figure(requirement, run, controller, spec)) is None:
            verdicts.append(Verdict(requirement, math.inf, corner, _WITHOUT_VALUE[requirement.kind]))
        else:
            verdicts.append(Verdict(requirement, value, corner))
    return verdicts


def _figure(requirement: Requirement, run: Run, controller: Controller, spec: Spec) -> float | None:
    """The figure that a requirement limits; None if the run does not settle, or its step is lost in a larger error."""
    signal, place = requirement.signal, spec.source.place(*requirement.key)
    if requirement.kind == "peak":
        assert signal is not None
        column = run.columns.get(column_names(signal, realized_of(controller).plant)[0])
        if column is None:
            raise InputError(f"a run does not compute '{signal}'", "It is unused. Wire it in, or name another.", place)
        return float(np.abs(column).max())
    value: float | None = (run.signals[signal] if signal else run.metrics)[requirement.kind]
    if value is None and requirement.kind == "overshoot" and not _starts_with_step(run, signal, controller):
        cause = f"the scenario '{run.scenario}' has no step{f' of {signal}' * bool(signal)}, and so no overshoot"
        raise InputError(cause, "Let a reference jump, as in `1 + step(t - 0.1)`; or limit a `peak` instead.", place)
    return value


def _starts_with_step(run: Run, signal: str | None, controller: Controller) -> bool:
    """Whether an error starts away from zero, and the run counted that as a load only because of what followed."""
    errors = errors_of(run.columns, realized_of(controller).plant)
    return any(
        abs(path[0]) > _NO_STEP * np.abs(path).max()
        and [each["cause"] for each in run.signals[name]["steps"][:1]] == ["load"]
        for name, path in errors.items()
        if signal in (None, name)
    )
