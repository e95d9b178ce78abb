"""Expressions as straight-line code, for floats, arrays, intervals and C.

The code is made of numbered variables and the function names below. No name or text from a spec enters it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr, Rational

from incrsyn.base.arrays import Array
from incrsyn.expressions.far_kinks import without_cancellation
from incrsyn.expressions.functions import DEFINITIONS, FRACTION, Call
from incrsyn.expressions.switches import common_argument, is_jump, jumps_in

# Below this share of its unit, a quotient of two vanishing terms is less accurate than the slope half-way.
SMALL_DENOMINATOR = 1e-5
# Each intermediate value is an array of this length.
_ROWS_AT_ONCE = 8192


def statements(
    expressions: Sequence[Expr],
    variables: Mapping[str, str],
    constant: Callable[[Rational], str],
    callee: Callable[[str], str],
) -> tuple[list[tuple[str, str]], list[str]]:
    """Turn expressions into assignments that Python and C both read, and name the variable of each result."""
    lines: list[tuple[str, str]] = []
    done: dict[Expr, str] = {}

    def assigned(code: str) -> str:
        lines.append((f"t{len(lines)}", code))
        return lines[-1][0]

    def name(part: Expr) -> str:
        if part not in done:
            if part.is_Symbol:
                done[part] = variables[part.name]
            elif part.is_Rational:
                done[part] = constant(part)
            elif part.is_Add or part.is_Mul:
                operands, operator = [name(argument) for argument in part.args], " + " if part.is_Add else " * "
                # Compilers recurse over a chain of operators, so long ones are cut.
                while len(operands) > 30:
                    operands[:30] = [assigned(operator.join(operands[:30]))]
                done[part] = assigned(operator.join(operands))
            elif is_jump(part):
                argument, is_opposite = common_argument(part.args[0])
                operand = f"{name(Rational(-1))} * {name(argument)}" if is_opposite else name(argument)
                done[part] = assigned(f"{callee(part.name)}({operand})")
            else:
                function = part.name if isinstance(part, Call) else type(part).__name__.lower()
                done[part] = assigned(f"{callee(function)}({', '.join(map(name, part.args))})")
        return done[part]

    results = [name(expression) for expression in expressions]
    return lines, results


def operations(expressions: Sequence[Expr]) -> int:
    """Count the operands of all operations, each shared part once, as a measure of the work to evaluate them."""
    seen, pending = set(expressions), list(expressions)
    while pending:
        fresh = set(pending.pop().args) - seen
        seen |= fresh
        pending += fresh
    return sum(len(part.args) for part in seen)


def build(
    expressions: Sequence[Expr], names: Sequence[str], library: Mapping[str, Any], number: Callable[[Rational], Any]
) -> Callable[..., list[Any]]:
    """Compile expressions into a function of the names, using the library's functions and this kind of number."""
    space: dict[str, Any] = {f"f_{key}": function for key, function in library.items()} | {"__builtins__": {}}

    def constant(value: Rational) -> str:
        space[key := f"c{len(space)}"] = number(value)
        return key

    arguments = [f"v{index}" for index in range(len(names))]
    variables = dict(zip(names, arguments, strict=True)) | {FRACTION.name: "f_fraction"}
    lines, results = statements(expressions, variables, constant, "f_{}".format)
    body = "".join(f"    {target} = {code}\n" for target, code in lines)
    exec(f"def run({', '.join(arguments)}):\n{body}    return [{', '.join(results)}]", space)
    return space["run"]


def _erf(x: Array) -> Array:
    from scipy.special import erf

    return np.asarray(erf(x))


_ARRAYS = {name: getattr(np, name.replace("a", "arc", 1) if name[0] == "a" else name, None) for name in DEFINITIONS} | {
    "abs": np.abs,
    "erf": _erf,
    "sinc": lambda x: np.sinc(x / np.pi),
    "step": lambda x: np.heaviside(x, 1.0),
    "pow": np.power,
    "clip": np.clip,
    "fraction": 0.5,
    "quotient": lambda a, b, slope, unit: np.where(np.abs(b) < SMALL_DENOMINATOR * unit, slope, np.divide(a, b)),
}
_FLOATS = {name: getattr(math, name, None) for name in DEFINITIONS} | {
    "abs": abs,
    "sign": lambda x: float((x > 0) - (x < 0)),
    "sinc": lambda x: math.sin(x) / x if x else 1.0,
    "step": lambda x: float(x >= 0),
    "pow": math.pow,
    "clip": lambda x, low, high: min(max(x, low), high),
    "fraction": 0.5,
    "quotient": lambda a, b, slope, unit: slope if abs(b) < SMALL_DENOMINATOR * unit else a / b,
}


class Program:
    """Evaluates expressions of named variables. What is undefined comes out as NaN or infinity, never as an error."""

    def __init__(self, expressions: Sequence[Expr], names: Sequence[str]) -> None:
        self.expressions, self.names = list(expressions), list(names)

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled code cannot be sent to a worker, which compiles its own.
        return Program, (self.expressions, self.names)

    @cached_property
    def _floats(self) -> Callable[..., list[Any]]:
        return build(list(map(without_cancellation, self.expressions)), self.names, _FLOATS, float)

    @cached_property
    def _arrays(self) -> Callable[..., list[Any]]:
        return build(list(map(without_cancellation, self.expressions)), self.names, _ARRAYS, float)

    def __call__(self, values: Array) -> Array:
        try:
            return np.array(self._floats(*values.tolist()))
        except (ArithmeticError, ValueError):
            return np.asarray(self.rows(values[None])[0])

    def rows(self, values: Array) -> Array:
        """Evaluate the expressions at each row of values, with one row of results for each."""
        results = np.empty((len(values), len(self.expressions)))
        with np.errstate(all="ignore"):
            for start in range(0, len(values), _ROWS_AT_ONCE):
                block = slice(start, start + _ROWS_AT_ONCE)
                for index, column in enumerate(self._arrays(*values[block].T)):
                    results[block, index] = column
        return results

    def with_slope(self, points: Array, values: Array) -> Array:
        """Mark the points whose `values`, from `rows`, are all finite and that lie on no kink, unless all do."""
        kept = np.isfinite(values).all(axis=1)
        switches = Program([jump.args[0] for jump in jumps_in(*self.expressions)], self.names)
        off_kinks = kept & switches.rows(points).all(axis=1) if switches.expressions else kept
        return np.asarray(off_kinks if off_kinks.any() else kept)
