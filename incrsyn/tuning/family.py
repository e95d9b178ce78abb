"""The specs that a search goes through: the user's own, with other values of its knobs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from incrsyn.errors import InputError
from incrsyn.expressions.parser import normalized
from incrsyn.spec.loader import resolve
from incrsyn.spec.model import Spec
from incrsyn.tuning.knobs import Knob
from incrsyn.tuning.weights import Entry, Sections, Weights

Values = Mapping[str, float]


@dataclass(frozen=True)
class Family:
    """A spec, the weights that are made for it if it has none, and the choices that all its designs share."""

    spec: Spec
    weights: Weights | None
    choices: Sections = field(default_factory=dict)

    @classmethod
    def of(cls, spec: Spec) -> Family:
        """Build the family of a spec, or refuse one that leaves nothing to aim at or nothing to change."""
        if not spec.requirements:
            remedy = "Give a scenario `requirements: {settling_time: ...}`. `incrsyn init` writes an example."
            raise InputError("the spec has no requirements to tune for", remedy, spec.source.place("requirements"))
        if spec.has_weights and not spec.tune:
            raise InputError(
                "the spec has weights of its own, and names nothing that `tune` may change",
                "Add `tune: {PARAMETER: [low, high]}`; or remove the weights, channels.measurements and"
                " channels.performance, to have them made.",
                spec.source.place("channels", "performance"),
            )
        return cls(spec, None if spec.has_weights else Weights(spec))

    @property
    def knobs(self) -> list[Knob]:
        """The parameters under `tune`, and the numbers of the made weights."""
        own = [
            Knob(name, low, high, min(max(self.spec.parameters[name], low), high))
            for name, (low, high) in self.spec.tune.items()
        ]
        return own + (self.weights.knobs if self.weights else [])

    def choosing(self, section: str, entries: dict[str, Entry]) -> Family:
        """Return the family with these further entries in a section of all its specs."""
        return replace(self, choices=self.choices | {section: self.choices.get(section, {}) | entries})

    def changes(self, values: Values) -> Sections:
        """What differs from the user's spec, by section."""
        spelt = {normalized(key): key for key in self.spec.document.get("parameters") or ()}
        own = {"parameters": {spelt[name]: Entry(values[name]) for name in self.spec.tune}}
        changes: Sections = {}
        for part in (self.weights.sections(values) if self.weights else {}, own, self.choices):
            for section, entries in part.items():
                if entries or section == "observer":
                    changes[section] = changes.get(section, {}) | entries
        return changes

    def document(self, values: Values) -> dict[str, Any]:
        """The spec for these values, as plain data."""
        own = self.spec.document
        return own | {
            section: (own.get(section) or {}) | {key: entry.value for key, entry in entries.items()}
            for section, entries in self.changes(values).items()
        }

    def spec_at(self, values: Values) -> Spec:
        """The checked spec for these values."""
        return resolve(self.document(values), self.spec.source)
