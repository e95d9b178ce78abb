"""A scenario's exogenous inputs, at its own steps and beyond them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import sympy
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import jumps_in
from incrsyn.spec.model import STEP, TIME, Scenario, Spec

# Of its size one sample away: below this share, rounding may have picked the sign of a switch's argument.
_CLOSE = 1e-6


class Inputs:
    """The values of these named inputs in a scenario, one row a step.

    A jump, through step(.) or sign(.), starts a new piece. Each piece extends smoothly to either side.
    """

    def __init__(self, spec: Spec, scenario: Scenario, names: Sequence[str]) -> None:
        self.scenario, self.names = scenario, names
        self.place = spec.source.place("scenarios", scenario.name)
        try:
            formulas = [
                substitute(scenario.inputs.get(name, sympy.S.Zero), {TIME: STEP * spec.sample_time}) for name in names
            ]
        except ExpressionError as error:
            raise InputError(f"the inputs of '{scenario.name}': {error.cause}", error.remedy, self.place) from None
        switches = jumps_in(*formulas)
        held = {switch: Symbol(f"switch {index}") for index, switch in enumerate(switches)}
        steps = np.arange(scenario.steps, dtype=float)
        self._switches = _switch_values(switches, steps)
        self._formulas = Program(
            [formula.xreplace(held) for formula in formulas], [STEP.name, *map(str, held.values())]
        )
        self.values = self._at(steps, self._switches)
        for step, column in np.argwhere(~np.isfinite(self.values))[:1]:
            cause = f"the input '{names[column]}' of the scenario '{scenario.name}' is not finite at step {step}"
            raise InputError(cause, "Correct its expression.", self.place)

    def pieces(self) -> Iterator[range]:
        """Yield the ranges of steps between the jumps."""
        starts = [0, *(np.flatnonzero(np.diff(self._switches, axis=0).any(axis=1)) + 1).tolist()]
        return map(range, starts, [*starts[1:], self.scenario.steps])

    def extended(self, piece: range, before: int, after: int) -> Array:
        """Return a piece's values, continued without its jumps for so many steps before and after it."""
        steps = np.arange(piece.start - before, piece.stop + after, dtype=float)
        return self._at(steps, np.tile(self._switches[piece.start], (len(steps), 1)))

    def _at(self, steps: Array, switches: Array) -> Array:
        values, last = self._formulas.rows(np.column_stack([steps, switches])), self.scenario.steps - 1
        for column, name in enumerate(self.names):
            if name in self.scenario.samples:
                times, samples = self.scenario.samples[name]
                # Outside the run, samples are mirrored about their ends, which keeps the slope continuous.
                edge = np.clip(steps, 0, last)
                values[:, column] = 2 * np.interp(edge, times, samples) - np.interp(2 * edge - steps, times, samples)
        return values


def _switch_values(switches: Sequence[Expr], steps: Array) -> Array:
    """Evaluate each sign and step at each sample.

    Exact where an argument passes zero at a sample, since rounding would move step(0.2 - abs(t - 1)) by one.
    """
    values = Program(switches, [STEP.name]).rows(steps[:, None])
    around = np.arange(-1.0, len(steps) + 1)[:, None]
    sizes = np.abs(Program([switch.args[0] for switch in switches], [STEP.name]).rows(around))
    is_close = sizes[1:-1] < _CLOSE * np.fmax(sizes[:-2], sizes[2:])
    for step in np.flatnonzero(is_close.any(axis=1)):
        for column, switch in enumerate(switches):
            with suppress(ExpressionError):
                values[step, column] = float(substitute(switch, {STEP: sympy.Integer(step)}))
    return values
