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
from incrsyn.embedding.uncertain import UncertainModel, uncertain_model
from incrsyn.errors import SolverError
from incrsyn.lmi.objectives import Objective
from incrsyn.lmi.solvers import Solver
from incrsyn.plant.uncertain import uncertain_plant
from incrsyn.proof.closed_loop import ClosedLoop
from incrsyn.proof.pieces import PiecewiseCertificate
from incrsyn.realization.closed_loop import affine_loop, model_for, schedulable
from incrsyn.robust import starts
from incrsyn.robust.analysis import Estimate
from incrsyn.robust.channels import Channels
from incrsyn.robust.descent import Candidate
from incrsyn.robust.failure import no_controller
from incrsyn.robust.request import check_uncertainty, checked_realization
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
        if (mismatch := task.model.form.plant.mismatch) and mismatch.runs_away:
            raise CoarseSampling(f"the sampled model is unstable where the plant is not: {mismatch}", task)
        deadline.stage("deriving the uncertain plant")
        check_uncertainty(spec)
        self.spec, self.task, self.solver, self.form = spec, task, solver, task.model.form
        self.model = model_for(spec, self.form)
        self.has_steady_state = checked_realization(spec, self.model)
        check_modes(task, EXACTLY)
        self.scheduled = schedulable(spec, self.form, self.model)
        others = [each for place, each in enumerate(self.form.psi) if place not in self.scheduled]
        self.channels = Channels(self.model, [self.form.psi[place] for place in self.scheduled], others)
        self.usual_order = min(self.model.sizes["x"], _USUAL_ORDER)

    def searched(self, budget: float) -> tuple[list[Found], list[Found]]:
        """Return the controllers of the spec's order, and those of the usual one, each with the best first.

        The usual order is the plant's own. It is the best start for another one, and its yardstick.
        """
        usual, order = self.usual_order, self.spec.settings.order
        if order is None or order == usual:
            return (found := self._best(usual, None, budget)), found
        full = self._best(usual, None, budget / 2)
        return self._best(order, next((each for each in full if each.candidate.scalings), None), budget), full

    def _best(self, order: int, wider: Found | None, budget: float) -> list[Found]:
        """Search at one order. Where the slopes' channels prove too strict, search again with a smaller reach."""
        found, tolerance = list[Found](), self.task.backoff
        for reach in _REACHES if self.model.features else _REACHES[:1]:
            search = Search(self.channels, order, self.task.objective.decay, reach)
            earlier = [partial(np.copy, each.candidate.K) for each in found[:1]]
            candidate = search.best_of(
                [*earlier, *self._starts(search, wider)], budget / (4 if found else 1), tolerance
            )
            if candidate is None:
                break
            fresh, to_beat = self._judged(search, candidate), found[0].estimate.gamma if found else math.inf
            gamma = fresh.estimate.gamma
            found = [fresh, *found] if gamma * (1 + tolerance) < to_beat else [*found, fresh]
            is_tight = candidate.is_of_use and (candidate.gamma or 0) < _CONSERVATIVE * gamma < math.inf
            if is_tight or (math.isfinite(to_beat) and found[0] is not fresh):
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
        """Yield functions that make the starts. Each has its own seed, so that none depends on those before it."""
        channels, order = self.channels, search.order

        def of_order(K: Array, keeps_rest: bool) -> Array:
            own = len(K) - len(search.descent.is_free) + order
            sample = channels.sample(np.array(search.pool[0]), own, 1.0)
            return K if own == order else starts.resized(K, sample, own, order, keeps_rest)

        def lqg(seed: int) -> Array:
            return of_order(starts.lqg(channels, self.task.objective.decay, seed), True)

        if wider:
            yield partial(of_order, wider.candidate.K, True)
            yield from [partial(of_order, wider.candidate.K, False)] * (order < wider.search.order)
        for seed in range(_STARTS):
            yield partial(lqg, seed)
            yield from [partial(starts.at_random, channels, order, seed)] * (order < self.usual_order)

    def law(self, found: Found, certificate: PiecewiseCertificate) -> AffineLaw:
        """Put together the law of a controller that was found."""
        factor = self.nominal_factor(found.candidate)
        return AffineLaw(self.task.model.ranges, tuple(self.scheduled), factor, certificate, self.has_steady_state)


def searched_law(spec: Spec, task: Task, solver: Solver) -> tuple[AffineLaw, dict[str, Any]]:
    """Find a controller and prove it. Also return the record of how it was found."""
    with np.errstate(all="ignore"):
        # 1. Derive the Jacobian with the uncertain parameters as symbols.
        route = Route(spec, task, solver)

        # 2. Search for controllers.
        found, full = route.searched(_BUDGET)

        # 3. Find the storage functions of the closed loop, and prove them.
        for each in (each for each in found[:2] if math.isfinite(each.estimate.gamma)):
            best = route.refined(each)
            if certificate := best.estimate.certified(task.backoff):
                break
        else:
            raise no_controller(spec, task, solver, [route.loop(each.candidate) for each in found])
        origin = {"method": "search", "solver": solver.name, "optimum": best.estimate.gamma}
        if full and best.search.order < route.usual_order:
            least = min(full[0].estimate.gamma, certificate.gamma)
            origin |= {"full_order": route.usual_order, "full_order_gamma": least}
        return route.law(best, certificate), origin


def drafted_law(spec: Spec, task: Task, solver: Solver) -> AffineLaw:
    """The controller that `searched_law` prefers, with an estimate of gamma and no proof. It is only for `tune`."""
    route = Route(spec, task, solver)
    found = route.searched(0.0)[0]
    if not found or not math.isfinite(gamma := found[0].estimate.gamma * (1 + task.backoff)):
        raise SolverError("no controller was found", "Change the weights.")
    return route.law(found[0], PiecewiseCertificate(route.loop(found[0].candidate), gamma, (), 0))
