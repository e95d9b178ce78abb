"""The paper's synthesis lemma, with its slack variables and its reconstruction of the controller."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import positive_or_one
from incrsyn.lmi.affine import Matrix, block, symmetric
from incrsyn.lmi.conditions import Certified, Unknowns, Values, Variables, Vertex
from incrsyn.lmi.objectives import Level
from incrsyn.lmi.problem import Problem
from incrsyn.synthesis.projection import OutputFeedback

# Vertices times the squared length of a packed LMI: about what the solver can factorize in 2 GB.
LARGEST = 2.5e7


def is_too_large(vertices: int, states: int, channels: int) -> bool:
    """Whether the lemma's LMIs for a plant of this size would take the solver too much memory."""
    return vertices * ((4 * states + channels) ** 2 / 2) ** 2 > LARGEST


@dataclass(frozen=True)
class Lemma(OutputFeedback):
    """The LMIs of the synthesis lemma of Koelewijn, Tóth and Weiland (2021): the `affine` method."""

    storage_names = ("Px", "Pz")

    @property
    def needs_all_vertices(self) -> bool:
        """True: every vertex is active from the start."""
        # With vertices left out, U, V, W and X would be free along some directions of rho.
        return True

    def unknowns(self, problem: Problem) -> Unknowns:
        """Declare the storage's blocks, the slack variables J, N and S, and the coefficients of [U V; W X]."""
        n, nu, ny = len(self.root), self.model.Bu.shape[-1], self.model.Cy.shape[-2]
        unknowns = {"Px": problem.symmetric(n), "Pz": problem.symmetric(n)}
        unknowns |= {name: self.sized(problem.full(n, n)) for name in ("Py", "J", "N", "S")}
        rows, columns = np.r_[self.root, np.ones(nu)], np.r_[self.root, np.ones(ny)]
        for index in range(len(self.model)):
            unknowns[f"Theta{index}"] = problem.full(n + nu, n + ny) * np.outer(rows, columns)
        return unknowns

    def shared(self, unknowns: Variables) -> list[Matrix]:
        """Return no LMIs: each of the lemma's belongs to a vertex."""
        return []

    def _variables_at(self, unknowns: Variables, vertex: int) -> Matrix:
        """Return the transformed controller [U V; W X] at a vertex. It is affine in rho."""
        rho = (self.vertices[vertex] - self.vertices.mean(axis=0)) / positive_or_one(np.ptp(self.vertices, axis=0))
        return sum((unknowns[f"Theta{i + 1}"] * float(value) for i, value in enumerate(rho)), unknowns["Theta0"])

    def _storage(self, unknowns: Variables) -> Matrix:
        return symmetric([self.sized(unknowns["Px"]), unknowns["Py"]], [self.sized(unknowns["Pz"])])

    def at_vertex(self, unknowns: Variables, level: Level, vertex: Vertex, side: int) -> list[Matrix]:
        """Return the lemma's LMIs at one vertex."""
        assert isinstance(vertex, int)
        plant, n, Theta = self.plants[vertex], len(self.root), self._variables_at(unknowns, vertex)
        (U, V), (W, X) = (
            [rows @ Theta @ columns.T for columns in np.split(np.eye(Theta.shape[1]), [n])]
            for rows in np.split(np.eye(Theta.shape[0]), [n])
        )
        J, N, S, P = unknowns["J"], unknowns["N"], unknowns["S"], self._storage(unknowns)
        G = symmetric([J + J.T, np.eye(n) + S.T], [N + N.T]) - P
        # The paper prints A for A(rho) in the (1, 2) block.
        A = block([[plant.A @ J + plant.Bu @ W, plant.A + plant.Bu @ X @ plant.Cy], [U, N @ plant.A + V @ plant.Cy]])
        B = block([[plant.Bw + plant.Bu @ X @ plant.Dyw], [N @ plant.Bw + V @ plant.Dyw]])
        C = block([[plant.Cz @ J + plant.Dzu @ W, plant.Cz + plant.Dzu @ X @ plant.Cy]])
        D = plant.Dzw + plant.Dzu @ X @ plant.Dyw
        return [inequality.matrix(P, G, A, B, C, D) for inequality in self.inequalities(level)]

    def certified(self, values: Values, scaled_level: Level, level: Level) -> Certified | None:
        """Reconstruct the vertex controllers and the storage, and prove them; None if that fails."""
        J, N, S = values["J"], values["N"], values["S"]
        n, (nu, ny) = len(J), (self.model.Bu.shape[-1], self.model.Cy.shape[-2])
        try:
            # S = N J + R L
            left, sizes, right = np.linalg.svd(S - N @ J)
            R, L = left * np.sqrt(sizes), np.sqrt(sizes)[:, None] * right
            controllers = []
            for vertex in range(len(self.vertices)):
                plant, Theta = self.plants[vertex], np.array(self._variables_at(values, vertex))
                Theta[:n, :n] -= N @ plant.A @ J
                before = np.block([[R, N @ plant.Bu], [np.zeros((nu, n)), np.eye(nu)]])
                after = np.block([[L, np.zeros((n, ny))], [plant.Cy @ J, np.eye(ny)]])
                controllers.append(np.linalg.solve(before, Theta) @ np.linalg.inv(after))
            # The lemma's P is T' (inverse of the storage matrix) T, with T' = [I 0; N R].
            factor = np.linalg.solve(
                np.linalg.cholesky(np.asarray(self._storage(values))), np.block([[np.eye(n), 0 * R], [N, R]])
            )
        except np.linalg.LinAlgError:
            return None
        return self.proven(level, factor, np.array(controllers))
