"""Divides the dead times of a transfer matrix between its inputs and outputs, so that it needs few states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from flint import fmpq_poly
from sympy import Rational

from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.realization import StateSpace, realize, unstable_factors
from incrsyn.expressions.transfer import Ratio, too_large

# A signal, and its delay in steps.
Delayed = tuple[str, Rational]
_ZERO = Ratio(fmpq_poly(), fmpq_poly([1]))


@dataclass(frozen=True)
class Path:
    """A delayed transfer function from an input to an output. Of its `steps` of delay, `at_output` come after it."""

    output: str
    input: str
    steps: Rational
    ratio: Ratio
    at_output: Rational = Rational(0)  # noqa: RUF009

    def later(self, steps: Rational) -> Path:
        """Return the path with this many more steps of delay."""
        return replace(self, steps=self.steps + steps)


@dataclass(frozen=True)
class Layout:
    """A system without delay, between a list of delayed inputs and a list of outputs that are delayed after it."""

    inputs: list[Delayed]
    system: StateSpace
    outputs: list[Delayed]


def arranged(paths: list[Path], continuous: bool) -> Layout:
    """Realize the paths with few states, by trying a few divisions of their delays between inputs and outputs.

    The result is not always minimal, but its surplus states are stable if they can be.
    """
    latest = {path.output: min(each.steps for each in paths if each.output == path.output) for path in paths}
    earliest = dict.fromkeys(latest, Rational(0))
    divisions = [
        earliest,
        _aligned(paths) or earliest,
        _improved(paths, earliest, latest),
        _improved(paths, latest, latest),
    ]
    options = []
    for division in (each for index, each in enumerate(divisions) if each not in divisions[:index]):
        with suppress(ExpressionError):
            divided = _with_unstable_poles_once(_divided(paths, division), continuous)
            layout = layout_of(divided, continuous)
            options.append((len(layout.system.rows) + _line_states(divided), layout))
    if not options:
        raise too_large()
    return min(options, key=lambda option: option[0])[1]


def _divided(paths: Sequence[Path], at_outputs: dict[str, Rational]) -> list[Path]:
    return [replace(path, at_output=at_outputs[path.output]) for path in paths]


def layout_of(paths: Sequence[Path], continuous: bool) -> Layout:
    """The minimal system between the delays, as the paths divide them."""
    entries: dict[tuple[Delayed, Delayed], Ratio] = {}
    for path in paths:
        key = (path.output, path.at_output), (path.input, path.steps - path.at_output)
        entries[key] = entries.get(key, _ZERO) + path.ratio
    outputs, inputs = (list(dict.fromkeys(key[side] for key in entries)) for side in (0, 1))
    matrix = [[entries.get((output, source), _ZERO) for source in inputs] for output in outputs]
    return Layout(inputs, realize(matrix, continuous), outputs)


def _line_states(paths: Sequence[Path]) -> int:
    longest: dict[str, int] = {}
    for path in paths:
        longest[path.input] = max(longest.get(path.input, 0), math.ceil(path.steps - path.at_output))
    return sum(longest.values()) + sum(
        math.ceil(steps) for _, steps in {(path.output, path.at_output) for path in paths}
    )


def _improved(paths: list[Path], start: dict[str, Rational], latest: dict[str, Rational]) -> dict[str, Rational]:
    """Improve a division of the delays greedily, so that the delay lines need fewer states.

    One output at a time takes none of its delay, all that it can, or just what the inputs' lines do not hold.
    """
    division = dict(start)
    for name in division if any(latest.values()) else ():
        held: dict[str, Rational] = {}
        for path in (path for path in paths if path.output != name):
            held[path.input] = max(held.get(path.input, 0), path.steps - division[path.output])
        excess = max(path.steps - held.get(path.input, 0) for path in paths if path.output == name)
        choices = (division[name], Rational(0), latest[name], min(max(excess, Rational(0)), latest[name]))
        division[name] = min(choices, key=lambda steps: _line_states(_divided(paths, division | {name: steps})))
    return division


def _aligned(paths: Sequence[Path]) -> dict[str, Rational] | None:
    """Delays at the outputs after which they all see an input at one time, as far as that can be; or None."""
    at_outputs: dict[str, Rational] = {}
    for first in paths:
        if first.output in at_outputs:
            continue
        group, size = {first.output: Rational(0)}, 0
        at_inputs: dict[str, Rational] = {}
        while size < (size := len(group) + len(at_inputs)):
            for path in paths:
                if path.output in group and path.input not in at_inputs:
                    at_inputs[path.input] = path.steps - group[path.output]
                elif path.input in at_inputs and path.output not in group:
                    group[path.output] = path.steps - at_inputs[path.input]
        at_outputs |= {name: steps - min(group.values()) for name, steps in group.items()}
    return at_outputs if all(at_outputs[path.output] <= path.steps for path in paths) else None


def _with_unstable_poles_once(paths: list[Path], continuous: bool) -> list[Path]:
    """Split off the parts with a shared unstable pole, and give them delays at the outputs of their own.

    Two outputs that see one unstable mode at different times would each get a copy, and no control moves both.
    """
    if not any(path.steps for path in paths):
        return paths
    for factor in unstable_factors([path.ratio.bottom for path in paths], continuous):
        unstable, rest = split_at_pole(paths, factor)
        if len({path.output for path in unstable}) > 1 and (division := _aligned(unstable)):
            moved = _divided(unstable, division)
            if len(layout_of(moved, continuous).system.rows) < len(layout_of(unstable, continuous).system.rows):
                paths = moved + rest
    return paths


def split_at_pole(paths: list[Path], factor: fmpq_poly) -> tuple[list[Path], list[Path]]:
    """Split the paths by partial fractions: the parts with this factor's poles, and the rest. Zeros are left out."""
    halves = [(path, *_partial_fractions(path.ratio, factor)) for path in paths]
    own = [replace(path, ratio=part) for path, part, _ in halves if not part.top.is_zero()]
    return own, [replace(path, ratio=rest) for path, _, rest in halves if not rest.top.is_zero()]


def _partial_fractions(ratio: Ratio, factor: fmpq_poly) -> tuple[Ratio, Ratio]:
    """Split a ratio into the strictly proper part with the poles of this factor, and the rest."""
    own = ratio.bottom.gcd(factor ** ratio.bottom.degree())
    other = ratio.bottom // own
    top = ratio.top * other.xgcd(own)[1] % own
    return Ratio.of(top, own), Ratio.of((ratio.top - top * other) // own, other)
