"""The plant's differential equation, linearized at points of the region and sampled exactly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from sympy import Expr, Symbol

from incrsyn.base.arrays import Array
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import ZERO
from incrsyn.expressions.terms import names_of, nonlinear_terms, slope
from incrsyn.intervals.region import Region
from incrsyn.plant.discretization import arrived
from incrsyn.plant.wiring import Wiring
from incrsyn.spec.model import Diagram


def is_sampled_exactly(diagram: Diagram) -> bool:
    """Whether the sampled model is the plant itself: it is in discrete time, or held and linear in its states."""
    if diagram.discretization is None or not diagram.dynamics:
        return True
    return diagram.discretization == "zoh" and _nonlinear_names(diagram).isdisjoint(diagram.dynamics)


def _nonlinear_names(diagram: Diagram) -> set[str]:
    return names_of(*(term for rate in diagram.dynamics.values() for term in nonlinear_terms(rate)))


def hold_matrices(A: Array, duration: float) -> Array:
    """The integral of exp(A t) from 0 to `duration`, for each matrix of a stack."""
    from scipy.linalg import expm

    n = A.shape[-1]
    augmented = np.zeros((*A.shape[:-2], 2 * n, 2 * n))
    augmented[..., :n, :n], augmented[..., :n, n:] = A * duration, np.eye(n) * duration
    return np.asarray(expm(augmented)[..., :n, n:])


class FrozenFlow:
    """The differential equation, linearized as dx/dt = A x + B v at some points of the region.

    x are its states, and v are the signals that are held over a step.
    """

    def __init__(self, diagram: Diagram, wiring: Wiring, region: Region, count: int, also: Sequence[str] = ()) -> None:
        """The points have a column for each of `names`: first those in `also`, then what the slopes depend on."""
        self._diagram, self._wiring = diagram, wiring
        self.states = list(diagram.dynamics)
        self.held = sorted(names_of(*diagram.dynamics.values()) - {*self.states, *diagram.varying})
        # The names in the plant's nonlinear terms, as its equations have them.
        self.nonlinear_names = sorted(_nonlinear_names(diagram))
        rates = list(diagram.dynamics.values())
        self._slopes = Program(_gradients(rates, [*self.states, *self.held]), self.nonlinear_names)
        in_slopes = names_of(*self._slopes.expressions)
        wired = [wiring.wired(Symbol(name)) if name in in_slopes else ZERO for name in self.nonlinear_names]
        self.names = list(dict.fromkeys([*also, *sorted(names_of(*wired))]))
        self._nonlinear_values = Program(wired, self.names)
        points = np.unique(region.sample(self.names, count), axis=0) if self.names else np.zeros((1, 0))
        self.freeze_at(points)

    def freeze_at(self, points: Array) -> None:
        """Linearize at these points, leaving out those at which the plant has no slope."""
        values = self._nonlinear_values.rows(points)
        slopes = self.slopes_at(values)
        kept = self._slopes.with_slope(values, slopes.reshape(len(values), -1))
        self.points, self.nonlinear_values = points[kept], values[kept]
        self.A, self.B = np.split(slopes[kept], [len(self.states)], axis=2)

    def slopes_at(self, nonlinear_values: Array) -> Array:
        """Return the Jacobian [A, B] for each row of values of the `nonlinear_names` names."""
        return self._slopes.rows(nonlinear_values).reshape(len(nonlinear_values), len(self.states), -1)

    def exact_rows(self, variables: Sequence[str], sample_time: float) -> dict[str, Array]:
        """Return the rows of the exactly sampled plant's Jacobian, by state.

        For each state that sampling changes, the slopes of its next value by the `variables`, a row for each point.

        The step is cut where a delayed input arrives, and where a delayed output is read.
        """
        delays, rows = self._diagram.delays, {}
        x = self._by_variables([Symbol(name) for name in self.states], variables)
        start_of_step = x
        for start, end in delays.parts_of_a_step:
            v = self._by_variables([arrived(Symbol(name), delays, start) for name in self.held], variables)
            x = x + hold_matrices(self.A, float(end - start) * sample_time) @ (self.A @ x + self.B @ v)
            for name in (name for name, share in delays.read_at.items() if share == end):
                reading = arrived(delays.next[name], delays, end)
                by_states = self._at_points(_gradients([reading], self.states))[:, None]
                rows[name] = (self._by_variables([reading], variables) + by_states @ (x - start_of_step))[:, 0]
        return rows | dict(zip(self.states, x.swapaxes(0, 1), strict=True))

    def _by_variables(self, expressions: list[Expr], variables: Sequence[str]) -> Array:
        slopes = _gradients([self._wiring.wired(expression) for expression in expressions], variables)
        return self._at_points(slopes).reshape(len(self.points), len(expressions), len(variables))

    def _at_points(self, expressions: list[Expr]) -> Array:
        wired = [each if each.is_Rational else self._wiring.wired(each) for each in expressions]
        others = sorted(names_of(*wired) - set(self.names))
        return Program(wired, [*self.names, *others]).rows(np.pad(self.points, ((0, 0), (0, len(others)))))


def _gradients(expressions: list[Expr], names: Sequence[str]) -> list[Expr]:
    return [slope(each, Symbol(name)) if name in names_of(each) else ZERO for each in expressions for name in names]
