"""The proof by boxes: the conditions hold on a box if they hold at the control points of psi there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from sympy import Expr

from incrsyn.base import deadline, work
from incrsyn.base.arrays import Array, round_down
from incrsyn.embedding.schedule import Schedule
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import ONE
from incrsyn.intervals.bounds import Limits, middle_of
from incrsyn.intervals.interpolation import Interpolation, Patch
from incrsyn.intervals.region import Bounds
from incrsyn.proof.elimination import CONSTANT, AffineLmi, Feature
from incrsyn.proof.pencils import Pencil

# Reading a file may spend this much, which is well above what any design does.
MAX_BUDGET = 400.0
# About the seconds that an interval operation on a batch takes, and an entry of a matrix that is factorized.
_PER_OPERATION, _PER_ENTRY = 4e-5, 1e-8
# Control points in one batch, and the most signs that may change inside a box that is tested.
_POINTS, _MOST_SIGNS = 60_000, 4
_SAMPLES = 1500
# The margin that is proven, as a share of the least that is seen at the samples.
_MARGIN_SHARE = 0.02
# Of the corners of boxes that fail, this many are looked at for one that fails by itself.
_SUSPECTS = 600
_FAR = 1e15
# A search from the weakest samples finds most failures far sooner than the boxes do. Its moves are shares of a side.
_SWEEPS, _MOVES = 3, np.array([-1, -0.2, -0.04, 0.04, 0.2, 1])


@dataclass(frozen=True)
class Verdict:
    """The result of an attempt to prove the conditions on the whole region.

    `margin` is None unless all is proven. `weakest` are then the points at which the conditions fare worst.
    """

    margin: float | None
    boxes: int
    # One row a point, with a column for each of the schedule's names.
    weakest: Array
    # Whether the conditions fail at the first of them. If not, the budget ran out.
    is_refuted: bool = False
    # The part of the budget that the subdivision took.
    spent: float = 0.0


class Condition(Protocol):
    """What the subdivision needs of a matrix inequality in the features. A `Pencil` is one."""

    @property
    def size(self) -> int:
        """The size of one matrix that costs as much to factorize as the condition does to test at a point."""

    @property
    def norms(self) -> Array:
        """How much each feature moves the condition."""

    def holds(self, patch: Patch, margin: float) -> Array:
        """Prove it, with this margin, at each control point of each box."""

    def least_eigenvalues(self, values: Array) -> Array:
        """Estimate its smallest eigenvalue at each row of feature values."""


class BoxProof:
    """A proof of the conditions by splitting the region into boxes, for one region and storage basis.

    What does not depend on the storage is worked out once.
    """

    def __init__(self, schedule: Schedule, basis_size: int) -> None:
        count = len(schedule.expressions) - 2 * basis_size
        psi, before, after = (
            [ONE, *part] for part in np.split(np.array(schedule.expressions), [count, count + basis_size])
        )
        every = {(i, *pair) for i in range(len(psi)) for j in range(len(after)) for pair in ((j, 0), (0, j))}
        self.features: list[Feature] = sorted(every - {CONSTANT})
        # A basis function before the step stands for its change: see `_with_differences`.
        functions: list[Expr] = [
            schedule.changes[j - 1] if j and not i else psi[i] * before[j] * after[k] for i, j, k in self.features
        ]
        self.schedule, self.chart = schedule, schedule.region.chart(functions)
        # A basis multiplies every function of psi, and the products must cancel as they do in the conditions.
        self.interpolation, self.against_slabs = Interpolation(self.chart, basis_size > 0), Limits(self.chart)
        self._values = Program(functions, schedule.names)
        self._originals = Program(list(self.chart.originals.values()), self.chart.names)
        self._points = schedule.region.sample(schedule.names, _SAMPLES)

    def run(self, conditions: Sequence[AffineLmi], budget: float) -> Verdict:
        """Try to prove the conditions on the whole region: first search for a point that fails, then subdivide.

        `budget` counts operations, so that the result does not depend on the machine; 1 is about a second.
        """
        with np.errstate(all="ignore"):
            samples = self._values.rows(self._points)
            points, samples = (part[np.isfinite(samples).all(axis=1)] for part in (self._points, samples))
            found = [Pencil.of(_with_differences(condition), self.features, samples) for condition in conditions]
            pencils = [pencil for pencil in found if pencil]
            if len(pencils) < len(found):
                return Verdict(None, 0, points[:0], is_refuted=True)
            weakest, least = self._weakest(pencils, points)
            for _ in range(_SWEEPS):
                weakest, least = self._weakest(pencils, self._around(weakest))
            if not least > 0:
                return Verdict(None, 0, weakest, is_refuted=True)
            margin = round_down(_MARGIN_SHARE * min(least, 1.0), 2)
            return self._subdivide(pencils, margin, budget, weakest, (self.chart.low, self.chart.high))

    def within(self, ranges: Bounds, condition: Condition, margin: float, budget: float) -> Verdict:
        """Try to prove a condition on the part of the region where some of its names keep to these ranges."""
        low, high = self.chart.low.copy(), self.chart.high.copy()
        for side, name in enumerate(self.chart.names):
            # A side that has been cut to one period stays whole.
            if name in ranges and (low[0, side], high[0, side]) == self.schedule.region.range_of(name):
                low[:, side], high[:, side] = ranges[name]
        with np.errstate(all="ignore"):
            return self._subdivide([condition], margin, budget, self._points[:0], (low, high))

    def _subdivide(
        self, pencils: Sequence[Condition], margin: float, budget: float, weakest: Array, corners: tuple[Array, Array]
    ) -> Verdict:
        """Test boxes and halve those that fail, until all are proven, a point fails or the budget is spent.

        The widest boxes go first, so that a point that fails is found before much is proven in vain.
        """
        (low, high), boxes, granted = corners, 0, budget
        # For each box, the conditions that are still to be proven: what holds on a box holds on its halves.
        due = np.ones((len(low), len(pencils)), dtype=bool)
        at_once = int(np.clip(_POINTS // np.prod(2 + self.interpolation.is_nonlinear[: low.shape[1]]), 4, 2000))
        while len(low):
            deadline.stage(f"proving the region: {boxes:,} boxes done, {len(low):,} to do")
            # A box that lies wholly outside the region needs no proof.
            is_outside, _ = self.against_slabs(low[:at_once], high[:at_once])
            taken = ~is_outside
            batch, (low, high) = (low[:at_once][taken], high[:at_once][taken]), (low[at_once:], high[at_once:])
            failed, scores, spent = self._test(pencils, *batch, due[:at_once][taken], margin)
            proven, due = ~failed.any(axis=1), due[at_once:]
            boxes, budget = boxes + int(proven.sum()), budget - spent
            work.spend(spent)
            if proven.all():
                continue
            left, right, scores = (part[~proven] for part in (*batch, scores))
            suspects, least = self._weakest(pencils, self._suspects(left, right))
            middle = middle_of(left, right)
            scores = np.where((left < middle) & (middle < right) & (np.abs(middle) < _FAR), scores, -1.0)
            if least <= margin or budget < 0 or (scores.max(axis=1, initial=-1.0) < 0).any():
                return Verdict(None, boxes, np.vstack([suspects, weakest]), bool(least <= margin), granted - budget)
            along = np.eye(left.shape[1], dtype=bool)[scores.argmax(axis=1)]
            low = np.vstack([low, left, np.where(along, middle, left)])
            high = np.vstack([high, np.where(along, middle, right), right])
            due = np.vstack([due, failed[~proven], failed[~proven]])
        return Verdict(margin, boxes, weakest, spent=granted - budget)

    def _test(
        self, pencils: Sequence[Condition], low: Array, high: Array, due: Array, margin: float
    ) -> tuple[Array, Array, float]:
        """Test what is `due` on a batch of boxes. Return what is still due, a score for each split, and the cost."""
        interpolation, own = self.interpolation, low.shape[1]
        # A side is never left uncut for ever, as one across a limit of the region might be.
        shares, crossed = interpolation.shares(low, high), ~self.against_slabs(low, high)[1]
        due, scores = due.copy(), shares * np.where(crossed, 0.1, 1e-9)[:, None]
        low, high = interpolation.with_signs(low, high)
        patterns, members = np.unique(interpolation.spanning(low, high), axis=0, return_inverse=True)
        cost = 0.0
        for index, spanning in enumerate(patterns):
            rows = np.flatnonzero(members.ravel() == index)
            if spanning[own:].sum() > _MOST_SIGNS:
                scores[rows] += shares[rows] * interpolation.switching[spanning[own:]].any(axis=0)
                cost += _PER_OPERATION * len(rows)
                continue
            patch = interpolation.patch(low[rows], high[rows], spanning)
            cost += _PER_OPERATION * (interpolation.cost + 300) * (1 + len(rows) / 300)
            cost += _PER_ENTRY * 10 * len(self.features) * patch.points[..., 0].size
            for column, pencil in enumerate(pencils):
                if (tested := due[rows, column]).any():
                    part = patch.of_boxes(tested)
                    fails = ~pencil.holds(part, margin)
                    due[rows[tested], column] = fails.any(axis=1)
                    scores[rows[tested]] += _split_scores(part, fails, pencil.norms)
                    cost += _PER_ENTRY * pencil.size**2 * fails.size
        return due, scores, cost

    def _around(self, points: Array) -> Array:
        """Return the points and their neighbours in the region: small and large moves along one coordinate."""
        region, names = self.schedule.region, self.schedule.names
        low, high = region.ends(names)
        widths = np.where(np.isfinite(high - low), high - low, 1.0)
        moves = (_MOVES[:, None, None] * np.diag(widths)).reshape(len(_MOVES) * len(names), len(names))
        moved = np.clip(points[:, None] + moves, low, high).reshape(len(points) * len(moves), len(names))
        return np.unique(np.vstack([points, moved[region.contains(names, moved)]]), axis=0)

    def _suspects(self, low: Array, high: Array) -> Array:
        """Pick centres and corners of failed boxes that lie in the region, with a column for each schedule name."""
        generator, middle = np.random.default_rng(len(low)), middle_of(low, high)
        rows = generator.integers(len(low), size=_SUSPECTS)
        corners = np.where(generator.random((_SUSPECTS, low.shape[1])) < 0.5, low[rows], high[rows])
        points = np.unique(
            np.vstack([middle[: _SUSPECTS // 4], np.where(np.isfinite(corners), corners, middle[rows])]), axis=0
        )
        points = self._originals.rows(points[~self.against_slabs(points, points)[0]])
        return points[:, [list(self.chart.originals).index(name) for name in self.schedule.names]]

    def _weakest(self, pencils: Sequence[Condition], points: Array) -> tuple[Array, float]:
        """Return the points where each condition has its smallest eigenvalues, and the smallest eigenvalue of all."""
        values = self._values.rows(points)
        points, values = (part[np.isfinite(values).all(axis=1)] for part in (points, values))
        least = np.array([pencil.least_eigenvalues(values) for pencil in pencils])
        worst = np.unique(np.argsort(least, axis=1, kind="stable")[:, :20])
        return points[worst[np.argsort(least.min(axis=0)[worst], kind="stable")]], float(least.min(initial=np.inf))


def _with_differences(condition: AffineLmi) -> AffineLmi:
    """Rewrite a condition so that the feature of a basis function before the step is its change, before - after.

    A before + B after = A (before - after) + (A + B) after. With fast sampling A and B nearly cancel. Errors in
    enclosing `before` and `after` one by one would not, and would dwarf the condition's margin.
    """
    terms = dict(condition.terms)
    for (i, j, _), matrix in condition.terms.items():
        if j and not i:
            terms[0, 0, j] = terms[0, 0, j] + matrix
    return AffineLmi(terms)


def _split_scores(patch: Patch, fails: Array, norms: Array) -> Array:
    """Score each axis of a failed box by how much splitting it would shrink the interpolation error.

    The curvature along an axis counts as far as the control points that fail are interior ones along that axis.
    """
    inner, outer = (fails @ (part / np.maximum(part.sum(axis=0), 1)) for part in (patch.is_inner, ~patch.is_inner))
    suspicion = 0.01 + np.maximum(inner - outer, 0.0) / np.maximum(inner, 1e-300)
    scores = np.nan_to_num(patch.blame @ norms + suspicion * (patch.bends @ norms), posinf=1e300)
    return np.asarray(scores * fails.any(axis=1, keepdims=True))
