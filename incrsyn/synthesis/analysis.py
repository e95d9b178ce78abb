"""The paper's analysis theorem as LMIs in the storage matrix alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base.arrays import symmetric_power
from incrsyn.lmi.affine import Matrix
from incrsyn.lmi.conditions import Certified, Conditions, Unknowns, Values, Variables, Vertex
from incrsyn.lmi.objectives import Level
from incrsyn.lmi.problem import Problem
from incrsyn.lmi.scaling import Frame
from incrsyn.proof.vertices import certify


@dataclass(frozen=True)
class Dissipativity(Conditions):
    """The analysis LMIs: dissipativity of a system without controls, with the storage V = x'P x."""

    storage_names = ("P",)

    def unknowns(self, problem: Problem) -> Unknowns:
        """Declare P, and its coefficient of each basis function."""
        return {term: problem.symmetric(len(self.frame.sizes)) for term in self.terms_of("P")}

    def shared(self, unknowns: Variables) -> list[Matrix]:
        """Return the LMI P > 0."""
        return [unknowns["P"]]

    def at_vertex(self, unknowns: Variables, level: Level, vertex: Vertex, side: int) -> list[Matrix]:
        """Return the dissipation LMIs at a vertex, and P > 0 at the next step if P depends on parameters."""
        P, P_next = self.before_and_after(unknowns, "P", vertex)
        lmis = [inequality.storage_form(P, self.plants[vertex], P_next) for inequality in self.inequalities(level)]
        return [*lmis, P_next] if self.basis_size else lmis

    def frame_at(self, values: Values) -> Frame:
        """Return the frame in which this solution's P is the identity."""
        root = symmetric_power(values["P"], 0.5, 1e-4, 1e6)
        return replace(
            self.frame,
            basis=self.frame.basis @ np.linalg.inv(root),
            inverse=root @ self.frame.inverse,
            sizes=np.ones(len(root)),
        )

    def certified(self, values: Values, scaled_level: Level, level: Level) -> Certified | None:
        """Prove this solution's storage at every vertex, in the plant's coordinates; None if that fails."""
        factor = symmetric_power(values["P"], 0.5, 0.0) @ self.frame.inverse
        certificate = certify(self.objective, level, factor, self.model, self.vertices, None, self.remainder)
        return Certified(certificate) if certificate else None
