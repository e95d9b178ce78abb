"""All that the pointwise conditions depend on: psi, and the functions of varying parameters that a storage uses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, Rational, Symbol

from incrsyn.embedding.form import AffineForm
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.functions import Call, call
from incrsyn.expressions.terms import names_of, terms_of
from incrsyn.intervals.region import Region

# An angle gets sines and cosines once its range spans this much of a turn; below it they are nearly polynomials.
_MOST_OF_A_TURN = 4.0


@dataclass(frozen=True)
class Schedule:
    """The expressions that the pointwise conditions depend on, with their arguments and the region of those.

    `expressions` are psi, the basis at the previous step's parameters, and the basis at the present ones.

    `names` are the form's arguments, and then each moving parameter's change over the step.
    """

    expressions: list[Expr]
    names: list[str]
    region: Region

    @classmethod
    def of(cls, form: AffineForm, basis: Sequence[Expr], steps: Mapping[str, float]) -> Schedule:
        """Build the schedule of a form and a storage basis.

        `steps` has the greatest change in a step of each parameter in the basis.
        """
        changes = {name: f"change of {name}" for name in form.plant.varying if name in names_of(*basis) and steps[name]}
        previous = {Symbol(name): Symbol(name) - Symbol(change) for name, change in changes.items()}
        ranges = {change: (-steps[name], steps[name]) for name, change in changes.items()}
        region = replace(form.plant.region, box=form.plant.region.box | ranges)
        before = [substitute(function, previous) for function in basis]
        return cls([*form.psi, *before, *basis], list(dict.fromkeys([*form.arguments, *changes, *ranges])), region)


def slow_parameters(form: AffineForm, steps: Mapping[str, float]) -> list[str]:
    """List the varying parameters that psi depends on, and that cannot cross their range in one step."""
    widths = {name: high - low for name, (low, high) in form.plant.region.box.items()}
    return [name for name in form.arguments if name in steps and steps[name] < widths[name]]


def storage_basis(form: AffineForm, parameters: Sequence[str], richness: int) -> tuple[Expr, ...]:
    """Choose the basis functions of a parameter-dependent storage.

    For each parameter, 2 * richness functions of size one: harmonics of an angle, or else Chebyshev polynomials.
    """
    basis: list[Expr] = []
    for name in parameters:
        low, high = (Rational(repr(end)) for end in form.plant.range_of(name))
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
    if not waves or any(each.xreplace(dict.fromkeys(waves, sympy.Dummy())).has(parameter) for each in psi):
        return None
    return min(abs(terms_of(wave.args[0]).get(parameter, 0)) for wave in waves) or None
