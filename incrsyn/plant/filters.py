"""Filters as difference equations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import sympy
from flint import fmpq_poly
from sympy import Expr, Rational

from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.transfer import rational
from incrsyn.spec.model import Filter


@dataclass(frozen=True)
class FilterRealization:
    """A filter in state-space form, with exact coefficients.

    x_i+ = x_i + x_{i+1} - denominator_i x_1 + gains_i input, and output = x_1 + feedthrough * input.

    This is the observer form in delta = q - 1. Unlike the form in q it stays well conditioned when
    fast sampling crowds the poles toward 1, and the output of a strictly proper filter is a state.
    """

    denominator: tuple[Rational, ...]
    gains: tuple[Rational, ...]
    feedthrough: Rational

    def next_states(self, states: list[Expr], signal: Expr) -> list[Expr]:
        """Return the next value of each state, for this input signal."""
        following = [*states[1:], sympy.S.Zero]
        return [
            states[i] + following[i] - weight * states[0] + self.gains[i] * signal
            for i, weight in enumerate(self.denominator)
        ]


@lru_cache(maxsize=256)
def realize(block: Filter, sample_time: Rational) -> FilterRealization:
    """Realize a filter in state-space form. One in s is discretized by Tustin's rule."""
    in_delta = (part(fmpq_poly([1, 1])) for part in block.in_z(sample_time))
    degrees = range(len(block.denominator))[::-1]
    numerator, (lead, *denominator) = ([rational(part[degree]) for degree in degrees] for part in in_delta)
    if lead == 0:
        raise ExpressionError("Tustin's rule cannot sample its pole at s = 2/sample_time", "Move that pole.")
    feedthrough, monic = numerator[0] / lead, tuple(value / lead for value in denominator)
    gains = tuple(value / lead - feedthrough * weight for value, weight in zip(numerator[1:], monic, strict=True))
    return FilterRealization(monic, gains, feedthrough)
