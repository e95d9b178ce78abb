"""Decides whether a spec needs the search, and refuses what cannot go with it."""

from __future__ import annotations

from incrsyn.base import limits
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.uncertain import UncertainModel, keeps_steady_state
from incrsyn.errors import InputError
from incrsyn.realization.closed_loop import model_for, schedulable, unmeasured_states
from incrsyn.realization.realized import MOVING_STEADY_STATE
from incrsyn.spec.model import Spec


def needs_search(spec: Spec, form: AffineForm) -> bool:
    """Whether the convex synthesis cannot give what the spec asks for."""
    settings = spec.settings
    return (
        settings.robust or settings.order is not None or bool(settings.ignores_unmeasured and unmeasured_states(form))
    )


def check_request(spec: Spec, kind: str, method: str) -> None:
    """Refuse the choices that a design by search cannot follow."""
    settings = spec.settings
    key = "robust" if settings.robust else "unmeasured" if settings.order is None else "order"
    asked, place = f"synthesis.{key}", spec.source.place("synthesis", key)
    if kind != "incremental":
        raise InputError(f"the standard design cannot have {asked}", "Use the incremental design.", place)
    if method != "auto":
        raise InputError(f"{asked} has a method of its own, and cannot use '{method}'", "Remove the method.", place)
    if settings.qsr is not None:
        remedy = "Use the objective l2. Or design without it, and run `incrsyn verify --robust` on the result."
        raise InputError(f"the search for {asked} lowers a gain, and a supply has none", remedy, place)
    if spec.observer:
        remedy = "Remove `observer`, and set `synthesis.unmeasured: robust`: gamma then holds without any estimate."
        raise InputError(f"{asked} cannot go with an observer", remedy, spec.source.place("observer"))


def check_uncertainty(spec: Spec) -> None:
    """Refuse what a robust design cannot cover."""
    if not spec.settings.robust:
        return
    check_provable(spec, spec)
    for name, (low, high) in spec.uncertain.items():
        if not low <= spec.parameters[name] <= high:
            raise InputError(
                f"the nominal value of '{name}', {spec.parameters[name]:g}, lies outside its range [{low:g}, {high:g}]",
                "Correct one of the two: the controller's own model uses the nominal value.",
                spec.source.place("uncertain", name),
            )


def check_provable(spec: Spec, ranges_from: Spec) -> None:
    """Refuse an `uncertain` section that the robust proof cannot cover with the objective of `spec`."""
    place = ranges_from.source.place("uncertain")
    if len(ranges_from.uncertain) > limits.UNCERTAIN_PARAMETERS:
        cause = (
            f"{len(ranges_from.uncertain)} parameters are uncertain, past the limit of {limits.UNCERTAIN_PARAMETERS}"
        )
        raise InputError(f"{cause} for the robust proof", "Keep those that matter most.", place)
    if ranges_from.model_errors and spec.settings.objective == "linf":
        cause = "a model error bounds energies and not peaks, so it cannot go with the objective linf"
        raise InputError(cause, "Use the objective l2 or h2.", place)


def checked_realization(spec: Spec, model: UncertainModel) -> bool:
    """Return whether the trajectory realization has the guarantee, and refuse a spec that asks for it in vain."""
    is_asked = str((spec.document.get("synthesis") or {}).get("realization")).lower() == "trajectory"
    if not (has_steady_state := keeps_steady_state(model.plant)) and is_asked:
        raise InputError(
            f"a robust design of this plant cannot have the trajectory realization: {MOVING_STEADY_STATE}",
            "Use `realization: velocity`, which needs no steady state.",
            key=("synthesis", "realization"),
        )
    return has_steady_state


def checked_variables(spec: Spec, form: AffineForm, kind: str) -> list[int]:
    """Refuse all that a design by search would, and return the places of the variables that it would schedule on."""
    check_request(spec, kind, spec.settings.method)
    check_uncertainty(spec)
    checked_realization(spec, model := model_for(spec, form))
    return schedulable(spec, form, model)
