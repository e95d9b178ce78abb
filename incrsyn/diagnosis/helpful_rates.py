"""Looks for entries of `plant.rates` with which a storage that depends on the state beats a constant one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import round_up
from incrsyn.embedding.model import evaluated
from incrsyn.embedding.rates import StateRate, exactly_known
from incrsyn.embedding.schedule import Schedule, slow_names, span_of, storage_basis
from incrsyn.lmi import search
from incrsyn.lmi.solvers import Solver
from incrsyn.lmi.subproblems import Iterate
from incrsyn.spec.model import Spec
from incrsyn.synthesis.pointwise_route import suits_boxes
from incrsyn.synthesis.task import Task
from incrsyn.synthesis.true_states import TrueStates, frozen_floors, least_gamma

# Rates are looked for once gamma is this far above that for states held still, and are advised if they gain this much.
FAR_ABOVE_FROZEN, WORTH_ADVICE = 1.5, 1.15
# Changes in one step, as shares of a state's range. The search starts at the first of `_STARTS` that has a solution.
_SHARES = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
_STARTS = (3e-3, 1e-4)
# The fastest rate is advised that leaves gamma this far from the frozen one toward the constant storage's, in
# logarithms. And gamma stays within a factor of the frozen one, where the first basis suffices and is quick.
_GAP_KEPT, _ABOVE_FROZEN = 1 / 3, 1.25
# The counted work of a whole design that tries the advice. Those that succeed have taken up to half of this.
TRIAL_WORK = 20.0
# Each state multiplies the unknowns, so few are tried.
_MOST_CANDIDATES, _MOST_STATES = 4, 16


@dataclass(frozen=True)
class RateAdvice:
    """Entries for `plant.rates`, and the gamma that a whole design gave with them; None for a supply, which was met."""

    rates: dict[str, float]
    gamma: float | None

    def words(self, spec: Spec) -> str:
        """Say what the rates assume, what they gave, and what to write in this spec."""
        entries = ", ".join(f"{name}: {rate:g}" for name, rate in self.rates.items())
        velocity = " and `realization: velocity` under `synthesis`" * (spec.settings.realization != "velocity")
        result = "there is a solution" + ("" if self.gamma is None else f" with gamma {self.gamma:.4g}")
        assumed = " and ".join(f"{name} changes by at most {rate:g}" for name, rate in self.rates.items())
        per = f"per {spec.shown_time_unit}"
        return f"If {assumed} {per}, {result}: add `rates: {{{entries}}}` under `plant`{velocity}."


def with_rates(document: Mapping[str, Any], rates: Mapping[str, float]) -> dict[str, Any]:
    """Return a spec's document with these entries added to `plant.rates`, and with the velocity realization."""
    plant = document["plant"] | {"rates": {**(document["plant"].get("rates") or {}), **rates}}
    return {**document, "plant": plant, "synthesis": (document.get("synthesis") or {}) | {"realization": "velocity"}}


class _Trial(NamedTuple):
    """The floor with these states moving by a share of their ranges in a step."""

    names: tuple[str, ...]
    share: float
    states: TrueStates
    floor: Iterate


def helpful_rates(
    task: Task, spec: Spec, solver: Solver, gamma: float | None = None, at_least: Mapping[str, float] | None = None
) -> Iterator[dict[str, float]]:
    """Propose rates with which true states show a far lower gamma than this one; or any solution, if it is None.

    The first proposal is the fastest that keeps most of the gain, and the next is slower. None is below `at_least`.
    """
    deadline.stage("looking for states whose rate would help")
    finder = _Finder(task, spec, solver, at_least or {})
    names = finder.candidates(may_lower_stated=gamma is None)
    if not names or (frozen := finder.frozen(names, math.inf if gamma is None else gamma / FAR_ABOVE_FROZEN)) is None:
        return
    if not task.objective.has_gain:
        enough = useful = 1 - search.SETTLED
    elif gamma is None:
        enough, useful = frozen * _ABOVE_FROZEN, math.inf
    else:
        enough, useful = frozen * min((gamma / frozen) ** _GAP_KEPT, _ABOVE_FROZEN), gamma / WORTH_ADVICE
    trial = next(filter(None, (finder.best_states(names, share, enough, useful) for share in _STARTS)), None)
    if trial is None:
        return
    share, floor = finder.fastest_share(trial, enough)
    if floor < useful:
        first, second = (finder.rates(trial.names, each) for each in (share, share / 3))
        yield from (first, second) if first != second else (first,)


@dataclass(frozen=True)
class _Finder:
    task: Task
    spec: Spec
    solver: Solver
    at_least: Mapping[str, float]

    def candidates(self, may_lower_stated: bool) -> list[str]:
        """List the states that could have a rate. Those on which the controls act least directly come first."""
        form, plant = self.task.model.form, self.task.model.form.plant
        if not self.task.objective.is_one_inequality or len(plant.states) > _MOST_STATES:
            return []
        known = exactly_known(plant, self.spec.observer is not None) & self.spec.diagram.dynamics.keys()
        known -= set() if may_lower_stated else self.spec.rates.keys()
        names = [name for name in form.scheduling_states if name in known and 0 < self._span(name) < math.inf]
        pushes = dict(zip(plant.states, np.linalg.norm(form.system.Bu[0], axis=1), strict=True))
        names.sort(key=lambda name: pushes[name] / self._span(name))
        return [name for name in names[:_MOST_CANDIDATES] if self._true_states((name,), _STARTS[0])]

    def frozen(self, names: list[str], below: float) -> float | None:
        """Return the worst floor with these states held still; None if it is not `below` this, or has no solution."""
        stated = slow_names(self.task.model.form, self._slowed((), 0.0).steps)
        held, worst = list(dict.fromkeys([*names, *stated])), None
        for floor in frozen_floors(self.task, held, self.solver, None):
            if floor is None or floor >= (below if self.task.objective.has_gain else 1.0):
                return None
            worst = max(floor, worst or 0.0)
        return worst

    def best_states(self, names: list[str], share: float, enough: float, useful: float) -> _Trial | None:
        """Try one state at a time until a floor is low enough, and pairs if none is of use. None if all fail."""
        best = None
        for group in itertools.chain(*(itertools.combinations(names, count) for count in (1, 2))):
            if best and len(group) > 1 and best.floor.gamma < useful:
                break
            states = self._true_states(group, share)
            floor = states and least_gamma(self.task, states.values, self.solver)
            if states and floor and (best is None or floor.gamma * WORTH_ADVICE < best.floor.gamma):
                best = _Trial(group, share, states, floor)
            if best and best.floor.gamma <= enough:
                break
        return best

    def fastest_share(self, trial: _Trial, enough: float) -> tuple[float, float]:
        """Find the largest share whose floor is low enough, or else the one past which slowing down gains little."""
        share, floor, place = trial.share, trial.floor, _SHARES.index(trial.share)
        is_low = floor.gamma <= enough
        for other in _SHARES[place + 1 :] if is_low else reversed(_SHARES[:place]):
            if self.rates(trial.names, other) == self.rates(trial.names, share):
                continue
            if (found := self._floor_near(trial, floor, other, enough if is_low else math.inf)) is None:
                break
            if found.gamma > (enough if is_low else floor.gamma / WORTH_ADVICE**0.5):
                break
            share, floor = other, found
            if not is_low and floor.gamma <= enough:
                break
        return share, floor.gamma

    def rates(self, names: tuple[str, ...], share: float) -> dict[str, float]:
        """Return round rates at which these states move by about this share of their ranges in a step."""
        found = {name: float(f"{share * self._span(name) / float(self.spec.sample_time):.1g}") for name in names}
        found = {name: min(rate, self.spec.rates.get(name, math.inf)) for name, rate in found.items()}
        return {name: max(rate, round_up(self.at_least.get(name) or rate, 2)) for name, rate in found.items()}

    def _floor_near(self, trial: _Trial, near: Iterate, share: float, below: float) -> Iterate | None:
        """Compute the floor at another share, from the same states and the same active ones; None if not `below`."""
        states, first = trial.states, len(self.task.model.form.arguments)
        schedule = Schedule.of(self.task.model.form, states.basis, self._slowed(trial.names, share).steps)
        points = states.points.copy()
        points[:, first:] = np.copysign(schedule.region.ends(schedule.names[first:])[1], points[:, first:])
        values = evaluated(schedule.expressions, schedule.names, points)[1]
        if len(values) != len(states.values):
            return None
        start = replace(near, conditions=replace(near.conditions, vertices=values), gamma=np.inf, fallback=None)
        # One solve on the active states shows a rate that is too fast, long before a whole search would.
        return search.descend(start, self.solver) if 0 < search.lower_bound(start, self.solver) <= below else None

    def _true_states(self, names: tuple[str, ...], share: float) -> TrueStates | None:
        """Sample the region for a storage that depends on these states too; None if boxes could not prove one."""
        task, form = self._slowed(names, share), self.task.model.form
        slow = slow_names(form, task.steps)
        if not set(names) <= set(slow):
            return None
        states = TrueStates.of(task, storage_basis(form, slow, 1))
        return states if suits_boxes(states) else None

    def _slowed(self, names: tuple[str, ...], share: float) -> Task:
        stated = {name: rate for name, rate in self.task.rates.items() if name in self.spec.rates}
        tried = {name: StateRate.of(rate, self.spec.sample_time) for name, rate in self.rates(names, share).items()}
        return replace(self.task, rates=stated | tried)

    def _span(self, name: str) -> float:
        low, high = span_of(self.task.model.form, name)
        return high - low
