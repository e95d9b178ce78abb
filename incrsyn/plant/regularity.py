"""Proves that `plant.equations` can be solved for the derivatives at every point of the region."""

from __future__ import annotations

import math

import numpy as np
from sympy import Expr

from incrsyn.base.wording import in_words
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import text
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.bounds import BUDGET, is_at_most, maximize
from incrsyn.intervals.region import Region
from incrsyn.spec.model import Divisor

_HALVINGS = 80


def check_regular(divisor: Divisor, wired: Expr, region: Region, place: str) -> None:
    """Prove that a divisor is nowhere zero on the region. `wired` is its value in the states, w and u."""
    if any(is_at_most(side * wired, 0.0, region, strictly=True) for side in (-1, 1)):
        return
    names = sorted(names_of(wired))
    several = len(divisor.derivatives) > 1
    role = "a divisor in the inverse of their matrix" if several else "a part of its coefficient"
    subject = f"{text(divisor.value, 6)}, {role},"
    if (zero := _zero_of(wired, names, region)) is None:
        cause = (
            f"could not be proven solvable for {', '.join(divisor.derivatives)}: {subject} may be zero in the region"
        )
    else:
        where = in_words(zip(names, zero, strict=True))
        cause = f"cannot be solved for {', '.join(divisor.derivatives)}: {subject} is zero{' at ' * bool(where)}{where}"
    bounded = f"Give {', '.join(map(repr, names))} a `region` that keeps it away from zero. " * bool(names)
    remedy = f"{bounded}Check the coefficients of the derivatives."
    raise InputError(f"plant.equations {cause}", remedy, place)


def _zero_of(value: Expr, names: list[str], region: Region) -> list[float] | None:
    """A point of the region at which the value is seen to vanish. The segment between two signs holds one."""
    function = Program([value], names)
    peaks = [
        maximize(side * value, region, lambda top: math.inf if top > 0 else top, BUDGET // 10).at for side in (1, -1)
    ]
    points = np.vstack([[[peak.get(name, 0.0) for name in names] for peak in peaks], region.sample(names, 500)])
    points = points[np.argsort(np.abs(points).sum(axis=1), kind="stable")]
    values = function.rows(points)[:, 0]
    if (values == 0).any():
        return points[values == 0][0].tolist()
    if not ((values > 0).any() and (values < 0).any()):
        return None
    above, below = points[values > 0][0], points[values < 0][0]
    size = min(function(above)[0], -function(below)[0])
    for _ in range(_HALVINGS):
        middle = (above + below) / 2
        above, below = (middle, below) if function(middle)[0] >= 0 else (above, middle)
    # The sign also changes across a pole or a jump.
    is_zero = function(above)[0] <= 1e-6 * size and region.contains(names, above[None])[0]
    return np.round(above, 15).tolist() if is_zero else None
