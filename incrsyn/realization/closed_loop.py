"""Closes an uncertain plant's loop with a controller as its step runs it, for the robust proof."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from sympy import Symbol

from incrsyn.base.arrays import Array
from incrsyn.design import VertexLaw
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.uncertain import UncertainModel, misread_states, uncertain_model
from incrsyn.errors import SolverError
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.terms import names_of
from incrsyn.plant.boundary import boundary_of
from incrsyn.plant.uncertain import uncertain_plant
from incrsyn.proof.closed_loop import ClosedLoop, Feedback
from incrsyn.realization.path_mean import with_exact_means
from incrsyn.realization.realized import Realized
from incrsyn.runtime.pointwise_gain import PointwiseGain
from incrsyn.spec.model import Spec


def model_for(spec: Spec, form: AffineForm) -> UncertainModel:
    """The plant that a design by search is proven for: with all of `uncertain` if it is robust, or else nominal."""
    parameters, errors = (spec.uncertain, spec.model_errors) if spec.settings.robust else ({}, {})
    return uncertain_model(uncertain_plant(spec, form.plant, parameters, errors))


def unmeasured_states(form: AffineForm) -> set[str]:
    """The scheduling states that follow neither from the sensors nor from the controller's own filters."""
    boundary = boundary_of(form.plant)
    return set(form.scheduling_states) - boundary.known.keys() - {each.name for each in boundary.readings.further}


def schedulable(spec: Spec, form: AffineForm, model: UncertainModel) -> list[int]:
    """The places of the scheduling variables that a step can know exactly, whatever the uncertain values are."""
    unknown = misread_states(model.plant, boundary_of(form.plant))
    unknown |= unmeasured_states(form) if spec.settings.ignores_unmeasured else set()
    return with_exact_means(form, [place for place, each in enumerate(form.psi) if not names_of(each) & unknown])


def affine_loop(
    model: UncertainModel, form: AffineForm, scheduled: Sequence[int], gains: Array, lags: tuple[float, ...]
) -> ClosedLoop:
    """Close the loop with a gain that is affine in these `schedulable` variables."""
    order, variables = len(gains[0]) - model.sizes["u"], tuple(form.psi[place] for place in scheduled)
    return ClosedLoop(model, Feedback(order, variables, gains), model.plant.region, lags)


def stored_loop(realized: Realized, model: UncertainModel) -> ClosedLoop:
    """Close the loop with any controller, or raise SolverError if the proof cannot take it.

    A state that is estimated, or that an uncertain sensor misreads, may be anywhere in its range for the controller.
    """
    design, gain, region = realized.design, realized.gain, model.plant.region
    form, unknown = design.scheduled_form, misread_states(model.plant, realized.boundary)
    if not design.is_incremental and form.psi:
        raise _unsupported("the standard design's gain is no function of the path mean", "Use the incremental design.")
    unknown |= set(form.scheduling_states) - set(realized.given)
    unknown &= set(form.scheduling_states)
    known = [place for place, each in enumerate(form.psi) if not names_of(each) & unknown]
    if isinstance(design.law, VertexLaw):
        # The blend stays within the vertices, whatever it is told. But a wrong state may draw all of rho inward.
        known = [] if unknown and not region.is_box else known
        vertices = design.law.polytope.vertices[:, known]
        return ClosedLoop(
            model, Feedback(gain.order, tuple(form.psi[i] for i in known), design.law.gains, vertices), region
        )
    if unknown and not region.is_box:
        cause = f"it does not know {', '.join(sorted(unknown))} exactly, and the region is no box"
        raise _unsupported(cause, "Design it with `synthesis: {robust: true, unmeasured: robust}`.")
    copies = {name: f"{name} as the controller has it" for name in sorted(unknown)}
    variables = tuple(
        substitute(each, {Symbol(name): Symbol(copy) for name, copy in copies.items()}) for each in form.psi
    )
    region = replace(region, box=region.box | {copy: form.plant.range_of(name) for name, copy in copies.items()})
    if not isinstance(gain, PointwiseGain):
        return ClosedLoop(model, Feedback(gain.order, variables, gain.gains), region)
    if gain.basis.expressions:
        raise _unsupported("its gain follows a storage that depends on rates", "Design it with `synthesis.robust`.")
    return ClosedLoop(model, replace(_implicit(gain), variables=variables), region)


def _implicit(gain: PointwiseGain) -> Feedback:
    """Write Parrott's central solution as equations that are affine in rho.

    With the reading r, the step adds -(M21 b + M22 r) to the constant part, where a = M11 b + M12 r and b = M11' a.
    """
    i, j, (outputs, moved), (read, inputs) = gain.fixed_rows, gain.fixed_columns, gain.out_of.shape, gain.into.shape
    gains = np.array([block_diag(M, M[:i, :j].T) for M in gain.loops])
    # The unknowns are a and then b, and so are the residuals.
    left, right = np.zeros((outputs + i + j, i + moved + j)), np.zeros((j + read + i, inputs + i + j))
    left[:outputs, i : i + moved], left[outputs : outputs + i, :i] = -gain.out_of, np.eye(i)
    left[outputs + i :, i + moved :] = np.eye(j)
    right[:j, inputs + i :], right[j : j + read, :inputs] = np.eye(j), gain.into
    right[j + read :, inputs : inputs + i] = np.eye(i)
    return Feedback(gain.order, (), gains, around=(left, right, block_diag(gain.constant, -np.eye(i + j))))


def _unsupported(reason: str, remedy: str) -> SolverError:
    return SolverError(f"the robust proof cannot take this controller: {reason}", remedy)
