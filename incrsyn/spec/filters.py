"""Reads a filter, in any of its three forms, as one exact transfer function."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import sympy
from sympy import QQ, Expr, Symbol

from incrsyn import limits
from incrsyn.errors import InputError
from incrsyn.expressions.parser import functions_in, names_in
from incrsyn.expressions.terms import names_of
from incrsyn.spec import schema
from incrsyn.spec.document import Where
from incrsyn.spec.model import Filter
from incrsyn.spec.scope import Scope

_VARIABLE, _LETTERS = Symbol("q"), ("q", "z", "s")
_ORDER_FAULT = (f"its order is past the limit of {limits.FILTER_ORDER}", "Use a filter of lower order.")


def outputs_of_filters(entries: Mapping[str, schema.Filter]) -> dict[str, dict[str, str]]:
    """For each filter, the input of each of its outputs. On a list [a, b], the filter m has the outputs m_a and m_b."""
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


def read_filter(name: str, entry: schema.Filter, varying: Collection[str], scope: Scope) -> tuple[Filter | None, Expr]:
    """The filter on its first input, and the gain that follows it: a function of the `varying` parameters, or 1."""
    where, used = ("filters", name, "tf"), set(names_in(entry.tf or "")) & set(varying) - set(_LETTERS)
    if entry.tf is None or not used:
        return _fixed_filter(name, entry, None, scope), sympy.S.One
    function = scope.expression(entry.tf, where, (*_LETTERS, *used), "Use q, z or s, numbers and parameters.")
    if function is None:
        return None, sympy.S.One
    fixed, gain = sympy.factor_terms(function).as_independent(*map(Symbol, used), as_Add=False)
    if names_of(gain) - used:
        remedy = f"Write it as a gain times a fixed filter, such as {min(used)}*(s + 1)/s, or as a sum of such filters."
        scope.fault(where, f"in the filter '{name}', {', '.join(sorted(used))} can only be part of the gain", remedy)
        return None, sympy.S.One
    return _fixed_filter(name, entry, fixed, scope), gain


def _fixed_filter(name: str, entry: schema.Filter, given: Expr | None, scope: Scope) -> Filter | None:
    """`given` stands for the entry's `tf`."""
    where = ("filters", name)
    forms = [entry.tf, entry.num or entry.den, entry.A or entry.B or entry.C or entry.D]
    if sum(form is not None for form in forms) != 1:
        remedy = "Give `tf`, or `num` and `den`, or `A`, `B`, `C` and `D`."
        if "tf" not in scope.excused:
            scope.fault(where, f"the filter '{name}' needs exactly one form", remedy)
        return None
    if entry.tf is None and entry.domain is None:
        scope.fault(
            where, f"the filter '{name}' does not say whether it is in s or z", "Add `domain: s` or `domain: z`."
        )
        return None
    if entry.tf is not None:
        function, continuous = _from_text(entry.tf, given, scope, (*where, "tf")), "s" in names_in(entry.tf)
    else:
        read = _from_matrices if forms[2] else _from_coefficients
        function, continuous = read(entry, scope, where), entry.domain == "s"
    if function is None:
        return None
    fault = None
    try:
        if _degree(function) > 10 * limits.FILTER_ORDER:
            fault = _ORDER_FAULT
        else:
            fraction = QQ.frac_field(_VARIABLE).from_sympy(function)
            numerator, denominator = (
                tuple(sympy.Poly(part.as_expr(), _VARIABLE).all_coeffs()) for part in (fraction.numer, fraction.denom)
            )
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
        scope.fault(where, f"the filter '{name}' cannot be used: {fault[0]}", fault[1])
        return None
    return Filter(entry.input[0], numerator, denominator, continuous and function.has(_VARIABLE))


def _degree(function: Expr) -> int:
    """A bound on the degree, cheap enough to guard the exact arithmetic."""
    if function.is_Pow:
        return int(abs(function.exp) + 0.999) * _degree(function.base)
    if function.is_Add and function.is_polynomial(_VARIABLE):
        return max(map(_degree, function.args))
    return int(function.is_Symbol) + sum(map(_degree, function.args))


def _from_text(text: str, given: Expr | None, scope: Scope, where: Where) -> Expr | None:
    function = (
        scope.expression(text, where, _LETTERS, "Use q, z or s, numbers and parameters.") if given is None else given
    )
    if function is None:
        return None
    if "s" in names_of(function) and len(names_of(function)) > 1:
        scope.fault(
            where, f"the filter '{where[1]}' mixes s with q or z", "Write it in one of them, or as two filters."
        )
        return None
    return function.xreplace(dict.fromkeys(function.free_symbols, _VARIABLE))


def _from_coefficients(entry: schema.Filter, scope: Scope, where: Where) -> Expr | None:
    polynomials = []
    for key, texts in (("num", entry.num), ("den", entry.den)):
        row = scope.matrix([texts or ["1"]], (*where, key))
        if row is None:
            return None
        polynomials.append(sympy.Add(*(value * _VARIABLE**degree for degree, value in enumerate(row[::-1]))))
    return polynomials[0] / polynomials[1]


def _from_matrices(entry: schema.Filter, scope: Scope, where: Where) -> Expr | None:
    if not (entry.A and entry.B and entry.C):
        scope.fault(where, f"the filter '{where[1]}' needs A, B and C", "Add the missing ones; D is zero by default.")
        return None
    n = len(entry.A)
    if n > limits.FILTER_ORDER:
        scope.fault(where, f"the filter '{where[1]}' cannot be used: {_ORDER_FAULT[0]}", _ORDER_FAULT[1])
        return None
    given = {"A": (entry.A, (n, n)), "B": (entry.B, (n, 1)), "C": (entry.C, (1, n)), "D": (entry.D or [["0"]], (1, 1))}
    A, B, C, D = [scope.matrix(rows, (*where, key), shape) for key, (rows, shape) in given.items()]
    if A is None or B is None or C is None or D is None:
        return None
    # det(qI - A + B C) = det(qI - A) (1 + C (qI - A)^-1 B)
    closed, poles = (matrix.charpoly(_VARIABLE).as_expr() for matrix in (A - B * C, A))
    return closed / poles - 1 + D[0]
