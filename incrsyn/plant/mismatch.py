"""How far a sampled model is from the differential equation, and the rule of sampling that comes nearest.

The measure has no units. At each frozen point, every input makes a step; the error in each state over the next
ten samples is taken as a share of that state's own response.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.intervals.region import Region
from incrsyn.plant.discretization import Sampling, linear_part
from incrsyn.plant.frozen_flow import FrozenFlow, hold_matrices
from incrsyn.plant.wiring import Wiring
from incrsyn.spec.model import Diagram

_POINTS, _STEPS, _CENTRES_TRIED = 48, 10, 12
# A mismatch is worth another rule above the first of these before a design, and above the second after a failed one.
_TOLERATED, _SMALL = 1 / 3, 0.1
# The other rule must leave no more than this share of it.
_WORTH_IT = 0.7
# A model that grows this many times faster than the plant, in each step, is of no use for a design.
_RUNAWAY = 1.5
# Each implicit state adds a division to the model, so more would be past the limits of the proofs.
MOST_IMPLICIT = 4
# A state that decays by less than this many time constants in a step is not fast.
_FAST = 0.5


@dataclass(frozen=True)
class Mismatch:
    """A sampled model's largest relative error in a step response, and the state that has it."""

    size: float
    state: str
    # Whether the model is far less stable than the plant somewhere.
    runs_away: bool

    def __str__(self) -> str:
        size = f"{self.size:.0%}" if self.size < 10 else f"a factor of {self.size:.2g}"
        size = size if self.size > 0.01 else "1% or less"
        return f"the model's step responses differ from the differential equation's by {size}, most in {self.state}"


class Comparison:
    """Compares sampled models of one plant with its exactly sampled frozen flow."""

    def __init__(self, diagram: Diagram, wiring: Wiring, region: Region, sample_time: float) -> None:
        self._diagram, self._region, self._sample_time = diagram, region, sample_time
        self._flow = flow = FrozenFlow(diagram, wiring, region, _POINTS)
        # A system with no input is set in motion through each state.
        self._B = flow.B if flow.held else np.broadcast_to(np.eye(len(flow.states)), flow.A.shape)
        with np.errstate(all="ignore"):
            self._exact_hold = hold_matrices(flow.A, sample_time)
            self._exact = self._step_responses(self._exact_hold)
            peaks = np.abs(self._exact).max(axis=0)
            # A response that nearly vanishes at one point is held to its usual size.
            self._sizes = np.maximum(peaks, np.median(peaks, axis=0)) if len(peaks) else peaks
            # Where an input has no path to a state, or its paths cancel, the response is only rounding.
            paths = np.abs(self._exact_hold) * _connected(flow.A) @ np.abs(self._B)
            self._responds = (paths > 0) & (self._sizes > 1e-9 * paths)

    def mismatch(self, sampling: Sampling) -> Mismatch:
        """Measure the mismatch of the model that this rule of sampling gives."""
        flow = self._flow
        if not len(flow.points):
            return Mismatch(0.0, flow.states[0], False)
        hold = self._hold(self._linear_part(sampling), sampling.implicit)
        errors = self._errors(hold)
        _, state = np.unravel_index(errors.argmax(), errors.shape)
        runs_away = self._growth(hold) > _RUNAWAY * np.maximum(self._growth(self._exact_hold), 1)
        return Mismatch(float(errors.max()), flow.states[state], bool(runs_away.any()))

    def nearest_rule(self, usual: Sampling, tolerated: float = _TOLERATED) -> Sampling:
        """Return the usual rule, unless its mismatch matters and a hold about another point has far less."""
        size = self.mismatch(usual).size
        if size <= tolerated:
            return usual
        least, centre = self._best_centre(usual, ())
        return replace(usual, centre=centre) if least < _WORTH_IT * size else usual

    def finer_rule(self, failed: Sampling) -> Sampling | None:
        """A rule with far less mismatch than one on which a design has failed; None if there is none."""
        finer = self._implicit_rule(failed) or self.nearest_rule(failed, _SMALL)
        return None if finer == failed else finer

    def _implicit_rule(self, constant: Sampling) -> Sampling | None:
        A, size = self._flow.A, self.mismatch(constant).size
        if size <= _SMALL:
            return None
        decays = -np.diagonal(A, axis1=1, axis2=2) * self._sample_time
        is_fast = (decays.max(axis=0) > _FAST) & (decays.min(axis=0) > -_FAST) & np.ptp(A, axis=0).any(axis=0)
        fast = tuple(name for name, flag in zip(self._flow.states, is_fast, strict=True) if flag)
        if not 0 < len(fast) <= MOST_IMPLICIT:
            return None
        least, centre = self._best_centre(constant, fast)
        return replace(constant, centre=centre, implicit=fast) if least < _WORTH_IT * size else None

    def _best_centre(self, usual: Sampling, implicit: tuple[str, ...]) -> tuple[float, dict[str, float]]:
        """The least mismatch among holds about the middle, and about points from there to the region's edge."""
        flow = self._flow
        middle = [
            usual.centre.get(name, float(np.clip(0, *self._region.range_of(name)))) for name in flow.nonlinear_names
        ]
        by_speed = np.argsort(np.trace(flow.A, axis1=1, axis2=2))
        edges = flow.nonlinear_values[by_speed[np.linspace(0, len(by_speed) - 1, _CENTRES_TRIED // 2).astype(int)]]
        tried = np.vectorize(lambda value: float(f"{value:.6g}"))(np.vstack([middle, (middle + edges) / 2, edges]))
        slopes = flow.slopes_at(tried)[..., : len(flow.states)]
        sizes = np.array([self._errors(self._hold(A, implicit)).max() for A in slopes])
        # The middle is easiest to understand, so it wins when it is nearly as good.
        best = 0 if sizes[0] * _WORTH_IT <= sizes.min() else int(sizes.argmin())
        return float(sizes[best]), dict(zip(flow.nonlinear_names, tried[best].tolist(), strict=True))

    def _linear_part(self, sampling: Sampling) -> Array:
        return np.array(linear_part(self._diagram, sampling.centre), dtype=float)

    def _hold(self, A0: Array, implicit: tuple[str, ...]) -> Array:
        """Gamma of x+ = x + Gamma f, as `next_states` makes it: one matrix, or one for each point."""
        T, A = self._sample_time, self._flow.A
        with np.errstate(all="ignore"):
            hold = hold_matrices(A0, T) if np.isfinite(A0).all() else A0
            if not (implicit and np.isfinite(hold).all()):
                return hold
            weights = np.zeros(len(A0))
            for index in map(self._flow.states.index, implicit):
                decay = -A0[index, index] * T
                weights[index] = T * (1 / -np.expm1(-decay) - 1 / decay) if abs(decay) > 1e-4 else T / 2
            identity = np.eye(len(A0))
            return np.asarray(hold @ (identity - A0 * weights) @ np.linalg.inv(identity - A * weights))

    def _step_responses(self, hold: Array) -> Array:
        """Simulate the model's step responses, indexed by step, point, state and input."""
        change, kick = hold @ self._flow.A, hold @ self._B
        responses = [kick]
        while len(responses) < _STEPS:
            responses.append(responses[-1] + change @ responses[-1] + kick)
        return np.array(responses)

    def _errors(self, hold: Array) -> Array:
        """Return the largest relative error of the model's step responses, indexed by point and state."""
        with np.errstate(all="ignore"):
            errors = np.abs(self._step_responses(hold) - self._exact).max(axis=0)
            shares = np.where(self._responds, errors / self._sizes, 0.0)
        return np.asarray(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max(axis=2))

    def _growth(self, hold: Array) -> Array:
        with np.errstate(all="ignore"):
            steps = np.nan_to_num(np.eye(len(self._flow.states)) + hold @ self._flow.A, posinf=1e100, neginf=-1e100)
        return np.asarray(np.abs(np.linalg.eigvals(steps)).max(axis=1))


def _connected(A: Array) -> Array:
    """Whether each state, a row, is reached from each other, a column, at any of the points."""
    from scipy.sparse.csgraph import shortest_path

    return np.asarray(np.isfinite(shortest_path(A.any(axis=0).astype(float))))
