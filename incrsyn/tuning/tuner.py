"""The whole of `tune`, step by step: search with drafts, then hand out a design that `synthesize` has made."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from incrsyn.base.deadline import Progress
from incrsyn.batch.workers import Pool, pool
from incrsyn.errors import InputError, TimeLimitError
from incrsyn.pipeline import chosen_solver
from incrsyn.spec.model import Spec
from incrsyn.tuning.conflicts import suspects
from incrsyn.tuning.family import Family
from incrsyn.tuning.finish import finished, refusal
from incrsyn.tuning.rates import with_advised_rates
from incrsyn.tuning.result import Tuning
from incrsyn.tuning.search import Search
from incrsyn.tuning.trial import Job, Trial, run_job

# The search ends at a worst ratio of this, or so many designs after the first that passes.
_ROOM, _DESIGNS_FOR_ROOM = 0.95, 6
# It gives up after so many designs or stalls, or so many designs if none had a solution.
_MOST_DESIGNS, _MOST_STALLS, _MOST_FAILURES = 150, 4, 10
# It also gives up after this much work, in units that are about seconds. Designs with rates take several each.
_MOST_WORK = 300.0
# The designs that are spent on each way out of a conflict.
_DESIGNS_A_WAY_OUT = 10
# The last design takes about as long as so many drafts.
_DRAFTS_IN_A_FINISH = 2
# A trial may take this many times the work of the first or the best one.
_MORE_WORK = 3


def tune(
    spec: Spec,
    *,
    folder: str | Path | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Tuning:
    """Search for a controller that meets the spec's requirements, and make the weights if the spec has none.

    At the time limit, or on KeyboardInterrupt, the best design so far is finished and returned. `folder` is where the
    tuned spec will be saved: its paths to CSV files start there. Without one, it holds their samples itself.
    """
    chosen_solver(spec, time_limit=time_limit)
    if jobs < 1:
        raise InputError(f"the number of jobs is {jobs}", "Give 1 or more.")
    tell, home = progress or (lambda _: None), None if folder is None else Path(folder)
    end = time.monotonic() + (time_limit or math.inf)

    # 1. Make the weights, and name the numbers that may change.
    family = Family.of(spec)
    with pool(jobs, scheduler, tell) as workers:
        trials = _Trials(workers, end, tell)

        # 2. Search with drafts, which skip the observer and the checks. If none passes, see whether rates help.
        search = trials.searched(family, family.first_guesses())
        if not _has_design(search) or _best(search.trials).worst > 1:
            family, search = trials.searched_with_rates(family, search)
        while not _has_design(search):
            if trials.stopped:
                raise _nothing_yet(trials.stopped)
            family = refusal(family, trials.count)
            search = trials.searched(family, family.first_guesses())

        # 3. Turn the best draft into a spec's text, and that into a controller.
        last = finished(family, _best(search.trials), home, tell)

        # 4. If the draft promised more than that controller keeps, search on with whole designs.
        if last.falls_short and not trials.stopped:
            whole = replace(last.family, is_exact=True)
            if _has_design(again := trials.searched(whole, [last.trial.values])):
                family, search, last = whole, again, finished(whole, _best(again.trials), home, tell)

        # 5. If requirements are still unmet, find what each of those that conflict would have to give.
        if last.controller and last.trial.worst > 1 and not trials.stopped:
            trials.explore_conflict(family, search)
            if (best := _best(search.trials)).worst <= 1:
                last = min(last, finished(family, best, home, tell), key=lambda each: each.trial.rank)
    if last.error:
        raise last.error
    return Tuning(last, search.trials, trials.count, trials.stopped)


def _has_design(search: Search) -> bool:
    return any(trial.ratios for trial in search.trials)


def _best(trials: Sequence[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.rank)


@dataclass
class _Trials:
    """Runs the trials of all searches, counts them, and keeps to the time limit."""

    workers: Pool
    end: float
    tell: Progress
    count: int = 0
    # `interrupted` or `time limit`, once that has ended the trials.
    stopped: str | None = None
    _longest: float = 0.0

    def searched(self, family: Family, guesses: Sequence[dict[str, float]]) -> Search:
        """Try the guesses until one has a design, and search on from there until the search is over."""
        search = Search(family.knobs)
        for values in guesses:
            if not _has_design(search):
                self._run(family, search, [values], _is_over)
        if self.stopped:
            return search
        if not (family.is_exact or _is_over(search) or _best(search.trials).worst <= 1) and family.second_guesses():
            self._run(family, search, family.second_guesses(), _is_over)
        late = family.late_guesses()
        while not (self.stopped or _is_over(search)):
            if search.stalls and late:
                self._run(family, search, [late.pop()], _is_over)
            else:
                # The size of a round does not depend on the workers, so that the result does not either.
                self._run(family, search, None, _is_over)
        return search

    def searched_with_rates(self, family: Family, search: Search) -> tuple[Family, Search]:
        """Search again with the rates that are advised, if there are any. Return the better family and its search."""
        best = _best(search.trials) if _has_design(search) else None
        try:
            rated = None if self.stopped else with_advised_rates(family, best, self.end - time.monotonic())
        except KeyboardInterrupt:
            rated, self.stopped = None, "interrupted"
        if rated is None:
            return family, search
        self.tell(f"searching again with plant.rates for {' and '.join(rated.rates)}")
        guesses = rated.first_guesses()
        again = self.searched(rated, [guesses[0] | best.values, *guesses] if best else guesses)
        is_better = _has_design(again) and (best is None or _best(again.trials).rank < best.rank)
        return (rated, again) if is_better else (family, search)

    def explore_conflict(self, family: Family, search: Search) -> None:
        """Give up each suspected requirement in turn, and add the trials that try to meet the rest to the search."""
        self.tell("looking for the nearest values that can be met")
        for requirement in suspects(_best(search.trials)):
            side, known = Search(family.knobs, given_up=requirement), len(search.trials)
            side.go_on_from(search.trials)
            while not self.stopped and len(side.trials) < known + _DESIGNS_A_WAY_OUT:
                self._run(family, side, None, lambda _: False)
            search.trials = side.trials
        if self.stopped == "time limit":
            # The search itself was over, so more time would not have changed its result.
            self.stopped = None

    def _run(
        self, family: Family, search: Search, guesses: list[dict[str, float]] | None, is_over: Callable[[Search], bool]
    ) -> None:
        """Run one round of trials: these guesses, or else the search's proposals."""
        started = time.monotonic()
        seconds = self.end - started - _DRAFTS_IN_A_FINISH * self._longest
        if self.stopped or seconds <= 0:
            self.stopped = self.stopped or "time limit"
            return
        centre, done = search.centre, dict[int, Trial]()
        likely_worst = centre.worst_corners if centre else []
        to_beat = math.inf if search.given_up else search.score(centre)
        # Some weights make a design a hundred times as slow. Such a trial counts as one with no solution.
        designs = [trial for trial in search.trials if trial.ratios]
        most_work = _MORE_WORK * max(designs[0].work, _best(designs).work) + 2 if designs else math.inf
        try:
            batch = guesses or search.proposals(_round_size(len(search.trials)))
            batch = [family.with_room(values, centre.peak_rates if centre else {}) for values in batch]
            limit = seconds if math.isfinite(seconds) else None
            work = [Job(family, values, likely_worst, to_beat, limit, most_work) for values in batch]
            taken = 0
            for index, trial in self.workers.completed(run_job, work):
                done[index] = trial
                self._longest = max(self._longest, trial.seconds)
                # Results count in their order, and none after the one that ends the search.
                while taken in done:
                    search.add(done.pop(taken))
                    self.count, taken = self.count + 1, taken + 1
                    self.tell(_best(search.trials).in_brief(self.count))
                    if is_over(search):
                        return
        except TimeLimitError:
            self.stopped = "time limit"
        except KeyboardInterrupt:
            self.stopped = "interrupted"


def _round_size(tried: int) -> int:
    """Small rounds learn the most from each design; larger ones use more cores once a search proves long."""
    return 2 if tried < 40 else 4 if tried < 100 else 8


def _is_over(search: Search) -> bool:
    trials = search.trials
    if not _has_design(search):
        return len(trials) >= _MOST_FAILURES
    if _best(trials).worst <= _ROOM or any(trial.worst <= 1 for trial in trials[:-_DESIGNS_FOR_ROOM]):
        return True
    is_spent = len(trials) >= _MOST_DESIGNS or sum(trial.work for trial in trials) >= _MOST_WORK
    return _best(trials).worst > 1 and (is_spent or search.stalls >= _MOST_STALLS)


def _nothing_yet(stopped: str) -> BaseException:
    if stopped == "interrupted":
        return KeyboardInterrupt()
    return TimeLimitError("the time limit ran out before the first design; one may exist", "Raise --time-limit.")
