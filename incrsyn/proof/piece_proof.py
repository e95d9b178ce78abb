"""The proof of one piece of the parameters' ranges.

On a box within the piece, the inequality is a Taylor model in the parameters. It holds there if it holds at the
polynomial's Bernstein control points, with room for the model's error. Each of those is affine in the features. So it
holds on the region if it does at the corners of the features' ranges, or else by the proof by boxes of states.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from incrsyn.base import deadline, work
from incrsyn.base.arrays import Array
from incrsyn.embedding.cuts import extreme_rows
from incrsyn.embedding.model import TIGHTNESS, upper_bound
from incrsyn.embedding.schedule import Schedule
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.taylor import Taylor
from incrsyn.lmi.objectives import Inequality, Level, Objective
from incrsyn.proof.balls import whitening
from incrsyn.proof.boxes import BoxProof, Verdict
from incrsyn.proof.closed_loop import ClosedLoop
from incrsyn.proof.control_points import ControlPoints
from incrsyn.proof.pieces import MARGIN, NARROWEST, Piece
from incrsyn.proof.vertices import factor_covers

# The most that a piece may take, in the units of `BoxProof`. A design gets less, so that a file that is read has
# room for another machine's rounding.
DESIGN_BUDGET, READING_BUDGET = 14.0, 50.0
# What a box of the parameters costs, and an entry of a matrix that is factorized.
_A_BOX, _PER_ENTRY = 0.03, 1e-8
# Before the boxes of states are tried, the inequality is tested at about this many sampled states.
_SCREENED = 16
# The corners of the features' ranges are tried for up to this many features.
_FEW_FEATURES = 8


@dataclass(frozen=True)
class Outcome:
    """The result of an attempt to prove a piece."""

    is_proven: bool
    # The boxes of parameters and states that it took, and the part of the budget.
    boxes: int
    spent: float
    # If the inequality was seen to fail: at these shares of the ranges, and this point of the loop's arguments.
    failure: tuple[Array, Array] | None = None


class PieceProof:
    """Proves pieces for one loop. What does not depend on the storage is worked out once."""

    def __init__(self, loop: ClosedLoop, objective: Objective) -> None:
        self.loop, self.objective = loop, objective
        features = loop.weights_at(loop.points, np.full(len(loop.model.plant.parameters), 0.5))[:, 1:]
        self._screened = loop.points[extreme_rows(features, _SCREENED)]
        self._reach = np.r_[1.0, np.abs(features).max(axis=0)]

    def run(self, piece: Piece, gamma: float, budget: float) -> Outcome:
        """Try to prove the objective at this gamma on a piece, halving its box wherever that fails."""
        qsr, boxes, left, points = self.objective.qsr, 0, budget, self._screened
        if not gamma > 0 or (qsr is not None and not factor_covers(qsr[2])):
            return Outcome(False, 0, 0.0)
        pending = [(piece.low, piece.high, each) for each in self._inequalities(piece, gamma)]
        while pending and left > 0:
            deadline.stage(f"proving the parameters' ranges: {boxes:,} boxes done")
            low, high, inequality = pending.pop()
            with np.errstate(all="ignore"):
                form = self._form(piece, inequality, low, high)
                controls = ControlPoints(form, self._reach) if form else None
                verdict = self._on_box(controls, low, high, points, left) if controls else Verdict(None, 0, points)
                left -= verdict.spent + _A_BOX
                work.spend(_A_BOX)
                if verdict.margin is not None:
                    boxes += verdict.boxes
                    continue
                points = np.unique(np.vstack([points, verdict.weakest[:_SCREENED]]), axis=0)
                if failure := self._failure(piece, inequality, low, high, points, controls):
                    return Outcome(False, boxes, budget - left, failure)
                # The model's error has no side of its own, so the widest is blamed.
                error = float(controls.errors @ self._reach) if controls else 1.0
                scores = (high - low) / (high - low).max(initial=0.0) * (10 * error + 1e-9)
                scores += self._split_scores(form) if form else 0.0
            if not len(low) or (high - low)[axis := int(scores.argmax())] <= NARROWEST:
                return Outcome(False, boxes, budget - left)
            middle = np.where(np.arange(len(low)) == axis, (low + high) / 2, np.nan)
            pending += [(low, np.fmin(high, middle), inequality), (np.fmax(low, middle), high, inequality)]
        return Outcome(not pending, boxes, budget - left)

    def _inequalities(self, piece: Piece, gamma: float) -> Iterator[Inequality]:
        """The objective's inequalities, each a little stricter than the rounding of its numbers could have lost."""
        sizes = self.loop.model.sizes
        for each in self.objective.inequalities(Level(gamma, piece.forgetting, piece.mu), sizes["w"], sizes["z"]):
            supply = each.Q - 1e-15 * gamma * np.eye(sizes["w"]) * self.objective.has_multipliers
            yield replace(each, keep=each.keep - 1e-15 * (each.keep != 1), Q=supply)

    def _size(self, inequality: Inequality) -> int:
        return self.loop.columns["x"].shape[1] + self.loop.states + len(self.loop.rows["q"]) + len(inequality.T)

    def _in_floats(self, piece: Piece, inequality: Inequality, shares: Array, points: Array, along: Array) -> Array:
        """The inequality's matrix at each vertex and point, along the columns of `along`."""
        loops = np.einsum("pf,vfij->pvij", self.loop.weights_at(points, shares), self.loop.at(shares))
        return np.asarray(self.loop.condition(inequality, piece.storage_at(shares), along).matrix(loops))

    def _directions(self, piece: Piece, inequality: Inequality, shares: Array) -> Array | None:
        """Directions along which the inequality is near the identity at these parameters; None if it fails there."""
        directions, n = np.eye(self._size(inequality)), self.loop.states
        try:
            directions[:n, :n] = np.linalg.inv(piece.coordinates)
        except np.linalg.LinAlgError:
            return None
        scale = whitening(self._in_floats(piece, inequality, shares, self._screened, directions).mean(axis=(0, 1)))
        return None if scale is None else directions @ scale.T

    def _form(self, piece: Piece, inequality: Inequality, low: Array, high: Array) -> Taylor | None:
        """Enclose the inequality's matrices on a box. A congruence with any square matrix proves as much."""
        if (directions := self._directions(piece, inequality, (low + high) / 2)) is None:
            return None
        condition = self.loop.condition(inequality, piece.storage_on(low, high), directions)
        first = np.eye(1 + len(self.loop.features))[0][:, None, None]
        form: Taylor = condition.matrix(self.loop.enclosure(low, high), first)
        return form if np.isfinite(form.bound).all() else None

    def _on_box(self, controls: ControlPoints, low: Array, high: Array, points: Array, budget: float) -> Verdict:
        """Prove a box of the parameters for all states, unless the control points fail at one of these."""
        sampled = np.vstack([self.loop.weights_at(points, corner)[:, 1:] for corner in self._corners(low, high)])
        cost = _PER_ENTRY * controls.size**2 * len(sampled)
        if not controls.proven_at(sampled, 0 * sampled, MARGIN).all():
            return Verdict(None, 0, points[:0], spent=cost)
        if (corners := self._feature_corners) is not None:
            cost += _PER_ENTRY * controls.size**2 * len(corners)
            if controls.proven_at(corners, 0 * corners, MARGIN, is_tentative=True).all():
                return Verdict(MARGIN, 1, points[:0], spent=cost)
        ranges = {name: (least, most) for name, least, most in self._ranges(low, high)}
        # A narrower box has fewer control points, and so may prove the states for less.
        verdict = self._by_boxes.within(ranges, controls, MARGIN, budget / 2 if len(low) else budget)
        return replace(verdict, spent=verdict.spent + cost)

    @cached_property
    def _feature_corners(self) -> Array | None:
        """The corners of a box that is proven to hold the features; None if they are too many or unbounded."""
        loop, ends = self.loop, []
        if len(loop.features) > _FEW_FEATURES or any(len(names_of(feature)) > 2 for feature in loop.features):
            return None
        seen = Program(loop.features, loop.arguments).rows(loop.points)
        for feature, values in zip(loop.features, seen.T, strict=True):
            bounds = (
                upper_bound(side * feature, loop.arguments, loop.region, side * values, TIGHTNESS) for side in (-1, 1)
            )
            ends.append([side * bound for side, (bound, _) in zip((-1, 1), bounds, strict=True)])
        return np.array(list(itertools.product(*ends))) if np.isfinite(ends).all() else None

    @cached_property
    def _by_boxes(self) -> BoxProof:
        return BoxProof(Schedule(list(self.loop.features), self.loop.arguments, self.loop.region), 0)

    def _corners(self, low: Array, high: Array) -> list[Array]:
        return [low, high] if set(self.loop.arguments) & set(self.loop.model.plant.parameters) else [low]

    def _ranges(self, low: Array, high: Array) -> Iterator[tuple[str, float, float]]:
        """Each parameter's range on a box, rounded outward."""
        model = self.loop.model
        lows, highs = model.values_at(low), model.values_at(high)
        for name, ends in model.plant.parameters.items():
            room = 1e-14 * max(map(abs, ends))
            yield name, lows[name] - room, highs[name] + room

    def _failure(
        self,
        piece: Piece,
        inequality: Inequality,
        low: Array,
        high: Array,
        points: Array,
        controls: ControlPoints | None,
    ) -> tuple[Array, Array] | None:
        """Look for parameters and a state at which the inequality itself fails, so that halving is in vain."""
        middle = (low + high) / 2
        if (directions := self._directions(piece, inequality, middle)) is None:
            return middle, points[0]
        shares = low + (high - low) * controls.weakest(self.loop.weights_at(points, middle)) if controls else middle
        least = np.linalg.eigvalsh(self._in_floats(piece, inequality, shares, points, directions))[..., 0].min(axis=1)
        return (shares, points[least.argmin()]) if least.min() < 10 * MARGIN else None

    def _split_scores(self, form: Taylor) -> Array:
        """Score each parameter by how much halving its range would bring the control points nearer to the truth."""
        model, exponents = self.loop.model, form.basis.exponents[: len(form.coefficients)]
        sizes = np.linalg.norm(form.coefficients, axis=(-2, -1)).max(axis=1) @ self._reach
        # Inside a feature, a parameter is taken to vary apart from itself elsewhere, which is an error of first order.
        is_inside = np.isin(list(model.plant.parameters), self.loop.arguments)
        return np.asarray(sizes @ ((exponents > 1) + 0.1 * (exponents > 0) * (is_inside + 0.01)))
