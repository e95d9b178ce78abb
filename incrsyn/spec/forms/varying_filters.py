"""Writes a filter whose coefficients hold varying parameters as fixed filters and signals between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy
from flint import fmpq_poly
from sympy import QQ, Expr, Matrix, Poly, Rational, Symbol
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError
from sympy.polys.polyerrors import HeuristicGCDFailed

from incrsyn.expressions.algebra import substitute, with_short_coefficients, within_limits
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.realization import is_stable
from incrsyn.expressions.terms import names_of
from incrsyn.expressions.transfer import exact
from incrsyn.spec.model import Filter
from incrsyn.spec.scope import Scope

_ZERO, _ONE = Rational(0), Rational(1)


@dataclass(frozen=True)
class VaryingFilter:
    """A filter in state-space form whose matrices depend on varying parameters.

    The states' rate (in z, their change) is A x + B v, and the output is C x + D v.

    v is the input, and then that input through each of the `fixed` filters.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    continuous: bool
    fixed: tuple[Filter, ...] = ()


class _Coefficients:
    """Stands a symbol in for each part, such as sqrt(p), that is no ratio of polynomials in the parameters."""

    def __init__(self) -> None:
        self.symbols: dict[Expr, Expr] = {}

    def hidden(self, value: Expr, variable: Symbol | None = None) -> Expr:
        """Replace each part that is not rational in the parameters by a symbol, unless it holds `variable`."""
        if value.is_Atom:
            return value
        if value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_Integer) or variable in value.free_symbols:
            return value.func(*(self.hidden(part, variable) for part in value.args))
        return self.symbols.setdefault(value, Symbol(f"(coefficient {len(self.symbols)})"))

    def shown(self, value: Expr) -> Expr:
        """Put the parts back in place of their symbols."""
        return substitute(value, {symbol: part for part, symbol in self.symbols.items()})


def polynomials_of(function: Expr, variable: Symbol) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """The coefficients of the numerator and the denominator, in lowest terms. Raises ValueError for another form."""
    parts = _Coefficients()
    plain = parts.hidden(function, variable)
    others = sorted(names_of(plain) - {variable.name})
    fraction = QQ.frac_field(variable, *map(Symbol, others)).from_sympy(plain)
    top, bottom = (
        tuple(map(parts.shown, Poly(part.as_expr(), variable).all_coeffs()))
        for part in (fraction.numer, fraction.denom)
    )
    return top, bottom


def from_coefficients(top: Sequence[Expr], bottom: Sequence[Expr], continuous: bool) -> VaryingFilter:
    """Realize a varying transfer function in observer form.

    Fixed poles that are not stable come first, where other filters can share them.
    """
    parts, variable = _Coefficients(), Symbol("(variable)")
    numerator, denominator = (
        sympy.Add(*(parts.hidden(value) * variable**k for k, value in enumerate(each[::-1]))) for each in (top, bottom)
    )
    lasting = Poly(1, variable, domain=QQ)
    for factor, count in sympy.factor_list(sympy.numer(sympy.together(denominator)))[1]:
        if names_of(factor) == {variable.name}:
            monic = Poly(factor, variable, domain=QQ).monic()
            if not is_stable(fmpq_poly([exact(value) for value in monic.all_coeffs()[::-1]]), continuous):
                lasting *= monic**count
    poles = Poly(denominator, variable).to_field().quo(lasting)
    direct, rest = Poly(numerator, variable).to_field().div(lasting)
    degrees = [degree for degree in range(lasting.degree()) if rest.nth(degree) != 0]
    fixed = tuple(Filter("", (_ONE, *[_ZERO] * degree), tuple(lasting.all_coeffs()), continuous) for degree in degrees)
    if not continuous:
        # In z - 1 the form stays well conditioned when fast sampling crowds the poles toward 1.
        poles, direct = poles.shift(1), direct.shift(1)
    n = poles.degree()
    weights = [poles.nth(n - 1 - i) / poles.LC() for i in range(n)]
    tops = [[direct.nth(n - i) for i in range(n + 1)], *([*[_ZERO] * n, rest.nth(degree)] for degree in degrees)]
    A = Matrix(n, n, lambda i, j: int(j == i + 1) - weights[i] * int(j == 0))
    B = Matrix(n, len(tops), lambda i, j: (tops[j][i + 1] - tops[j][0] * weights[i]) / poles.LC())
    D = Matrix([[each[0] / poles.LC() for each in tops]])
    A, B, D = (matrix.applyfunc(parts.shown) for matrix in (A, B, D))
    return VaryingFilter(A, B, Matrix(1, n, lambda _, j: int(j == 0)), D, continuous, fixed)


def _sampled(block: VaryingFilter, sample_time: Rational) -> Matrix:
    """The rows of the states' changes and of the output, in the states and v. In s, by the trapezoidal rule."""
    parts, n = _Coefficients(), block.A.rows
    whole = Matrix.vstack(block.A.row_join(block.B), block.C.row_join(block.D)).applyfunc(parts.hidden)
    symbols = [Symbol(name) for name in sorted(names_of(*whole))] or [sympy.Dummy()]
    domain = QQ.frac_field(*symbols)
    system = DomainMatrix.from_Matrix(whole).convert_to(domain)
    if block.continuous and n:
        half = domain.from_sympy(sample_time / 2)
        try:
            rates = (DomainMatrix.eye(n, domain) - system[:n, :n] * half).inv() * system[:n, :]
        except DMNonInvertibleMatrixError:
            raise ExpressionError(
                "Tustin's rule cannot sample its pole at s = 2/sample_time", "Move that pole."
            ) from None
        except HeuristicGCDFailed:
            raise ExpressionError(
                "its order is too high for varying coefficients", "Write it as filters in series."
            ) from None
        system = (rates * (half + half)).vstack(system[n:, :] + system[n:, :n] * rates * half)
    entries = [parts.shown(_in_few_terms(entry.numer, entry.denom)) for row in system.to_list() for entry in row]
    return Matrix(*system.shape, entries)


def _in_few_terms(top: sympy.polys.rings.PolyElement, bottom: sympy.polys.rings.PolyElement) -> Expr:
    """Write a ratio as a constant plus monomials over a denominator that starts with 1.

    So 1/(1 + c*p) and p/(1 + c*p) make one scheduling variable, and not two of which one hardly moves.
    """
    if constant := bottom.coeff(1):
        top, bottom = top.quo_ground(constant), bottom.quo_ground(constant)
    whole = top.coeff(1) if constant else QQ.zero
    terms = sympy.Add.make_args((top - bottom.mul_ground(whole)).as_expr())
    return with_short_coefficients(sympy.Add(QQ.to_sympy(whole), *(term / bottom.as_expr() for term in terms)))


def blocks_of(
    name: str, source: str, block: VaryingFilter, sample_time: Rational, scope: Scope
) -> tuple[dict[str, Filter], dict[str, Expr]]:
    """Write a varying filter from `source` to `name` as fixed filters and signals between them.

    Each state is a delay, or a sum if it integrates.
    """
    filters = {scope.new_name(f"{name}_unscaled", "a filter"): replace(each, input=source) for each in block.fixed}
    states = [Symbol(scope.new_name(f"{name}_state{i + 1}", "a filter")) for i in range(block.A.rows)]
    values, signals = [*states, *map(Symbol, [source, *filters])], {}
    *changes, output = (
        sympy.Add(
            *(term * value for gain, value in zip(row, values, strict=True) for term in sympy.Add.make_args(gain))
        )
        for row in _sampled(block, sample_time).tolist()
    )
    for state, change in zip(states, changes, strict=True):
        is_sum = not names_of(change) & names_of(*states)
        signal = scope.new_name(f"{state.name}_{'change' if is_sum else 'next'}", "a signal")
        signals[signal] = within_limits(change if is_sum else state + change)
        filters[state.name] = Filter(signal, (_ONE,), (_ONE, -_ONE if is_sum else _ZERO), continuous=False)
    return filters, signals | {name: within_limits(output)}
