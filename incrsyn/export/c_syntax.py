"""Names, numbers and expressions as C. Nothing else from a spec reaches the generated code."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from sympy import Expr

from incrsyn.base.wording import fresh_name
from incrsyn.errors import InputError
from incrsyn.expressions.far_kinks import without_cancellation
from incrsyn.expressions.functions import FRACTION
from incrsyn.expressions.program import SMALL_DENOMINATOR, statements

# The functions that libm lacks; the template defines those that are used.
_HELPERS = ("sign", "step", "sinc", "clip", "quotient")


def identifier(name: str) -> str:
    """Turn a name into ASCII letters, digits and '_'. A Greek letter is spelled out, and an accent dropped."""
    parts = []
    for character in unicodedata.normalize("NFKD", name):
        words = unicodedata.name(character, "").split()
        if character.isascii():
            parts.append(character if character.isalnum() else "_")
        elif words[:1] == ["GREEK"]:
            spelled = words[-1].lower().replace("lamda", "lambda")
            parts.append(spelled.capitalize() if "CAPITAL" in words else spelled)
        elif not unicodedata.combining(character):
            parts.append(f"u{ord(character):x}")
    return "".join(parts)[:48]


def identifiers(names: Iterable[str]) -> list[str]:
    """Give each name a C identifier of its own. A name that is valid as it stands keeps its spelling."""
    names = list(names)
    taken = {name for name in names if identifier(name) == name}
    result = []
    for name in names:
        result.append(name if identifier(name) == name else fresh_name(identifier(name), taken))
        taken.add(result[-1])
    return result


def prefix_for(name: str) -> str:
    """Derive the prefix of the C symbols from a spec's name, so that it starts with a letter."""
    prefix = re.sub("_+", "_", identifier(name)).strip("_")
    return prefix if prefix[:1].isalpha() else f"controller_{prefix}".rstrip("_")


class Dialect:
    """Prints numbers, arrays and functions as C, in double or in single precision."""

    def __init__(self, prefix: str, single: bool, real: str | None = None) -> None:
        """`real` is the type of its numbers. By default it is the controller's own."""
        self.real = real or f"{prefix}_real"
        self.prefix, self.suffix = prefix, "f" * single
        self.limits = np.finfo(np.float32 if single else np.float64)
        self.small_denominator = max(SMALL_DENOMINATOR, float(self.limits.eps) ** (1 / 3))
        self.helpers: set[str] = set()

    def number(self, value: float) -> str:
        """The shortest literal that reads back exactly. An end of an unbounded range becomes the largest number."""
        if abs(value) >= 1e300:
            value = float(np.sign(value)) * float(self.limits.max)
        elif abs(value) > float(self.limits.max):
            raise InputError(f"the controller holds the number {value:g}, too large for float", "Export it as double.")
        literal = f"{self.limits.dtype.type(value)!s}{self.suffix}"
        return f"({literal})" if literal[0] == "-" else literal

    def array(self, values: ArrayLike) -> str:
        """A flat initializer. C has no empty arrays, so that of nothing holds one zero."""
        flat = np.ravel(values)
        literals = [str(value) if flat.dtype.kind == "i" else self.number(float(value)).strip("()") for value in flat]
        text = ", ".join(literals or ["0"])
        if len(text) < 60:
            return f"{{{text}}}"
        lines = textwrap.fill(text, 110, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
        return f"{{\n{lines}\n}}"

    def function(self, name: str, expressions: Sequence[Expr], names: Sequence[str]) -> str:
        """Print expressions as the C function `static void PREFIX_name(const real *in, real *out)`."""

        def callee(function: str) -> str:
            if function not in _HELPERS:
                return f"{'fabs' if function == 'abs' else function}{self.suffix}"
            self.helpers.add(function)
            return f"{self.prefix}_math_{function}"

        variables = {variable: f"in[{index}]" for index, variable in enumerate(names)} | {
            FRACTION.name: self.number(0.5)
        }
        accurate = list(map(without_cancellation, expressions))
        lines, results = statements(accurate, variables, lambda value: self.number(float(value)), callee)
        body = [f"const {self.real} {target} = {code};" for target, code in lines]
        body += [f"out[{index}] = {result};" for index, result in enumerate(results)]
        body += [f"(void){argument};" for argument in ("in", "out") if not any(f"{argument}[" in line for line in body)]
        signature = f"static void {self.prefix}_{name}(const {self.real} *in, {self.real} *out)"
        return "\n".join([signature, "{", *(f"    {line}" for line in body), "}"])
