"""Makes the weights for a spec that has only requirements.

Every input gets the size 1, and every signal is weighted against its own scale. A few numbers without units then
describe the design, and the search changes those.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import sympy
from sympy import Expr, Symbol

from incrsyn.base.wording import fresh_name
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import substitute, text
from incrsyn.expressions.terms import names_of, nonlinear_terms, terms_of
from incrsyn.spec.model import Spec, upstream
from incrsyn.tuning.knobs import Knob
from incrsyn.tuning.scales import scales_of

# A proof is quick with this much room, and the controller is not at the brink that the optimum is.
BACKOFF = 0.05
# The made-up load on a control, as a share of its scale, when `load_share` is 1.
_INPUT_LOAD = 0.1


class Entry(NamedTuple):
    """A value for a key of the spec, and the comment that explains it."""

    value: Any
    comment: str = ""


Sections = dict[str, dict[str, Entry]]

# Each number's first value, range and meaning.
_NUMBERS = {
    "effort": (0.5, 0.003, 100.0, "the price of a control; raise it for a gentler loop"),
    "load_share": (0.5, 0.003, 100.0, "the size of the loads beside the references; raise it to reject them harder"),
    "noise_share": (0.02, 1e-4, 30.0, "sensor noise, as a share of the signal; raise it for less gain"),
    "decay_share": (0.3, 0.003, 3.0, "no mode is slower than this share of the bandwidth"),
}


class Weights:
    """The integrators, weights, loads and noise for one spec, as a function of a few numbers."""

    def __init__(self, spec: Spec, has_lag: bool = True) -> None:
        channels = spec.diagram.channels
        for key, example in (("controls", "the inputs to drive"), ("tracking", "the errors to bring to zero")):
            if not getattr(channels, key):
                cause = f"`tune` needs channels.{key} to make the weights"
                raise InputError(cause, f"List {example} there.", spec.source.place("channels"))
        self.spec, self.errors = spec, {name: _written_out(Symbol(name), spec) for name in channels.tracking}
        self._names: dict[str, str] = {}
        # The sensors that the errors are made of, and all others that the controller reads.
        self.in_errors, self.others = _sensors(spec, self.errors)
        self.scales = scales_of(spec, list(dict.fromkeys([*self.in_errors, *self.others])))
        self.references = [name for name in channels.references if name in names_of(*self.errors.values())]
        # The part of each error that is linear in the references, where it has one.
        parts = {name: _linear_part(value, self.references) for name, value in self.errors.items()}
        self.commanded = {name: part for name, part in parts.items() if part != 0 and has_lag}

    def name(self, wanted: str) -> str:
        """The name for something that is added to the spec: the wanted one, unless the spec has it already."""
        if wanted not in self._names:
            own = {*self.spec.diagram.names(), *self.spec.parameters, *(self.spec.document.get("filters") or ())}
            self._names[wanted] = fresh_name(wanted, {*own, *self._names.values()})
        return self._names[wanted]

    @cached_property
    def _numbers(self) -> dict[str, tuple[Knob, str]]:
        """Each number's knob and meaning. Those in reserve give a channel a factor of its own, or add a filter."""
        scales, spec = self.scales, self.spec
        bandwidth, nyquist = float(f"{min(scales.bandwidths.values()):.3g}"), 3 / float(spec.sample_time)
        meaning = f"rad/{spec.shown_time_unit}; below it the errors are pushed down"
        usual = {"bandwidth": (bandwidth, bandwidth / 30, min(30 * bandwidth, nyquist), meaning)} | _NUMBERS
        if "decay" in (spec.document.get("synthesis") or {}):
            del usual["decay_share"]
        reserve = {"input_load": (1.0, 0.01, 100.0, "a factor on the made-up loads")} if scales.disturbances else {}
        reserve["roll_off"] = (0.0, 0.0, 3.0, "the price of a control's fast changes; raise it for less noise")
        if self.commanded:
            usual["lag"] = (0.7, 0.0, 3.0, "softens a step of a reference; raise it for less overshoot")
        groups = {
            "bandwidth": list(scales.errors),
            "weight": list(scales.errors)[1:] and list(scales.errors),
            "effort": list(scales.controls),
            "load": list(scales.controls),
            "noise": [*self.in_errors, *self.others],
        }
        for kind, names in groups.items():
            for name in names if len(names) > 1 else ():
                reserve[f"{kind}_of_{name}"] = (1.0, 0.01, 100.0, f"a factor on the {kind} of {name} alone")
        for name in scales.peaks:
            reserve[f"weight_of_{name}"] = (0.1, 0.003, 30.0, f"raise it to keep {name} small")
        return {
            key: (Knob(self.name(key), float(f"{low:.3g}"), float(f"{high:.3g}"), start, key in reserve), meaning)
            for key, (start, low, high, meaning) in (usual | reserve).items()
        }

    @property
    def knobs(self) -> list[Knob]:
        """The numbers that the search may change."""
        return [knob for knob, _ in self._numbers.values()]

    @property
    def other_starts(self) -> list[dict[str, float]]:
        """Values for loops of another character than the first: with no slow mode, of low gain, and hard on loads."""
        starts = (
            {"noise_share": 0.3, "decay_share": 0.85},
            {"noise_share": 1.0, "load_share": 0.05, "decay_share": 0.05, "effort": 1.5},
            {"noise_share": 0.02, "load_share": 8.0, "decay_share": 0.03, "effort": 0.2},
        )
        return [self._named(each) for each in starts]

    @property
    def smooth_start(self) -> dict[str, float]:
        """Values for a loop with a roll-off and large made-up loads, which often has more margin for its speed."""
        loads = {"input_load": 20.0} if "input_load" in self._numbers else {"load_share": 10.0}
        return self._named(
            {"noise_share": 0.3, "decay_share": 0.03, "effort": 0.1, "roll_off": 1.0, "lag": 0.3} | loads
        )

    def _named(self, values: Mapping[str, float]) -> dict[str, float]:
        return {self.name(key): value for key, value in values.items() if key in self._numbers}

    @property
    def gentler_starts(self) -> list[dict[str, float]]:
        """Values for when the first ones have no solution: with ever less decay, and last with less bandwidth too."""
        bandwidth, _ = self._numbers["bandwidth"]
        decays = [{self.name("decay_share"): share} for share in (0.05, 0.003) if "decay_share" in self._numbers]
        return [*decays, (decays[-1] if decays else {}) | {bandwidth.name: bandwidth.value(-2.0)}]

    def sections(self, values: Mapping[str, float]) -> Sections:
        """Return what is added to each section of the spec, for these values of the knobs."""
        used = {
            key: (knob, meaning)
            for key, (knob, meaning) in self._numbers.items()
            if values[knob.name] != 0 and not (knob.is_reserve and values[knob.name] == knob.start == 1)
        }
        added = _Additions(self, {key: knob.name for key, (knob, _) in used.items()})
        return {
            "parameters": {knob.name: Entry(values[knob.name], meaning) for knob, meaning in used.values()},
            "signals": added.signals,
            "filters": added.filters,
            "channels": added.channels(),
            "synthesis": added.synthesis(),
            "tune": {knob.name: Entry([knob.low, knob.high]) for knob, _ in used.values()},
        }


class _Additions:
    """The signals and filters of one design, written in terms of the numbers that it uses."""

    def __init__(self, weights: Weights, numbers: dict[str, str]) -> None:
        self.weights, self.numbers, self.scales = weights, numbers, weights.scales
        self.signals: dict[str, Entry] = {}
        self.filters: dict[str, Entry] = {}
        self.noises: list[str] = []
        self.performance: list[str] = []
        seen = {name: self._with_noise(name) for name in weights.in_errors}
        self.measurements = [self._integrated(name, value, seen) for name, value in weights.errors.items()]
        self.measurements += [*weights.references, *map(self._with_noise, weights.others)]
        for name, scale in self.scales.controls.items():
            gain = f"{self._product('effort', f'effort_of_{name}')}/{scale:g}"
            if "roll_off" in numbers:
                gain += f"*(1 + {numbers['roll_off']}*(1 - z^-1)/({numbers['bandwidth']}{self._times_period}))"
            self._weigh(name, gain, "keeps the control small" + " and smooth" * ("roll_off" in numbers))
        for name, room in self.scales.peaks.items():
            self._weigh(name, f"{self._product(f'weight_of_{name}')}/{room:g}", "for its peak")

    @property
    def _times_period(self) -> str:
        """The text that multiplies by the sample time, as the spec writes it."""
        written = str(self.weights.spec.document.get("sample_time", ""))
        return written and (f"*{written}" if re.fullmatch(r"[\w.]+([eE]-\d+)?", written) else f"*({written})")

    def _product(self, *factors: str | float) -> str:
        """Multiply those of these numbers that the design uses, and any constants."""
        parts = (f"{each:.3g}" if isinstance(each, float) else self.numbers.get(each) for each in factors)
        return "*".join(part for part in parts if part and part != "1") or "1"

    def _with_noise(self, sensor: str) -> str:
        read, noise = self.weights.name(f"{sensor}_read"), self.weights.name(f"{sensor}_noise")
        size = self._product("noise_share", f"noise_of_{sensor}", self.scales.sensors[sensor])
        self.signals[read] = Entry(f"{sensor} + {size}*{noise}", "the sensor with its noise")
        self.noises.append(noise)
        return read

    def _beyond_lag(self, error: str, integrated: str, bandwidth: str) -> str:
        """Add the part of the integrated error that a first-order response to the references would not leave.

        Only the weight sees this. A deployed filter on a reference would have to be started at the plant's output.
        """
        name, source = self.weights.name, self.weights.commanded[error]
        rate = f"{self.numbers['bandwidth']}/{self.numbers['lag']}"
        if decay := self.numbers.get("decay_share"):
            # No controller moves this pole, so it must be faster than the decay.
            rate = f"{self.numbers['bandwidth']}*(1/{self.numbers['lag']} + {decay})"
        if not source.is_Symbol:
            self.signals[name(f"{error}_commanded")] = Entry(text(source))
            source = Symbol(name(f"{error}_commanded"))
        in_s = self.weights.spec.has_sample_time
        tf = f"(s + {bandwidth})/(s + {rate})" if in_s else f"(z - 1 + {bandwidth})/(z - exp(-{rate}))"
        allowed, excess = name(f"{error}_allowed"), name(f"{error}_excess")
        self.filters[allowed] = Entry({"input": source.name, "tf": tf}, "what a first-order response leaves")
        self.signals[excess] = Entry(f"{integrated} - {allowed}", "the error beyond that of a first-order response")
        return excess

    def _integrated(self, error: str, value: Expr, seen: Mapping[str, str]) -> str:
        """Add the error as the controller reads it, its integrator and its weight. Returns the measurement's name."""
        read, name = self.weights.name(f"{error}_read"), self.weights.name(f"{error}_integrated")
        if read not in self.signals:
            formed = substitute(value, {Symbol(old): Symbol(new) for old, new in seen.items()})
            self.signals[read] = Entry(text(formed), f"{error} as the controller forms it")
        relative = self.scales.bandwidths[error] / min(self.scales.bandwidths.values())
        bandwidth = self._product("bandwidth", f"bandwidth_of_{error}", relative)
        tf = f"(s + {bandwidth})/s" if self.weights.spec.has_sample_time else f"(z - 1 + {bandwidth})/(z - 1)"
        self.filters[name] = Entry({"input": read, "tf": tf}, "integral action")
        gain = f"{self._product(0.5, f'weight_of_{error}')}/{self.scales.errors[error]:g}"
        is_lagged = "lag" in self.numbers and error in self.weights.commanded
        self._weigh(
            self._beyond_lag(error, name, bandwidth) if is_lagged else name,
            gain,
            "keeps the error small, beside its step",
            error,
        )
        return name

    def _weigh(self, signal: str, gain: str, comment: str, label: str = "") -> None:
        self.performance.append(name := self.weights.name(f"{label or signal}_weighted"))
        self.filters[name] = Entry({"input": signal, "tf": gain}, comment)

    def channels(self) -> dict[str, Entry]:
        """The channels that the additions change."""
        channels = self.weights.spec.diagram.channels
        measured_loads = [name for name in channels.measurements if name in channels.disturbances]
        return {
            "disturbances": Entry([*channels.disturbances, *self.noises]),
            "measurements": Entry([*self.measurements, *measured_loads], "what the controller sees"),
            "performance": Entry(self.performance, "what gamma keeps small"),
        }

    def synthesis(self) -> dict[str, Entry]:
        """The keys of `synthesis`, less those that the spec gives itself."""
        scales, spec = self.scales, self.weights.spec
        sizes = scales.references | {
            name: self._product("load_share", size) for name, size in scales.disturbances.items()
        }
        loads = {
            name: self._product("load_share", "input_load", f"load_of_{name}", _INPUT_LOAD * size)
            for name, size in scales.controls.items()
        }
        decay = f"exp(-{self._product('decay_share', 'bandwidth')}{self._times_period})"
        entries = {
            "realization": Entry("velocity", "for set-points and unknown loads"),
            "decay": Entry(decay, "against slow tails"),
            "backoff": Entry(BACKOFF),
            "sizes": Entry(sizes, "gamma counts each input in units of its size"),
            "input_loads": Entry(loads, "made-up loads, which give the actuators a margin"),
        }
        own = spec.document.get("synthesis") or {}
        return {key: entry for key, entry in entries.items() if key not in own and entry.value}


def _written_out(expression: Expr, spec: Spec) -> Expr:
    """Replace the spec's `signals` in an expression by their definitions."""
    signals = spec.diagram.signals
    return substitute(
        expression, {Symbol(name): _written_out(signals[name], spec) for name in names_of(expression) & signals.keys()}
    )


def _linear_part(expression: Expr, names: Sequence[str]) -> Expr:
    terms = terms_of(expression)
    return sympy.Add(*(terms.get(Symbol(name), 0) * Symbol(name) for name in names))


def _sensors(spec: Spec, errors: Mapping[str, Expr]) -> tuple[list[str], list[str]]:
    """Find the sensors that get their noise inside the errors, and those that are measured besides.

    An error that is not linear in a sensor takes it without noise, since noise must enter linearly.
    """
    diagram, written = spec.diagram, spec.document["plant"]
    graph, in_plant = diagram.sources_outside_plant(), [*diagram.outputs, *diagram.dynamics]
    if diagram.channels.measurements:
        listed = upstream(graph, set(diagram.channels.measurements))
    else:
        listed = {*(written.get("outputs") or ()), *(diagram.outputs.keys() - diagram.terms.keys())}
    nonlinear = names_of(*(term for value in errors.values() for term in nonlinear_terms(value)))
    read = [name for name in (*in_plant, *diagram.filters) if upstream(graph, {name}) & set(in_plant)]
    in_errors = [name for name in read if name in names_of(*errors.values()) - nonlinear]
    # The errors and the references give as many sensors as there are independent errors.
    slopes = [terms_of(value).get(Symbol(name), 0) for value in errors.values() for name in in_errors]
    pivots = sympy.Matrix(len(errors), len(in_errors), slopes).rref()[1]
    given = upstream(graph, set(errors)) - {name for index, name in enumerate(in_errors) if index not in pivots}
    return in_errors, [name for name in in_plant if name in listed and name not in given]
