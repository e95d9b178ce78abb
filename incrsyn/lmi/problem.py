"""A semidefinite program under construction, each LMI scaled on its way in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array, symmetric_power
from incrsyn.lmi.affine import Affine, Matrix
from incrsyn.lmi.cones import Cone, pack, unpack
from incrsyn.lmi.solvers import DENSE, Solver

# An error in a cost near one that is small beside the search's own tolerance.
TRUSTED_ERROR = 3e-5
# The dense solver is left with a larger one only by LMIs that have no solution, where refining is slow and in vain.
HOPELESS = 1.0
# The slacks that each refinement magnifies to one.
ZOOMS = (1e-3, 1e-6)


@dataclass(frozen=True)
class Solution:
    """A solver's primal point and the dual of each LMI. `solution[matrix]` evaluates a matrix at that point."""

    x: Array
    duals: list[Array]

    def __getitem__(self, matrix: Matrix) -> Array:
        return matrix.value(self.x) if isinstance(matrix, Affine) else np.asarray(matrix)


class Problem:
    """A semidefinite program: declare the unknowns, require LMIs in them, and minimize a cost."""

    def __init__(self) -> None:
        self._count = 0
        self._lmis: list[Affine] = []

    def _unknown(self, basis: Array) -> Affine:
        first, self._count = self._count, self._count + len(basis)
        return Affine(np.zeros(basis.shape[1:]), {first: basis})

    def full(self, rows: int = 1, columns: int = 1) -> Affine:
        """Declare an unknown matrix with no structure; by default a scalar."""
        return self._unknown(np.eye(rows * columns).reshape(rows * columns, rows, columns))

    def symmetric(self, size: int) -> Affine:
        """Declare an unknown symmetric matrix."""
        return self._unknown(unpack(np.eye(size * (size + 1) // 2), size))

    def diagonal(self, size: int) -> Affine:
        """Declare an unknown diagonal matrix."""
        return self._unknown(np.eye(size)[:, :, None] * np.eye(size))

    def require(self, lmi: Matrix, margin: Affine | None = None) -> int:
        """Ask for lmi >= margin * I, after scaling. Returns the index of its dual."""
        scaled = _equilibrated(lmi if isinstance(lmi, Affine) else Affine(lmi, {}))
        self._lmis.append(scaled if margin is None else scaled - margin * np.eye(scaled.shape[0]))
        return len(self._lmis) - 1

    def minimize(self, cost: Affine, solver: Solver) -> Solution | None:
        """Minimize a scalar cost, and refine a doubtful solution. Return None if the solver gives no finite point."""
        cones, prices = [self._cone(lmi) for lmi in self._lmis], self._cone(cost).coefficients[0]
        solution = Solution(*solver.minimize(prices, cones))
        if not np.isfinite(solution.x).all():
            return None
        for zoom in ZOOMS if prices.any() else ():
            if not TRUSTED_ERROR <= _doubt(solution, prices, cones) <= (HOPELESS if solver.name == DENSE else np.inf):
                break
            closer = _zoomed(solution, prices, cones, zoom, solver)
            solution = min(solution, closer, key=lambda candidate: _doubt(candidate, prices, cones))
        return solution

    def empty_radius(self, solution: Solution, margin: Affine) -> float:
        """A radius within which no x solves the LMIs with a margin of zero, by weak duality on the solver's duals."""
        offset, slope = 0.0, np.zeros(self._count)
        for lmi, dual in zip(self._lmis, solution.duals, strict=True):
            if not np.isfinite(dual).all():
                return 0.0
            cone = self._cone(lmi)
            weight = pack(symmetric_power(unpack(dual, cone.size), 1, 0.0))
            offset += weight @ cone.constant
            slope += weight @ cone.coefficients
        slope[list(margin.terms)] = 0
        return float(max(-offset, 0.0) / max(float(np.linalg.norm(slope)), 1e-14))

    def _cone(self, lmi: Affine) -> Cone:
        constant = pack(lmi.constant)
        coefficients = np.zeros((len(constant), self._count))
        for first, part in lmi.terms.items():
            coefficients[:, first : first + len(part)] = pack(part).T
        coefficients[np.abs(coefficients) < 1e-15] = 0
        return Cone(lmi.shape[0], constant, coefficients)


def _equilibrated(lmi: Affine) -> Affine:
    """A congruent LMI whose coefficients F_j have sum(F_j^2) near I (operator scaling).

    Rows and columns alone cannot do this: a slow mode makes every coefficient small along one
    direction, which is seldom an axis. The effect is that of a delta-operator form for each mode.
    """
    size = lmi.shape[0]
    if size == 0:
        return Affine(np.ones((1, 1)), {})
    parts = np.concatenate([lmi.constant[None], *lmi.terms.values()])
    for _ in range(8):
        flat = parts.reshape(-1, size)
        gram = flat.T @ flat
        values = np.linalg.eigvalsh(gram)
        if values[-1] == 0 or (values[0] > 0.25 and values[-1] < 4):
            break
        factor = symmetric_power(gram, -0.25, values[-1] * 1e-8)
        parts = factor @ parts @ factor
    ends = np.cumsum([1, *map(len, lmi.terms.values())])
    return Affine(parts[0], dict(zip(lmi.terms, np.split(parts, ends)[1:], strict=False)))


def _doubt(solution: Solution, prices: Array, cones: list[Cone]) -> float:
    """How far the cost may be from the optimum, judged by the gap and by what the residuals are worth."""
    if not all(np.isfinite(part).all() for part in (solution.x, *solution.duals)):
        return np.inf
    gap, residual = 0.0, -prices
    for cone, dual in zip(cones, solution.duals, strict=True):
        slack = cone.constant + cone.coefficients @ solution.x
        violation = max(-np.linalg.eigvalsh(unpack(slack, cone.size))[0], 0.0)
        gap += abs(dual @ slack) + violation * (1 + np.linalg.norm(dual))
        residual = residual + dual @ cone.coefficients
    return float(gap + np.abs(residual) @ (1 + np.abs(solution.x)))


def _zoomed(solution: Solution, prices: Array, cones: list[Cone], zoom: float, solver: Solver) -> Solution:
    """Solve again for the step from a doubtful solution, with its nearly singular directions magnified.

    Barely damped or barely controllable modes leave slacks below the solver's tolerance, though a
    factor of two in gamma may hang on them.
    """
    magnifiers, constants, rows = [], [], []
    for cone in cones:
        slack = unpack(cone.constant + cone.coefficients @ solution.x, cone.size)
        magnifier = symmetric_power(slack, -0.5, zoom)
        magnifiers.append(magnifier)
        constants.append(pack(magnifier @ slack @ magnifier))
        rows.append(pack(magnifier @ unpack(cone.coefficients.T, cone.size) @ magnifier).T)
    _, sizes, directions = np.linalg.svd(np.vstack(rows), full_matrices=False)
    steps = (directions.T / np.maximum(sizes, 1e-300))[:, sizes > 1e-13 * sizes[0]]
    magnified = [
        Cone(cone.size, constant, row @ steps) for cone, constant, row in zip(cones, constants, rows, strict=True)
    ]
    scale = np.linalg.norm(prices @ steps)
    step, duals = solver.minimize(prices @ steps / scale, magnified)
    duals = [
        scale * pack(magnifier @ unpack(dual, len(magnifier)) @ magnifier)
        for magnifier, dual in zip(magnifiers, duals, strict=True)
    ]
    return Solution(solution.x + steps @ step, duals)
