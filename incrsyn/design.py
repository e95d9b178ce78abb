"""A finished design: all that a controller file holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.embedding.estimation import ErrorDynamics
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.model import Ranges
from incrsyn.embedding.polytope import Polytope
from incrsyn.expressions.terms import names_of
from incrsyn.lmi.objectives import Certificate, Objective
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.proof.pointwise import Claim
from incrsyn.spec.model import Spec


@dataclass(frozen=True)
class VertexLaw:
    """A controller at each vertex of a scheduling set; the step blends them."""

    polytope: Polytope
    # [[A, B], [C, D]] at each vertex, of shape (vertices, states + controls, states + measurements).
    gains: Array
    certificate: Certificate

    @property
    def ranges(self) -> Ranges:
        return self.polytope.ranges

    @property
    def gamma(self) -> float:
        return float(self.certificate.level.gamma)

    @property
    def margin(self) -> float:
        return self.certificate.margin

    @property
    def proof(self) -> str:
        return f"at {len(self.gains)} {'vertex' if len(self.gains) == 1 else 'vertices'}"

    @property
    def factor(self) -> Array:
        """H, with the storage |H @ (x, xc)|^2."""
        return self.certificate.factor

    @property
    def vertices(self) -> int:
        """The number of vertex controllers."""
        return len(self.gains)

    @property
    def description(self) -> str:
        """The kind of controller, in words."""
        return "a blend of vertex controllers" if len(self.gains) > 1 else "linear"

    @property
    def estimates(self) -> Array | None:
        """None: a vertex controller's states are no estimate of the plant's."""
        return None

    def corners(self, centre: Array) -> Array:
        """Values of rho, one a row, that span the sizes of the plant's matrices."""
        return self.polytope.vertices


@dataclass(frozen=True)
class PointwiseLaw:
    """A storage from which the step computes its controller."""

    # Proven to hold each scheduling variable on the region.
    ranges: Ranges
    claim: Claim
    # The share of its value at the centre that each condition keeps on the whole region.
    margin: float
    # How many boxes the proof took; none if it is by multipliers.
    boxes: int

    @property
    def gamma(self) -> float:
        return self.claim.gamma

    @property
    def proof(self) -> str:
        if self.claim.multipliers:
            return f"on the whole region by {len(self.claim.multipliers.owners)} multipliers"
        return f"on the whole region in {self.boxes:,} {'box' if self.boxes == 1 else 'boxes'}"

    @property
    def factor(self) -> Array:
        return self.claim.storage.factor

    @property
    def vertices(self) -> int:
        """Zero: it has no vertex controllers."""
        return 0

    @property
    def description(self) -> str:
        """The kind of controller, in words."""
        slow = ", ".join(sorted(names_of(*self.claim.storage.basis)))
        return "pointwise: each step computes its gain" + f", from a storage that depends on {slow}" * bool(slow)

    @property
    def estimates(self) -> Array | None:
        """The matrix that takes x - x* to the controller's state, when that estimates it exactly."""
        return -self.claim.storage.coordinates

    def corners(self, centre: Array) -> Array:
        """Values of rho, one a row, that span the sizes of the plant's matrices."""
        return np.array([centre, *np.transpose(self.ranges)])


Law = VertexLaw | PointwiseLaw


@dataclass(frozen=True)
class ObserverGain:
    """|factor @ estimation error| shrinks by `decay` at each step. `gain` acts on the readings of `errors`."""

    errors: ErrorDynamics
    gain: Array
    factor: Array
    decay: float
    # The ranges that its proof rests on, on the box around the region; None if it rests on the law's polytope.
    ranges: Ranges | None


@dataclass(frozen=True)
class Design:
    spec: Spec
    # `incremental` or `standard`.
    kind: str
    form: AffineForm
    law: Law
    observer: ObserverGain | None
    # How it was found: the method, the solver, and the solver's estimate of the least gamma. None of it is proven.
    origin: dict[str, str | float | None]

    @property
    def plant(self) -> GeneralizedPlant:
        return self.form.plant

    @property
    def order(self) -> int:
        """The number of the controller's own states."""
        return self.law.factor.shape[1] - len(self.plant.states)

    @property
    def objective(self) -> Objective:
        return objective_of(self.spec)

    @property
    def is_incremental(self) -> bool:
        return self.kind == "incremental"

    @property
    def estimated_disturbances(self) -> list[int]:
        """Their places in w."""
        names = self.spec.observer.disturbances if self.observer and self.spec.observer else ()
        return [self.plant.written.channels.outside.index(name) for name in names]


def objective_of(spec: Spec) -> Objective:
    return Objective(spec.settings.objective, spec.settings.decay, spec.settings.qsr)
