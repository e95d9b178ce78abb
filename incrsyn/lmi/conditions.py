"""What the search needs to know about a family of LMIs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from incrsyn.arrays import Array
from incrsyn.embedding.system import System
from incrsyn.lmi.affine import Affine, Matrix
from incrsyn.lmi.objectives import Certificate, Inequality, Level, Objective
from incrsyn.lmi.problem import Problem
from incrsyn.lmi.scaling import Frame

# The unknowns by name: while a program is built, once it is solved, and either of the two.
Unknowns = Mapping[str, Affine]
Values = Mapping[str, Array]
Variables = Mapping[str, Matrix]


def least_eigenvalue(lmis: Sequence[Matrix]) -> float:
    """Of LMIs that were built from values."""
    return min((float(np.linalg.eigvalsh(np.asarray(lmi))[0]) for lmi in lmis if lmi.shape[0]), default=np.inf)


@dataclass(frozen=True)
class Certified:
    """A proven result; `gains` holds what was designed, if anything."""

    certificate: Certificate
    gains: Array | None = None


@dataclass(frozen=True)
class Conditions(ABC):
    """LMIs at the vertices of an affine model, written in a frame where their solution is near the identity."""

    objective: Objective
    model: System
    vertices: Array
    frame: Frame
    # What rounding took from the model's exact coefficients, where that is known.
    remainder: System | None = None

    storage_names: ClassVar[tuple[str, ...]]
    # LMIs of one vertex that are taken up or left out apart from each other.
    sides: ClassVar[int] = 1

    @cached_property
    def scaled(self) -> tuple[System, Array, Array]:
        return self.frame.apply(self.model.at(self.vertices))

    @property
    def plants(self) -> System:
        return self.scaled[0]

    @property
    def needs_all_vertices(self) -> bool:
        """True if a vertex cannot be checked without having been solved for."""
        return False

    def inequalities(self, level: Level) -> list[Inequality]:
        nz, nw = self.model.Dzw.shape[1:]
        return self.objective.inequalities(level, nw, nz)

    def storage(self, unknowns: Unknowns) -> list[Affine]:
        """The unknowns that stand for the storage. Each is the identity at the frame's guess."""
        return [unknowns[name] for name in self.storage_names]

    def slacks(self, values: Values, level: Level, side: int) -> Array:
        """The least eigenvalue of this side's LMIs at each vertex."""
        vertices = range(len(self.vertices))
        return np.array([least_eigenvalue(self.at_vertex(values, level, vertex, side)) for vertex in vertices])

    @abstractmethod
    def unknowns(self, problem: Problem) -> Unknowns: ...

    @abstractmethod
    def shared(self, unknowns: Variables) -> list[Matrix]:
        """The LMIs that belong to no vertex."""

    @abstractmethod
    def at_vertex(self, unknowns: Variables, level: Level, vertex: int, side: int) -> list[Matrix]: ...

    @abstractmethod
    def frame_at(self, values: Values) -> Frame:
        """The frame whose guess is this solution."""

    @abstractmethod
    def certified(self, values: Values, scaled_level: Level, level: Level) -> Certified | None:
        """The result in the user's coordinates, if it can be proven there."""
