"""The closed loop of an uncertain plant with a given controller, and the inequality that a storage must meet on it.

The loop is affine in the features, so its mean along a segment of states is the loop of the plant's mean Jacobian and
of the controller at the path mean. An inequality that is convex in the loop and holds at every state thus holds for
every step. It does not matter how the controller was found.

A model error v = Delta q is linear, time-invariant, stable and of gain at most 1. So it commutes with any stable filter
d, and the energy of d v never passes that of d q. With a bank of filters Psi and a matrix X > 0, the sum over time of
(Psi q)' X (Psi q) - (Psi v)' X (Psi v) is therefore never negative, and may be added to the inequality. That is an
integral quadratic constraint (Megretski and Rantzer 1997), and d is the D-scale of mu-analysis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from sympy import Expr

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.embedding.uncertain import Table, UncertainModel
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.region import Region
from incrsyn.intervals.taylor import Matrices, Taylor
from incrsyn.lmi.objectives import Inequality

_SAMPLES = 1500


@dataclass(frozen=True)
class Feedback:
    """A controller as the proof sees it: a matrix K from (xc, y, unknowns) to (xc+, u, residuals).

    K = gains[0] + the sum of rho_i gains[1 + i], or with `vertices` any blend of the gains that reproduces rho.
    Unknowns are further signals that the step solves for, so that the residuals are zero.
    """

    order: int
    # rho, as the step computes it from the plant's states.
    variables: tuple[Expr, ...]
    gains: Array
    # The value of rho for each of the gains, one a row.
    vertices: Array | None = None
    # With unknowns, the controller is constant + left @ K @ right. These are left, right and constant.
    around: tuple[Array, Array, Array] | None = None


@dataclass(frozen=True)
class ClosedLoop:
    """The map from (state, v, w, unknowns) to (state+ - state, Psi q, z, residuals).

    The state is the plant's, the controller's, and that of the filters Psi on each q and then on each v.
    """

    model: UncertainModel
    feedback: Feedback
    # The plant's region, with a range for anything else that the controller schedules on.
    region: Region
    # Psi is a chain of lags, and each moves toward its input by this share in a step.
    lags: tuple[float, ...] = ()

    @cached_property
    def _scheduling(self) -> Table:
        table = Table.of([self.feedback.variables], self.model.plant.parameters, first=self.model.features)
        if len(table.coefficients) > 1:
            # The loop takes the first coefficient alone, and would be that of another controller.
            raise AssertionError(f"the controller's variables have the factors {table.coefficients[1:]}")
        return table

    @property
    def features(self) -> tuple[Expr, ...]:
        """The functions in which the loop is affine: the plant's, then any more that the controller has."""
        return self._scheduling.features

    @cached_property
    def arguments(self) -> list[str]:
        """The names that the features depend on."""
        return [name for name in sorted(names_of(*self.features)) if not name.startswith("(")]

    @cached_property
    def points(self) -> Array:
        """Sample points of the region, with a column for each argument."""
        points = self.region.sample(self.arguments, _SAMPLES if self.features else 1)
        return np.asarray(points[self._program.with_slope(points, self._program.rows(points))])

    @cached_property
    def _program(self) -> Program:
        return Program(self.features, self.arguments)

    def weights_at(self, points: Array, shares: Array) -> Array:
        """Return 1 and the features at these points, with the parameters moved to these shares of their ranges."""
        moved = points.copy()
        for name, value in self.model.values_at(shares).items():
            if name in self.arguments:
                moved[:, self.arguments.index(name)] = value
        return np.column_stack([np.ones(len(moved)), self._program.rows(moved)])

    @cached_property
    def columns(self) -> dict[str, Array]:
        """For each group of the loop's inputs, the rows of the identity that pick it."""
        sizes, lags = self.model.sizes, len(self.lags) * self.model.sizes["v"]
        unknowns = self.feedback.around[2].shape[1] - self.feedback.order - sizes["y"] if self.feedback.around else 0
        counts = sizes["x"], self.feedback.order, lags, lags, sizes["v"], sizes["w"], unknowns
        return _pickers(dict(zip(("x", "xc", "on_q", "on_v", "v", "w", "unknowns"), counts, strict=True)))

    @cached_property
    def rows(self) -> dict[str, Array]:
        """For each group of the loop's outputs, the rows of the identity that pick it."""
        own = {key: len(self.columns[key]) for key in ("x", "xc", "on_q", "on_v")}
        filtered = self.model.sizes["v"] * (len(self.lags) + 1)
        return _pickers(own | {"q": filtered, "z": self.model.sizes["z"], "unknowns": len(self.columns["unknowns"])})

    @property
    def states(self) -> int:
        """The number of the loop's states."""
        return sum(len(self.columns[key]) for key in ("x", "xc", "on_q", "on_v"))

    @cached_property
    def _bank(self) -> tuple[Array, Array, Array, Array]:
        """A - I, B, C and D of the filters on all errors. Each output is what one lag lets through and the next not."""
        count, each = len(self.lags), np.eye(self.model.sizes["v"])
        outputs = np.eye(count + 1) - np.eye(count + 1, k=1)
        changes = np.array(self.lags)[:, None] * outputs[:count]
        A, B, C, D = (np.kron(each, part) for part in (changes[:, 1:], changes[:, :1], outputs[:, 1:], outputs[:, :1]))
        return A, B, C, D

    @cached_property
    def filtered_v(self) -> Array:
        """Psi v, as a matrix on the loop's inputs."""
        _, _, C, D = self._bank
        return np.asarray(C @ self.columns["on_v"] + D @ self.columns["v"])

    def at(self, shares: Array) -> Array:
        """Evaluate the loop in floating point, with the shape (vertices, 1 + features, rows, columns)."""
        return self._closed(self.model.at(shares), np.asarray, np.asarray)

    def enclosure(self, low: Array, high: Array) -> Taylor:
        """Enclose the same on a box of the parameters, whose corners are shares of their ranges."""
        plant = self.model.enclosure(low, high)
        return self._closed(plant, partial(Taylor.exact, plant.basis), partial(Taylor.rounded, plant.basis))

    def _closed(
        self, plant: Matrices, exact: Callable[[Array], Matrices], rounded: Callable[[Array], Matrices]
    ) -> Matrices:
        rows, columns, (A, B, C, D) = self.rows, self.columns, self._bank
        into = np.vstack([columns[key] for key in "xvw"])
        out_of = np.hstack([rows["x"].T, rows["on_q"].T @ B + rows["q"].T @ D, rows["z"].T])
        height, width, sizes = out_of.shape[1], len(into), self.model.sizes
        given = _pickers({"xc": self.feedback.order, "u": sizes["u"], "unknowns": len(rows["unknowns"])})
        taken = _pickers({"xc": self.feedback.order, "y": sizes["y"], "unknowns": len(rows["unknowns"])})
        left = out_of @ plant[0, :height, width:] @ given["u"] + sum(rows[k].T @ given[k] for k in ("xc", "unknowns"))
        right = taken["y"].T @ plant[0, height:, :width] @ into + sum(
            taken[k].T @ columns[k] for k in ("xc", "unknowns")
        )
        filters = (rows["on_q"].T @ A + rows["q"].T @ C) @ columns["on_q"]
        filters += rows["on_v"].T @ (A @ columns["on_v"] + B @ columns["v"])

        mixing, gains = self._mixing_and_gains(exact, rounded)
        first = np.eye(1 + len(self.features))[0][:, None, None]
        if self.feedback.around:
            before, after, constant = self.feedback.around
            gains = before @ gains @ after + first * constant
        gains = gains - first * (given["xc"].T @ taken["xc"])
        own = (out_of @ plant[:, :height, :width] @ into).reshape(plant.shape[0], -1)
        return (mixing @ own).reshape(-1, len(first), *filters.shape) + left @ gains @ right + first * filters

    def _mixing_and_gains(
        self, exact: Callable[[Array], Matrices], rounded: Callable[[Array], Matrices]
    ) -> tuple[Matrices, Matrices]:
        """For each vertex: how the plant's matrices make up those of the loop's features, and the controller's own."""
        feedback, identity = self.feedback, np.eye(1 + len(self.features))
        # rho = weights @ (1, features).
        weights, kept = self._scheduling.weights[0, :, 0].T, 1 + len(self.model.features)
        if feedback.vertices is None:
            spread = rounded(np.vstack([identity[0], weights]).T) @ feedback.gains.reshape(len(feedback.gains), -1)
            return exact(identity[None, :, :kept]), spread.reshape(1, len(identity), *feedback.gains.shape[1:])
        # The blend of the vertices is rho, so adding any multiple of vertex - rho to the features leaves their blend as
        # it is. This multiple moves them to the vertex, as far as rho determines them.
        spans = positive_or_one(np.ptp(self._program.rows(self.points), axis=0))
        scaled = weights[:, 1:] * spans
        lengths = positive_or_one(np.linalg.norm(scaled, axis=1))
        multiple = identity[:, 1:] @ (spans[:, None] * np.linalg.pinv(scaled / lengths[:, None], 1e-9) / lengths)
        moves = exact(feedback.vertices[:, :, None] * identity[0]) - rounded(weights)
        gains = exact(feedback.gains[:, None] * identity[0][:, None, None])
        return (multiple @ moves + identity).mT[:, :, :kept], gains

    def condition(self, inequality: Inequality, storage: Storage, directions: Array) -> Condition:
        """Set up an inequality of the objective as a quadratic form, taken along the columns of `directions`.

        Their rows are the loop's inputs, and then the variables by which Schur's complement makes the form affine in
        the loop: one for each state, each entry of Psi q, and each row of the inequality's T.
        """
        n, width, rows = self.states, self.columns["x"].shape[1], self.rows
        inputs, ahead, filtered, outputs = np.split(directions, np.cumsum([width, n, len(rows["q"])]), axis=-2)
        P, X, lift, w = storage.matrix, storage.scaling, storage.lift, self.columns["w"] @ inputs
        now, v = lift(storage.coordinates) @ inputs[..., :n, :], lift(self.filtered_v) @ inputs
        # With d = state+ - state, V(state+) = V(state) + 2 state'P d + d'P d. Slow modes lose no digits in this form.
        kept = inequality.keep - 1.0 if inequality.steps else inequality.keep
        fixed = (now.mT * kept) @ P @ now + ahead.mT @ P @ ahead + v.mT @ X @ v + filtered.mT @ X @ filtered
        divisor = inequality.divisor * np.eye(len(inequality.T))
        fixed = fixed + lift(w.mT) @ inequality.Q @ w + lift(outputs.mT) @ divisor @ outputs
        weights = (
            filtered.mT @ X @ rows["q"] + (lift(w.mT) @ inequality.S + lift(outputs.mT) @ inequality.T) @ rows["z"]
        )
        weights = weights + lift(inputs.mT) @ storage.slack @ rows["unknowns"]
        if inequality.steps:
            weights = weights + (ahead - now).mT @ P @ (storage.coordinates @ np.eye(n, rows["x"].shape[1]))
        return Condition(fixed, weights, inputs)


@dataclass(frozen=True)
class Storage:
    """The storage function and the multipliers at some parameters: as floats, as unknowns or as Taylor models.

    V = (coordinates @ state)' matrix (coordinates @ state).
    """

    coordinates: Array
    matrix: Any
    # X, with a block for each model error.
    scaling: Any
    # Finsler's multiplier of the residuals, with a row for each of the loop's inputs.
    slack: Any
    # Turns floats into numbers whose products are rounded as safely as the rest.
    lift: Callable[[Array], Any] = np.asarray


@dataclass(frozen=True)
class Condition:
    """A matrix inequality on the loop M: fixed + weights M inputs + its transpose is positive definite."""

    fixed: Any
    weights: Any
    inputs: Array

    def matrix(self, loop: Any, share: Array | float = 1.0) -> Any:
        """Return the matrix for this loop. For a stack of the features' matrices, `share` picks the constant's."""
        half = self.weights @ (loop @ self.inputs) + self.fixed * (0.5 * share)
        return half + half.mT


def scaling_of(blocks: Array) -> Array:
    """Join the scalings of the model errors, which run along the first axis, into X."""
    return np.asarray(block_diag(np.zeros((0, 0)), *blocks))


def _pickers(counts: dict[str, int]) -> dict[str, Array]:
    ends = np.cumsum(list(counts.values()))
    return dict(zip(counts, np.split(np.eye(ends[-1]), ends[:-1]), strict=True))
