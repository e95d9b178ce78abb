"""Looks for a point that shows a fault. A proof that fails shows none, so a refusal names only what is found here."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from sympy import Expr

from incrsyn.base.arrays import Array
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.region import Region

_POINTS, _PAIRS = 2000, 100
# Enough to bring the ends of any segment to neighbouring floats, unless they close in on zero.
_HALVINGS = 90
# After this many the pair is looked at too: a jump has not shrunk since, and a pole has grown.
_EARLIER = 20
# A difference across a switch counts as a jump above this share of the function's size.
_VISIBLE = 1e-9
# A value counts as infinite above this multiple of the function's usual size.
_HUGE = 1e6


def _crossings(argument: Program, points: Array, region: Region) -> Iterator[Array]:
    """Pairs of points with nothing between them, at which the argument's signs differ, and the same a little apart.

    Each result is four arrays, with one point a row.
    """
    signs = np.sign(argument.rows(points)[:, 0])
    for first, second in ((-1, 1), (-1, 0), (1, 0), (0, 1), (0, -1)):
        starts, ends = points[signs == first][:_PAIRS], points[signs == second][:_PAIRS]
        if not (len(starts) and len(ends)):
            continue
        count = max(len(starts), len(ends))
        near, far = (np.resize(part, (count, points.shape[1])) for part in (starts, ends))
        for halving in range(_HALVINGS):
            if halving == _EARLIER:
                apart = near, far
            middle = np.where(near * far < 0, 0.0, near / 2 + far / 2)
            same = np.sign(argument.rows(middle)) == first
            near, far = np.where(same, middle, near), np.where(same, far, middle)
        inside = region.contains(argument.names, near) & region.contains(argument.names, far)
        yield np.array([near, far, *apart])[:, inside]


def _programs(function: Expr, argument: Expr, region: Region) -> tuple[Program, Program, Array]:
    names = region.linked(sorted(names_of(function, argument)))
    return Program([function], names), Program([argument], names), region.sample(names, _POINTS)


def _usual_size(values: Array) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if finite.size else 0.0


def has_jump(function: Expr, argument: Expr, region: Region) -> bool:
    """Whether the function is seen to jump where the argument is zero."""
    value, switch, points = _programs(function, argument, region)
    size = _usual_size(value.rows(points))
    for crossing in _crossings(switch, points, region):
        before, after, well_before, well_after = map(value.rows, crossing)
        with np.errstate(invalid="ignore"):
            rounding = _VISIBLE * (size + np.abs(before) + np.abs(after))
            if (np.abs(after - before) > np.maximum(rounding, np.abs(well_after - well_before) / 2)).any():
                return True
    return False


def has_pole(function: Expr, argument: Expr, region: Region) -> bool:
    """Whether the function is seen to grow without bound toward a point where the argument is zero."""
    value, switch, points = _programs(function, argument, region)
    size = _usual_size(value.rows(points))
    return any(
        (np.abs(value.rows(near)) > np.maximum(_HUGE * size, 100 * np.abs(value.rows(farther)))).any()
        for near, _, farther, _ in _crossings(switch, points, region)
    )


def signs_seen(expression: Expr, region: Region) -> set[float]:
    """Return the signs, among -1, 0 and 1, that the expression takes at sampled points."""
    _, value, points = _programs(expression, expression, region)
    return set(np.sign(value.rows(points)[:, 0]).tolist()) & {-1.0, 0.0, 1.0}


def lowest_point(expression: Expr, region: Region) -> dict[str, float]:
    """The sampled point at which the expression is least."""
    _, value, points = _programs(expression, expression, region)
    lowest = points[np.nan_to_num(value.rows(points)[:, 0], nan=np.inf).argmin()]
    return {name: float(each) for name, each in zip(value.names, lowest, strict=True)}
