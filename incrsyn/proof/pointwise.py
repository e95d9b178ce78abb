"""The proof of a pointwise certificate on the whole region, by whichever of the two methods it names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import ctx

from incrsyn.base.arrays import Array, round_down
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.system import System
from incrsyn.lmi.objectives import Objective
from incrsyn.proof.balls import precision_for
from incrsyn.proof.boxes import BoxProof, Verdict
from incrsyn.proof.elimination import conditions_of
from incrsyn.proof.multipliers import margin_by_multipliers
from incrsyn.proof.storage_function import Multipliers, NormForm, Storage


@dataclass(frozen=True)
class Claim:
    """A pointwise certificate: with this storage, a controller meets the objective at every point of the region."""

    storage: Storage
    gamma: float
    # See NormForm. It is zero for a gain.
    strictness: float
    # With these it is proven on the box of psi's ranges; without them, by boxes of states.
    multipliers: Multipliers | None
    # Further disturbances that the controller is computed and proven for, as `System.with_disturbances` takes them.
    # They make it tamer, and a bound for all disturbances holds with these at zero too.
    disturbances: Array | None = None

    def systems(self, form: AffineForm) -> tuple[System, System]:
        """Return the plant with the claim's further disturbances, and the rounding error of its coefficients."""
        if self.disturbances is None:
            return form.system, form.remainder
        return form.system.with_disturbances(self.disturbances), form.remainder.with_disturbances(0 * self.disturbances)

    def norm_form(self, objective: Objective, form: AffineForm) -> NormForm:
        """Return the objective at the claim's gamma, written as a norm bound."""
        nz, nw = self.systems(form)[0].Dzw.shape[1:]
        return NormForm.of(objective, self.gamma, self.strictness, nw, nz)


def prove(
    claim: Claim,
    objective: Objective,
    form: AffineForm,
    ranges: Sequence[tuple[float, float]],
    boxes: BoxProof | None,
    budget: float,
) -> Verdict:
    """Try to prove a claim on the whole region: by its multipliers if it has any, and otherwise by boxes.

    `ranges` must be proven to hold psi. `boxes` is for the claim's basis, and is needed if it has no multipliers.
    """
    refuted = Verdict(None, 0, np.zeros((0, len(boxes.schedule.names) if boxes else 0)), is_refuted=True)
    with ctx.workprec(precision_for(claim.storage.coordinates)), np.errstate(all="ignore"):
        try:
            norm_form = claim.norm_form(objective, form)
            # The step works in the coordinates of the storage's constant term, which must have a factor.
            if not np.isfinite(np.linalg.inv(claim.storage.factor)).all():
                return refuted
        except np.linalg.LinAlgError:
            return refuted
        if not (claim.gamma > 0 and norm_form.implies(objective, claim.gamma)):
            return refuted
        conditions = conditions_of(*claim.systems(form), claim.storage, norm_form, objective.decay)
        if claim.multipliers is None:
            assert boxes is not None
            return boxes.run(conditions, budget)
        margin = None if claim.storage.basis else margin_by_multipliers(conditions, ranges, claim.multipliers)
        return refuted if margin is None else Verdict(round_down(margin, 2), 0, refuted.weakest)
