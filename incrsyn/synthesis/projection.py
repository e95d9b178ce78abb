"""Synthesis with the controller eliminated (Gahinet and Apkarian 1994; Apkarian, Gahinet and Becker 1995).

The storage and Bu, Cy, Dzu, Dyw are the same at all vertices, so two symmetric unknowns R and S remain.
Each vertex controller then follows in closed form.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from incrsyn.base.arrays import Array, column_space, positive_or_one, symmetric_power
from incrsyn.embedding.system import System, quarters
from incrsyn.lmi.affine import Matrix, SameMatrix, block, symmetric
from incrsyn.lmi.conditions import Certified, Conditions, Unknowns, Values, Variables, Vertex
from incrsyn.lmi.objectives import Inequality, Level
from incrsyn.lmi.problem import Problem
from incrsyn.lmi.scaling import Frame
from incrsyn.proof.elimination import DEPENDENT
from incrsyn.proof.vertices import certify

# A vertex's LMIs: on what the controls cannot move, on what the measurements cannot see, and the coupling of R and S.
CONTROL_SIDE, MEASUREMENT_SIDE, COUPLING_SIDE = range(3)


@dataclass(frozen=True)
class OutputFeedback(Conditions):
    """The base of both synthesis methods: a storage whose plant block is S, and whose inverse has R there."""

    @cached_property
    def root(self) -> Array:
        """The square roots of the frame's `sizes`."""
        return np.sqrt(self.frame.sizes)

    def sized(self, unknown: SameMatrix) -> SameMatrix:
        """Multiply an unknown by `root` on both sides, so that the identity becomes diag(sizes)."""
        return cast(SameMatrix, unknown * np.outer(self.root, self.root))

    def frame_at(self, values: Values) -> Frame:
        """Return the frame that balances this solution: there R and S are equal and diagonal."""
        R, S = (self.root[:, None] * symmetric_power(values[name], 0.5, 1e-4, 1e6) for name in self.storage_names)
        return self.frame.balanced(R, S)

    def proven(self, level: Level, factor: Array, controllers: Array) -> Certified | None:
        """Take a storage factor and controllers out of the frame, and prove them in the user's units."""
        _, controls, measurements = self.scaled
        ones = np.ones(len(self.root))
        controllers = np.r_[ones, controls][:, None] * controllers / np.r_[ones, measurements]
        factor = factor @ block_diag(self.frame.inverse, np.diag(ones))
        certificate = certify(self.objective, level, factor, self.model, self.vertices, controllers, self.remainder)
        return Certified(certificate, controllers) if certificate else None


@dataclass(frozen=True)
class Projection(OutputFeedback):
    """The synthesis LMIs in R and S, with the controller eliminated by the projection lemma."""

    storage_names = ("R", "S")

    @property
    def sides(self) -> int:
        """The number of LMI groups at a vertex: on the controls, on the measurements, and perhaps the coupling."""
        # A constant storage has one coupling for all vertices.
        return 3 if self.basis_size else 2

    @property
    def needs_all_vertices(self) -> bool:
        """Whether every vertex has unknowns of its own, as for `h2` and `linf`."""
        # Two inequalities share the controller's output equation, which therefore cannot be eliminated.
        return not self.objective.is_one_inequality

    def unknowns(self, problem: Problem) -> Unknowns:
        """Declare R and S, and for `h2` and `linf` the controller's output equation (W, X) at each vertex."""
        n, nu, ny = len(self.root), self.model.Bu.shape[-1], self.model.Cy.shape[-2]
        unknowns = {term: problem.symmetric(n) for name in self.storage_names for term in self.terms_of(name)}
        for vertex in range(len(self.vertices) if self.needs_all_vertices else 0):
            unknowns |= {f"W{vertex}": problem.full(nu, n) * self.root, f"X{vertex}": problem.full(nu, ny)}
        return unknowns

    def shared(self, unknowns: Variables) -> list[Matrix]:
        """Return the coupling condition [R I; I S] > 0, in the frame's scaling."""
        return [self._coupling(unknowns["R"], unknowns["S"])]

    def _coupling(self, R: Matrix, S: Matrix) -> Matrix:
        return symmetric([R, np.diag(1 / self.frame.sizes)], [S])

    def at_vertex(self, unknowns: Variables, level: Level, vertex: Vertex, side: int) -> list[Matrix]:
        """Return a vertex's LMIs on one side: the controls, the measurements, or the coupling of R and S."""
        plant, inequalities = self.plants[vertex], self.inequalities(level)
        both = [self.before_and_after(unknowns, name, vertex) for name in self.storage_names]
        if side == COUPLING_SIDE:
            return [self._coupling(both[0][1], both[1][1])]
        step, (R, R_next), (S, S_next) = inequalities[0], *(map(self.sized, pair) for pair in both)
        if side == MEASUREMENT_SIDE:
            return [self.unseen.T @ step.storage_form(S, plant, S_next) @ self.unseen]
        if self.needs_all_vertices:
            W, X = unknowns[f"W{vertex}"], unknowns[f"X{vertex}"]
            # The paper's lemma without slack, less the block row that holds U and V.
            G = symmetric([R, np.eye(len(plant.A))], [S])
            A = block([[plant.A @ R + plant.Bu @ W, plant.A + plant.Bu @ X @ plant.Cy]])
            C = block([[plant.Cz @ R + plant.Dzu @ W, plant.Cz + plant.Dzu @ X @ plant.Cy]])
            B, D = plant.Bw + plant.Bu @ X @ plant.Dyw, plant.Dzw + plant.Dzu @ X @ plant.Dyw
            return [inequality.matrix(R, G, A, B, C, D) for inequality in inequalities]
        reach = self.reach(step, plant.A, plant.Cz)
        now = symmetric([R_next, step.input_columns(plant.Bw)], [step.supply(plant.Dzw)])
        return [self.unmoved.T @ now @ self.unmoved - (reach / step.keep) @ R @ reach.mT]

    @cached_property
    def unseen(self) -> Array:
        """The directions of (x, w) that no measurement sees."""
        plant, step = self.plants[0], self.inequalities(Level(1.0))[0]
        return self._complement(np.hstack([plant.Cy, step.input_columns(plant.Dyw)]).T)

    @cached_property
    def unmoved(self) -> Array:
        """The directions of (x+, z) that no control moves."""
        plant, step = self.plants[0], self.inequalities(Level(1.0))[0]
        return self._complement(np.vstack([plant.Bu, step.output_rows(plant.Dzu)]))

    def reach(self, step: Inequality, to_states: Array, to_outputs: Array) -> Array:
        """Project a map into x+ and z onto the directions that no control moves."""
        return self.unmoved.T @ np.concatenate([to_states, step.output_rows(to_outputs)], axis=-2)

    def _complement(self, columns: Array) -> Array:
        """A basis of the vectors orthogonal to the columns, orthonormal where the storage is the identity."""
        scale = np.r_[self.root, np.ones(len(columns) - len(self.root))][:, None]
        return column_space(columns / scale, DEPENDENT)[1] / scale

    def certified(self, values: Values, scaled_level: Level, level: Level) -> Certified | None:
        """Build the closed-loop storage and each vertex controller in closed form, and prove them; None on failure."""
        n = len(self.root)
        R = self.sized(values["R"])
        try:
            roots = [self.root[:, None] * np.linalg.cholesky(values[name]) for name in self.storage_names]
            balanced = Frame(np.eye(n), np.eye(n), np.ones(n), 1.0).balanced(*roots)
            # With R = S = cosh(t) the storage [cosh t, sinh t; sinh t, cosh t] has this square root.
            half = np.arccosh(balanced.sizes) / 2
            cosh, sinh = np.diag(np.cosh(half)), np.diag(np.sinh(half))
            factor = np.block([[cosh @ balanced.inverse, sinh], [sinh @ balanced.inverse, cosh]])
            inverse = np.block([[balanced.basis @ cosh, -balanced.basis @ sinh], [-sinh, cosh]])
            step, coupling = self.inequalities(scaled_level)[0], (inverse @ inverse.T)[n:, :n]
            controllers = []
            for vertex in range(len(self.vertices)):
                plant, output = self.plants[vertex], None
                if self.needs_all_vertices:
                    W, X = values[f"W{vertex}"], values[f"X{vertex}"]
                    output = np.hstack([np.linalg.solve(coupling.T, (W - X @ plant.Cy @ R).T).T, X])
                controllers.append(_vertex_controller(plant, step, factor, inverse, output))
        except np.linalg.LinAlgError:
            return None
        return self.proven(level, factor, np.array(controllers))


def _vertex_controller(plant: System, step: Inequality, factor: Array, inverse: Array, output: Array | None) -> Array:
    """Compute K = [[Ac, Bc], [Cc, Dc]] that meets the inequality with this storage; `output` fixes its last rows."""
    n, states = len(plant.A), len(factor)
    M, L, R = plant.augmented(n)
    if output is not None:
        M, L = M + L[:, n:] @ output @ R, L[:, :n]
    left, right = block_diag(factor, np.eye(len(plant.Cz))), block_diag(inverse, np.eye(plant.Bw.shape[1]))
    L, R = left @ L, R @ right
    F = step.matrix(np.eye(states), np.eye(states), *quarters(left @ M @ right, states))
    rows = np.vstack([L[:states], np.zeros_like(L[:states]), step.output_rows(L[states:])])
    columns = np.hstack([np.zeros((len(R), states)), R[:, :states], step.input_columns(R[:, states:])])
    K = _completion(np.asarray(F), rows, columns.T)
    return K if output is None else np.vstack([K, output])


def _completion(F: Array, L: Array, R: Array) -> Array:
    """Solve F + L K R' + R K' L' > 0 for K, given that F is positive on the complements of L and of R.

    This is the central solution of the elimination lemma; for a norm bound it is Parrott's.
    """
    (left, not_left, _), (right, not_right, _) = column_space(L, DEPENDENT), column_space(R, DEPENDENT)
    slack = min(np.linalg.eigvalsh(basis.T @ F @ basis)[0] for basis in (not_left, not_right))
    F = F - slack / 2 * np.eye(len(F))
    Z = not_left @ np.linalg.solve(not_left.T @ F @ not_left, not_left.T @ right)
    K = np.linalg.lstsq(Z.T @ right, (left.T @ (right - F @ Z)).T, rcond=1e-15)[0].T
    return np.asarray(_undo(left.T @ L) @ K @ _undo(right.T @ R).T)


def _undo(matrix: Array) -> Array:
    """A right inverse that does not depend on the lengths of the columns."""
    lengths = positive_or_one(np.linalg.norm(matrix, axis=0))
    return np.asarray(np.linalg.pinv(matrix / lengths, rcond=1e-13) / lengths[:, None])
