"""Switches that keep one side on the region, and those whose side is left to rounding."""

from __future__ import annotations

import math
from collections.abc import Sequence

import sympy
from sympy import Expr, Rational

from incrsyn.errors import InputError
from incrsyn.expressions.algebra import text
from incrsyn.expressions.functions import is_call
from incrsyn.expressions.switches import (
    ZERO,
    common_argument,
    constant_ratio,
    is_continuous_across,
    is_jump,
    jumps_in,
    largest_number,
    rewritten,
)
from incrsyn.expressions.terms import ONE, terms_of
from incrsyn.intervals.bounds import is_at_most
from incrsyn.intervals.region import Region

# Of the numbers in a switch's argument: within this share of zero, rounding may pick the side.
_ROUNDING = 1e-12


def without_inactive_switches(expression: Expr, region: Region, kept: Sequence[Expr] = ()) -> Expr:
    """Simplify each abs, sign and step whose argument plainly keeps its sign on the region.

    A jump stays if its argument is a multiple of one in `kept`.
    """

    def resolved(part: Expr) -> Expr:
        if not (is_jump(part) or is_call(part, "abs")):
            return part
        argument = part.args[0]
        low, high = _plain_range(argument, region)
        if is_call(part, "abs"):
            return argument if low >= 0 else -argument if high <= 0 else part
        if any(constant_ratio(argument, each) for each in kept):
            return part
        # A jump is inactive only if rounding cannot put it on a face, where a run would meet it.
        room = 1e-14 * sum(abs(float(each)) for term, each in terms_of(argument).items() if term == ONE)
        if is_call(part, "step"):
            return ONE if low >= 0 else ZERO if high < -room else part
        return ONE if low > room else -ONE if high < -room else part

    return rewritten(expression, resolved)


def check_rounding(function: Expr, region: Region) -> None:
    """Refuse a function that could jump on the region because rounding picks the side of a switch.

    The proofs leave inactive switches out, and runs evaluate them.
    """
    surfaces = {jump: without_inactive_switches(jump.args[0], region) for jump in jumps_in(function)}
    jumps = [jump for jump in surfaces if _may_switch(jump, region) and not is_continuous_across(function, jump)]
    doubtful = [jump for jump in jumps if _is_left_to_rounding(jump, surfaces[jump], region)]
    plain = without_inactive_switches(function, region, kept=[surfaces[jump] for jump in doubtful])
    for jump in jumps:
        if jump in doubtful:
            live = [each for each in jumps_in(plain) if constant_ratio(each.args[0], surfaces[jump])]
            if not (live and is_continuous_across(plain, live[0])):
                raise _left_to_rounding(jump, surfaces[jump])
        elif without_inactive_switches(jump, region).is_Rational:
            continue
        for other in surfaces:
            is_twin = constant_ratio(surfaces[other], surfaces[jump])
            if is_twin and _may_part(jump.args[0], other.args[0]) and not is_continuous_across(function, other):
                cause = f"{text(jump, 6)} and {text(other, 6)} switch at the same place, but rounding may part them"
                raise InputError(cause, "Write both with the same argument.", term=jump)


def _may_switch(jump: Expr, region: Region) -> bool:
    low, high = region.enclosure(jump)
    return low != high


def _may_part(first: Expr, second: Expr) -> bool:
    """Whether rounding may give different signs to two arguments that are multiples of each other on the region."""
    return not constant_ratio(first, second) and not (_keeps_its_sign(first) and _keeps_its_sign(second))


def _left_to_rounding(jump: Expr, surface: Expr) -> InputError:
    if surface.is_Rational:
        cause = f"{text(jump, 6)} is on its jump in the whole region, so rounding picks the side"
        return InputError(cause, "Write the value that you mean instead.", term=jump)
    cause = f"{text(jump, 6)} has a jump on a face of the region, where {text(jump.args[0], 6)} = 0"
    return InputError(cause, "End the `region` a little before it: there, rounding picks the side.", term=jump)


def _is_left_to_rounding(jump: Expr, surface: Expr, region: Region) -> bool:
    """Whether a run may meet the side that the proof leaves out. `surface` is the argument less inactive switches."""
    written, is_step = jump.args[0], is_call(jump, "step")
    terms = terms_of(surface)
    constant = abs(float(terms.pop(ONE, ZERO)))
    if surface != written:
        # A number that went with an inactive switch, as in min(x, 1e8), still rounds a run.
        constant += largest_number(written)
    if not terms or not all(term.is_Symbol for term in terms):
        # Its range is rounded outward, but that covers only the operations that are left in it.
        return surface != written and _only_touches_zero(surface, written, region)
    shares = [sorted(float(weight) * end for end in region.range_of(term.name)) for term, weight in terms.items()]
    ends = _plain_range(surface, region)
    at_low, at_high = (
        abs(end) <= _ROUNDING * (constant + sum(abs(share[side]) for share in shares if math.isfinite(share[side])))
        for side, end in enumerate(ends)
    )
    return bool(at_high or (at_low and not (is_step and ends[0] >= 0 and _keeps_its_sign(written))))


def _only_touches_zero(surface: Expr, written: Expr, region: Region) -> bool:
    room = _ROUNDING * largest_number(written)
    if surface.is_Rational:
        return bool(abs(surface) <= room)
    return any(
        is_at_most(side * surface, room, region) and not is_at_most(side * surface, -room, region) for side in (-1, 1)
    )


def _keeps_its_sign(argument: Expr) -> bool:
    """Whether rounding cannot change the argument's sign, as for x - 0.3, abs(x) - y or x - 2*sign(y)."""
    terms = terms_of(common_argument(argument)[0])

    def is_exact(term: Expr) -> bool:
        variable = term.args[0] if is_call(term, "abs") else term
        return bool(term == ONE or is_jump(term) or (variable.is_Symbol and abs(terms[term]) == 1))

    return len(terms) <= 2 and all(map(is_exact, terms))


def _plain_range(argument: Expr, region: Region) -> tuple[float | Expr, float | Expr]:
    """Bound an argument on the region: exactly if it is affine, with the ends as the decimals that were written.

    A kink often lies on a face, as where a table ends with the region, and rounding must not put it inside.
    """
    terms = terms_of(argument)
    constant = terms.pop(ONE, ZERO)
    if not all(term.is_Symbol for term in terms):
        return region.enclosure(argument)

    def scaled(weight: Expr, ends: tuple[float, float]) -> list[Expr]:
        return sorted(
            weight * (Rational(repr(float(end))) if math.isfinite(end) else sympy.sympify(end)) for end in ends
        )

    shares = [scaled(weight, region.range_of(term.name)) for term, weight in terms.items()]
    ranges = [[sum(ends[side] for ends in shares) + constant for side in (0, 1)]]
    for slab in region.slabs:
        own = terms_of(slab.expression).get(ONE, ZERO)
        if (ratio := constant_ratio(argument - constant, slab.expression - own)) is not None:
            ranges.append([end + constant - ratio * own for end in scaled(ratio, (slab.low, slab.high))])
    return max(low for low, _ in ranges), min(high for _, high in ranges)
