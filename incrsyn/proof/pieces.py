"""The robust proof: the ranges of the parameters are cut into pieces, and each has a storage of its own.

The parameters are constant, so a run stays in one piece. On a box within it, the inequality is a Taylor model in the
parameters. It holds there if it holds at the polynomial's Bernstein control points, with room for the model's error.
Each of those is affine in the features, and goes to the proof by boxes of states.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial, reduce
from operator import mul

import numpy as np

from incrsyn.base import deadline, work
from incrsyn.base.arrays import Array
from incrsyn.embedding.cuts import extreme_rows
from incrsyn.embedding.schedule import Schedule
from incrsyn.embedding.uncertain import across
from incrsyn.intervals.interpolation import Patch
from incrsyn.intervals.taylor import Taylor, exponents_up_to, monomials_in
from incrsyn.lmi.objectives import Inequality, Level, Objective
from incrsyn.proof.balls import whitening
from incrsyn.proof.boxes import BoxProof
from incrsyn.proof.closed_loop import ClosedLoop, Storage, scaling_of
from incrsyn.proof.pencils import factorizes
from incrsyn.proof.vertices import factor_covers

# The share of its value at a box's centre that the inequality is proven to keep.
MARGIN = 1e-6
MOST_PIECES, HIGHEST_DEGREE = 32, 3
# The control points of a box; and the size of the terms that may be left to the error, for the sake of fewer of them.
_MOST_CONTROL_POINTS, _NEGLIGIBLE = 300, 1e-4
# Before the boxes of states are tried, the inequality is tested at about this many sampled states.
_SCREENED = 16
# In the units of the budget: a box of the parameters, and the most that its boxes of states may take.
_A_BOX, _PER_ENTRY, _FOR_STATES = 0.03, 1e-8, 0.25
_NARROWEST = 2.0**-12
_BATCH = 400_000


@dataclass(frozen=True)
class Piece:
    """A box of the parameters, with a storage and multipliers that are polynomials in them.

    The polynomials' variables run from -1 to 1 across the box. Their coefficients follow `exponents_up_to`.
    """

    # The box's corners, as shares of the ranges.
    low: Array
    high: Array
    degree: int
    coordinates: Array
    # Of shape (monomials, states, states).
    storage: Array
    # Of shape (monomials, model errors, filters, filters).
    scalings: Array
    slack: Array
    # The multipliers of the `linf` objective.
    forgetting: float = 0.0
    mu: float = 0.0

    def storage_at(self, shares: Array) -> Storage:
        """Evaluate the storage and the multipliers in floating point."""
        weights = monomials_at(self.low, self.high, self.degree, shares)
        matrix, scalings = np.tensordot(weights, self.storage, 1), np.tensordot(weights, self.scalings, 1)
        return Storage(self.coordinates, matrix, scaling_of(scalings), self.slack)

    def storage_on(self, low: Array, high: Array) -> Storage:
        """Enclose the same on a box within the piece. Its corners are those of the piece, halved some times."""
        basis = monomials_in(len(low))
        ends = 2 * (np.array([low, high]) - self.low) / (self.high - self.low) - 1
        variables = [across(basis, index, *pair) for index, pair in enumerate(ends.T.tolist())]
        matrix = scaling = Taylor.exact(basis, 0.0)
        for exponents, own, blocks in zip(
            exponents_up_to(len(low), self.degree), self.storage, self.scalings, strict=True
        ):
            factors = (variable for variable, power in zip(variables, exponents, strict=True) for _ in range(power))
            weight = reduce(mul, factors, Taylor.exact(basis, 1.0))
            matrix, scaling = matrix + weight * own, scaling + weight * scaling_of(blocks)
        return Storage(self.coordinates, matrix, scaling, self.slack, partial(Taylor.exact, basis))


@dataclass(frozen=True)
class PiecewiseCertificate:
    """A proven gamma for a closed loop, with the pieces that prove it. For a supply, gamma is 1."""

    loop: ClosedLoop
    gamma: float
    pieces: tuple[Piece, ...]
    # How many boxes of parameters and states the proof took.
    boxes: int

    @property
    def proof(self) -> str:
        """Where and how it is proven, in words."""
        plant, count = self.loop.model.plant, len(self.pieces)
        covered = ["the whole region"] * bool(self.loop.features) + ["all parameter values"] * bool(plant.parameters)
        covered += ["all model errors"] * bool(plant.errors)
        storages = f"{count} storage functions" if count > 1 else "one storage function"
        boxes = f", in {self.boxes:,} boxes" * (self.boxes > 1)
        return f"for {', '.join(covered) or 'the closed loop'} by {storages}{boxes}"


def monomials_at(low: Array, high: Array, degree: int, shares: Array) -> Array:
    """Evaluate the monomials of a piece with these corners."""
    variables = np.divide(2 * shares - low - high, high - low, out=np.zeros(len(low)), where=low < high)
    return np.asarray((variables ** exponents_up_to(len(low), degree)).prod(axis=1))


def are_a_partition(pieces: Sequence[Piece]) -> bool:
    """Whether the pieces come from halving the whole box of the ranges, and fill it."""
    for piece in pieces:
        widths = piece.high - piece.low
        is_halved = (np.frexp(widths)[0] == 0.5) & (widths >= _NARROWEST) & (piece.low % np.abs(widths) == 0)
        if not (is_halved & (piece.low >= 0) & (piece.high <= 1)).all():
            return False
    if any(((one.low < other.high) & (other.low < one.high)).all() for one, other in itertools.combinations(pieces, 2)):
        return False
    return sum(math.prod(map(Fraction, piece.high - piece.low)) for piece in pieces) == 1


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
        self.states = BoxProof(Schedule(list(loop.features), loop.arguments, loop.region), 0) if loop.features else None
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
                controls = form and ControlPoints(form, self._reach)
                done, spent, suspects = self._on_box(controls, low, high, points, left) if controls else (0, 0, points)
                boxes, left = boxes + done, left - spent - _A_BOX
                work.spend(_A_BOX)
                if done:
                    continue
                points = np.unique(np.vstack([points, suspects]), axis=0)
                if failure := self._failure(piece, inequality, low, high, points, controls):
                    return Outcome(False, boxes, budget - left, failure)
                scores = (high - low) * 1e-9 + (self._split_scores(form) if form else 0.0)
            if not len(low) or (high - low)[axis := int(scores.argmax())] <= _NARROWEST:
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

    def _on_box(
        self, controls: ControlPoints, low: Array, high: Array, points: Array, budget: float
    ) -> tuple[int, float, Array]:
        """Prove a box of the parameters. Return the boxes that it took or else 0, the cost, and states that failed."""
        weights = np.vstack([self.loop.weights_at(points, corner)[:, 1:] for corner in self._corners(low, high)])
        cost = _PER_ENTRY * controls.size**2 * len(weights)
        if not controls.proven_at(weights, 0 * weights, MARGIN).all():
            return 0, cost, points[:0]
        if self.states is None:
            return 1, cost, points[:0]
        ranges = {name: (least, most) for name, least, most in self._ranges(low, high)}
        verdict = self.states.within(ranges, controls, MARGIN, _FOR_STATES * budget if len(low) else budget)
        return verdict.boxes * (verdict.margin is not None), cost + verdict.spent, verdict.weakest[:8]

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


class ControlPoints:
    """Matrices, each affine in the features, whose convex hull holds a Taylor model up to a bounded error."""

    def __init__(self, form: Taylor, reach: Array) -> None:
        """`form` has the shape (vertices, 1 + features, size, size), and `reach` is about how large those become."""
        exponents = form.basis.exponents[: len(form.coefficients)]
        norms = np.linalg.norm(form.coefficients, axis=(-2, -1))
        self.degrees = _degrees(exponents, norms.max(axis=1) @ reach)
        is_kept = (exponents <= self.degrees).all(axis=1)
        weights = np.ones((1, int(is_kept.sum())))
        for degree, powers in zip(self.degrees.tolist(), exponents[is_kept].T, strict=True):
            weights = (weights[:, None] * _bernstein(degree)[:, powers]).reshape(-1, len(powers))
        # One row for each control point and vertex.
        self.matrices = np.tensordot(weights, form.coefficients[is_kept], 1).reshape(-1, *form.shape[1:])
        self.norms = np.linalg.norm(self.matrices, axis=(-2, -1)).max(axis=0)[1:]
        self.errors = (np.linalg.norm(form.radius, axis=(-2, -1)) + norms[~is_kept].sum(axis=0)).max(axis=0)
        self.magnitudes = norms.sum(axis=0).max(axis=0)
        # Every entry is a sum of at most this many products. The same share of the trace covers the Cholesky
        # factorization (Rump, BIT 46, 2006).
        side = form.shape[-1]
        self.rounding = 2.0**-50 * (side * (side + 10) + len(weights.T) + form.shape[1] + 4 * len(self.degrees))
        self.size = math.ceil(side * math.sqrt(len(self.matrices)))
        self._failed = np.zeros(len(self.matrices))

    def proven_at(self, values: Array, radii: Array, margin: float) -> Array:
        """For each row of feature values: whether all matrices are above `margin` for all values within its radii."""
        weights = np.column_stack([np.ones(len(values)), values])
        reach, side = np.abs(weights) + np.column_stack([np.zeros(len(values)), radii]), self.matrices.shape[-1]
        error = (
            reach @ self.errors + radii @ self.norms + self.rounding * (reach @ self.magnitudes + 1)
        ) * 1.001 + margin
        proven, at_once = error < 1, max(_BATCH // (side**2 * len(self.matrices)), 1)
        for first in range(0, len(values), at_once):
            part = slice(first, first + at_once)
            matrices = np.ascontiguousarray(self._by_entry @ weights[part].T)
            matrices[np.arange(side), np.arange(side)] -= error[part]
            holds = factorizes(matrices.reshape(side, side, -1)).reshape(len(self.matrices), -1)
            proven[part] &= holds.all(axis=0)
            self._failed += (~holds).sum(axis=1)
        return np.asarray(proven)

    @cached_property
    def _by_entry(self) -> Array:
        return np.ascontiguousarray(self.matrices.transpose(2, 3, 0, 1))

    def holds(self, patch: Patch, margin: float) -> Array:
        """Prove the inequality at each control point of each box of states."""
        values, radii = (part.reshape(-1, len(self.norms)) for part in (patch.points, patch.radii))
        return self.proven_at(values, radii, margin).reshape(patch.points.shape[:2])

    def _suspects(self, count: int) -> Array:
        return np.argsort(-self._failed, kind="stable")[:count]

    def least_eigenvalues(self, values: Array) -> Array:
        """Estimate the least eigenvalue at each row of feature values, from the matrices that have failed most."""
        weights = np.column_stack([np.ones(len(values)), values])
        matrices = np.einsum("pf,cfij->pcij", weights, self.matrices[self._suspects(2)])
        return np.asarray(np.linalg.eigvalsh(matrices)[..., 0].min(axis=1) - np.abs(weights) @ self.errors)

    def weakest(self, weights: Array) -> Array:
        """Return the place in the box, from 0 to 1 along each side, of the control point that fares worst."""
        suspects = self._suspects(12)
        least = np.linalg.eigvalsh(np.einsum("pf,cfij->cpij", weights, self.matrices[suspects]))[..., 0].min(axis=1)
        counts = self.degrees + 1
        place = np.unravel_index(suspects[least.argmin()] // (len(self.matrices) // counts.prod()), tuple(counts))
        return np.where(self.degrees > 0, np.array(place) / np.maximum(self.degrees, 1), 0.5)


def _degrees(exponents: Array, sizes: Array) -> Array:
    """Choose the degree along each side: raise it where most is left out, for as long as the points are few."""
    degrees = np.minimum(exponents.max(axis=0), 1)
    while len(degrees):
        left_out = sizes @ (exponents > degrees)
        is_affordable = (degrees + 1).prod() / (degrees + 1) * (degrees + 2) <= _MOST_CONTROL_POINTS
        if not (left_out * is_affordable).max() > _NEGLIGIBLE:
            break
        degrees[(left_out * is_affordable).argmax()] += 1
    return degrees


def _bernstein(degree: int) -> Array:
    """The Bernstein coefficients of 1, x, x^2, ... on [-1, 1], one column each.

    The i-th of x^k is the mean product of k out of `degree` numbers, of which i are 1 and the others -1.
    """

    def mean(ones: int, power: int) -> float:
        ways = (math.comb(ones, power - j) * math.comb(degree - ones, j) * (-1) ** j for j in range(power + 1))
        return sum(ways) / math.comb(degree, power)

    return np.array([[mean(ones, power) for power in range(degree + 1)] for ones in range(degree + 1)])
