"""The route of a robust or a small controller: search for it, and then prove the loop that it makes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.design import AffineLaw
from incrsyn.diagnosis.causes import EXACTLY, check_modes
from incrsyn.diagnosis.refusals import CoarseSampling
from incrsyn.embedding.uncertain import UncertainModel, keeps_steady_state, uncertain_model
from incrsyn.errors import InputError
from incrsyn.lmi.objectives import Objective
from incrsyn.lmi.solvers import Solver
from incrsyn.plant.uncertain import uncertain_plant
from incrsyn.proof.closed_loop import ClosedLoop
from incrsyn.realization.closed_loop import affine_loop, model_for, schedulable
from incrsyn.realization.realized import MOVING_STEADY_STATE
from incrsyn.robust import starts
from incrsyn.robust.analysis import Estimate
from incrsyn.robust.channels import Channels
from incrsyn.robust.descent import Candidate
from incrsyn.robust.failure import no_controller
from incrsyn.robust.request import check_uncertainty
from incrsyn.robust.sampled_loop import Analysis
from incrsyn.robust.scaled_gain import lags_of
from incrsyn.robust.search import FINE, Search
from incrsyn.robust.storage_fit import StorageFit
from incrsyn.spec.model import Spec
from incrsyn.synthesis.task import Task

# The work of the search for one order, in units that are about seconds.
_BUDGET = 14.0
_STARTS = 6
# Without `synthesis.order`, the controller has as many states as the plant, up to this.
_USUAL_ORDER = 12
# The slopes' channels ask for more than a storage needs. Where that shows, they are given these shares of their ranges.
_REACHES = (1.0, 0.5, 0.15)
_CONSERVATIVE = 1.15
# How often the search goes on with parameters that the analysis finds worse than its own samples.
_EXCHANGES = 2


@dataclass(frozen=True)
class Found:
    """A controller from the search, with the estimate of what can be proven for it."""

    search: Search
    candidate: Candidate
    estimate: Estimate


class Route:
    """The search and the analysis for one spec."""

    def __init__(self, spec: Spec, task: Task, solver: Solver) -> None:
        check_uncertainty(spec)
        self.spec, self.task, self.solver, self.form = spec, task, solver, task.model.form
        self.model = model_for(spec, self.form)
        self.scheduled = schedulable(spec, self.form, self.model)
        others = [each for place, each in enumerate(self.form.psi) if place not in self.scheduled]
        self.channels = Channels(self.model, [self.form.psi[place] for place in self.scheduled], others)
        self.generator, self.full_order = np.random.default_rng(0), self.model.sizes["x"]

    def best(self, order: int, wider: Found | None, budget: float) -> list[Found]:
        """Search for controllers of this order, and return them with the lowest estimate first."""
        found: list[Found] = []
        for reach in _REACHES if self.model.features else _REACHES[:1]:
            search = Search(self.channels, order, self.task.objective.decay, reach)
            earlier = [partial(np.copy, each.candidate.K) for each in found[:1]]
            candidates = search.best_of([*earlier, *self._starts(search, wider)], budget / (3 if found else 1))
            fresh = [self._judged(search, each) for each in candidates[:1]]
            before, found = found[:1], sorted(found + fresh, key=lambda each: each.estimate.gamma)
            if not fresh or (before and before[0] is found[0] and math.isfinite(found[0].estimate.gamma)):
                break
            candidate = fresh[0].candidate
            if candidate.peak < 1.02 and (candidate.gamma or 0) < _CONSERVATIVE * fresh[0].estimate.gamma < math.inf:
                break
        return found

    def refined(self, found: Found) -> Found:
        """Estimate gamma on all the ranges. If that finds parameters that the search has missed, go on with those."""
        for _ in range(_EXCHANGES):
            seen, search, candidate = found.estimate.floor, found.search, found.candidate
            found.estimate.refine()
            worst = tuple(found.estimate.worst.tolist())
            if not found.estimate.floor > 1.03 * seen or not math.isfinite(candidate.cost):
                return found
            search.pool += [worst] * (worst not in search.pool)
            again = self._judged(
                search, search.finished(search.advanced(candidate, FINE), search.descent.spent + _BUDGET / 4)
            )
            if not again.estimate.at(found.estimate.worst) < found.estimate.gamma:
                return found
            found = again
        found.estimate.refine()
        return found

    def loop(self, candidate: Candidate, model: UncertainModel | None = None) -> ClosedLoop:
        """Close the uncertain plant's loop, or that of another model, with a candidate."""
        model, decay = model or self.model, self.task.objective.decay
        lags = lags_of(candidate.poles, decay) if model.plant.errors and candidate.poles is not None else ()
        return affine_loop(model, self.form, self.scheduled, self.channels.gains(candidate.K), lags)

    def nominal_factor(self, candidate: Candidate) -> Array:
        """Return the factor of a storage for the nominal loop, for the anti-windup."""
        nominal = uncertain_model(uncertain_plant(self.spec, self.form.plant, {}, {}))
        objective = Objective("l2", self.task.objective.decay)
        fit = StorageFit(Analysis(self.loop(candidate, nominal), objective, self.solver), np.zeros(0), np.zeros(0), 0)
        fit.minimize()
        return fit.guess.coordinates

    def _judged(self, search: Search, candidate: Candidate) -> Found:
        """Estimate gamma at the two samples where the candidate does worst."""
        deadline.stage("analysing the closed loop")
        estimate, keys = Estimate(self.loop(candidate), self.task.objective, self.solver), list(candidate.scalings)
        if not math.isfinite(candidate.cost):
            estimate.floor = math.inf
        for place in np.argsort(-search.descent.peaks(candidate, keys), kind="stable")[:2] if keys else ():
            estimate.at(np.array(keys[place]))
        return Found(search, candidate, estimate)

    def _starts(self, search: Search, wider: Found | None) -> Iterator[Callable[[], Array]]:
        decay, generator, order = self.task.objective.decay, self.generator, search.order

        def of_order(K: Array, keeps_rest: bool) -> Array:
            own = len(K) - len(search.descent.is_free) + order
            sample = self.channels.sample(np.array(search.pool[0]), own, 1.0)
            return K if own == order else starts.resized(K, sample, own, order, keeps_rest, generator)

        for keeps_rest in (True, False)[: 1 + (order < wider.search.order)] if wider else ():
            yield partial(of_order, wider.candidate.K, keeps_rest)  # type: ignore[union-attr]
        for number in range(_STARTS):
            yield lambda number=number: of_order(starts.lqg(self.channels, decay, generator if number else None), True)  # type: ignore[misc]
            if order < self.full_order:
                yield partial(starts.at_random, self.channels, order, generator)


def searched_law(spec: Spec, task: Task, solver: Solver) -> tuple[AffineLaw, dict[str, Any]]:
    """Find a controller and prove it. Also return the record of how it was found."""
    if (mismatch := task.model.form.plant.mismatch) and mismatch.runs_away:
        raise CoarseSampling(f"the sampled model is unstable where the plant is not: {mismatch}", task)
    with np.errstate(all="ignore"):
        # 1. Derive the Jacobian with the uncertain parameters as symbols.
        deadline.stage("deriving the uncertain plant")
        route = Route(spec, task, solver)
        has_steady_state = _checked_realization(spec, route.model)
        check_modes(task, EXACTLY)

        # 2. Search at the plant's own order. That is also the best start for another one, and its yardstick.
        usual, order = min(route.full_order, _USUAL_ORDER), spec.settings.order
        found = full = route.best(usual, None, _BUDGET if order in (None, usual) else _BUDGET / 2)
        if order not in (None, usual):
            found = route.best(order, full[0] if full and full[0].candidate.peak < math.inf else None, _BUDGET)

        # 3. Find the storage functions of the closed loop, and prove them.
        for each in (each for each in found[:2] if math.isfinite(each.estimate.gamma)):
            best = route.refined(each)
            if certificate := best.estimate.certified(task.backoff):
                break
        else:
            raise no_controller(spec, task, solver, [route.loop(each.candidate) for each in found])
        factor = route.nominal_factor(best.candidate)
    origin = {"method": "search", "solver": solver.name, "optimum": best.estimate.gamma}
    if order is not None and order < usual and full:
        origin |= {"full_order": usual, "full_order_gamma": min(full[0].estimate.gamma, certificate.gamma)}
    return AffineLaw(task.model.ranges, tuple(route.scheduled), factor, certificate, has_steady_state), origin


def _checked_realization(spec: Spec, model: UncertainModel) -> bool:
    """Return whether the trajectory realization has the guarantee, and refuse a spec that asks for it in vain."""
    is_asked = str((spec.document.get("synthesis") or {}).get("realization")).lower() == "trajectory"
    if not (has_steady_state := keeps_steady_state(model.plant)) and is_asked:
        raise InputError(
            f"a robust design of this plant cannot have the trajectory realization: {MOVING_STEADY_STATE}",
            "Use `realization: velocity`, which needs no steady state.",
            key=("synthesis", "realization"),
        )
    return has_steady_state
