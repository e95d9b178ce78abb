"""Chooses the next trials: those of the greatest expected improvement, in a trust region around the best one.

Each requirement's ratio has a surrogate of its own, since each is smooth where their maximum is not. The trust
region and its restarts follow Eriksson and others, Scalable Global Optimization via Local Bayesian Optimization (2019).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import ndtr

from incrsyn.base.arrays import Array
from incrsyn.spec.model import Requirement
from incrsyn.tuning.knobs import Knob
from incrsyn.tuning.surrogate import Surrogate
from incrsyn.tuning.trial import Trial, smooth_maximum

# The trust region's half width, in the knobs' coordinates: at a start, at most, and when the search has stalled.
_FIRST_RADIUS, _MOST_RADIUS, _LEAST_RADIUS = 1.0, 2.0, 0.3
# A trial is a success if it lowers the score by this much. After so many trials without one, the region is halved.
_PROGRESS, _PATIENCE = 0.01, 5
_CANDIDATES, _DRAWS, _NEIGHBOURS = 600, 32, 50
# Logarithms of ratios beyond this are compressed, so that one wild trial does not bend a whole surrogate.
_LINEAR_UP_TO = 0.4
# A requirement that is given up counts this much, so that it is still served once all others are met.
_GIVEN_UP = 0.03


class Search:
    """The state of one search. It is seeded, so that the same trials lead to the same proposals."""

    def __init__(self, knobs: Sequence[Knob], given_up: Requirement | None = None) -> None:
        self.knobs, self.given_up = knobs, given_up
        self.trials: list[Trial] = []
        # The best trial since the last restart, and how often the search has stalled.
        self.centre: Trial | None = None
        self.stalls = 0
        self._radius, self._misses = _FIRST_RADIUS, 0
        self._is_free = np.array([not knob.is_reserve for knob in knobs])
        self._ends = np.array([[knob.coordinate(knob.low), knob.coordinate(knob.high)] for knob in knobs]).T
        self._random = np.random.default_rng(0)

    def score(self, trial: Trial | None) -> float:
        """What the search lowers: the logarithm of a smooth maximum of the trial's ratios."""
        if trial is None or not trial.ratios:
            return math.inf
        return float(self._score_of(np.log(list(trial.ratios.values())), list(trial.ratios)))

    def _score_of(self, logarithms: Array, names: Sequence[Requirement]) -> Array:
        if self.given_up not in names:
            return smooth_maximum(logarithms)
        place = names.index(self.given_up)
        others = np.delete(logarithms, place, axis=-1)
        return np.maximum(others + _PROGRESS, 0).sum(axis=-1) + _GIVEN_UP * logarithms[..., place]

    def add(self, trial: Trial) -> None:
        """Take in a result, and widen or narrow the trust region."""
        self.trials.append(trial)
        gain = self.score(self.centre) - self.score(trial)
        if gain > _PROGRESS * (_GIVEN_UP if self.given_up else 1):
            if (
                self.centre
                and np.abs(self._point(trial.values) - self._point(self.centre.values)).max() > 0.7 * self._radius
            ):
                self._radius = min(1.5 * self._radius, _MOST_RADIUS)
            self._misses = 0
        elif self.centre:
            self._misses += 1
        if gain > 0:
            self.centre = trial
        if self._misses >= _PATIENCE + self._is_free.sum() // 4:
            self._radius, self._misses = self._radius / 2, 0
        if self._radius < _LEAST_RADIUS:
            self._on_stall()

    def _on_stall(self) -> None:
        """Free the reserve knobs; or, if they are free already, start again elsewhere."""
        self.centre = None if self._is_free.all() else self.centre
        self._is_free[:], self._radius, self.stalls = True, _FIRST_RADIUS, self.stalls + 1

    def go_on_from(self, trials: Sequence[Trial]) -> None:
        """Start from the best of these earlier trials, with all knobs free."""
        self.trials += trials
        self.centre = min((each for each in trials if each.complete), key=self.score)
        self._is_free[:] = True

    def proposals(self, count: int) -> list[dict[str, float]]:
        """Return the values of the knobs for the next trials, which may then run at the same time."""
        if self.centre is None:
            return [self._values(self._far_point()) for _ in range(count)]
        centre, names = self._point(self.centre.values), list(self.centre.ratios)
        near = sorted(self.trials, key=lambda trial: np.linalg.norm(self._point(trial.values) - centre))[:_NEIGHBOURS]
        points = np.array([self._point(trial.values) - centre for trial in near])
        has_design = np.array([bool(trial.ratios) for trial in near])
        logarithms = np.log([[trial.ratios[name] for name in names] for trial in near if trial.ratios])
        ratios = Surrogate(points[has_design], np.arcsinh(logarithms / _LINEAR_UP_TO) * _LINEAR_UP_TO)
        designs = Surrogate(points, has_design[:, None] - 0.5)
        chosen: list[dict[str, float]] = []
        for _ in range(count):
            step = self._best_step(centre, ratios, designs, names)
            # At the end of a range, or once rounded, the step may give a design that has been tried.
            if self._values(centre + step) in [*chosen, *(trial.values for trial in self.trials)]:
                step = self._far_point() - centre
            chosen.append(self._values(centre + step))
            # The next proposal believes this one's prediction, and so looks elsewhere.
            believed = ratios.predicted(step[None])[0]
            ratios = Surrogate(np.vstack([ratios.points, step]), np.vstack([ratios.values, believed]))
        return chosen

    def _best_step(self, centre: Array, ratios: Surrogate, designs: Surrogate, names: Sequence[Requirement]) -> Array:
        """The step of the greatest expected improvement, among random ones that close in on it in three rounds."""
        low, high = np.clip(self._ends - centre, -self._radius, self._radius) * self._is_free
        draws = self._random.standard_normal((_DRAWS, 1, len(names)))
        to_beat = self._score_of(_expanded(ratios.values), names).min()
        to_beat = max(to_beat, min(self.score(self.centre), to_beat + _PROGRESS))
        best = np.zeros((1, len(centre)))
        for spread in (1.0, 0.4, 0.15):
            shape = _CANDIDATES, len(centre)
            # Most candidates move only some of the knobs.
            moves = self._random.random(shape) < self._random.uniform(0.2, 1, (_CANDIDATES, 1))
            steps = best[self._random.integers(len(best), size=_CANDIDATES)]
            steps = np.clip(steps + moves * self._random.uniform(-1, 1, shape) * spread * self._radius, low, high)
            means, deviations = ratios.predicted(steps)
            scores = self._score_of(_expanded(means + draws * deviations), names)
            # The small second term decides among steps of which no draw is an improvement.
            worth = np.maximum(to_beat - scores, 0).mean(axis=0) + 1e-6 * np.exp(-scores.mean(axis=0))
            if designs.values.min() < 0:
                mean, deviation = designs.predicted(steps)
                worth *= ndtr(mean / (deviation + 1e-3))[:, 0]
            worth[np.abs(steps[:, None] - designs.points).max(axis=2).min(axis=1) < 0.03 * self._radius] = 0
            best = steps[np.argsort(-worth, kind="stable")[:10]]
        return best[0]

    def _far_point(self) -> Array:
        """A random point around the first guess, the farthest of a few from all trials. Failures widen the draw."""
        failures = next((count for count, trial in enumerate(self.trials[::-1]) if trial.ratios), len(self.trials))
        low, high = np.clip(self._ends, -2 - failures / 2, 2 + failures / 2) * [
            not knob.is_reserve for knob in self.knobs
        ]
        drawn = self._random.uniform(low, high, (4, len(low)))
        tried = np.array([self._point(trial.values) for trial in self.trials])
        return drawn[np.linalg.norm(drawn[:, None] - tried, axis=2).min(axis=1).argmax()]

    def _point(self, values: Mapping[str, float]) -> Array:
        return np.array([knob.coordinate(values[knob.name]) for knob in self.knobs])

    def _values(self, point: Array) -> dict[str, float]:
        return {knob.name: knob.value(float(coordinate)) for knob, coordinate in zip(self.knobs, point, strict=True)}


def _expanded(compressed: Array) -> Array:
    return np.sinh(np.minimum(compressed / _LINEAR_UP_TO, 5)) * _LINEAR_UP_TO
