"""Transfer functions with dead time, as exact ratios of polynomials."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from flint import fmpq, fmpq_poly
from sympy import Expr, Rational, Symbol

from incrsyn.base import limits
from incrsyn.expressions.algebra import text
from incrsyn.expressions.functions import ExpressionError, call, is_call
from incrsyn.expressions.terms import ONE, terms_of

# Bounds on the work before common factors have cancelled. The limit on the states comes after that.
_MOST_DEGREE, _MOST_BITS = 2 * limits.STATES, 20_000


@dataclass(frozen=True)
class Ratio:
    """A ratio of polynomials with rational coefficients, in lowest terms and with a monic denominator."""

    top: fmpq_poly
    bottom: fmpq_poly

    @classmethod
    def of(cls, top: fmpq_poly, bottom: fmpq_poly) -> Ratio:
        """Reduce top / bottom to lowest terms, and refuse a ratio that is too large."""
        common = top.gcd(bottom)
        top, bottom = top // common, bottom // common
        for part in (top, bottom):
            too_high = part.degree() - zeros_at_origin(part) > _MOST_DEGREE or part.degree() > 4 * limits.EXPONENT
            if too_high or part.numer().height_bits() > _MOST_BITS:
                raise too_large()
        return cls(top / bottom[bottom.degree()], bottom / bottom[bottom.degree()])

    def __add__(self, other: Ratio) -> Ratio:
        return Ratio.of(self.top * other.bottom + other.top * self.bottom, self.bottom * other.bottom)

    def __mul__(self, other: Ratio) -> Ratio:
        return Ratio.of(self.top * other.top, self.bottom * other.bottom)


UNITY = Ratio(fmpq_poly([1]), fmpq_poly([1]))
# The factor of each dead time.
Transfer = dict[Rational, Ratio]


def too_large() -> ExpressionError:
    """Return the error for a transfer function whose order is past the limit."""
    return ExpressionError(f"its order is past the limit of {limits.STATES} states", "Reduce the model.")


def exact(number: Rational) -> fmpq:
    """Convert a sympy rational to a FLINT one."""
    return fmpq(int(number.p), int(number.q))


def rational(number: fmpq) -> Rational:
    """Convert a FLINT rational to a sympy one."""
    return Rational(int(number.p), int(number.q))


def zeros_at_origin(polynomial: fmpq_poly) -> int:
    """Count a polynomial's roots at zero."""
    return next((degree for degree, value in enumerate(polynomial.coeffs()) if value != 0), 0)


def transfer_of(function: Expr, variable: Symbol) -> Transfer:
    """Convert an expression in the variable alone to a transfer function. exp(-T*variable) is a dead time."""
    if function.is_Atom:
        top = fmpq_poly([0, 1] if function == variable else [exact(function)])
        return summed([(Rational(0), Ratio(top, fmpq_poly([1])))])
    if function.is_Add:
        return summed([part for term in function.args for part in transfer_of(term, variable).items()])
    if function.is_Mul:
        return product([transfer_of(factor, variable) for factor in function.args])
    if function.is_Pow and function.exp.is_Integer:
        base = transfer_of(function.base, variable)
        return _power(base if function.exp > 0 else inverse(base), abs(int(function.exp)))
    if is_call(function, "exp") and (exponent := terms_of(function.args[0])).keys() <= {variable, ONE}:
        gain = fmpq_poly([exact(call("exp", exponent.get(ONE, Rational(0))))])
        return summed([(-exponent[variable], Ratio(gain, fmpq_poly([1])))])
    raise ExpressionError(
        f"{text(function, 6)[:60]} is not a ratio of polynomials or a dead time",
        "Use whole powers, and exp(-T*s). A nonlinear plant goes under plant.derivative or plant.equations.",
    )


def summed(parts: list[tuple[Rational, Ratio]]) -> Transfer:
    """The sum of these ratios, each with its dead time."""
    total: Transfer = {}
    for delay, ratio in parts:
        total[delay] = total[delay] + ratio if delay in total else ratio
    if len(total) > limits.STATES:
        raise too_large()
    return {delay: total[delay] for delay in sorted(total) if not total[delay].top.is_zero()}


def product(factors: list[Transfer]) -> Transfer:
    """The transfer functions in series."""
    result, *others = factors
    for other in others:
        pairs = itertools.product(result.items(), other.items())
        result = summed([(first + second, left * right) for (first, left), (second, right) in pairs])
    return result


def _power(base: Transfer, exponent: int) -> Transfer:
    if exponent == 1:
        return base
    half = _power(base, exponent // 2)
    return product([half, half, base] if exponent % 2 else [half, half])


def inverse(function: Transfer) -> Transfer:
    """One over the transfer function."""
    if not function:
        raise ExpressionError("it divides by zero", "Check the denominator.")
    if len(function) > 1:
        raise ExpressionError(
            "a dead time stands in a sum in a denominator, as that of a closed loop does",
            "Give the open loop: each dead time must be a factor of a numerator.",
        )
    return {-delay: Ratio.of(ratio.bottom, ratio.top) for delay, ratio in function.items()}
