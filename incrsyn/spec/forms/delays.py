"""Dead times as lines of states: exact, or with stretches approximated where the limit on the states demands it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

from flint import fmpq, fmpq_poly
from sympy import Expr, Rational, Symbol

from incrsyn.base import limits
from incrsyn.expressions.realization import realize
from incrsyn.expressions.terms import names_of
from incrsyn.expressions.transfer import Ratio, rational
from incrsyn.spec.document import Where
from incrsyn.spec.model import ApproximatedDelay, Arrival, Delays
from incrsyn.spec.scope import Scope

# The most states for an approximated stretch. Its phase is then within a degree up to a lag of a full turn.
_MOST_STATES = 7
# The fewest: an all-pass of first order, and one exact step.
_FEWEST_STATES = 2


@dataclass
class _Line:
    name: str
    source: Expr
    where: Where
    # The share of a step after which the source is read.
    read_at: Rational
    # The states that something reads, by their age in steps.
    taps: dict[int, str] = field(default_factory=dict)


def in_steps(time: Rational, sample_time: Rational, continuous: bool, where: Where, scope: Scope) -> Rational:
    """Convert a dead time to steps, which may be fractional. One that is not valid is reported, and gives 0."""
    if uncertain := names_of(time):
        scope.fault(
            where,
            f"the uncertain parameter '{min(uncertain)}' is in a dead time, which the robust proof needs to be fixed",
            "Cover it by a model error: for a dead time that is off by up to d, give its input"
            " `{relative: 2.1*d*s/(d*s + 1)}` under `uncertain`.",
        )
        return Rational(0)
    steps = time / sample_time
    # An irrational constant is rounded, which must not cost a state.
    steps = Rational(round(steps)) if abs(steps - round(steps)) < 1e-9 else steps
    label = f"the dead time of {float(time):g}"
    if steps < 0:
        scope.fault(
            where, f"{label} is negative, which would foretell the future", "Change its sign: exp(-T*s) delays."
        )
    elif steps > limits.STEPS:
        scope.fault(where, f"{label} is past the limit of {limits.STEPS:,} steps", "Check its unit.")
    elif not (continuous or steps.is_Integer):
        cause = f"{label} is {float(steps):g} steps, but a plant in discrete time has no values between its samples"
        scope.fault(where, cause, "Make it a whole multiple of sample_time.")
    else:
        return steps
    return Rational(0)


class DelayLines:
    """Hands out delayed signals, with delays in steps. All those of one input share its line."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.inputs: dict[str, _Line] = {}
        self.outputs: list[_Line] = []
        self.arrivals: dict[str, Arrival] = {}

    def _tap(self, line: _Line, age: int, suffix: str | None = None) -> Expr:
        if age and age not in line.taps:
            line.taps[age] = self.scope.new_name(f"{line.name}_delayed{age if suffix is None else suffix}", "a state")
        return Symbol(line.taps[age]) if age else line.source

    def of_input(self, name: str, steps: Rational, where: Where, is_only_one: bool = False) -> Expr:
        """Return an input delayed by this many steps, as a tap on its delay line.

        An input's only delay has a name without its age, which holds for a spec with another dead time too.
        """
        line = self.inputs.setdefault(name, _Line(name, Symbol(name), where, Rational(0)))
        old = self._tap(line, _whole(steps), "" if is_only_one else None)
        if steps.is_Integer:
            return old
        arriving = self.scope.new_name(f"{name}_arriving", "a delayed input")
        self.arrivals[arriving] = Arrival(old.name, self._tap(line, int(steps)).name, steps % 1)
        return Symbol(arriving)

    def of_output(self, name: str, value: Expr, steps: Rational, where: Where) -> Expr:
        """Return an output's value delayed by this many steps, on a delay line of its own."""
        self.outputs.append(line := _Line(name, value, where, -steps % 1))
        delayed = self._tap(line, _whole(steps), "")
        self._tap(line, int(line.read_at != 0))
        return delayed

    def finished(self, room: int) -> Delays:
        """Build the states of all delay lines, approximating long stretches to fit within `room` states if possible."""
        stretches = [
            (line, young, old)
            for line in (*self.inputs.values(), *self.outputs)
            for young, old in itertools.pairwise([0, *sorted(line.taps)])
        ]
        lengths = [old - young for _, young, old in stretches]
        # At another sample time, each line may need one more state for a part of a step.
        excess = sum(lengths) / max(room - sum(bool(line.taps) for line in (*self.inputs.values(), *self.outputs)), 1)
        sizes = _sizes(lengths, room)
        inputs = tuple(name for name, line in self.inputs.items() if line.taps)
        delays = Delays(arrivals=self.arrivals, inputs=inputs, excess=excess)
        for (line, young, old), size in zip(stretches, sizes, strict=True):
            source, end = self._tap(line, young), line.taps[old]
            if size == old - young:
                states = {self._tap(line, age).name: (self._tap(line, age - 1), 1) for age in range(young + 1, old + 1)}
            else:
                all_pass = _thiran(old - young - 1, size - 1)
                states = self._approximated(end, source, all_pass)
                denominator = tuple(map(float, all_pass.bottom(fmpq_poly([1, 1])).coeffs()[::-1]))
                delays.approximated[end] = ApproximatedDelay(line.name, source, old - young, size, denominator)
            for state, (following, share) in states.items():
                delays.next[state], delays.at_rest[state] = following, share * line.source
                self.scope.origins[state] = line.where
            if line.read_at and not young:
                delays.read_at[end] = line.read_at
        return delays

    def _approximated(self, end: str, source: Expr, all_pass: Ratio) -> dict[str, tuple[Expr, Rational]]:
        """The next value of each state, and its value while the source rests at 1.

        The last step is exact, so that the delayed signal is a state, which a run can set to its true value.
        """
        system = realize([[all_pass]], continuous=False)
        names = [self.scope.new_name(f"{end}_state{i + 1}", "a state") for i in range(len(system.rows))]
        following, (output,) = system.equations(names, [source])
        states = zip(names, following, map(rational, system.at_rest()), strict=True)
        return {name: (value, share) for name, value, share in states} | {end: (output, Rational(1))}


def _whole(steps: Rational) -> int:
    """Round a number of steps up to a whole one."""
    return int(steps) + int(not steps.is_Integer)


def _sizes(lengths: list[int], room: int) -> list[int]:
    """The states for each stretch. The longest are approximated first, and coarsely only if all of them must be."""
    sizes = list(lengths)
    for most in range(_MOST_STATES, _FEWEST_STATES - 1, -1):
        for index in sorted(range(len(sizes)), key=lambda index: -lengths[index]):
            if sum(sizes) > room:
                sizes[index] = min(sizes[index], most)
    return sizes


def _thiran(steps: int, order: int) -> Ratio:
    """The all-pass whose delay is flattest at low frequencies: what Padé's is in s. It is stable for steps >= order."""
    coefficients = [fmpq(1)]
    for k in range(order):
        coefficients.append(coefficients[-1] * (k - order) * (steps - order + k) / ((k + 1) * (steps + k + 1)))
    return Ratio.of(fmpq_poly(coefficients), fmpq_poly(coefficients[::-1]))
