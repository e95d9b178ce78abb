"""Improves one controller on a few samples, by BFGS on a smooth maximum of their scaled gains."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize

from incrsyn.base import deadline, work
from incrsyn.base.arrays import Array, positive_or_one, symmetric_power
from incrsyn.robust.channels import Sample
from incrsyn.robust.scaled_gain import LAGS, Contour, Response, ScaledGain, first_scalings

# A share of scaled gain above 1 costs as much as up to this many shares of gamma.
_PRICE = 100.0
_PER_DECADE, _MOST_FREQUENCIES = 9, 70
# Tries to move the poles inside, and the iterations of each.
_PULLS, _PULL_ITERATIONS = 14, 15
# About the seconds for a sample's cost and slopes: a constant, and for each product.
_A_SAMPLE, _PER_PRODUCT = 1.2e-3, 2e-8
# The same for an update of BFGS, which grows with the cube of the unknowns.
_PER_UPDATE = 2e-10

Key = tuple[float, ...]


@dataclass(frozen=True)
class Candidate:
    """A controller in the search, with the scalings of each sample that it is judged on."""

    K: Array
    scalings: dict[Key, Array] = field(default_factory=dict)
    gamma: float | None = None
    # The logarithms of the frequencies of the poles that the model errors' scalings share.
    poles: Array | None = None
    # The value of the cost: about log(gamma) if the scaled gains are below 1, and far more if not.
    cost: float = math.inf
    peak: float = math.inf
    # The largest size of a pole on those samples.
    radius: float = math.inf
    # That of the stage which gave the cost.
    sharpness: float = 0.0

    @property
    def is_of_use(self) -> bool:
        """Whether its scaled gains are about 1 or less, so that a storage is likely to exist."""
        return self.peak < 1.05


class Descent:
    """The local search on one problem. It counts its work, so that where it stops does not depend on the machine."""

    def __init__(self, sample_at: Callable[[Key], Sample], is_free: Array, decay: float) -> None:
        self.sample_at, self.is_free, self.decay, self.spent = sample_at, is_free, decay, 0.0

    def improved(self, start: Candidate, keys: Sequence[Key], sharpness: float, iterations: int) -> Candidate:
        """Stabilize the loops at these parameters if need be, and then lower their gains.

        The maximum is smoothed as a sum of powers of the gains, and `sharpness` is the exponent.
        """
        try:
            start = self._stabilized(start, keys)
            if start.radius >= self.decay:
                return start
            return self._descended(
                start, keys, self.contour(start.K, keys), sharpness, iterations, min(_PRICE, 3 * sharpness)
            )
        except np.linalg.LinAlgError:
            return Candidate(start.K)

    def peaks(self, candidate: Candidate, keys: Sequence[Key]) -> Array:
        """Rate other parameters: by the scaled gain under the nearest scalings, or if unstable, by 1e6 times a pole."""
        contour, known, peaks = self.contour(candidate.K, list(candidate.scalings)), list(candidate.scalings), []
        for key in keys:
            response = Response(sample := self.sample_at(key), candidate.K, contour)
            self._spend(sample, contour)
            alike = [each for each in known if self.sample_at(each).blocks == sample.blocks]
            if not response.is_stable:
                peaks.append(1e6 * response.radius)
                continue
            nearest = min(alike, key=lambda each: math.dist(each, key), default=None)
            scaled = self._with_scalings(candidate, [key], [response]) if nearest is None else candidate
            peaks.append(self._gain(scaled, response, key if nearest is None else nearest).peak)
        return np.array(peaks)

    def contour(self, K: Array, keys: Sequence[Key], radius: float | None = None) -> Contour:
        """Choose frequencies that span the loops' poles, on the circle of the decay or of this radius."""
        bare = Contour(radius or self.decay, np.zeros(0), 0.0, 0.0)
        changes = np.concatenate([Response(self.sample_at(key), K, bare).changes for key in keys])
        speeds = np.sort(np.abs(changes / (2 + changes)).clip(1e-12, 10))
        # One very slow pole, as of a weight that all but integrates, must not thin out the rest.
        middle = max(float(speeds[0]), float(np.median(speeds)) * 1e-3) / 10
        count = min(round(_PER_DECADE * math.log10(3 / middle)), _MOST_FREQUENCIES)
        slow = np.geomspace(speeds[0] / 10, middle, 1 + round(2 * math.log10(10 * middle / speeds[0])))[:-1]
        frequencies = np.r_[0.0, slow, np.geomspace(middle, 3, count), 10.0, 1e3]
        return Contour(bare.radius, frequencies, 0.1 * float(np.median(speeds)), 1e-3)

    def _radius(self, K: Array, keys: Sequence[Key]) -> float:
        bare = Contour(1.0, np.zeros(0), 0.0, 0.0)
        return max(Response(self.sample_at(key), K, bare).radius for key in keys)

    def _stabilized(self, start: Candidate, keys: Sequence[Key]) -> Candidate:
        """Judge the loops on a circle just outside their poles, which pushes those inward, and shrink it each time."""
        best, stalls = replace(start, radius=self._radius(start.K, keys)), 0
        current = best
        for _ in range(_PULLS):
            if current.radius < self.decay or stalls == 3:
                break
            excess = current.radius - self.decay
            contour = self.contour(current.K, keys, current.radius)
            room = 0.3 * excess + 0.03 * contour.nearness
            contour = replace(contour, radius=current.radius + room, nearness=10 * room, repulsion=0.5 * (1 + stalls))
            current = self._descended(Candidate(current.K), keys, contour, 4.0, _PULL_ITERATIONS, price=2.0)
            stalls = 0 if current.radius - self.decay < 0.9 * (best.radius - self.decay) else stalls + 1
            best = min(best, current, key=lambda each: each.radius)
        return best if best.K is start.K else Candidate(best.K, poles=start.poles, radius=best.radius)

    def _with_scalings(self, start: Candidate, keys: Sequence[Key], responses: list[Response]) -> Candidate:
        """Give each sample scalings: its own, those of the nearest sample, or a guess."""
        gamma, scalings = start.gamma or max(each.balanced(None)[1] for each in responses), {}
        speed = math.log(10 * responses[0].contour.nearness or 0.01)
        poles = speed + np.linspace(-2.5, 2.5, LAGS) if start.poles is None else start.poles
        for key, response in zip(keys, responses, strict=True):
            alike = [each for each in start.scalings if self.sample_at(each).blocks == response.sample.blocks]
            nearest = min(alike, key=lambda each: math.dist(each, key), default=None)
            guess = first_scalings(response.sample, response.balanced(gamma)[0], poles)
            options = [guess] if nearest is None else [start.scalings[nearest], guess]
            scalings[key] = min(options, key=lambda each: ScaledGain(response, math.log(gamma), poles, each).peak)
        return Candidate(start.K, scalings, gamma, poles)

    def _gain(self, candidate: Candidate, response: Response, key: Key) -> ScaledGain:
        assert candidate.gamma and candidate.poles is not None
        return ScaledGain(response, math.log(candidate.gamma), candidate.poles, candidate.scalings[key])

    def _spend(self, sample: Sample, contour: Contour) -> None:
        side = max(sample.M.shape) - sample.states
        products = (len(contour.frequencies) + sample.states) * side**2 * (
            side + sample.states / 2
        ) + 3 * sample.states**3
        self.spent += (amount := _A_SAMPLE + _PER_PRODUCT * products)
        work.spend(amount)

    def _descended(
        self, start: Candidate, keys: Sequence[Key], contour: Contour, sharpness: float, iterations: int, price: float
    ) -> Candidate:
        samples = [self.sample_at(key) for key in keys]
        responses = [Response(sample, start.K, contour) for sample in samples]
        if not all(response.is_stable for response in responses):
            return Candidate(start.K, radius=max(self.decay, *(response.radius for response in responses)))
        start = self._with_scalings(start, keys, responses)
        assert start.gamma and start.poles is not None
        basis = _natural_basis([self._gain(start, *pair) for pair in zip(responses, keys, strict=True)], self.is_free)
        origin = np.concatenate(
            [np.zeros(basis.shape[1]), [math.log(start.gamma)], start.poles, *start.scalings.values()]
        )
        ends = np.cumsum([basis.shape[1], 1, LAGS, *map(len, start.scalings.values())])[:-1]
        # The cost curves about as sharply as the exponent says.
        unit, best = sharpness**-0.5, [start]

        def cost(step: Array) -> tuple[float, Array]:
            deadline.check()
            moves, (log_gamma,), poles, *scalings = np.split(origin + unit * step, ends)
            K = start.K.copy()
            K[self.is_free] += basis @ moves
            gains = []
            for sample, own in zip(samples, scalings, strict=True):
                self._spend(sample, contour)
                try:
                    if not (response := Response(sample, K, contour)).is_stable or abs(unit * step).max() > 300:
                        raise np.linalg.LinAlgError
                    gains.append(ScaledGain(response, log_gamma, poles, own))
                except (np.linalg.LinAlgError, ValueError):
                    return 10 + 2 * abs(best[0].cost), np.zeros(len(step))
            top = max(*(gain.logs.max() * sharpness / 2 for gain in gains), math.log(price))
            powers = [np.exp(gain.logs * sharpness / 2 - top) for gain in gains]
            total = sum(each.sum() for each in powers) + price * math.exp(-top)
            value = (
                log_gamma
                + price / sharpness * (top + math.log(total / price))
                + sum(each.response.barrier for each in gains)
            )
            if value < best[0].cost:
                peak, radius = max(each.peak for each in gains), max(each.response.radius for each in gains)
                best[0] = Candidate(
                    K, dict(zip(keys, scalings, strict=True)), math.exp(log_gamma), poles, value, peak, radius
                )
            slopes = [gain.slopes(power * price / 2 / total) for gain, power in zip(gains, powers, strict=True)]
            in_K = basis.T @ sum(each.K[self.is_free] for each in slopes)
            shared = [1 + sum(each.gamma for each in slopes)], sum(each.poles for each in slopes)
            return value, unit * np.concatenate([in_K, *shared, *(each.scalings for each in slopes)])

        with warnings.catch_warnings(action="ignore"):
            steps = minimize(cost, np.zeros(len(origin)), jac=True, method="BFGS", options={"maxiter": iterations}).nit
        self.spent += _PER_UPDATE * steps * len(origin) ** 3
        return best[0]


def _natural_basis(gains: list[ScaledGain], is_free: Array) -> Array:
    """Changes of K that each move the scaled responses about equally. So neither units nor coordinates matter."""
    metric = np.zeros((is_free.size,) * 2)
    for gain in gains if is_free.any() else ():
        after, before = gain.response.paths()
        after, before = (gain.left @ after) * gain.rows / gain.peak, (before @ gain.right) * gain.columns
        left, right = (each.reshape(len(each), -1) for each in (after.conj().mT @ after, before.conj() @ before.mT))
        rows, columns = is_free.shape
        products = (left.T @ right).real.reshape(rows, rows, columns, columns).transpose(0, 2, 1, 3)
        metric += products.reshape(metric.shape) / len(left) / len(gains)
    metric = metric[np.ix_(is_free.ravel(), is_free.ravel())]
    scale = positive_or_one(np.diag(metric)) ** -0.5
    return np.asarray(scale[:, None] * symmetric_power(metric * scale * scale[:, None], -0.5, 1e-4))
