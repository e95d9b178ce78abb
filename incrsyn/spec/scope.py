"""Reads expressions against the names in force, and gathers every fault instead of stopping at the first."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter

import sympy
from sympy import Expr, Rational

from incrsyn.base import limits
from incrsyn.base.wording import fresh_name, shortened
from incrsyn.errors import Finding, InputError, did_you_mean
from incrsyn.expressions.algebra import measure
from incrsyn.expressions.functions import NO_END, ExpressionError
from incrsyn.expressions.parser import FUNCTIONS, functions_in, names_in, normalized, parse
from incrsyn.expressions.saturation import unclipped
from incrsyn.expressions.terms import names_of
from incrsyn.spec.document import Source, Where
from incrsyn.spec.misplaced import right_place

STATE, OUTPUT, TERM, VARYING = "a state", "a plant output", "a term", "a varying parameter"
_INFINITY = re.compile(r"([-+]?)\.?(?:inf|infinity|∞)", re.IGNORECASE)
_NOT_FINITE = re.compile(r"inf|infinity|nan", re.IGNORECASE)


class Scope:
    """The names that a spec defines, and the faults found so far while reading it.

    A faulty entry reads as None. `excused` holds names whose definition has already been reported.
    """

    def __init__(self, source: Source, findings: list[Finding], excused: set[str]) -> None:
        self.source, self.findings, self.excused = source, findings, excused
        self.parameters: dict[str, Rational] = {}
        # While the plant is read with its uncertain parameters as symbols: the parameters that depend on those.
        self.symbolic: dict[str, Expr] = {}
        self.kinds: dict[str, str] = {}
        self.origins: dict[str, Where] = {}
        # The outputs that each filter with a list of inputs stands for.
        self.lists: dict[str, list[str]] = {}
        self.warnings: list[Finding] = []
        self.used_terms: set[str] = set()
        self.used_functions: set[str] = set()
        # Names that were in use until a filter took their place.
        self.absorbed: set[str] = set()
        self.has_filter_in_s = self.has_version_3_forms = False
        self._written_out = 0

    def fault(self, where: Where, cause: str, remedy: str) -> None:
        """Record a fault at this place in the spec, and go on reading."""
        self.findings.append(Finding(shortened(cause, 400), shortened(remedy, 400), self.source.place(*where)))

    def new_name(self, wanted: str, kind: str) -> str:
        """Declare and return an unused name, for something that the spec does not name itself."""
        name = fresh_name(wanted, self.kinds)
        self.kinds[name] = kind
        return name

    def in_order(self, texts: dict[str, str], place: Callable[[str], Where], what: str) -> list[str]:
        """Order the names so that each follows those that its text uses, and report circular definitions."""
        graph = {name: sorted(set(names_in(text)) & texts.keys()) for name, text in texts.items()}
        while True:
            try:
                return list(TopologicalSorter(graph).static_order())
            except CycleError as error:
                cycle = error.args[1][::-1]
                self.fault(
                    place(cycle[0]),
                    f"the {what} are circular: {' needs '.join(cycle)}",
                    "Give one of them a value of its own.",
                )
                graph |= {name: [] for name in cycle}
                self.excused |= set(cycle)

    def read_parameters(self, texts: dict[str, str]) -> None:
        """Evaluate the parameters, which may use each other, and keep their values."""
        for name in self.in_order(texts, lambda name: ("parameters", name), "parameters"):
            if (value := self.constant(texts[name], ("parameters", name))) is not None:
                self.parameters[name] = value
            else:
                self.excused.add(name)

    def knows(self, name: str, allowed: Collection[str], where: Where, remedy: str) -> bool:
        """Whether the name may stand here; reports it if not."""
        if name in allowed:
            return True
        label = ".".join(part for part in where if isinstance(part, str))
        if name.rstrip("'") in self.excused and name not in self.parameters:
            return False
        remedy = right_place(name, self.kinds.get(name.rstrip("'")), where) or remedy
        if name in self.lists:
            cause = f"{label} cannot use '{name}', which stands for several signals"
            self.fault(where, cause, f"Name one of them: {', '.join(self.lists[name][:10])}.")
        elif name.endswith("'"):
            self.fault(where, f"{label} cannot use the derivative {name}", remedy)
        elif name in self.kinds:
            self.fault(where, f"{label} cannot use '{name}', which is {self.kinds[name]}", remedy)
        elif _NOT_FINITE.fullmatch(name):
            self.fault(where, f"{label} is not finite: {name}", "Give a finite number.")
        elif name == "e" and where[0] in ("parameters", "plant"):
            self.fault(
                where, f"{label} uses 'e', which is not defined", f"For the exponential write exp(...). {remedy}"
            )
        elif name in FUNCTIONS:
            self.fault(where, f"{label} uses the function '{name}' without an argument", f"Write {name}(...).")
        else:
            hint = did_you_mean(name, allowed) if len(self.findings) < 100 and name not in ("s", "z", "t") else ""
            self.fault(where, f"{label} uses '{name}', which is not defined", f"{hint}{remedy}")
        return False

    def expression(
        self, text: str, where: Where, variables: Collection[str], remedy: str, terms: Mapping[str, Expr] | None = None
    ) -> Expr | None:
        """Parse an expression in these variables, with parameters and `terms` replaced by their values.

        A fault is reported, with `remedy` for a name that cannot stand here, and gives None.
        """
        terms = terms or {}
        allowed = {*variables, *self.parameters, *terms}
        text = re.sub(r"^([-+]?)\.(inf|nan)$", r"\1\2", text, flags=re.IGNORECASE)
        unknown = [name for name in dict.fromkeys(names_in(text)) if name not in allowed]
        functions, read = functions_in(text), set()
        self.used_functions |= functions
        # Only an end of a clip may be infinite, which is checked once the expression stands.
        endless = {name for name in unknown if _INFINITY.fullmatch(name) and "clip" in functions}

        def value_of(name: str) -> Expr:
            read.add(name)
            if name in terms:
                return self._written_out_term(name, terms[name], where)
            is_special = where[0] in ("filters", "scenarios", "uncertain") or where[:2] == ("plant", "tf")
            if name in self.parameters and name in variables and is_special:
                cause = (
                    f"'{name}' here is the variable of {'a scenario' if name in 'kt' else 'a transfer function'},"
                    " not the parameter"
                )
                self.warnings.append(
                    Finding(cause, "If you meant the parameter, rename it.", self.source.place(*where))
                )
            if name in self.parameters and name not in variables:
                return self.symbolic.get(name, self.parameters[name])
            return sympy.Symbol(name)

        try:
            value = parse(text, value_of)
            if endless and not names_of(unclipped(value)) & endless:
                value = value.xreplace({sympy.Symbol(name): Rational(NO_END) for name in endless})
                unknown = [name for name in unknown if name not in endless]
        except ExpressionError as error:
            shown = text if len(text) <= 60 else text[:57] + "..."
            label = "plant.equations, in" if where[:2] == ("plant", "equations") else f"{'.'.join(map(str, where))} ="
            self.fault(where, f"{label} {shown}: {error.cause}", error.remedy)
            # Only the names read before the fault are sure to be names.
            value, unknown = None, [name for name in unknown if name in read - endless]
        for name in unknown:
            self.knows(name, allowed, where, remedy)
        return None if unknown else value

    def _written_out_term(self, name: str, value: Expr, where: Where) -> Expr:
        """Return a term's value, and count its size against the limit for all uses of terms together.

        Each expression has a limit of its own. This one bounds the time for many that are each within it.
        """
        self.used_terms.add(name)
        self._written_out += measure(value)[0]
        if self._written_out > limits.TERM_NODES:
            cause = (
                f"written out wherever they are used, the terms are past the limit of {limits.TERM_NODES:,} operations"
            )
            raise InputError(cause, "Use fewer or shorter terms.", self.source.place(*where))
        return value

    def constant(self, text: str, where: Where) -> Rational | None:
        """Evaluate an expression of numbers and parameters; None if it is faulty."""
        return self.expression(text, where, (), "Use numbers and the names under `parameters`.")

    def positive(self, text: str | None, where: Where, at_most: float = math.inf, remedy: str = "") -> Rational | None:
        """Evaluate a constant that must lie in (0, at_most]; None if it is absent or faulty."""
        value = None if text is None else self.constant(text, where)
        if value is not None and not 0 < float(value) <= at_most:
            allowed = "positive" if at_most == math.inf else f"above 0 and at most {at_most:,}"
            label = ".".join(map(str, where))
            self.fault(where, f"{label} is {float(value):g}, but must be {allowed}", remedy or "Correct the value.")
            return None
        return value

    def numbers(self, texts: dict[str, str], where: Where) -> dict[str, float]:
        """Evaluate named constants as floats, leaving out the faulty ones."""
        values = {name: self.constant(text, (*where, name)) for name, text in texts.items()}
        return {name: float(value) for name, value in values.items() if value is not None}

    def _coefficient(self, text: str, where: Where, terms: Mapping[str, Expr]) -> Expr | None:
        """An expression of the parameters, the varying ones included."""
        varying = [name for name, kind in self.kinds.items() if kind == VARYING]
        remedy = f"Use numbers and the names under `parameters`{' and `varying`' * bool(varying)}."
        self.has_version_3_forms |= bool({*varying, *terms} & set(names_in(text)))
        return self.expression(text, where, varying, remedy, terms)

    def matrix(
        self,
        rows: list[list[str]],
        where: Where,
        shape: tuple[int, int] | None = None,
        varying_terms: Mapping[str, Expr] | None = None,
    ) -> sympy.Matrix | None:
        """Read a matrix and check its shape; None if it is faulty.

        A lone row stands for a column where one is wanted, and a lone zero for a zero matrix.

        The entries are constant without `varying_terms`. With it, they may use those and the varying parameters.
        """
        read = self.constant if varying_terms is None else partial(self._coefficient, terms=varying_terms)
        values = [[read(text, (*where, i)) for text in row] for i, row in enumerate(rows)]
        if any(value is None for row in values for value in row):
            return None
        if len({len(row) for row in values}) != 1 or not values[0]:
            remedy = "Write it as [[1, 2], [3, 4]], with decimal points and no decimal commas."
            self.fault(where, f"the rows of {where[-1]} are empty or differ in length", remedy)
            return None
        matrix = sympy.Matrix(values)
        if shape is None or matrix.shape == shape:
            return matrix
        if values == [[0]]:
            return sympy.zeros(*shape)
        if matrix.shape == shape[::-1] and matrix.rows == 1:
            return matrix.T
        cause = f"{where[-1]} is {matrix.rows} by {matrix.cols}, but must be {shape[0]} by {shape[1]}"
        self.fault(where, cause, "Write it as a list of rows, with decimal points and no decimal commas.")
        return None

    def ranges(self, texts: dict[str, list[str]], where: Where) -> dict[str, tuple[float, float]]:
        """Read a range [low, high] for each name, leaving out the faulty ones. An end may be infinite."""
        ranges = {}
        for name, ends in texts.items():
            low, high = (self._end(text, (*where, name)) for text in ends)
            if low is None or high is None:
                continue
            if low < high:
                ranges[name] = low, high
            else:
                cause = f"the range of '{name}' in {where[-1]} is empty: [{low:g}, {high:g}]"
                self.fault((*where, name), cause, "Write [low, high] with low below high, and with decimal points.")
        return ranges

    def _end(self, text: str, where: Where) -> float | None:
        if (match := _INFINITY.fullmatch(normalized(text))) and text not in self.parameters:
            return float(f"{match[1]}inf")
        value = self.constant(text, where)
        return None if value is None else float(value)
