"""Proves that an expression is defined and continuous on the region, and has a slope but for kinks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import sympy
from sympy import Expr

from incrsyn.base.wording import in_words
from incrsyn.errors import InputError, NeedsRange
from incrsyn.expressions.algebra import text
from incrsyn.expressions.functions import DEFINITIONS, Call, call, is_call
from incrsyn.expressions.switches import is_continuous_across, jumps_in
from incrsyn.expressions.terms import names_of
from incrsyn.intervals import witness
from incrsyn.intervals.bounds import is_at_most
from incrsyn.intervals.inactive_switches import check_rounding, without_inactive_switches
from incrsyn.intervals.region import Region

# Of a formula that a remedy repeats. A longer one is derived algebra, which its author would not know.
_LONGEST_ARGUMENT = 60
_SMOOTH_IT = (
    "Keep the `region` on one side of it. Or design on a smooth model, such as tanh(v/0.01) for sign(v), and run on"
    " the true one: `incrsyn simulate CONTROLLER --spec TRUE_MODEL.yaml`."
)


@dataclass(frozen=True)
class _Requirement:
    """A condition of a function's domain: `part` needs `argument` to be positive, unless the flags allow more."""

    part: Expr
    argument: Expr
    zero_allowed: bool = False
    negative_allowed: bool = False


def check_defined(function: Expr, region: Region) -> None:
    """Prove that the function has a value at every point of the region, or raise NeedsRange."""
    _check_domain(function, region, with_slope=False)


def check_continuous(function: Expr, region: Region) -> None:
    """Prove that the function as written has a value at every point of the region, and no jump."""
    check_defined(function, region)
    check_rounding(function, region)
    _check_continuity(without_inactive_switches(function, region), region)


def check_slopes(function: Expr, region: Region) -> None:
    """Prove that the function is the integral of its slope along any segment in the region.

    It must be as `in_signs` has it, with no inactive switch. It may have kinks. That the slope is bounded is proven
    with its range.
    """
    _check_domain(function, region, with_slope=True)
    if (jump := _possible_discontinuity(function, region)) is not None:
        raise _unproven(jump)


def is_continuous(expression: Expr, region: Region) -> bool:
    """Whether it provably has no jump, given that it is defined."""
    return _possible_discontinuity(expression, region) is None


def _requirements(function: Expr, with_slope: bool) -> Iterator[_Requirement]:
    """Yield the domain conditions, innermost first, so that each argument is known to be defined in its turn."""
    for part in dict.fromkeys(sympy.postorder_traversal(function)):
        if isinstance(part, Call):
            closed = part.name in ("asin", "acos", "acosh") and not with_slope
            yield from (_Requirement(part, each, closed) for each in DEFINITIONS[part.name].domain(part.args[0]))
        elif part.is_Pow and (part.exp < 0 or not part.exp.is_Integer):
            # The slope of v*abs(v)^0.5 is finite at zero; that of abs(v)^0.5 is refused by its bound.
            steep_at_zero = with_slope and part.exp < 1 and not is_call(part.base, "abs")
            yield _Requirement(part, part.base, not (part.exp < 0 or steep_at_zero), bool(part.exp.is_Integer))


def _check_domain(function: Expr, region: Region, with_slope: bool) -> None:
    for needed in _requirements(function, with_slope):
        argument = without_inactive_switches(needed.argument, region)
        sides = (-1, 1) if needed.negative_allowed else (-1,)
        if not any(is_at_most(side * argument, 0.0, region, strictly=not needed.zero_allowed) for side in sides):
            states = ", ".join(f"'{name}'" for name in sorted(names_of(needed.argument)))
            side = "away from" if needed.negative_allowed or is_call(needed.part, "tan") else "above"
            argument_text = text(needed.argument, 6)
            if len(argument_text) > _LONGEST_ARGUMENT and needed.part.is_Pow:
                argument_text = "what it divides by" if needed.negative_allowed else "what is under the root"
            remedy = f"Give {states} a `region` in which {argument_text} stays {side} zero"
            raise NeedsRange(
                f"{text(needed.part, 6)} {_domain_fault(function, needed, region)}",
                f"{remedy}, or shorter distances in `operating.within`." if region.cells else f"{remedy}.",
                term=needed.part,
            )


def _domain_fault(function: Expr, needed: _Requirement, region: Region) -> str:
    is_tangent = is_call(needed.part, "tan")
    argument = call("cos", needed.part.args[0]) if is_tangent else needed.argument
    signs = witness.signs_seen(argument, region)
    if needed.negative_allowed or is_tangent:
        if witness.has_pole(function, argument, region):
            return "has a pole inside the region"
        if 0 in signs or (len(signs) > 1 and not jumps_in(argument)):
            return "divides by zero inside the region"
    elif -1 in signs or (0 in signs and not needed.zero_allowed):
        fault = "undefined in part of" if -1 in signs else "undefined or infinitely steep inside"
        return f"is {fault} the region, as at {in_words(witness.lowest_point(argument, region))}"
    return "could not be proven to be defined and smooth on the whole region"


def _possible_discontinuity(expression: Expr, region: Region) -> Expr | None:
    """The first switch at which the expression may jump."""
    for jump in jumps_in(expression):
        if is_continuous_across(expression, jump) and (
            not jumps_in(jump.args[0]) or is_continuous(jump.args[0], region)
        ):
            continue
        argument = jump.args[0]
        stays_above = is_at_most(-argument, 0.0, region, strictly=is_call(jump, "sign"))
        if not (stays_above or is_at_most(argument, 0.0, region, strictly=True)):
            return jump
    return None


def _check_continuity(expression: Expr, region: Region) -> None:
    if (doubtful := _possible_discontinuity(expression, region)) is None:
        return
    for jump in dict.fromkeys([doubtful, *jumps_in(expression)]):
        if witness.has_jump(expression, jump.args[0], region):
            cause = f"{text(jump, 6)} has a jump inside the region, where {text(jump.args[0], 6)} = 0"
            raise InputError(cause, _SMOOTH_IT, term=jump)
    raise _unproven(doubtful)


def _unproven(jump: Expr) -> InputError:
    cause = f"the pieces that {text(jump, 6)} joins could not be proven to meet where {text(jump.args[0], 6)} = 0"
    return InputError(cause, "If they do, write them with abs, min or max. " + _SMOOTH_IT, term=jump)
