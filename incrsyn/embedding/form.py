"""The differential (or primal) form, affine in the fewest scheduling variables. No range is computed here."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import sympy
from sympy import QQ, Expr, Rational, Symbol
from sympy.polys.matrices import DomainMatrix

from incrsyn.base import limits
from incrsyn.embedding.primal import factorize
from incrsyn.embedding.system import System
from incrsyn.errors import InputError
from incrsyn.expressions.algebra import text, within_limits
from incrsyn.expressions.functions import FRACTION, ExpressionError
from incrsyn.expressions.parser import parse
from incrsyn.expressions.program import operations
from incrsyn.expressions.switches import derivative, in_signs
from incrsyn.expressions.terms import ONE, Span, Terms, names_of, terms_of, total
from incrsyn.intervals.inactive_switches import without_inactive_switches
from incrsyn.intervals.region import Region
from incrsyn.intervals.smoothness import check_continuous, check_slopes
from incrsyn.plant.generalized import GeneralizedPlant

# Up to this many variables, cuts bring a polytope near to their true hull.
_FEW = 3


@dataclass(frozen=True)
class AffineForm:
    """The plant as an LPV system that is affine in the scheduling variables psi.

    jacobian.at(psi(x)) is the plant's Jacobian at x, or for the standard design its matrix in f(x) = A(x) x.
    `system` is the same in the design's inputs, with any sizes and made-up loads. Gamma is about that one.
    """

    plant: GeneralizedPlant
    psi: tuple[Expr, ...]
    jacobian: System
    system: System
    # The exact coefficients less those of `system`, which are rounded.
    remainder: System
    # The fewest functions of which the plant's nonlinear parts are combinations.
    nonlinearities: tuple[Expr, ...]

    @cached_property
    def arguments(self) -> list[str]:
        """The names that psi depends on: scheduling states (in an analysis also inputs), then varying parameters."""
        used = names_of(*self.psi)
        return [name for name in self.plant.symbols if name in used]

    @property
    def scheduling_states(self) -> list[str]:
        """The arguments of psi that are not varying parameters."""
        return [name for name in self.arguments if name not in self.plant.varying]

    def only(self, places: Sequence[int]) -> AffineForm:
        """Return the part of the form that is constant or in these scheduling variables."""
        rows, psi = [0, *(place + 1 for place in places)], tuple(self.psi[place] for place in places)
        dropped = set(self.arguments) - names_of(*psi)
        parts = ({t: c for t, c in terms_of(each).items() if not names_of(t) & dropped} for each in self.nonlinearities)
        functions = tuple(total(part) for part in parts if part)
        return AffineForm(self.plant, psi, self.jacobian[rows], self.system[rows], self.remainder[rows], functions)


@contextmanager
def _deriving(function: Expr) -> Iterator[None]:
    try:
        yield
    except ExpressionError as error:
        raise InputError(f"{text(function, 6)[:80]}: {error.cause}", error.remedy, term=function) from None


def check_as_written(plant: GeneralizedPlant, region: Region) -> None:
    """Prove that the equations are defined and continuous on the region, before rewriting could hide a fault."""
    # Outside the plant's own region, an observer evaluates them without the switches that are inactive inside it.
    rows = [
        value if region is plant.region else without_inactive_switches(value, plant.region) for _, value in plant.rows
    ]
    functions, _ = _nonlinearities(list(map(terms_of, rows)), offsets=set())
    _check_size(functions)
    for function in functions:
        with _deriving(function):
            check_continuous(function, region)


def check_smoothness(form: AffineForm, region: Region) -> None:
    """Prove that the slopes of the plant's nonlinear terms are defined on the region, or raise InputError."""
    for function in form.nonlinearities:
        with _deriving(function):
            check_slopes(function, region)


def affine_form(plant: GeneralizedPlant, kind: str, named: Sequence[Expr | str] | None = None) -> AffineForm:
    """Derive the plant's Jacobian, or A(x) for the standard `kind`, as an affine function of scheduling variables.

    `named` are scheduling variables, or their texts, to use in place of the automatic ones.
    """
    variables = [Symbol(name) for name in plant.variables]
    with _deriving(ONE):
        rows = [terms_of(in_signs(without_inactive_switches(value, plant.region))) for _, value in plant.rows]
    # The controller subtracts a measurement's constant, which is thus no part of either form.
    for row in rows[len(rows) - len(plant.channels.measurements) :]:
        row.pop(ONE, None)
    # These have no slope, but f(x) = A(x) x has to account for them.
    offsets = {ONE, *map(Symbol, plant.varying)} if kind == "standard" else set()
    functions, mixing = _nonlinearities(rows, offsets)
    _check_size(functions)
    gradients = []
    for function in functions:
        with _deriving(function):
            if kind == "standard":
                check_slopes(function, plant.region)
                gradients.append(factorize(function, variables, plant.region, variables[len(plant.diagram.dynamics) :]))
            else:
                gradients.append({v: within_limits(derivative(function, v)) for v in variables if function.has(v)})
    entries = [entry for gradient in gradients for entry in gradient.values()]
    if named is None:
        span = _automatic(entries, _ridge_slopes(functions, variables) if kind == "incremental" else [])
    else:
        span = _named(plant, named, entries)
    exact = np.zeros((len(span.members) + 1, len(rows), len(variables)), dtype=object)
    exact[0] = [[row.get(variable, 0) for variable in variables] for row in rows]
    for gradient, weights in zip(gradients, mixing, strict=True):
        for variable, entry in gradient.items():
            exact[:, :, variables.index(variable)] += np.outer(np.array(span.coordinates(entry)), weights)
    sizes = plant.design_sizes
    jacobian = System.split(exact.astype(float), sizes[0], len(plant.channels.exogenous), sizes[2])
    exact = plant.for_design(exact)
    matrices = exact.astype(float)
    if not np.abs(matrices).max() < 1e100:
        raise InputError("the plant has a coefficient past 1e100", "Check its units.", key=("plant",))
    remainder = np.zeros_like(matrices)
    for index in zip(*np.nonzero(exact), strict=True):
        remainder[index] = float(Fraction(exact[index].p, exact[index].q) - Fraction(matrices[index]))
    system = System.split(matrices, *sizes)
    if any(matrix[1:].any() for matrix in (system.Bu, system.Dzu, system.Cy, system.Dyw)):
        raise ArithmeticError("the paths from the controls or to the measurements depend on the scheduling variables")
    return AffineForm(plant, tuple(span.members), jacobian, system, System.split(remainder, *sizes), tuple(functions))


def _nonlinearities(rows: list[Terms], offsets: set[Expr]) -> tuple[list[Expr], list[list[Rational]]]:
    """Find a basis of the rows' nonlinear parts, and each basis function's weight in each row.

    Row reduction undoes the mixing that a zero-order hold does.
    """
    terms = {term for row in rows for term in row if not term.is_Atom or term in offsets}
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
    """Normalize an entry: drop its constant, and scale its leading coefficient to one."""
    terms = {term: coefficient for term, coefficient in terms_of(entry).items() if term != ONE}
    return total(terms) / terms[min(terms, key=sympy.default_sort_key)] if terms else ONE


def _ridge_slopes(functions: list[Expr], variables: list[Expr]) -> list[Expr]:
    """Return one slope for each direction if every term is a ridge function, as a neuron is; otherwise none.

    A ridge function depends on one linear combination of the variables.
    """
    slopes: list[Expr] = []
    for function in functions:
        along: dict[tuple[Rational, ...], list[Expr]] = {}
        for term, coefficient in terms_of(function).items():
            gradient = [terms_of(derivative(term, variable)) if term.has(variable) else {} for variable in variables]
            if not (first := next(filter(None, gradient), None)):
                continue
            lead = next(iter(first))
            direction = tuple(entry.get(lead, 0) / first[lead] for entry in gradient)
            if any(
                total(entry) != total({t: c * w for t, c in first.items()})
                for entry, w in zip(gradient, direction, strict=True)
            ):
                return []
            along.setdefault(direction, []).append(coefficient * total(first))
        slopes += (sympy.Add(*parts) for parts in along.values())
    return slopes


def _automatic(entries: list[Expr], ridge_slopes: list[Expr]) -> Span:
    """Choose the scheduling variables: a basis of the Jacobian's entries, or of the slopes of ridge functions.

    The slopes of ridges move apart from each other, so their box is tight. A few entries can be cut instead.
    """
    fewest = _basis(entries)
    if len(ridge_slopes) > 1 and any(len(terms_of(member)) > 1 for member in fewest.members):
        by_ridge = _basis(ridge_slopes)
        count, is_worth_more = len(by_ridge.members), len(fewest.members) > _FEW
        if count == len(fewest.members) or (is_worth_more and count <= limits.SCHEDULING_VARIABLES):
            fewest = by_ridge
    _check_count(len(fewest.members))
    return fewest


def _basis(entries: list[Expr]) -> Span:
    span, candidates = Span(), list(dict.fromkeys(map(_bare, entries)))
    for candidate in sorted(candidates, key=lambda candidate: len(terms_of(candidate))):
        if len(span.members) <= limits.SCHEDULING_VARIABLES:
            span.add(candidate)
    return Span(sorted(span.members, key=candidates.index))


def _named(plant: GeneralizedPlant, named: Sequence[Expr | str], entries: list[Expr]) -> Span:
    span, key = Span(), ("plant", "scheduling")
    _check_count(len(named))
    # A controller cannot schedule on w or u, though an analysis can.
    allowed = [*plant.states, *plant.varying] if plant.channels.measurements else plant.symbols
    # An entry is known again by its text, which for a quotient is a plain division.
    own = {text(entry): entry for entry in map(_bare, entries) if any(isinstance(each, str) for each in named)}
    for variable in named:
        if isinstance(variable, str):
            with _deriving(ONE):
                variable = own[variable] if variable in own else parse(variable)
        if strangers := names_of(variable) - {*allowed, FRACTION.name}:
            raise InputError(
                f"the scheduling variable uses '{min(strangers)}', which is not a state", "Remove it.", key=key
            )
        if not span.add(in_signs(without_inactive_switches(variable, plant.region))):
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
