"""Tries the robust proof on a stored controller."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.deadline import Progress
from incrsyn.controller import realized_of
from incrsyn.controller_file.verification import load_controller
from incrsyn.crosscheck.parameters import check_parameters
from incrsyn.design import AffineLaw
from incrsyn.embedding.uncertain import keeps_steady_state
from incrsyn.errors import Finding, GuaranteeError, InputError, SolverError, did_you_mean
from incrsyn.guarantee import sentences
from incrsyn.guarantee.assumptions import assumptions_of
from incrsyn.guarantee.gaps import gaps
from incrsyn.realization.realized import MOVING_STEADY_STATE, Realized
from incrsyn.robust.stored import NEITHER, robust_certificate
from incrsyn.spec.model import Spec
from incrsyn.spec.uncertain import ports_of


@dataclass(frozen=True)
class RobustVerification:
    """What `verify_robust` proved. The gammas are None for passivity and (Q, S, R)."""

    # The file's own gamma, and the one that holds for all of `uncertain`.
    gamma: float | None
    robust_gamma: float | None
    # The realizations of the controller that it holds for.
    realizations: tuple[str, ...]
    # In words: how it was proven, and what it assumes beyond what `verify` says.
    proof: str
    conditions: tuple[str, ...]
    warnings: tuple[Finding, ...]


def verify_robust(
    path: str | Path, spec: Spec | None = None, *, progress: Progress | None = None
) -> RobustVerification:
    """Prove a gamma for all of `uncertain`, which is that of the file's spec, or of `spec`.

    Raises GuaranteeError with `worst_parameters` if a loop is unstable, and SolverError if it finds neither.
    """
    controller = load_controller(path)
    realized, own = realized_of(controller), controller.spec
    design, ranges_from = realized.design, spec or own
    _check_names(own, ranges_from)
    with deadline.limited(None, progress), np.errstate(all="ignore"):
        try:
            if isinstance(design.law, AffineLaw) and own.settings.robust and spec is None:
                certificate = design.law.certificate
                check_parameters(realized, own.uncertain, certificate.gamma)
            else:
                certificate = robust_certificate(realized, ranges_from)
        except (GuaranteeError, SolverError) as error:
            error.findings = [replace(finding, place=str(path)) for finding in error.findings]
            raise
    plant = certificate.loop.model.plant
    # An estimated load moves the steady state. Off the nominal plant that is a second loop, which the proof lacks.
    has_steady_state = keeps_steady_state(plant) and not (design.estimated_disturbances or design.is_velocity_only)
    realizations = ("trajectory",) * has_steady_state + ("velocity",) * design.is_incremental
    if not realizations:
        cause = f"{NEITHER}: the standard design needs a steady state, but {MOVING_STEADY_STATE}"
        raise SolverError(cause, "Use the incremental design, in the velocity realization.", str(path))
    warnings = []
    if realized.realization not in realizations:
        cause = f"the robust gamma does not hold for the file's trajectory realization: {MOVING_STEADY_STATE}"
        warnings.append(Finding(cause, "Run and export this controller with `--realization velocity`.", str(path)))
        other = Realized(design, "velocity")
        warnings += [each for each in gaps(other, assumptions_of(other)) if each not in controller.warnings]
    if spec and any(spec.document.get(key) != own.document.get(key) for key in ("plant", "parameters")):
        cause = "only `uncertain` is taken from this spec; the plant and the other parameters are the controller file's"
        warnings.append(Finding(cause, "To prove another plant, design for it.", spec.source.place("plant")))
    conditions = (*sentences.of_the_uncertainty(design, plant), *_further_conditions(realized, realizations))
    robust_gamma = certificate.gamma if design.objective.has_gain else None
    return RobustVerification(
        controller.gamma, robust_gamma, realizations, certificate.proof, conditions, tuple(warnings)
    )


def _further_conditions(own: Realized, realizations: tuple[str, ...]) -> Iterator[str]:
    """Yield what the other realization assumes beyond the file's own, which is all that `verify` lists."""

    def conditions(realized: Realized) -> list[str]:
        design, assumptions = realized.design, assumptions_of(realized)
        bounded = f"The bound is on {sentences.bounded_signals(design, assumptions)}."
        return [bounded, *sentences.of_the_model(design, assumptions), *sentences.of_the_loop(design, assumptions)]

    for name in (name for name in realizations if name != own.realization):
        further = (each for each in conditions(Realized(own.design, name)) if each not in conditions(own))
        yield from (f"In the {name} realization: {each}" for each in further)


def _check_names(own: Spec, other: Spec) -> None:
    """Refuse an `uncertain` that is empty, or that does not fit the controller's own spec."""
    if not (other.uncertain or other.model_errors):
        remedy = "Give ranges under `uncertain` in a copy of the spec, and name that with --spec."
        raise InputError("the spec has nothing under `uncertain`", remedy, other.source.place())
    signals = ports_of(own.document["plant"], own.diagram)
    for what, names, known in (
        ("parameter", other.uncertain, own.parameters),
        ("input or output", other.model_errors, signals),
    ):
        for name in (name for name in names if name not in known):
            remedy = f"{did_you_mean(name, known)}Keep the names of the controller's own spec."
            raise InputError(
                f"the controller's plant has no {what} '{name}'", remedy, other.source.place("uncertain", name)
            )
    if other.sample_time != own.sample_time and any(
        len(each.denominator) > 1 and not each.continuous for each in other.model_errors.values()
    ):
        cause = "a model error is written in z, and this spec's sample_time is not the controller's"
        raise InputError(cause, "Make the two equal.", other.source.place("sample_time"))
