"""A finished design: all that a controller file holds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.embedding.estimation import ErrorDynamics
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.model import Ranges
from incrsyn.embedding.polytope import Polytope
from incrsyn.embedding.rates import Rates
from incrsyn.expressions.terms import names_of
from incrsyn.lmi.objectives import Certificate, Objective
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.plant.uncertain import UncertainPlant
from incrsyn.proof.pieces import MARGIN, PiecewiseCertificate
from incrsyn.proof.pointwise import Claim
from incrsyn.proof.vertices import certify
from incrsyn.spec.model import Spec


@dataclass(frozen=True)
class VertexLaw:
    """A gain-scheduled control law: a controller at each vertex of a scheduling set, which the step blends."""

    polytope: Polytope
    # [[A, B], [C, D]] at each vertex, of shape (vertices, states + controls, states + measurements).
    gains: Array
    certificate: Certificate

    @property
    def ranges(self) -> Ranges:
        """The range of each scheduling variable over the polytope."""
        return self.polytope.ranges

    @property
    def gamma(self) -> float:
        """The proven performance level."""
        return float(self.certificate.level.gamma)

    @property
    def margin(self) -> float:
        """A proven lower bound on the LMIs' eigenvalues, with their diagonals scaled to one."""
        return self.certificate.margin

    @property
    def proof(self) -> str:
        """Where the certificate is proven, in words."""
        return f"at {len(self.gains)} {'vertex' if len(self.gains) == 1 else 'vertices'}"

    @property
    def factor(self) -> Array:
        """The matrix H of the storage function V = |H @ (x, xc)|^2."""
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
    def storage_names(self) -> set[str]:
        """The parameters and states that the storage depends on, which are none."""
        return set()

    @property
    def estimates(self) -> Array | None:
        """The map from x - x* to the controller's state: None, as a vertex controller's state is no such estimate."""
        return None

    def corners(self, centre: Array) -> Array:
        """Values of rho, one a row, that span the sizes of the plant's matrices."""
        return self.polytope.vertices

    def certified(self, objective: Objective, form: AffineForm) -> VertexLaw | None:
        """Prove these gains, storage and gamma on this model. Return the law with its new margin, or None."""
        level, vertices = self.certificate.level, self.polytope.vertices
        proven = certify(objective, level, self.factor, form.system, vertices, self.gains, form.remainder)
        return replace(self, certificate=proven) if proven else None


@dataclass(frozen=True)
class PointwiseLaw:
    """A control law that computes its gain at each step, from a proven storage function."""

    # Proven to hold each scheduling variable on the region.
    ranges: Ranges
    claim: Claim
    # The share of its value at the centre that each condition keeps on the whole region.
    margin: float
    # How many boxes the proof took; none if it is by multipliers.
    boxes: int

    @property
    def gamma(self) -> float:
        """The proven performance level."""
        return self.claim.gamma

    @property
    def proof(self) -> str:
        """Where and how the certificate is proven, in words."""
        if self.claim.multipliers:
            return f"on the whole region by {len(self.claim.multipliers.owners)} multipliers"
        return f"on the whole region in {self.boxes:,} {'box' if self.boxes == 1 else 'boxes'}"

    @property
    def factor(self) -> Array:
        """The matrix H of the storage V = |H @ (x, xc)|^2; that of the constant term, if V depends on parameters."""
        return self.claim.storage.factor

    @property
    def vertices(self) -> int:
        """The number of vertex controllers, which is zero."""
        return 0

    @property
    def description(self) -> str:
        """The kind of controller, in words."""
        slow = ", ".join(sorted(self.storage_names))
        return "pointwise: each step computes its gain" + f", from a storage that depends on {slow}" * bool(slow)

    @property
    def storage_names(self) -> set[str]:
        """The parameters and states that the storage depends on."""
        return names_of(*self.claim.storage.basis)

    @property
    def estimates(self) -> Array | None:
        """The matrix that takes x - x* to the controller's state, when that estimates it exactly."""
        return -self.claim.storage.coordinates

    def corners(self, centre: Array) -> Array:
        """Values of rho, one a row, that span the sizes of the plant's matrices."""
        return np.array([centre, *np.transpose(self.ranges)])


@dataclass(frozen=True)
class AffineLaw:
    """A control law of any order whose gain is affine in some scheduling variables. Its closed loop is proven."""

    # Proven to hold each of the nominal plant's scheduling variables on the region.
    ranges: Ranges
    # The places of those that the gain depends on.
    scheduled: tuple[int, ...]
    # The matrix H of a storage V = |H @ (x, xc)|^2 for the nominal loop. It shapes the anti-windup, and proves nothing.
    factor: Array
    certificate: PiecewiseCertificate
    # Whether the steady state that the controller computes is the plant's, as the trajectory realization needs.
    has_steady_state: bool

    @property
    def gains(self) -> Array:
        """[[A, B], [C, D]] at rho = 0, and then its slope in each scheduled variable."""
        return self.certificate.loop.feedback.gains

    @property
    def gamma(self) -> float:
        """The proven performance level."""
        return self.certificate.gamma

    @property
    def margin(self) -> float:
        """The share of its value at a box's centre that each inequality is proven to keep."""
        return MARGIN

    @property
    def proof(self) -> str:
        """Where and how the certificate is proven, in words."""
        return self.certificate.proof

    @property
    def vertices(self) -> int:
        """The number of vertex controllers, which is zero."""
        return 0

    @property
    def description(self) -> str:
        """The kind of controller, in words."""
        order, names = self.certificate.loop.feedback.order, ", ".join(f"rho{place + 1}" for place in self.scheduled)
        states = {0: "no states", 1: "1 state"}.get(order, f"{order} states")
        return f"{states}, with a gain that is affine in {names}" if names else f"linear, with {states}"

    @property
    def storage_names(self) -> set[str]:
        """The varying parameters and states that the storage depends on, which are none."""
        return set()

    @property
    def estimates(self) -> Array | None:
        """The map from x - x* to the controller's state: None, as that state is no such estimate."""
        return None

    def corners(self, centre: Array) -> Array:
        """Values of rho, one a row, that span the sizes of the plant's matrices."""
        return np.array([centre, *np.transpose(self.ranges)])


Law = VertexLaw | PointwiseLaw | AffineLaw


@dataclass(frozen=True)
class ObserverGain:
    """A proven observer gain, with the Lyapunov function of its estimation error.

    |factor @ estimation error| shrinks by `decay` at each step. `gain` acts on the readings of `errors`.
    """

    errors: ErrorDynamics
    gain: Array
    factor: Array
    decay: float
    # The ranges that its proof rests on, on the box around the region; None if it rests on the law's polytope.
    ranges: Ranges | None


@dataclass(frozen=True)
class Design:
    """A finished design: the spec, its LPV form, the proven control law and any observer."""

    spec: Spec
    # `incremental` or `standard`.
    kind: str
    form: AffineForm
    law: Law
    observer: ObserverGain | None
    # How it was found: the method, the solver, and the solver's estimate of the least gamma. None of it is proven.
    origin: dict[str, str | float | None]
    # The states that the storage depends on, with their rates. With any, only the velocity realization is proven.
    rates: Rates = field(default_factory=dict)

    @property
    def steps(self) -> dict[str, float]:
        """The greatest change in a step of each varying parameter that has one, and of each state in `rates`."""
        return self.spec.varying_steps | {name: rate.step for name, rate in self.rates.items()}

    @property
    def storage_arguments(self) -> list[str]:
        """The names that a gain is given besides rho: the varying parameters, and then the states in `rates`."""
        return [*self.plant.varying, *self.rates]

    @property
    def scheduled(self) -> list[int]:
        """The places of the scheduling variables that the gain depends on."""
        return list(self.law.scheduled if isinstance(self.law, AffineLaw) else range(len(self.form.psi)))

    @cached_property
    def scheduled_form(self) -> AffineForm:
        """The form as far as the controller knows it."""
        return self.form.only(self.scheduled) if isinstance(self.law, AffineLaw) else self.form

    @property
    def uncertain_plant(self) -> UncertainPlant | None:
        """The plant with its parameters' ranges and its model errors, if the certificate covers those."""
        law = self.law
        return law.certificate.loop.model.plant if isinstance(law, AffineLaw) and self.spec.settings.robust else None

    @property
    def is_velocity_only(self) -> bool:
        """Whether the certificate says nothing about the trajectory realization."""
        return bool(self.rates) or (isinstance(self.law, AffineLaw) and not self.law.has_steady_state)

    @property
    def plant(self) -> GeneralizedPlant:
        """The generalized plant that the design is for."""
        return self.form.plant

    @property
    def order(self) -> int:
        """The number of the controller's own states."""
        return self.law.factor.shape[1] - len(self.plant.states)

    @property
    def objective(self) -> Objective:
        """The performance objective that the spec asks for."""
        return objective_of(self.spec)

    @property
    def is_incremental(self) -> bool:
        """Whether this is the incremental design, and not the standard LPV one."""
        return self.kind == "incremental"

    @property
    def estimated_disturbances(self) -> list[int]:
        """The indices in w of the disturbances that the observer estimates."""
        names = self.spec.observer.disturbances if self.observer and self.spec.observer else ()
        return [self.plant.written.channels.exogenous.index(name) for name in names]


def objective_of(spec: Spec) -> Objective:
    """Return the performance objective of a spec's settings."""
    return Objective(spec.settings.objective, spec.settings.decay, spec.settings.qsr)
