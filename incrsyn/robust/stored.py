"""The robust proof for a controller that was designed without it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.wording import in_words
from incrsyn.crosscheck.parameters import check_parameters
from incrsyn.embedding.uncertain import uncertain_model
from incrsyn.errors import InputError, SolverError
from incrsyn.lmi.solvers import DENSE, Solver
from incrsyn.plant.uncertain import uncertain_plant
from incrsyn.proof.closed_loop import ClosedLoop
from incrsyn.proof.pieces import PiecewiseCertificate
from incrsyn.realization.closed_loop import stored_loop
from incrsyn.realization.realized import Realized
from incrsyn.robust import witness
from incrsyn.robust.analysis import Estimate
from incrsyn.robust.channels import Sample
from incrsyn.robust.descent import Candidate, Descent
from incrsyn.robust.request import check_provable
from incrsyn.robust.sampled_loop import Analysis, frozen_system
from incrsyn.robust.scaled_gain import lags_of
from incrsyn.robust.search import FINE, ROUGH
from incrsyn.spec.model import Spec

# There is no controller to improve, so only the proof needs room.
_BACKOFF = 0.005
NEITHER = "found neither a proof nor an unstable loop"


def robust_certificate(realized: Realized, ranges_from: Spec) -> PiecewiseCertificate:
    """Prove a gamma for all of this spec's `uncertain`.

    Raises GuaranteeError if a loop is seen to be unstable, and SolverError if neither is found.
    """
    design, ranges, solver = realized.design, ranges_from.uncertain, Solver(DENSE)
    objective = design.objective

    # 1. Sample the ranges. That needs nothing of the proof, and so works for every controller and plant.
    if error := witness.unstable_parameters(realized, witness.suspects(ranges)):
        raise error

    # 2. Close the loop, with the parameters as symbols.
    try:
        check_provable(design.spec, ranges_from)
        model = uncertain_model(uncertain_plant(design.spec, design.plant, ranges, ranges_from.model_errors))
        loop = stored_loop(realized, model)
    except (InputError, SolverError) as refusal:
        finding = refusal.findings[0]
        raise SolverError(f"{NEITHER}: {finding.cause}", finding.remedy) from None

    # 3. Try the model errors, and choose their filters where they matter most.
    if model.plant.errors:
        analysis = Analysis(loop, objective, solver)
        peak = witness.error_peak(analysis)
        if error := witness.unstable_error(analysis, peak, design.spec):
            raise error
        loop = replace(loop, lags=_fitted_lags(loop, peak, objective.decay))

    # 4. Find the storage functions, and prove them.
    estimate = Estimate(loop, objective, solver)
    deadline.stage("analysing the closed loop")
    estimate.refine()
    if certificate := estimate.certified(_BACKOFF):
        check_parameters(realized, ranges, certificate.gamma)
        return certificate
    hardest = model.values_at(estimate.worst)
    if error := witness.unstable_parameters(realized, [hardest] * bool(hardest)):
        raise error
    fails = math.isinf(estimate.floor) or (not objective.has_gain and estimate.floor >= 1)
    reason = f": no storage function was found{f' with {in_words(hardest)}' * bool(hardest)}" * fails
    reason += f", for the decay of {objective.decay:g} that the spec asks for" * (fails and objective.decay < 1)
    raise SolverError(NEITHER + reason, "Narrow the ranges, or design for them with `synthesis: {robust: true}`.")


def _fitted_lags(loop: ClosedLoop, peak: witness.Peak, decay: float) -> tuple[float, ...]:
    """Fit the scalings of the model errors to one frozen loop, and return their poles as lags."""
    A, B, C, D = frozen_system(loop, peak.matrix)
    M = np.block([[A - np.eye(len(A)), B], [C, D]])
    sample = Sample(M, np.zeros((len(M), 0)), np.zeros((0, M.shape[1])), len(A), loop.model.sizes["v"], ())
    descent, fit = Descent(lambda _: sample, np.zeros((0, 0), dtype=bool), 1.0), Candidate(np.zeros((0, 0)))
    for sharpness, iterations in (*ROUGH, *FINE):
        fit = descent.improved(fit, [()], sharpness, iterations)
    return () if fit.poles is None else lags_of(fit.poles, decay)
