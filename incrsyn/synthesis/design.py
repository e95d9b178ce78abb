"""A finished design: all that a controller file holds."""

from __future__ import annotations

from dataclasses import dataclass

from incrsyn.arrays import Array
from incrsyn.embedding.estimation import ErrorDynamics
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.polytope import Polytope
from incrsyn.lmi.objectives import Certificate, Objective
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.spec.model import Spec


@dataclass(frozen=True)
class ObserverGain:
    """|factor @ estimation error| shrinks by `decay` at each step. `gain` acts on the readings of `errors`."""

    errors: ErrorDynamics
    gain: Array
    factor: Array
    decay: float


@dataclass(frozen=True)
class Design:
    spec: Spec
    # `incremental` or `standard`.
    kind: str
    form: AffineForm
    polytope: Polytope
    # [[A, B], [C, D]] at each vertex.
    gains: Array
    certificate: Certificate
    observer: ObserverGain | None
    # How it was found: the method, the solver, and the solver's estimate of the least gamma. None of it is proven.
    origin: dict[str, str | float | None]

    @property
    def plant(self) -> GeneralizedPlant:
        return self.form.plant

    @property
    def objective(self) -> Objective:
        return objective_of(self.spec)

    @property
    def is_incremental(self) -> bool:
        return self.kind == "incremental"

    @property
    def estimated_disturbances(self) -> list[int]:
        """Their places in w."""
        spec = self.spec
        names = spec.observer.disturbances if self.observer and spec.observer else ()
        return [spec.diagram.channels.outside.index(name) for name in names]


def objective_of(spec: Spec) -> Objective:
    return Objective(spec.settings.objective, spec.settings.decay, spec.settings.qsr)
