"""What a route is asked for, and what it gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.design import Law
from incrsyn.embedding.model import LpvModel
from incrsyn.embedding.rates import Rates
from incrsyn.lmi import search
from incrsyn.lmi.objectives import Objective
from incrsyn.lmi.scaling import first_frame
from incrsyn.lmi.subproblems import Iterate
from incrsyn.synthesis.analysis import Dissipativity
from incrsyn.synthesis.projection import Projection


@dataclass(frozen=True)
class Task:
    """A synthesis or analysis problem: the LPV model, the objective, the backoff and the bounds on rates."""

    model: LpvModel
    objective: Objective
    # How far above the least gamma to design, as a fraction.
    backoff: float
    # The greatest change in a step of the varying parameters that have one.
    varying_steps: Mapping[str, float] = field(default_factory=dict)
    # The rates of the states that the storage may depend on.
    rates: Rates = field(default_factory=dict)

    @property
    def steps(self) -> dict[str, float]:
        """The greatest change in a step of each varying parameter and state that has one."""
        return {**self.varying_steps, **{name: rate.step for name, rate in self.rates.items()}}

    @property
    def derived(self) -> set[str]:
        """The states whose rate is proven from the region, and so was not asked for."""
        return {name for name, rate in self.rates.items() if rate.is_proven}

    @property
    def has_stated_rates(self) -> bool:
        """Whether the spec itself bounds a rate, as against one that is only derived from the region."""
        return bool(self.steps.keys() - self.derived)

    def rates_used_by(self, law: Law) -> Rates:
        """Return the rates of the states that this law's storage depends on."""
        return {name: rate for name, rate in self.rates.items() if name in law.storage_names}

    @property
    def is_analysis(self) -> bool:
        """Whether the plant has no controls, so that there is no controller to design."""
        return not self.model.form.plant.channels.controls

    def start(self, vertices: Array) -> Iterate:
        """The search's first iterate on these rows, in a frame that is guessed from the plant at their centre."""
        form, objective = self.model.form, self.objective
        frame, radius = first_frame(form.system.at(vertices[:, : len(form.psi)]), objective.decay, objective.has_gain)
        family = Dissipativity if self.is_analysis else Projection
        conditions = family(objective, form.system, vertices, frame, form.remainder)
        return search.start(conditions, forgetting=float(np.clip(1 - radius, 1e-6, 0.9)))


@dataclass(frozen=True)
class ProvenLaw:
    """A proven control law, with the method and the solver that found it."""

    law: Law
    method: str
    # Where the search ended. Its gamma is the solver's estimate of the least that this route could reach.
    optimum: Iterate
    solver: str
