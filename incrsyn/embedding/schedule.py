"""All that the pointwise conditions depend on: psi, and the functions that a storage is scheduled on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, Rational, Symbol

from incrsyn.embedding.form import AffineForm
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.differences import difference
from incrsyn.expressions.functions import Call, call
from incrsyn.expressions.terms import names_of, terms_of
from incrsyn.intervals.region import Region

# An angle gets sines and cosines once its range spans this much of a turn; below it they are nearly polynomials.
_MOST_OF_A_TURN = 4.0
# Where on a step's segment psi is taken. No name in a spec can look like it.
PLACE = "place on the step"


@dataclass(frozen=True)
class Schedule:
    """The expressions that the pointwise conditions depend on, with their arguments and the region of those.

    `expressions` are psi, the basis of the storage before the step, and that of the storage after it. `names` are the
    form's arguments, and then what describes the step. Each of the latter has a range that is symmetric about zero.

    A varying parameter p with the change d has psi at p, and the storages at p - d and at p.

    A state moves along the segment over which the Jacobian is averaged, and the storages sit at that segment's ends.
    With psi at its point x, at the place s from -1 to 1, the ends are x - (1 + s) d / 2 and x + (1 - s) d / 2. The
    conditions are affine in psi, so if they hold for every x in the region, d and s, they hold for the mean. An end
    may lie outside the region here, which only asks for more than is needed.
    """

    expressions: list[Expr]
    names: list[str]
    region: Region
    # For each basis function, its value before the step less that after it, written so that nothing cancels.
    changes: Sequence[Expr] = ()

    @classmethod
    def of(cls, form: AffineForm, basis: Sequence[Expr], steps: Mapping[str, float]) -> Schedule:
        """Build the schedule of a form and a storage basis.

        `steps` has the greatest change in a step of each parameter and state in the basis.
        """
        used, place = names_of(*basis), Symbol(PLACE)
        moving = [name for name in (*form.plant.varying, *form.scheduling_states) if name in used and steps[name]]
        previous, following, ranges = {}, {}, {}
        for name in moving:
            value, change = Symbol(name), Symbol(f"change of {name}")
            ranges[change.name] = -steps[name], steps[name]
            if name in form.plant.varying:
                previous[value] = value - change
            else:
                previous[value], following[value] = value - (1 + place) * change / 2, value + (1 - place) * change / 2
        ranges |= {PLACE: (-1.0, 1.0)} if following else {}
        region = replace(form.plant.region, box=form.plant.region.box | ranges)
        before, after = ([substitute(each, end) if end else each for each in basis] for end in (previous, following))
        names = list(dict.fromkeys([*form.arguments, *moving, *ranges]))
        return cls(
            [*form.psi, *before, *after], names, region, [difference(each, previous, following) for each in basis]
        )


def slow_names(form: AffineForm, steps: Mapping[str, float]) -> list[str]:
    """List the arguments of psi that a storage may depend on: those that cannot cross their span in one step."""
    spans = {name: span_of(form, name) for name in form.arguments if name in steps}
    return [name for name, (low, high) in spans.items() if steps[name] < high - low < math.inf]


def span_of(form: AffineForm, name: str) -> tuple[float, float]:
    """Return the range of an argument of psi; for an angle without one, a whole turn."""
    low, high = form.plant.range_of(name)
    if math.isfinite(high - low) or (rate := _angular_rate(form.psi, Symbol(name))) is None:
        return low, high
    turn = math.tau / float(rate)
    start = min(max(-turn / 2, low), high - turn)
    return start, start + turn


def storage_basis(form: AffineForm, names: Sequence[str], richness: int) -> tuple[Expr, ...]:
    """Choose the basis functions of a storage that depends on these parameters and states.

    For each name, 2 * richness functions of size one: harmonics of an angle, or else Chebyshev polynomials.
    """
    basis: list[Expr] = []
    for name in names:
        low, high = (Rational(repr(end)) for end in span_of(form, name))
        rate = _angular_rate(form.psi, Symbol(name))
        if rate is not None and rate * (high - low) > _MOST_OF_A_TURN:
            basis += [call(wave, k * rate * Symbol(name)) for k in range(1, richness + 1) for wave in ("cos", "sin")]
        else:
            centre, scale = (Rational(f"{float(value):.6g}") for value in ((low + high) / 2, 2 / (high - low)))
            unit, x = scale * (Symbol(name) - centre), sympy.Dummy()
            basis += [substitute(sympy.chebyshevt_poly(k, x), {x: unit}) for k in range(1, 2 * richness + 1)]
    return tuple(basis)


def _angular_rate(psi: Sequence[Expr], parameter: Symbol) -> Rational | None:
    """Return a parameter's least factor inside sines and cosines; None if it also stands elsewhere, or in none."""
    waves = {part for each in psi for part in each.atoms(Call) if part.name in ("sin", "cos") and part.has(parameter)}
    if not waves or any(each.xreplace({wave: sympy.Dummy() for wave in waves}).has(parameter) for each in psi):
        return None
    return min(abs(terms_of(wave.args[0]).get(parameter, 0)) for wave in waves) or None
