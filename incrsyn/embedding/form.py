"""The differential (or primal) form, affine in the fewest scheduling variables. No range is computed here."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy
from sympy import QQ, Expr, Rational, Symbol
from sympy.polys.matrices import DomainMatrix

from incrsyn import limits
from incrsyn.embedding.primal import factorize
from incrsyn.embedding.system import System
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import text, within_limits
from incrsyn.expressions.functions import FRACTION, ExpressionError
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import operations
from incrsyn.expressions.switches import derivative, in_signs
from incrsyn.expressions.terms import ONE, Span, Terms, names_of, terms_of, total
from incrsyn.intervals.smoothness import check_continuous, check_smooth, without_idle_switches
from incrsyn.plant.generalized import GeneralizedPlant


@dataclass(frozen=True)
class AffineForm:
    """system.at(psi(x)) is the plant's Jacobian at x, or for the standard design its matrix in f(x) = A(x) x."""

    plant: GeneralizedPlant
    psi: tuple[Expr, ...]
    system: System
    # The exact coefficients less those of `system`, which are rounded.
    remainder: System
    # The fewest functions of which the plant's nonlinear parts are combinations.
    nonlinearities: tuple[Expr, ...]

    @property
    def arguments(self) -> list[str]:
        """The states (in an analysis also the inputs) that psi depends on."""
        used = names_of(*self.psi)
        return [name for name in self.plant.variables if name in used]


@contextmanager
def _deriving(function: Expr) -> Iterator[None]:
    try:
        yield
    except ExpressionError as error:
        raise InputError(f"{text(function, 6)[:80]}: {error.cause}", error.remedy, term=function) from None


def check_as_written(plant: GeneralizedPlant) -> None:
    """The equations are defined and continuous on the region, before any rewriting could hide that they are not."""
    functions, _ = _nonlinearities([terms_of(value) for _, value in plant.rows], with_constant=False)
    _check_size(functions)
    for function in functions:
        with _deriving(function):
            check_continuous(function, plant.region)


def check_smoothness(form: AffineForm) -> None:
    for function in form.nonlinearities:
        with _deriving(function):
            check_smooth(function, form.plant.region)


def affine_form(plant: GeneralizedPlant, kind: str, named: Sequence[Expr | str] | None = None) -> AffineForm:
    """`named` are scheduling variables, or their texts, to use in place of the automatic ones."""
    variables = [Symbol(name) for name in plant.variables]
    with _deriving(ONE):
        rows = [terms_of(in_signs(without_idle_switches(value, plant.region))) for _, value in plant.rows]
    # The controller subtracts a measurement's constant, which is thus no part of either form.
    for row in rows[len(rows) - len(plant.channels.measurements) :]:
        row.pop(ONE, None)
    functions, mixing = _nonlinearities(rows, with_constant=kind == "standard")
    _check_size(functions)
    gradients = []
    for function in functions:
        with _deriving(function):
            if kind == "standard":
                check_smooth(function, plant.region)
                gradients.append(factorize(function, variables, plant.region, variables[len(plant.diagram.dynamics) :]))
            else:
                gradients.append({v: within_limits(derivative(function, v)) for v in variables if function.has(v)})
    entries = [entry for gradient in gradients for entry in gradient.values()]
    span = _automatic(entries) if named is None else _named(plant, named, entries)
    exact = np.zeros((len(span.members) + 1, len(rows), len(variables)), dtype=object)
    exact[0] = [[row.get(variable, 0) for variable in variables] for row in rows]
    for gradient, weights in zip(gradients, mixing, strict=True):
        for variable, entry in gradient.items():
            exact[:, :, variables.index(variable)] += np.outer(np.array(span.coordinates(entry)), weights)
    sizes = len(plant.states), len(plant.channels.outside), len(plant.channels.performance)
    matrices = exact.astype(float)
    if not np.abs(matrices).max() < 1e100:
        raise InputError("the plant has a coefficient past 1e100", "Check its units.", key=("plant",))
    remainder = np.zeros_like(matrices)
    for index in zip(*np.nonzero(exact), strict=True):
        remainder[index] = float(Fraction(exact[index].p, exact[index].q) - Fraction(matrices[index]))
    system = System.split(matrices, *sizes)
    if any(matrix[1:].any() for matrix in (system.Bu, system.Dzu, system.Cy, system.Dyw)):
        raise ArithmeticError("the paths from the controls or to the measurements depend on the scheduling variables")
    return AffineForm(plant, tuple(span.members), system, System.split(remainder, *sizes), tuple(functions))


def _nonlinearities(rows: list[Terms], with_constant: bool) -> tuple[list[Expr], list[list[Rational]]]:
    """Functions, and each one's weight in each row. Row reduction undoes the mixing that a zero-order hold does."""
    terms = {term for row in rows for term in row if not term.is_Atom or (with_constant and term == ONE)}
    ordered = sorted(terms, key=lambda term: (term == ONE, sympy.default_sort_key(term)))
    if not ordered:
        return [], []
    table = [[QQ.convert(row.get(term, 0)) for term in ordered] for row in rows]
    reduced, pivots = DomainMatrix(table, (len(rows), len(ordered)), QQ).rref()
    functions = [total(dict(zip(ordered, row, strict=True))) for row in reduced.to_Matrix().tolist()[: len(pivots)]]
    return functions, [[row.get(ordered[pivot], Rational(0)) for row in rows] for pivot in pivots]


def _check_size(functions: list[Expr]) -> None:
    if operations(functions) > limits.NONLINEAR_NODES:
        cause = f"the nonlinear terms are past the limit of {limits.NONLINEAR_NODES:,} operations"
        raise InputError(cause, "Simplify them.", key=("plant",))


def _bare(entry: Expr) -> Expr:
    """Less its constant, and with a leading coefficient of one."""
    terms = {term: coefficient for term, coefficient in terms_of(entry).items() if term != ONE}
    return total(terms) / terms[min(terms, key=sympy.default_sort_key)] if terms else ONE


def _automatic(entries: list[Expr]) -> Span:
    span, candidates = Span(), list(dict.fromkeys(map(_bare, entries)))
    for candidate in sorted(candidates, key=lambda candidate: len(terms_of(candidate))):
        span.add(candidate)
        _check_count(len(span.members))
    return Span(sorted(span.members, key=candidates.index))


def _named(plant: GeneralizedPlant, named: Sequence[Expr | str], entries: list[Expr]) -> Span:
    span, key = Span(), ("plant", "scheduling")
    _check_count(len(named))
    # A quotient is written as a division, and is known again by that text.
    own = {text(entry): entry for entry in map(_bare, entries) if entry.has(FRACTION)}
    for variable in named:
        if isinstance(variable, str):
            with _deriving(ONE):
                variable = own[variable] if variable in own else parse(variable)
        if strangers := names_of(variable) - {*plant.variables, FRACTION.name}:
            raise InputError(
                f"the scheduling variable uses '{min(strangers)}', which is not a state", "Remove it.", key=key
            )
        if not span.add(in_signs(without_idle_switches(variable, plant.region))):
            cause = f"the scheduling variable {text(variable, 6)} is constant or a combination of those before it"
            raise InputError(cause, "Remove it.", key=key)
    for entry in entries:
        if span.coordinates(entry) is None:
            cause = f"the Jacobian holds {text(entry, 6)}, which is not affine in the named scheduling variables"
            raise InputError(cause, f"Add {text(_bare(entry), 6)} to plant.scheduling, or remove that key.", key=key)
    return span


def _check_count(count: int) -> None:
    if count > limits.SCHEDULING_VARIABLES:
        most = limits.SCHEDULING_VARIABLES
        cause = f"the plant needs more scheduling variables than the limit of {most}"
        raise InputError(cause, "Linearize the weakest nonlinear terms.", key=("plant",))
