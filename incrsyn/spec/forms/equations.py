"""Reads `plant.equations`, and solves them for the derivatives."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from sympy import Expr, Symbol

from incrsyn.base import limits
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.elimination import blocks, matching, solve
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.parser import names_in, tokens
from incrsyn.expressions.terms import names_of
from incrsyn.spec import schema
from incrsyn.spec.model import Divisor
from incrsyn.spec.scope import Scope

_WHERE = ("plant", "equations")


@dataclass(frozen=True)
class DerivativeState:
    """A state of `plant.equations`: a name that is differentiated, or one of its lower derivatives."""

    # Its derivative as it is written, such as q''.
    rate: str
    # The equation that first names it.
    equation: int


def states_of(document: schema.Document) -> dict[str, DerivativeState]:
    """The names that are differentiated. With q'' in the equations, q' is a state too, named q_dot."""
    plant = document.plant
    others = {*document.parameters, *document.varying, *document.signals, *plant.inputs, *plant.terms}
    orders: dict[str, int] = {}
    first: dict[str, int] = {}
    for index, text in enumerate([*plant.equations, *plant.terms.values()] if plant.equations else ()):
        for written in names_in(text):
            if (name := written.rstrip("'")) != written and name not in others:
                orders[name] = min(max(orders.get(name, 0), len(written) - len(name)), limits.STATES + 1)
                first.setdefault(name, index)
    return {
        f"{name}_{'d' * order}ot" if order else name: DerivativeState(name + "'" * (order + 1), first[name])
        for name, highest in orders.items()
        for order in range(highest)
    }


def lower_derivatives(states: Mapping[str, DerivativeState]) -> dict[str, Expr]:
    """Map each derivative that is itself a state to that state, such as q' to q_dot."""
    return {state.rate[:-1]: Symbol(name) for name, state in states.items() if state.rate.endswith("''")}


def read_equations(
    texts: list[str], unknowns: list[str], variables: Collection[str], terms: Mapping[str, Expr], scope: Scope
) -> tuple[dict[Expr, Expr], list[Divisor]] | None:
    """Solve the equations for these highest derivatives. Return their values and the divisors; None on a fault."""
    read = [_residual(text, index, variables, terms, scope) for index, text in enumerate(texts)]
    residuals = [residual for residual in read if residual is not None]
    if len(residuals) < len(texts) or len(unknowns) > limits.STATES:
        return None
    uses = [[name for name in unknowns if name in names] for names in map(names_of, residuals)]
    owner = matching(uses)
    if not len(owner) == len(unknowns) == len(texts):
        _report_mismatch(uses, owner, unknowns, scope)
        return None
    solution: dict[Expr, Expr] = {}
    divisors = []
    for block in blocks(uses, owner):
        where = (*_WHERE, block.equations[0])
        try:
            values, nonzero = solve([substitute(residuals[i], solution) for i in block.equations], block.unknowns)
        except ExpressionError as error:
            cause = f"plant.equations cannot be solved for {', '.join(block.unknowns)}: {error.cause}"
            scope.fault(where, cause, error.remedy)
            return None
        solution |= values
        divisors += [Divisor(value, block.unknowns, where) for value in nonzero]
    return solution, divisors


def _residual(
    text: str, index: int, variables: Collection[str], terms: Mapping[str, Expr], scope: Scope
) -> Expr | None:
    where, sides, found = (*_WHERE, index), text.replace("==", "=").split("="), tokens(text)
    if len(sides) != 2:
        scope.fault(where, f"the equation has {len(sides) - 1} signs '=', not one", "Write it as in m*v' = -k*x.")
        return None
    if "dt" in found and "dt" not in scope.kinds:
        scope.fault(where, "the equation uses 'dt', which is not defined", "For dx/dt write x'.")
        return None
    remedy = "The equations use their states, which are the names with a prime, parameters, terms and plant.inputs."
    if (name := sides[0].strip()).isidentifier() and name not in scope.kinds and "'" not in text:
        cause = f"the equation for '{name}' has no derivative"
        scope.fault(where, cause, f"Put it under plant.terms, as `{name}: {sides[1].strip()[:40]}`.")
        scope.excused.add(name)
        return None
    left, right = (scope.expression(side.strip(), where, variables, remedy, terms) for side in sides)
    return None if left is None or right is None else left - right


def _report_mismatch(uses: list[list[str]], owner: dict[str, int], unknowns: list[str], scope: Scope) -> None:
    spare = [index for index in range(len(uses)) if index not in owner.values()]
    for index in spare:
        if uses[index]:
            cause = f"this equation is one too many: others already give {', '.join(uses[index])}"
            remedy = "Give one equation for each state. With q'' written, q' needs none."
        else:
            cause = "this equation has no derivative to solve for"
            remedy = "Solve it for one name, and put that under plant.terms."
        scope.fault((*_WHERE, index), cause, remedy)
    if missing := [name for name in unknowns if name not in owner]:
        cause = f"no equation is left to give {', '.join(missing)}"
        scope.fault(_WHERE, cause, "Give one equation for each state, and check that no coefficient is zero.")
