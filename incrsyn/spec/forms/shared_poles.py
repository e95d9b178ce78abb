"""Keeps an unstable pole once where filters share it, and not at all where they cancel it.

A second copy, such as a second integrator on the same error, is a mode that no control can move. A pole counts as
unstable unless it is faster than the spec's decay. The others are left as they are written.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import sympy
from flint import fmpq, fmpq_mat, fmpq_poly
from sympy import Expr, Rational, Symbol

from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.realization import unstable_factors
from incrsyn.expressions.terms import Span, terms_of
from incrsyn.expressions.transfer import UNITY, Ratio, exact, rational
from incrsyn.spec.model import Diagram, Filter, upstream
from incrsyn.spec.scope import Scope

# A signal as a sum of transfer functions in z, each on the signal that names it.
Row = dict[str, Ratio]
_Z, _ONE = fmpq_poly([0, 1]), fmpq_poly([1])


def with_poles_once(diagram: Diagram, sample_time: Rational, decay: Rational, scope: Scope) -> Diagram:
    """Rewrite the filters so that a shared unstable pole has one state, and a cancelled one has none.

    The signals stay the same. A diagram with no such pole is returned as it is.
    """
    for _ in range(2 * len(diagram.filters)):
        try:
            network = _Network(diagram, sample_time, decay)
            fewer = network.merged() or network.shared(scope)
        except (ExpressionError, RecursionError):
            # A network too large to work out stays as it is, and synthesis names a mode that is hidden.
            break
        if fewer is None:
            break
        scope.has_version_3_forms = True
        scope.absorbed |= diagram.used()
        diagram = fewer
    return diagram


def _filter(source: str, ratio: Ratio) -> Filter:
    top, bottom = (tuple(map(rational, part.coeffs()[::-1])) or (Rational(0),) for part in (ratio.top, ratio.bottom))
    return Filter(source, top, bottom, continuous=False)


def _combined(parts: list[tuple[Ratio, Row]]) -> Row:
    """The sum of the rows, each times its ratio."""
    total: Row = {}
    for factor, row in parts:
        for name, ratio in row.items():
            total[name] = total[name] + factor * ratio if name in total else factor * ratio
    return {name: ratio for name, ratio in total.items() if not ratio.top.is_zero()}


def _constant(value: Rational) -> Ratio:
    return Ratio(fmpq_poly([exact(value)]), _ONE)


def _power_in(polynomial: fmpq_poly, factor: fmpq_poly) -> fmpq_poly:
    return polynomial.gcd(factor ** polynomial.degree())


def _explodes(factor: fmpq_poly) -> bool:
    """Whether a root lies outside the unit circle. Such a pole under another filter's zero is a likely slip."""
    return any(abs(root) > 1 + 1e-9 for root, _ in factor.complex_roots())


class _Network:
    """The filters that a design uses, and the linear signals between them."""

    def __init__(self, diagram: Diagram, sample_time: Rational, decay: Rational) -> None:
        self.decay = exact(decay)
        self.diagram, self.graph, used = diagram, diagram.sources_outside_plant(), diagram.used()
        ratios = {name: Ratio.of(*block.in_z(sample_time)) for name, block in diagram.filters.items() if name in used}
        # One that Tustin's rule cannot sample is reported when the plant is wired.
        self.ratios = {name: each for name, each in ratios.items() if each.top.degree() <= each.bottom.degree()}
        self.unstable = {name: unstable_factors([each.bottom], False, self.decay) for name, each in self.ratios.items()}
        self._heads, self._head_names = Span(), list[str]()
        self._rows: dict[str, Row] = {}

    def merged(self) -> Diagram | None:
        """Merge a filter into its users, if they all cancel an unstable pole of it; None if there is no such one."""
        diagram, channels = self.diagram, self.diagram.channels
        needed = {*channels.measurements, *channels.performance, *channels.tracking, *diagram.inputs}
        for name in (name for name, factors in self.unstable.items() if factors and name not in needed):
            users = [user for user in diagram.used() if name in self.graph.get(user, ())]
            if name in users or not set(users) <= self.ratios.keys():
                continue
            if any(
                all(self.ratios[user].top % factor == 0 for user in users)
                for factor in self.unstable[name]
                if not _explodes(factor)
            ):
                source, own = diagram.filters[name].input, self.ratios[name]
                whole = {user: _filter(source, self.ratios[user] * own) for user in users}
                return replace(diagram, filters=diagram.filters | whole)
        return None

    def shared(self, scope: Scope) -> Diagram | None:
        """Rewrite one filter to take an unstable pole from others that have it; None if none can.

        Measured filters are the first to keep their own.
        """
        measured = upstream(self.graph, {*self.diagram.channels.measurements, *self.diagram.inputs})
        for name in sorted(self.ratios, key=lambda name: name not in measured)[::-1]:
            for factor in self.unstable[name] if not self._is_in_loop(name) else ():
                others = [
                    other
                    for other, factors in self.unstable.items()
                    if factor in factors and name not in upstream(self.graph, {other}) and not self._is_in_loop(other)
                ]
                others.sort(key=lambda other: other not in measured)
                may_cancel = self._follows_a_filter(name) and not _explodes(factor)
                if (others or may_cancel) and (parts := self._from_others(name, others, factor)) is not None:
                    return self._rewritten(name, parts, scope)
        return None

    def _is_in_loop(self, name: str) -> bool:
        return name in upstream(self.graph, self.graph.get(name, set()))

    def _follows_a_filter(self, name: str) -> bool:
        return bool(upstream(self.graph, self.graph[name]) & self.ratios.keys())

    def _row(self, name: str) -> Row:
        """The signal in terms of heads: the last signals before it that no filter feeds linearly."""
        if name not in self._rows:
            self._rows[name] = self._new_row(name)
        return self._rows[name]

    def _new_row(self, name: str) -> Row:
        if self._is_in_loop(name):
            return {name: UNITY}
        if name in self.ratios:
            return _combined([(self.ratios[name], self._row(self.diagram.filters[name].input))])
        if name in self.diagram.signals and self._follows_a_filter(name):
            terms = terms_of(self.diagram.saturated.get(name, self.diagram.signals[name]))
            if all(term.is_Symbol for term in terms):
                return _combined([(_constant(weight), self._row(term.name)) for term, weight in terms.items()])
        value = self._written_out.get(name, Symbol(name))
        if self._heads.add(value):
            self._head_names.append(name)
        offset, *weights = self._heads.coordinates(value) or [1]
        if offset:
            return {name: UNITY}
        return {head: _constant(weight) for head, weight in zip(self._head_names, weights, strict=True) if weight}

    @cached_property
    def _written_out(self) -> dict[str, Expr]:
        """The value of each signal and plant output, with the signals that it sums replaced by their own values."""
        diagram, values = self.diagram, dict[str, Expr]()
        equations = diagram.outputs | diagram.signals
        for name in (name for name in diagram.evaluation_order() if name in equations):
            terms = terms_of(diagram.saturated.get(name, equations[name])).items()
            values[name] = sympy.Add(
                *(weight * (values.get(term.name, term) if term.is_Symbol else term) for term, weight in terms)
            )
        return values

    def _from_others(self, name: str, others: list[str], factor: fmpq_poly) -> Row | None:
        """The filter as a sum of filters without this pole, on the others' outputs and on heads; if it is one."""
        rows = {each: self._row(each) for each in (name, *others)}
        heads = list(dict.fromkeys(head for row in rows.values() for head in row))
        bottoms = [ratio.bottom for row in rows.values() for ratio in row.values()]
        power = max((_power_in(bottom, factor) for bottom in bottoms), key=fmpq_poly.degree, default=_ONE)

        def residues(row: Row) -> list[fmpq]:
            """The numerators of its partial fractions over `power`."""
            found = []
            for ratio in (row.get(head, _constant(Rational(0))) for head in heads):
                own = _power_in(ratio.bottom, factor)
                top = ratio.top * (power // own) * (ratio.bottom // own).xgcd(power)[1] % power
                found += [top[k] for k in range(power.degree())]
            return found

        taps = [(other, tap) for other in others for tap in self._taps(name, other, factor, power.degree())]
        columns = [*(residues(_combined([(tap, rows[other])])) for other, tap in taps), residues(rows[name])]
        table = fmpq_mat(len(columns), len(columns[-1]), [x for column in columns for x in column]).transpose()
        echelon, rank = table.rref()
        weights: list[tuple[Ratio, Row]] = []
        for *entries, weight in echelon.tolist()[:rank]:
            if not any(entries):
                return None
            other, tap = taps[next(index for index, entry in enumerate(entries) if entry != 0)]
            weights.append((_constant(rational(weight)), {other: tap}))
        borrowed, minus = _combined(weights), _constant(Rational(-1))
        rest = _combined([(UNITY, rows[name]), *((minus * ratio, rows[other]) for other, ratio in borrowed.items())])
        return borrowed | rest

    def _taps(self, name: str, other: str, factor: fmpq_poly, count: int) -> list[Ratio]:
        """Filters on `other` that cancel its other unstable poles, and have no more feedthrough than `name`."""
        zeros = _ONE
        for bottom in (ratio.bottom for ratio in self._row(other).values()):
            for each in (each for each in unstable_factors([bottom], False, self.decay) if each != factor):
                zeros *= _power_in(bottom, each) // _power_in(bottom, each).gcd(zeros)
        filters = self.diagram.filters
        wait = int(filters[other].has_feedthrough and not filters[name].has_feedthrough)
        return [Ratio.of(zeros, _Z ** (zeros.degree() + wait + k)) for k in range(count)]

    def _rewritten(self, name: str, parts: Row, scope: Scope) -> Diagram:
        """The diagram with this filter as the sum of these parts."""
        filters = {each: block for each, block in self.diagram.filters.items() if each != name}
        if len(parts) == 1:
            return replace(self.diagram, filters=self.diagram.filters | {name: _filter(*next(iter(parts.items())))})
        terms = []
        for source, ratio in parts.items():
            if ratio.bottom.degree():
                part = scope.new_name(f"{name}_part", "a filter")
                filters[part], scope.origins[part] = _filter(source, ratio), scope.origins[name]
            terms.append(Symbol(part) if ratio.bottom.degree() else rational(ratio.top[0]) * Symbol(source))
        return replace(self.diagram, filters=filters, signals=self.diagram.signals | {name: sympy.Add(*terms)})
