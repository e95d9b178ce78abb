"""Moves uncertain parameters out of divisors and exponentials, as far as an exact identity can.

The robust proof lets a parameter inside a function of the state vary apart from itself elsewhere. So the function's
value at the region's centre is taken out as a factor, and what is left inside depends on the parameter far less.
For example, 1/(M + m*sin(x)^2) becomes 1/M - m/M^2 * sin(x)^2/(1 + m/M*sin(x)^2).
"""

from __future__ import annotations

import numpy as np
from sympy import Add, Expr, Mul, Rational, Symbol

from incrsyn.equilibria.set_point import inner_point
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.functions import ExpressionError, call, is_call
from incrsyn.expressions.terms import Terms, monomials, names_of, split_off, terms_of, total
from incrsyn.plant.uncertain import UncertainPlant

# 1/(1 + r) is written as 1 - r/(1 + r) while r stays below this. For a large r the two parts would have to cancel.
_SMALL = 0.5


class Centre:
    """The middle of each state's range, or the point of it that is nearest to zero."""

    def __init__(self, plant: UncertainPlant) -> None:
        self.region, self.parameters, names = plant.region, {*plant.parameters}, [*plant.states, *plant.nominal.varying]
        values = inner_point(*plant.region.ends(names))
        self.point = {Symbol(name): Rational(f"{value:.4g}") for name, value in zip(names, values, strict=True)}

    def relative(self, terms: Terms) -> Terms:
        """Rewrite a sum of products as an equal one."""
        return terms_of(Add(*(weight * part for term, weight in terms.items() for part in self._rewritten(term))))

    def _rewritten(self, term: Expr) -> list[Expr]:
        """Return products that add up to this one."""
        factors, divisors = [], []
        for factor in Mul.make_args(term):
            base, exponent = factor.as_base_exp()
            is_mixed = exponent.is_Integer and names_of(base) & self.parameters and names_of(base) - self.parameters
            if is_mixed and is_call(base, "exp") and (parts := self._about(base.args[0])):
                value, changes = parts
                factor = (call("exp", value) * call("exp", Add(*changes))) ** exponent
            elif is_mixed and base.is_Add and exponent < 0:
                # So that divisors which differ by a number give one function.
                number, plain = total(monomials(base)).primitive()
                if (parts := self._about(plain)) and self._size(1 / parts[0]) < np.inf:
                    value, changes = parts
                    factor = number**exponent * value**exponent
                    divisors.append(([change / value for change in changes], -int(exponent)))
            factors.append(factor)
        rest = Mul(*factors)
        # A term that vanishes at the centre is small, and is not worth further terms.
        if len(divisors) != 1 or self._at(rest) == 0 or not self._size(Add(*divisors[0][0])) < _SMALL:
            return [Mul(rest, *((1 + Add(*changes)) ** -count for changes, count in divisors))]
        # 1/(1 + r)^k = 1 - r/(1 + r) - ... - r/(1 + r)^k
        ((changes, count),) = divisors
        divisor = 1 + Add(*changes)
        return [rest, *(-Mul(rest, change, divisor**-power) for power in range(1, count + 1) for change in changes)]

    def _about(self, expression: Expr) -> tuple[Expr, list[Expr]] | None:
        """Split a sum into its value at the centre and each term's change.

        The parts add up to the sum exactly, even where a function's value at the centre has been rounded. The result is
        None unless parameters alone set that value, and the changes are bounded.
        """
        values, changes = [], []
        for term, weight in monomials(expression).items():
            coefficient, moving = split_off(term, self.parameters)
            if (at_centre := self._at(moving)) is None:
                return None
            values.append(weight * coefficient * at_centre)
            changes += [weight * coefficient * (moving - at_centre)] * (moving != at_centre)
        names = names_of(value := Add(*values))
        return (value, changes) if names and names <= self.parameters and self._size(Add(*changes)) < np.inf else None

    def _at(self, expression: Expr) -> Expr | None:
        try:
            return substitute(expression, self.point)
        except ExpressionError:
            return None

    def _size(self, expression: Expr) -> float:
        """A bound on the magnitude in the region, for all parameter values."""
        return float(np.abs(self.region.enclosure(expression)).max())
