"""Reads a filter, in any of its three forms, as one exact transfer function or as a varying system."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import sympy
from sympy import Expr, Symbol
from sympy.polys.polyerrors import HeuristicGCDFailed

from incrsyn.base import limits
from incrsyn.errors import InputError
from incrsyn.expressions.parser import functions_in, names_in
from incrsyn.expressions.terms import names_of
from incrsyn.spec import schema
from incrsyn.spec.document import Where
from incrsyn.spec.forms.varying_filters import VaryingFilter, from_coefficients, polynomials_of
from incrsyn.spec.model import Filter
from incrsyn.spec.scope import Scope

# No spec can name it, so it is never taken for a varying parameter.
_VARIABLE, _LETTERS = Symbol("(variable)"), ("q", "z", "s")
_ORDER_FAULT = (f"its order is past the limit of {limits.FILTER_ORDER}", "Use a filter of lower order.")


def outputs_of_filters(entries: Mapping[str, schema.Filter]) -> dict[str, dict[str, str]]:
    """Map each filter to its outputs, and each output to its input.

    On a list [a, b], the filter m has the outputs m_a and m_b.
    """
    # What an output is named after: the first signal in a chain of filters on lists.
    roots: dict[str, str] = {}
    found: dict[str, dict[str, str]] = {}
    for first in entries:
        pending = [first]
        while pending:
            name = pending[-1]
            inputs = entries[name].input
            if before := next(
                (each for each in inputs if each in entries and each not in found and each not in pending), None
            ):
                pending.append(before)
                continue
            sources = [source for each in inputs for source in found.get(each, [each])]
            if len(sources) == 1:
                found[name] = {name: sources[0]}
            elif name not in found:
                suffixes = [roots.get(source, source) for source in sources]
                suffixes = suffixes if len(set(suffixes)) == len(suffixes) else sources
                found[name] = {f"{name}_{suffix}": source for suffix, source in zip(suffixes, sources, strict=True)}
                roots |= {f"{name}_{suffix}": suffix for suffix in suffixes}
            if len(roots) + len(found) > limits.NAMES:
                raise InputError(
                    f"the filters are past the limit of {limits.NAMES:,} names", "Use fewer.", key=("filters",)
                )
            pending.pop()
    return {name: found[name] for name in entries}


def read_filter(
    name: str, entry: schema.Filter, varying: Collection[str], scope: Scope
) -> tuple[Filter | VaryingFilter | None, Expr]:
    """Read a filter on its first input, and the gain after it: a function of the `varying` parameters, or 1."""
    where, gain = ("filters", name), sympy.S.One
    forms = [entry.tf, entry.num or entry.den, entry.A or entry.B or entry.C or entry.D]
    if sum(form is not None for form in forms) != 1:
        remedy = "Give `tf`, or `num` and `den`, or `A`, `B`, `C` and `D`."
        if "tf" not in scope.excused:
            scope.fault(where, f"the filter '{name}' needs exactly one form", remedy)
        return None, gain
    if entry.tf is None and entry.domain is None:
        scope.fault(
            where, f"the filter '{name}' does not say whether it is in s or z", "Add `domain: s` or `domain: z`."
        )
        return None, gain
    continuous = entry.domain == "s" if entry.tf is None else "s" in names_in(entry.tf)
    if entry.tf is not None:
        function = _from_text(entry.tf, varying, scope, (*where, "tf"))
    elif not forms[2]:
        function = _from_coefficients(entry, scope, where)
    elif (matrices := _matrices(entry, scope, where)) is None:
        function = None
    else:
        A, B, C, D = matrices
        if names_of(*A, *B, *C, *D):
            # While a parameter moves, the choice of the states matters, so these are kept as they are written.
            return VaryingFilter(A if continuous else A - sympy.eye(A.rows), B, C, D, continuous), gain
        # det(qI - A + B C) = det(qI - A) (1 + C (qI - A)^-1 B)
        closed, poles = (sympy.Poly(matrix.charpoly().all_coeffs(), _VARIABLE).as_expr() for matrix in (A - B * C, A))
        function = closed / poles - 1 + D[0]
    if function is None:
        return None, gain
    if used := names_of(function) - {_VARIABLE.name}:
        fixed, factor = sympy.factor_terms(function).as_independent(*map(Symbol, used), as_Add=False)
        function, gain = (function, gain) if factor.has(_VARIABLE) else (fixed, factor)
    return _from_function(where, entry, function, continuous, scope), gain


def read_fixed_filter(source: str, text: str, where: Where, scope: Scope) -> Filter | None:
    """Read a transfer function on this signal that stands outside `filters`."""
    function, entry = _from_text(text, (), scope, where), schema.Filter(input=[source], tf=text)
    block = None if function is None else _from_function(where, entry, function, "s" in names_in(text), scope)
    return block if isinstance(block, Filter) else None


def _from_function(
    where: Where, entry: schema.Filter, function: Expr, continuous: bool, scope: Scope
) -> Filter | VaryingFilter | None:
    is_varying = bool(names_of(function) - {_VARIABLE.name})
    fault = None
    try:
        if _degree(function) > 10 * limits.FILTER_ORDER:
            fault = _ORDER_FAULT
        else:
            numerator, denominator = polynomials_of(function, _VARIABLE)
    except HeuristicGCDFailed:
        fault = "its order is too high for its coefficients", "Write it as filters in series."
    except (ValueError, ZeroDivisionError):
        fault = "it is not a ratio of polynomials", "Use whole powers of q, z or s, and a denominator that is not zero."
        if "exp" in functions_in(entry.tf or ""):
            fault = (
                "it holds a dead time, but a filter is a weight or a part of the controller",
                "A dead time of the plant goes under plant.delays, as in {u: 0.5}, or into plant.tf."
                " To delay by three steps here, write z^-3.",
            )
    if fault is None and len(denominator) > limits.FILTER_ORDER + 1:
        fault = _ORDER_FAULT
    if fault is None and len(numerator) > len(denominator):
        fault = (
            f"it is improper: the numerator has degree {len(numerator) - 1}, the denominator {len(denominator) - 1}",
            "Add a fast pole for each degree in excess.",
        )
    if fault:
        what = "the filter" if where[0] == "filters" else "the relative error of"
        scope.fault(where, f"{what} '{where[1]}' cannot be used: {fault[0]}", fault[1])
        return None
    if is_varying:
        return from_coefficients(numerator, denominator, continuous)
    return Filter(entry.input[0], numerator, denominator, continuous and function.has(_VARIABLE))


def _degree(function: Expr) -> int:
    """A bound on the degree, cheap enough to guard the exact arithmetic."""
    if function.is_Pow:
        return int(abs(function.exp) + 0.999) * _degree(function.base)
    if function.is_Add and function.is_polynomial(_VARIABLE):
        return max(map(_degree, function.args))
    return int(function.is_Symbol) + sum(map(_degree, function.args))


def _from_text(text: str, varying: Collection[str], scope: Scope, where: Where) -> Expr | None:
    function = scope.expression(text, where, (*_LETTERS, *varying), "Use q, z or s, numbers and parameters.")
    if function is None:
        return None
    letters = names_of(function) & set(_LETTERS)
    if "s" in letters and len(letters) > 1:
        scope.fault(
            where, f"the filter '{where[1]}' mixes s with q or z", "Write it in one of them, or as two filters."
        )
        return None
    return function.xreplace(dict.fromkeys(map(Symbol, letters), _VARIABLE))


def _from_coefficients(entry: schema.Filter, scope: Scope, where: Where) -> Expr | None:
    polynomials = []
    for key, texts in (("num", entry.num), ("den", entry.den)):
        row = scope.matrix([texts or ["1"]], (*where, key), varying_terms={})
        if row is None:
            return None
        polynomials.append(sympy.Add(*(value * _VARIABLE**degree for degree, value in enumerate(row[::-1]))))
    return polynomials[0] / polynomials[1]


def _matrices(entry: schema.Filter, scope: Scope, where: Where) -> list[sympy.Matrix] | None:
    if not (entry.A and entry.B and entry.C):
        scope.fault(where, f"the filter '{where[1]}' needs A, B and C", "Add the missing ones; D is zero by default.")
        return None
    n = len(entry.A)
    if n > limits.FILTER_ORDER:
        scope.fault(where, f"the filter '{where[1]}' cannot be used: {_ORDER_FAULT[0]}", _ORDER_FAULT[1])
        return None
    given = {"A": (entry.A, (n, n)), "B": (entry.B, (n, 1)), "C": (entry.C, (1, n)), "D": (entry.D or [["0"]], (1, 1))}
    matrices = [scope.matrix(rows, (*where, key), shape, varying_terms={}) for key, (rows, shape) in given.items()]
    return None if any(matrix is None for matrix in matrices) else matrices
