"""The part of a certificate that says which rates of states it rests on."""

from __future__ import annotations

from typing import Any

from incrsyn.controller_file.json_file import JsonFile
from incrsyn.design import Design, Law
from incrsyn.embedding.form import AffineForm
from incrsyn.embedding.rates import StateRate
from incrsyn.spec.model import Spec

_WHERE = ("certificate", "rates")


def entry(design: Design) -> dict[str, Any]:
    """Return the certificate's keys `realization` and `rates`; none if the storage depends on no state."""
    rates = {name: {"rate": rate.per_time, "proven": rate.is_proven} for name, rate in design.rates.items()}
    return {"realization": "velocity", "rates": rates} if rates else {}


def read(file: JsonFile, spec: Spec, form: AffineForm, law: Law) -> dict[str, StateRate]:
    """Read the rate of each state that the storage depends on. One that is marked as proven has yet to be proven again.

    An assumed rate stands in the spec and in the certificate. Both are claims, so the larger one counts.
    """
    names = [name for name in form.scheduling_states if name in law.storage_names]
    if not names:
        return {}
    realizations = file.get("certificate", "realization"), spec.settings.realization
    if file.get("design") != "incremental" or realizations != ("velocity", "velocity"):
        raise file.mismatch(f"the storage depends on '{names[0]}', which only the velocity realization allows")
    rates = {}
    for name in names:
        rate, is_proven = file.number(*_WHERE, name, "rate"), file.get(*_WHERE, name, "proven")
        if not (0 < rate < 1e100 and isinstance(is_proven, bool)):
            raise file.damaged(f"certificate.rates.{name}", "is not a positive rate that is either proven or not")
        if not is_proven:
            if name not in spec.rates:
                raise file.mismatch(f"the storage depends on '{name}', which has no rate under plant.rates")
            rate = max(rate, spec.rates[name])
        rates[name] = StateRate.of(rate, spec.sample_time, is_proven)
    return rates
