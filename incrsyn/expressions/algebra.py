"""Builds expressions whose constants are exact rationals of bounded size, and whose growth is limited."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import Context, Decimal
from functools import lru_cache

import sympy
from flint import ctx
from sympy import Expr, Rational
from sympy.printing.str import StrPrinter

from incrsyn.base import limits
from incrsyn.base.wording import shortened
from incrsyn.expressions.abbreviation import abbreviated
from incrsyn.expressions.functions import HALF, ExpressionError, ball, call, nearest_double

PI = Rational("3.141592653589793")
_MAX_BITS = 2048
# Below this, adding a limit of min or max and taking it away again costs at most about 1e-7.
_FAR_LIMIT = 10**9
_TERMS: ContextVar[Mapping[str, Expr] | None] = ContextVar("terms", default=None)


def power(base: Expr, exponent: Expr) -> Expr:
    """Return base^exponent, keeping constants rational and the exponent within its limit."""
    if not exponent.is_Rational:
        return call("exp", exponent * call("log", base))
    if abs(exponent) > limits.EXPONENT:
        raise _exponent_error()
    # sympy would factorize the constant part and raise it exactly, at any cost.
    constant, rest = base.as_coeff_Mul()
    if constant < 0 and rest != 1 and not exponent.is_Integer:
        constant, rest = -constant, -rest
    result = _constant_power(constant, exponent) * (rest**exponent if rest != 1 else 1)
    if any(abs(factor.as_base_exp()[1]) > limits.EXPONENT for factor in sympy.Mul.make_args(result)):
        raise _exponent_error()
    return with_short_coefficients(result)


def _exponent_error() -> ExpressionError:
    return ExpressionError(f"an exponent is past the limit of {limits.EXPONENT:,}", "Use a smaller exponent.")


def _constant_power(base: Rational, exponent: Rational) -> Rational:
    if base == 0:
        if exponent < 0:
            raise ExpressionError("it divides by zero, so its value is not finite", "Check the denominator.")
        return base**exponent
    if exponent.is_Integer and _bits(base) * abs(exponent) <= _MAX_BITS:
        return base**exponent
    with ctx.workprec(256):
        return nearest_double(ball(base) ** ball(exponent))


def _bits(number: Rational) -> int:
    return max(int(number.p).bit_length(), int(number.q).bit_length())


def with_short_coefficients(expression: Expr) -> Expr:
    """Check that the coefficient of each term is finite, and round one that has grown very long."""
    if expression.is_Add:
        terms = [with_short_coefficients(term) for term in expression.args]
        return expression if tuple(terms) == expression.args else sympy.Add(*terms)
    constant, rest = expression.as_coeff_Mul()
    if _bits(constant) < 1000:
        return expression
    rounded = nearest_double(ball(constant) if _bits(constant) > 1 << 16 else constant)
    return expression if _bits(constant) <= _MAX_BITS else rounded * rest


@lru_cache(maxsize=1 << 16)
def measure(expression: Expr) -> tuple[int, int]:
    """The number of nodes and the depth of the expression written out as a tree."""
    parts = [measure(argument) for argument in expression.args]
    return 1 + sum(nodes for nodes, _ in parts), 1 + max((depth for _, depth in parts), default=0)


def within_limits(expression: Expr) -> Expr:
    """Return the expression, or raise ExpressionError if it is too large or too deeply nested."""
    nodes, depth = measure(expression)
    if nodes > limits.EXPRESSION_NODES or depth > limits.NESTING:
        raise ExpressionError(
            f"written out in full, the expression is past the limit of {limits.EXPRESSION_NODES:,} operations"
            f" or {limits.NESTING} levels of nesting",
            "Simplify it, or the terms and signals that it is built from.",
        )
    return expression


def rebuilt(expression: Expr, values: Mapping[Expr, Expr], finish: Callable[[Expr, bool], Expr]) -> Expr:
    """Rebuild an expression from its leaves up, with `values` in place of the parts that they name.

    Each other distinct part passes once through `finish`, which is also told whether its arguments have changed.
    """
    done = dict(values)

    def visit(part: Expr) -> Expr:
        if part not in done:
            arguments = tuple(map(visit, part.args))
            is_new = arguments != part.args
            done[part] = finish((power if part.is_Pow else part.func)(*arguments) if is_new else part, is_new)
        return done[part]

    return visit(expression)


def substitute(expression: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Replace parts of an expression like xreplace, keeping constants rational and the size within its limits."""
    return rebuilt(expression, values, lambda part, new: within_limits(with_short_coefficients(part)) if new else part)


def _log(base: int) -> Callable[[Expr], Expr]:
    def logarithm(x: Expr) -> Expr:
        if not x.is_Rational:
            return call("log", x) / call("log", Rational(base))
        with ctx.workprec(256):
            return nearest_double(ball(x).log_base(base))

    return logarithm


def _over(name: str) -> Callable[[Expr], Expr]:
    return lambda x: power(call(name, x), Rational(-1))


def _hypot(x: Expr, y: Expr) -> Expr:
    return power(x**2 + y**2, HALF)


def _extreme(side: int) -> Callable[[Expr, Expr], Expr]:
    """Return the function max for a side of 1, and min for -1, written with abs."""

    def extreme(a: Expr, b: Expr) -> Expr:
        if abs((a - b).as_coeff_Add()[0]) < _FAR_LIMIT:
            return (a + b + side * call("abs", a - b)) / 2
        # A limit such as 1e20, which stands for none, must not be added and taken away again.
        near, far = sorted((a, b), key=lambda each: abs(each.as_coeff_Add()[0]))
        return near + side * call("abs", far - near) * (1 - call("step", side * (near - far)))

    return extreme


# Functions that are written in terms of others, with their numbers of arguments.
DERIVED: dict[str, tuple[int, Callable[..., Expr]]] = {
    "sqrt": (1, lambda x: power(x, HALF)),
    "cbrt": (1, lambda x: call("sign", x) * power(call("abs", x), Rational(1, 3))),
    "ln": (1, lambda x: call("log", x)),
    "log10": (1, _log(10)),
    "log2": (1, _log(2)),
    "arcsin": (1, lambda x: call("asin", x)),
    "arccos": (1, lambda x: call("acos", x)),
    "arctan": (1, lambda x: call("atan", x)),
    "sec": (1, _over("cos")),
    "csc": (1, _over("sin")),
    "sech": (1, _over("cosh")),
    "cot": (1, lambda x: call("cos", x) * _over("sin")(x)),
    "coth": (1, _over("tanh")),
    "hypot": (2, _hypot),
    "atan2": (2, lambda y, x: 2 * call("atan", y * power(_hypot(x, y) + x, Rational(-1)))),
    "min": (2, _extreme(-1)),
    "max": (2, _extreme(1)),
}


class _Printer(StrPrinter):
    def __init__(self, digits: int | None) -> None:
        super().__init__()
        self.digits = digits

    def _decimal(self, number: Rational) -> str | None:
        value = Context(prec=self.digits or 40).divide(Decimal(int(number.p)), Decimal(int(number.q)))
        text = f"{float(value):.{self.digits}g}" if self.digits else f"{value:g}"
        return text if self.digits or Rational(text) == number else None

    def _print_Rational(self, number: Rational) -> str:
        return self._decimal(number) or f"{number.p}/{number.q}"

    def _print_Mul(self, product: Expr) -> str:
        constant, rest = product.as_coeff_Mul()
        if constant.is_Integer or (decimal := self._decimal(constant)) is None:
            return str(super()._print_Mul(product))
        text = self.parenthesize(rest, 50, strict=True)
        return f"{decimal}{text[1:]}" if text.startswith("1/") else f"{decimal}*{text}"

    def _print_Quotient(self, quotient: Expr) -> str:
        return f"(({self._print(quotient.args[0])})/({self._print(quotient.args[1])}))"

    def _print_Clip(self, saturation: Expr) -> str:
        return f"clip({', '.join(map(self._print, saturation.args))})"


def text(expression: Expr, digits: int | None = None) -> str:
    """Print an expression in the spec's own language: exactly, unless its numbers are cut to some `digits`.

    Cut text is for people, so inside `naming` it is printed by `brief`.
    """
    terms = _TERMS.get()
    return _printed(expression, digits) if digits is None or terms is None else brief(expression, terms, digits)


def brief(expression: Expr, terms: Mapping[str, Expr], digits: int = 6, length: int = 120) -> str:
    """Print an expression for people, with the terms by their names, in at most `length` characters."""
    return shortened(_printed(abbreviated(expression, terms), digits), length)


@lru_cache(maxsize=1 << 8)
def _printed(expression: Expr, digits: int | None) -> str:
    return str(_Printer(digits).doprint(expression)).replace("**", "^")


@contextmanager
def naming(terms: Mapping[str, Expr]) -> Iterator[None]:
    """Make messages inside this context show the terms by name, though the code that words them knows no spec."""
    token = _TERMS.set(terms)
    try:
        yield
    finally:
        _TERMS.reset(token)
