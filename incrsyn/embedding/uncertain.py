"""The Jacobian of an uncertain plant: affine in functions of the state, with matrices that depend on the parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, expm, matrix_balance
from sympy import Expr, Rational, Symbol

from incrsyn.base.arrays import Array, blend
from incrsyn.embedding.relative_terms import Centre
from incrsyn.errors import InputError, NeedsRange
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.functions import FRACTION, ExpressionError
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import ZERO, derivative, in_signs
from incrsyn.expressions.terms import ONE, Terms, monomials, names_of, nonlinear_terms, split_off, total
from incrsyn.intervals.inactive_switches import without_inactive_switches
from incrsyn.intervals.smoothness import check_continuous, check_slopes
from incrsyn.intervals.taylor import (
    Matrices,
    Monomials,
    Taylor,
    hold_matrix,
    monomials_in,
    side_by_side,
    taylor_models,
)
from incrsyn.plant.boundary import Boundary
from incrsyn.plant.uncertain import UncertainPlant, added_to


@dataclass(frozen=True)
class Table:
    """A matrix of expressions, as the sum of weights[i, j] * coefficients[i] * (1, *features)[j].

    The coefficients depend on the parameters alone. A feature depends on the states, and on a parameter only if that
    cannot be taken out of it as a factor.
    """

    coefficients: tuple[Expr, ...]
    features: tuple[Expr, ...]
    weights: Array

    @classmethod
    def of(
        cls,
        rows: Sequence[Sequence[Expr]],
        parameters: Collection[str],
        first: Sequence[Expr] = (),
        rewritten: Callable[[Terms], Terms] = dict,
    ) -> Table:
        """Multiply out the entries. The features start with those in `first`. `rewritten` keeps a sum's value."""
        coefficients, features = {ONE: 0}, {each: j for j, each in enumerate((ONE, *first))}
        # Terms that are written differently may land in one place. They are summed exactly, and rounded once.
        found: defaultdict[tuple[int, int, int, int], Rational] = defaultdict(int)
        for row, entries in enumerate(rows):
            for column, entry in enumerate(entries):
                for term, weight in rewritten(monomials(entry)).items() if entry != 0 else ():
                    coefficient, feature = split_off(term, parameters)
                    i = coefficients.setdefault(coefficient, len(coefficients))
                    found[i, features.setdefault(feature, len(features)), row, column] += weight
        weights = np.zeros((len(coefficients), len(features), len(rows), len(rows[0]) if rows else 0))
        for place, weight in found.items():
            weights[place] = float(weight)
        return cls(tuple(coefficients), tuple(features)[1:], weights)

    def enclosure(self, basis: Monomials, values: dict[str, Taylor]) -> Taylor:
        """Enclose the matrix of 1 and of each feature, given a model of each parameter."""
        models = taylor_models(self.coefficients, tuple(values), basis.exponents.shape[1])(*values.values())
        weights = Taylor.rounded(basis, self.weights.reshape(len(models), -1))
        return (side_by_side(basis, models) @ weights).reshape(*self.weights.shape[1:])

    def at(self, values: dict[str, float]) -> Array:
        """Evaluate the matrix of 1 and of each feature in floating point."""
        return blend(self._coefficients(np.array([values[name] for name in self._coefficients.names])), self.weights)

    @cached_property
    def _coefficients(self) -> Program:
        return Program(self.coefficients, sorted(names_of(*self.coefficients)))


@dataclass(frozen=True)
class UncertainModel:
    """The Jacobian from (x, v, w, u) to (x+ - x, q, z, y), with w in the design's units. v = Delta q is the error."""

    plant: UncertainPlant
    # The rows of the plant and then those of each hold's rates; in the variables, and then in each hold's moves.
    slopes: Table
    A0: Table

    @property
    def features(self) -> tuple[Expr, ...]:
        """The functions in which the Jacobian is affine."""
        return self.slopes.features

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of entries of x, v, w, u, z and y. q has as many as v."""
        plant, (_, nw, nz) = self.plant, self.plant.nominal.design_sizes
        counts = len(plant.states), len(plant.errors), nw, len(plant.nominal.channels.controls), nz
        return dict(zip("xvwuzy", (*counts, len(plant.measurements)), strict=True))

    def enclosure(self, low: Array, high: Array) -> Taylor:
        """Enclose the Jacobian's matrix of 1 and of each feature, on a box of the parameters.

        Its corners are given as shares of the ranges. The model's variables run across it.
        """
        basis, values = monomials_in(len(low)), {}
        for index, (name, ends) in enumerate(self.plant.parameters.items()):
            least, most = (Taylor.rounded(basis, end) for end in ends)
            values[name] = least + (most - least) * across(basis, index, low[index], high[index])
        return self._jacobian(self.slopes.enclosure(basis, values), self.A0.enclosure(basis, values)[0], hold_matrix)

    def at(self, shares: Array) -> Array:
        """Evaluate the same in floating point, at these shares of the parameters' ranges."""
        values = self.values_at(shares)
        return self._jacobian(self.slopes.at(values), self.A0.at(values)[0], _hold_in_floats)

    def _jacobian(self, slopes: Matrices, A0: Matrices, hold_of: Callable[[Matrices, Rational], Matrices]) -> Matrices:
        plant, sizes = self.plant, self.sizes
        rows, columns, n = sum(sizes[key] for key in "xvzy"), len(plant.variables), A0.shape[0]
        jacobian = slopes[:, :rows, :columns]
        for index, hold in enumerate(plant.holds):
            moved = slopes[0, :rows, columns + index * n : columns + (index + 1) * n] @ hold_of(A0, hold.time)
            jacobian = jacobian + moved @ slopes[:, rows + index * n : rows + (index + 1) * n, :columns]
        return jacobian @ block_diag(np.eye(sizes["x"] + sizes["v"]), plant.nominal.input_map)

    def values_at(self, shares: Array) -> dict[str, float]:
        """Return the parameters' values at these shares of their ranges."""
        ranges = zip(self.plant.parameters.items(), shares.tolist(), strict=True)
        return {name: (1 - share) * low + share * high for (name, (low, high)), share in ranges}


def _hold_in_floats(A: Array, time: Rational) -> Array:
    n, units = len(A), matrix_balance(A, permute=False, separate=True)[1][0]
    ratios = units / units[:, None]
    return np.asarray(expm(np.block([[A * ratios, np.eye(n)], [np.zeros((n, 2 * n))]]) * float(time))[:n, n:] / ratios)


def across(basis: Monomials, index: int, low: float, high: float) -> Taylor:
    """Return the model that runs from `low` to `high` with this variable."""
    return (Taylor.variable(basis, index) + 1.0) * ((Taylor.exact(basis, high) - low) * 0.5) + low


def uncertain_model(plant: UncertainPlant) -> UncertainModel:
    """Derive the Jacobian of an uncertain plant, and prove that the plant is continuous for all its parameters."""
    written = [*plant.rows, *(rate for hold in plant.holds for rate in hold.rates)]
    columns = [Symbol(name) for name in (*plant.variables, *(move for hold in plant.holds for move in hold.moves))]
    try:
        rows = [in_signs(without_inactive_switches(row, plant.region)) for row in written]
        slopes = [[derivative(row, each) if each.name in names_of(row) else ZERO for each in columns] for row in rows]
        shift = _to_true_inputs(plant, names_of(*(entry for row in slopes for entry in row)))
        shifted = [[substitute(entry, shift) for entry in row] for row in slopes]
        table = Table.of(shifted, plant.parameters, rewritten=Centre(plant).relative)
        model = UncertainModel(plant, table, Table.of(plant.A0, plant.parameters))
        _check_paths(model)
        # The other rows are the nominal plant's, which is proven smooth.
        for row, smooth in (
            pair for pair in zip(written, rows, strict=True) if names_of(pair[0]) & {*plant.parameters}
        ):
            check_continuous(total(nonlinear_terms(substitute(row, shift))), plant.region)
            check_slopes(total(nonlinear_terms(substitute(smooth, shift))), plant.region)
    except ExpressionError as error:
        raise InputError(f"with the uncertain parameters, {error.cause}", error.remedy, key=("uncertain",)) from None
    except NeedsRange as error:
        cause = f"with the uncertain parameters, {error.findings[0].cause}"
        raise InputError(cause, "Narrow their ranges, or the region.", key=("uncertain",)) from None
    return model


def _to_true_inputs(plant: UncertainPlant, in_slopes: set[str]) -> dict[Expr, Expr]:
    """Return the change of names that writes nonlinear terms in the inputs that the plant really gets.

    Such an input is an inserted filter's state. Input + error takes that state's name, and so its range.
    """
    bent = [name for name in plant.errors if added_to(name) in in_slopes and name in plant.nominal.inserted_filters]
    return {Symbol(name): Symbol(name) - Symbol(added_to(name)) for name in bent}


def _check_paths(model: UncertainModel) -> None:
    """Refuse a plant that needs an inserted filter which its nominal one does not, as where a parameter is zero."""
    plant, sizes, is_used = model.plant, model.sizes, np.asarray(model.slopes.weights.any(axis=0))
    rows, columns = sum(sizes[key] for key in "xvzy"), len(plant.variables)
    measured, controls = slice(rows - sizes["y"], rows), slice(columns - sizes["u"], columns)
    known = {*plant.states, *plant.nominal.varying, *plant.parameters, FRACTION.name}
    for name in (name for name in plant.errors if added_to(name) in names_of(*model.features)):
        raise InputError(
            f"'{name}' has a model error, and enters a nonlinear term in a way that the robust proof does not cover",
            "Put the error on a signal that enters linearly, or describe it by an uncertain parameter.",
            key=("uncertain", name),
        )
    if is_used[1:, :, columns:].any():
        cause = "a nonlinear output has a dead time that is no whole number of steps, which the robust proof lacks"
        raise InputError(cause, "Make it a whole multiple of sample_time.", key=("plant", "delays"))
    is_bent = is_used[1:, measured].any() or is_used[1:, :, controls].any() or names_of(*model.features) - known
    if is_bent or is_used[:, measured, controls].any():
        raise InputError(
            "away from the nominal parameters, an input or a measurement has a nonlinear term or a direct path that"
            " it lacks at the nominal ones",
            "Choose nominal values at which no term vanishes, such as a small number in place of zero.",
            key=("uncertain",),
        )


def misread_states(plant: UncertainPlant, boundary: Boundary) -> set[str]:
    """The nominal plant's states that the controller gets wrong for some parameter value or model error."""
    sensed = {
        Symbol(name): plant.wiring.signals[name] + Symbol(added_to(name)) * int(name in plant.errors)
        for name in boundary.sensors
    }
    wrong = {name for name, value in boundary.known.items() if monomials(substitute(value, sensed) - Symbol(name))}
    # In the Jacobian, an input's name stands for the input with its error.
    shifted = set(plant.errors) & plant.nominal.inserted_filters
    return wrong | shifted | set(plant.nominal.states) - set(plant.states)


def keeps_steady_state(plant: UncertainPlant) -> bool:
    """Whether the steady state that the controller computes is one of the plant for all parameters and errors.

    That is known only if nothing is uncertain, or if there is no reference and the plant rests at zero.
    """
    nominal = plant.nominal
    if not (plant.parameters or plant.errors):
        return True
    if nominal.channels.references:
        return False
    moves = [move for hold in plant.holds for move in hold.moves]
    zeros = {Symbol(name): Rational(0) for name in (*plant.variables, *nominal.states, *moves)}
    resting = [*plant.rows[: len(plant.states) + len(plant.errors)], *(r for hold in plant.holds for r in hold.rates)]
    pairs = zip(plant.measurements, nominal.channels.measurements, strict=True)
    resting += [plant.wiring.signals[own] - nominal.wiring.signals[name] for own, name in pairs]
    try:
        if any(monomials(substitute(row, zeros)) for row in [*resting, *nominal.steady_rows]):
            return False
    except ExpressionError:
        return False
    equations = nominal.steady_equations(np.ones(len(nominal.states) + len(nominal.channels.controls)))
    inputs = np.r_[np.zeros(len(nominal.channels.exogenous)), np.mean(nominal.region.ends(nominal.varying), axis=0)]
    steady, is_found = equations.set_point(inputs, equations.nominal)
    is_inside = nominal.region.contains(equations.unknowns, 0 * steady[None])[0]
    return bool(is_found and is_inside and np.abs(steady).max() <= 1e-12 * np.abs(equations.nominal).max())
