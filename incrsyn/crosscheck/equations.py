"""The equations as written, evaluated by numpy. Slopes come from a complex step, and so from no symbolic rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from sympy import Expr

from incrsyn.base.arrays import Array
from incrsyn.expressions.switches import common_argument, is_jump

_STEP = 1e-120


def _erf(x: Array) -> Array:
    from scipy.special import erf

    return erf(x)


_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "abs": lambda x: x * np.sign(x.real),
    "sign": lambda x: np.sign(x.real),
    "step": lambda x: 1.0 * (x.real >= 0),
    "sinc": lambda x: np.where(np.abs(x) < 1e-4, 1 - x * x / 6, np.sin(x) / x),
    "erf": _erf,
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


def _power(base: Array, exponent: float) -> Array:
    """Raise to a power by the real power and its slope: numpy's complex one loses the step on a negative base."""
    value = base.real**exponent
    if np.isrealobj(base):
        return value
    return value + 1j * np.where(base.imag == 0, 0.0, exponent * base.real ** (exponent - 1) * base.imag)


class PlainFunctions:
    """Functions of named variables. Points are rows, with one column a name."""

    def __init__(self, expressions: Sequence[Expr], names: Sequence[str]) -> None:
        self.expressions, self.names = expressions, list(names)

    def __call__(self, points: Array) -> Array:
        return self._evaluated(points, magnitudes=False)

    def sizes(self, points: Array) -> Array:
        """The values that would come out if no terms cancelled. Rounding errors are in proportion to these."""
        return self._evaluated(points, magnitudes=True)

    def jacobians(self, points: Array) -> Array:
        """Return the Jacobians by a complex step, with the shape (points, expressions, names)."""
        count, width = points.shape
        stepped = (points[:, None] + 1j * _STEP * np.eye(width)).reshape(-1, width)
        return self(stepped).imag.reshape(count, width, -1).swapaxes(1, 2) / _STEP

    def _evaluated(self, points: Array, magnitudes: bool) -> Array:
        columns = dict(zip(self.names, points.T, strict=True))
        values: dict[Expr, Array] = {}

        def value(part: Expr) -> Array:
            if part not in values:
                if part.is_Atom:
                    values[part] = columns[part.name] if part.is_Symbol else np.asarray(float(part))
                elif part.is_Add or part.is_Mul:
                    values[part] = _combined(part, value)
                elif part.is_Pow:
                    values[part] = _power(value(part.base), float(part.exp))
                elif is_jump(part):
                    argument, is_opposite = common_argument(part.args[0])
                    values[part] = _FUNCTIONS[part.name](-value(argument) if is_opposite else value(argument))
                else:
                    values[part] = _FUNCTIONS[part.name](value(part.args[0]))
            return values[part]

        def size(part: Expr) -> Array:
            return _combined(part, size) if part.is_Add or part.is_Mul else np.abs(value(part))

        results = np.empty((len(points), len(self.expressions)), dtype=points.dtype)
        with np.errstate(all="ignore"):
            for index, expression in enumerate(self.expressions):
                results[:, index] = size(expression) if magnitudes else value(expression)
        return results


def _combined(part: Expr, of: Callable[[Expr], Array]) -> Array:
    result, *others = map(of, part.args)
    for other in others:
        result = result + other if part.is_Add else result * other
    return result
