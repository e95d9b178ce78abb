"""What the search needs to know about a family of LMIs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.embedding.system import System
from incrsyn.lmi.affine import Affine, Matrix
from incrsyn.lmi.objectives import Certificate, Inequality, Level, Objective
from incrsyn.lmi.problem import Problem
from incrsyn.lmi.scaling import Frame

# The unknowns by name: while a program is built, once it is solved, and either of the two.
Unknowns = Mapping[str, Affine]
Values = Mapping[str, Array]
Variables = Mapping[str, Matrix]
# One vertex; or, for values alone, all of them, which gives stacks of matrices.
Vertex = int | slice


def least_eigenvalue(lmis: Sequence[Matrix]) -> float:
    """Return the smallest eigenvalue among LMIs that were built from values, not from unknowns."""
    return min((float(np.linalg.eigvalsh(np.asarray(lmi))[0]) for lmi in lmis if lmi.shape[0]), default=np.inf)


@dataclass(frozen=True)
class Certified:
    """A result that is proven at the vertices; `gains` holds what was designed, if anything."""

    certificate: Certificate
    gains: Array | None = None


@dataclass(frozen=True)
class Conditions(ABC):
    """LMIs at some values of rho, the `vertices`, written in a frame where their unknowns are near the identity.

    A vertex is a corner of a scheduling set, or the value of psi at a true state. If the storage depends on varying
    parameters, its row goes on with the storage's basis functions at their previous value, and then at their present.
    """

    objective: Objective
    model: System
    vertices: Array
    frame: Frame
    # What rounding took from the model's exact coefficients, where that is known.
    remainder: System | None = None

    storage_names: ClassVar[tuple[str, ...]]

    @property
    def sides(self) -> int:
        """The number of groups of a vertex's LMIs that are activated separately, such as that on u and that on y."""
        return 1

    @property
    def rho(self) -> Array:
        """The scheduling variables at each vertex, one vertex a row."""
        return self.vertices[:, : len(self.model) - 1]

    @property
    def basis_size(self) -> int:
        """The number of basis functions that the storage depends on; zero for a constant storage."""
        return (self.vertices.shape[1] - self.rho.shape[1]) // 2

    @cached_property
    def scaled(self) -> tuple[System, Array, Array]:
        """The plant at each vertex in the frame, and the units of u and y there."""
        return self.frame.apply(self.model.at(self.rho))

    @property
    def plants(self) -> System:
        """The plant at each vertex, in the frame."""
        return self.scaled[0]

    @property
    def needs_all_vertices(self) -> bool:
        """True if a vertex cannot be checked without having been solved for."""
        return False

    def inequalities(self, level: Level) -> list[Inequality]:
        """Return the objective's dissipation inequalities at this level, sized for the model's w and z."""
        nz, nw = self.model.Dzw.shape[1:]
        return self.objective.inequalities(level, nw, nz)

    def storage(self, unknowns: Unknowns) -> list[Affine]:
        """The unknowns that stand for the storage. Each is the identity at the frame's guess."""
        return [unknowns[name] for name in self.storage_names]

    def terms_of(self, name: str) -> list[str]:
        """The names of a storage's constant term, and of its coefficient of each basis function."""
        return [name, *(f"{name} {index}" for index in range(self.basis_size))]

    def before_and_after(self, unknowns: Variables, name: str, vertex: Vertex) -> tuple[Matrix, Matrix]:
        """Return a storage matrix at a vertex, for the present state and for the next."""
        constant, *coefficients = (unknowns[term] for term in self.terms_of(name))
        weights = np.moveaxis(self.vertices[vertex, self.rho.shape[1] :], -1, 0)[..., None, None]
        before, after = (
            sum((part * weight for part, weight in zip(coefficients, half, strict=True)), constant)
            for half in np.split(weights, 2)
        )
        return before, after

    def slacks(self, values: Values, level: Level, side: int) -> Array:
        """The least eigenvalue of this side's LMIs at each vertex."""
        least = np.full(len(self.vertices), np.inf)
        for lmi in self.at_vertex(values, level, slice(None), side):
            if lmi.shape[-1]:
                least = np.minimum(least, np.linalg.eigvalsh(np.asarray(lmi))[..., 0])
        return least

    @abstractmethod
    def unknowns(self, problem: Problem) -> Unknowns:
        """Declare the decision variables in the problem, and return them by name."""
        ...

    @abstractmethod
    def shared(self, unknowns: Variables) -> list[Matrix]:
        """The LMIs that belong to no vertex."""

    @abstractmethod
    def at_vertex(self, unknowns: Variables, level: Level, vertex: Vertex, side: int) -> list[Matrix]:
        """Return the LMIs of one side of a vertex. Each must be positive definite."""
        ...

    @abstractmethod
    def frame_at(self, values: Values) -> Frame:
        """Return the frame in which this solution's storage unknowns are the identity."""

    @abstractmethod
    def certified(self, values: Values, scaled_level: Level, level: Level) -> Certified | None:
        """The result in the user's coordinates, if it can be proven there at every vertex."""
