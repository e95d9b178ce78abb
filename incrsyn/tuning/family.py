"""The specs that a search goes through: the user's own, with other values of its knobs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from incrsyn.base.arrays import round_up
from incrsyn.design import objective_of
from incrsyn.embedding.load_ranges import embedded
from incrsyn.embedding.rates import state_rates
from incrsyn.errors import InputError
from incrsyn.expressions.parser import normalized
from incrsyn.guarantee.assumptions import NOT_MEASURED, state_sources
from incrsyn.planning.set_points import advising_ranges
from incrsyn.plant.boundary import boundary_of
from incrsyn.plant.generalized import plant_for_synthesis
from incrsyn.spec.loader import resolve
from incrsyn.spec.model import Spec
from incrsyn.spec.places import located
from incrsyn.tuning.knobs import Knob
from incrsyn.tuning.weights import Entry, Sections, Weights

Values = Mapping[str, float]
# With more scheduling variables, the method auto spends most of its time on vertices that it then drops.
_FEW_VARIABLES = 1
_MANY_STATES = 10
_UNMEASURED = {"unmeasured": Entry("robust", "gamma holds for every value of the states that have no sensor")}
# A rate is set this far above the peak that a run has shown.
RATE_ROOM = 1.25


@dataclass(frozen=True)
class Family:
    """A spec, the weights that are made for it if it has none, and the choices that all its designs share."""

    spec: Spec
    weights: Weights | None
    choices: Sections = field(default_factory=dict)
    # Keys of `synthesis` that only save time.
    shortcuts: dict[str, Entry] = field(default_factory=dict)
    # Whether its specs ask for a constant storage. The rates that a region implies make a design far slower.
    skips_rates: bool = False
    # Whether the controller schedules on a state that has no sensor, and the spec leaves the observer to us.
    needs_observer: bool = False
    # Whether a trial runs all of `synthesize`, and not a draft.
    is_exact: bool = False
    # The states that get an entry in `plant.rates`, each with its advised rate. A trial's values may raise it.
    rates: Mapping[str, float] = field(default_factory=dict)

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
        if spec.has_weights:
            return cls(spec, None)
        with located(spec):
            return cls(spec, Weights(spec))._for_its_embedding()

    def _for_its_embedding(self) -> Family:
        """Make the choices that follow from the scheduling variables, which no weight changes."""
        first = self.spec_at(self.first_guesses()[0])
        with advising_ranges(first, plant_for_synthesis):
            form = embedded(first, plant_for_synthesis, "incremental")[1].form
        sources = state_sources(form, boundary_of(form.plant), first.observer is not None)
        family = replace(self, needs_observer=NOT_MEASURED in sources.values())
        if first.settings.may_need_search:
            # Such a design cannot have an observer, and has a method of its own.
            is_open = family.needs_observer and "unmeasured" not in (self.spec.document.get("synthesis") or {})
            return self.choosing("synthesis", _UNMEASURED) if is_open else self
        if "rates" not in self.spec.document["plant"] and state_rates(first, form):
            family = replace(family, skips_rates=True)
        shortcuts, own = {}, self.spec.document.get("synthesis") or {}
        if len(form.psi) > _FEW_VARIABLES and objective_of(first).is_one_inequality:
            shortcuts["method"] = Entry("pointwise", "quicker than a search for vertices")
        if len(form.plant.states) >= _MANY_STATES and not form.psi:
            shortcuts["solver"] = Entry("dense", "the quickest for so many states")
        return replace(family, shortcuts={key: entry for key, entry in shortcuts.items() if key not in own})

    def with_observers(self) -> list[Family]:
        """List the ways to do without the missing sensors, the best first; or just this family, if none is missing."""
        if not self.needs_observer:
            return [self]
        served, loads = replace(self, needs_observer=False), list(self.spec.diagram.channels.disturbances)
        estimates = {"disturbances": Entry(loads, "estimated too, so that they do not bias the states")}
        observers = [served.choosing("observer", entries) for entries in [estimates] * bool(loads) + [{}]]
        can_search = self.spec.settings.method == "auto" and self.spec.settings.qsr is None
        return observers + [replace(served, shortcuts={}).choosing("synthesis", _UNMEASURED)] * can_search

    def first_guesses(self) -> list[dict[str, float]]:
        """The values of the knobs to start from, and then less demanding ones for when those have no solution."""
        first = {knob.name: knob.start for knob in self.knobs}
        return [first, *(first | gentler for gentler in (self.weights.gentler_starts if self.weights else ()))]

    def second_guesses(self) -> list[dict[str, float]]:
        """Values far from the first guess that often do better."""
        return [self.first_guesses()[0] | other for other in (self.weights.other_starts if self.weights else ())]

    def late_guesses(self) -> list[dict[str, float]]:
        """Values for when the search has stalled. They move knobs that are in reserve until then."""
        return [self.first_guesses()[0] | self.weights.smooth_start] if self.weights else []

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

    def rates_at(self, values: Values) -> dict[str, float]:
        """The entries that are added to `plant.rates`."""
        return {name: values.get(f"rate of {name}", advised) for name, advised in self.rates.items()}

    def with_room(self, values: Values, peak_rates: Values) -> dict[str, float]:
        """Return the values with each added rate raised, where needed, to lie well above these peaks."""
        needed = {name: round_up(RATE_ROOM * peak, 2) for name, peak in peak_rates.items() if peak > 0}
        rates = {f"rate of {name}": max(rate, needed.get(name, 0.0)) for name, rate in self.rates_at(values).items()}
        return {**values, **rates}

    def changes(self, values: Values) -> Sections:
        """What differs from the user's spec, by section."""
        spelt = {normalized(key): key for key in self.spec.document.get("parameters") or ()}
        own = {"parameters": {spelt[name]: Entry(values[name]) for name in self.spec.tune}}
        changes: Sections = {}
        if self.skips_rates:
            changes["plant"] = {"rates": Entry({}, "a constant storage, which is far quicker to design")}
        if rates := self.rates_at(values):
            changes["plant"] = {"rates": Entry(rates, "the proof assumes these; check your own runs")}
        for part in (
            self.weights.sections(values) if self.weights else {},
            own,
            {"synthesis": self.shortcuts},
            self.choices,
        ):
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
