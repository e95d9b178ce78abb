"""The functions that expressions may call, each with its slope, symmetry and domain.

They are classes of our own and not sympy's, whose automatic rewriting reasons over the complex
numbers, brings back symbolic constants, and takes exponential time on nested calls.
"""

from __future__ import annotations

import math
import types
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import sympy
from flint import arb, ctx, fmpq
from sympy import Expr, Rational

ODD, EVEN = -1, 1
HALF = Rational(1, 2)
# Stands for any number in [0, 1] inside a Quotient.
FRACTION = sympy.Symbol("(fraction)")
# Stands for an infinite end of a Clip, since every constant here is rational.
NO_END = 1e300


class ExpressionError(Exception):
    """A fault in an expression, with its remedy. The caller that catches it says which expression it was."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy


@dataclass(frozen=True)
class Definition:
    """A function's derivative, parity and domain."""

    slope: Callable[[Expr], Expr]
    parity: int = 0
    # Expressions of the argument that must be positive for the function to be smooth.
    domain: Callable[[Expr], list[Expr]] = lambda _: []


DEFINITIONS = {
    "sin": Definition(lambda x: call("cos", x), ODD),
    "cos": Definition(lambda x: -call("sin", x), EVEN),
    "tan": Definition(lambda x: call("cos", x) ** -2, ODD, lambda x: [call("cos", x) ** 2]),
    "asin": Definition(lambda x: (1 - x**2) ** -HALF, ODD, lambda x: [1 - x**2]),
    "acos": Definition(lambda x: -((1 - x**2) ** -HALF), 0, lambda x: [1 - x**2]),
    "atan": Definition(lambda x: 1 / (1 + x**2), ODD),
    "sinh": Definition(lambda x: call("cosh", x), ODD),
    "cosh": Definition(lambda x: call("sinh", x), EVEN),
    "tanh": Definition(lambda x: 1 - call("tanh", x) ** 2, ODD),
    "asinh": Definition(lambda x: (1 + x**2) ** -HALF, ODD),
    "acosh": Definition(lambda x: (x**2 - 1) ** -HALF, 0, lambda x: [x - 1]),
    "atanh": Definition(lambda x: 1 / (1 - x**2), ODD, lambda x: [1 - x**2]),
    "exp": Definition(lambda x: call("exp", x)),
    "log": Definition(lambda x: 1 / x, 0, lambda x: [x]),
    "erf": Definition(lambda x: nearest_double(2 / arb.pi().sqrt()) * call("exp", -(x**2)), ODD),
    "sinc": Definition(
        lambda x: Quotient(call("cos", x) - call("sinc", x), x, -call("sin", FRACTION * x) * FRACTION, 1), EVEN
    ),
    "abs": Definition(lambda x: call("sign", x), EVEN),
    # The embedding proves that no jump lies inside the region before it relies on these zero slopes.
    "sign": Definition(lambda _: sympy.S.Zero, ODD),
    "step": Definition(lambda _: sympy.S.Zero),
}


class Call(sympy.Function):
    """A call of one of the functions in DEFINITIONS, each of which has a subclass."""

    is_commutative = True

    @property
    def name(self) -> str:
        """The function's name, such as `sin`."""
        return type(self).__name__

    @classmethod
    def eval(cls, argument: Expr) -> Expr | None:
        """Evaluate a call on a constant, and pull a minus sign out of an odd or even function. sympy calls this."""
        if argument.is_Rational:
            return _constant_value(cls.__name__, argument)
        parity = DEFINITIONS[cls.__name__].parity
        return parity * cls(-argument) if parity and argument.could_extract_minus_sign() else None

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the function's derivative at its argument."""
        return DEFINITIONS[self.name].slope(self.args[0])

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # The classes are made at run time, so pickle cannot find them by name.
        return call, (self.name, self.args[0])


class Quotient(sympy.Function):
    """Quotient(a, b, slope, unit) is a / b where both may vanish. It is a mean of `slope` over FRACTION in [0, 1].

    `unit` is a change of b over which the slope may change much.
    """

    is_commutative = True


class Clip(sympy.Function):
    """Clip(value, low, high), for limits in a run and for an observer's estimates. No design holds one."""

    is_commutative = True

    @classmethod
    def eval(cls, value: Expr, low: Expr, high: Expr) -> Expr | None:
        """Evaluate a clip whose value and ends are all constant. sympy calls this."""
        return min(max(value, low), high) if value.is_Rational and low.is_Rational and high.is_Rational else None

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return 1, the slope while the clip is not active."""
        return sympy.S.One


_CLASSES = {name: types.new_class(name, (Call,)) for name in DEFINITIONS}


def call(name: str, argument: Expr) -> Expr:
    """Apply the function of this name to an expression."""
    return _CLASSES[name](argument)


def clipped(value: Expr, ends: tuple[float, float]) -> Expr:
    """Clip a value to these ends, either of which may be infinite."""
    return Clip(value, *(Rational(min(max(end, -NO_END), NO_END)) for end in ends))


def is_call(expression: Expr, name: str) -> bool:
    """Whether the expression is a call of the function of this name."""
    return type(expression) is _CLASSES[name]


def ball(number: Rational) -> arb:
    """Enclose a rational number in a ball, at the working precision."""
    return arb(fmpq(int(number.p), int(number.q)))


def nearest_double(value: arb | Rational) -> Rational:
    """Round to the shortest decimal of the nearest double. Irrational constants enter the model in this form."""
    number = float(value)
    if not math.isfinite(number):
        raise ExpressionError(
            "its value is not a finite real number", "Check for overflow, and each function's domain."
        )
    return Rational(Fraction(repr(number)))


def _constant_value(name: str, argument: Rational) -> Rational:
    if name in ("abs", "sign", "step"):
        return {"abs": abs(argument), "sign": sympy.sign(argument), "step": Rational(int(bool(argument >= 0)))}[name]
    with ctx.workprec(256):
        return nearest_double(getattr(ball(argument), name)())
