"""Gives `plant.tf` states while its coefficients hold uncertain parameters.

The form is a companion one, in which the coefficients stand as they are. Its states need not be the nominal plant's,
since the controller sees only the outputs.
"""

from __future__ import annotations

import sympy
from sympy import Expr, Poly, Rational, Symbol

from incrsyn.expressions.functions import Call, ExpressionError, call
from incrsyn.expressions.terms import ONE, linear_in, names_of, slope
from incrsyn.spec import schema
from incrsyn.spec.forms.delays import DelayLines, in_steps
from incrsyn.spec.scope import Scope

_WHERE = ("plant", "tf")
# The transfer function from each source, which is an input, a delayed input or the constant 1.
Row = dict[Expr, Expr]


def read_uncertain_transfer(
    plant: schema.Plant, variable: str, delays: dict[str, Rational], sample_time: Rational, lines: DelayLines
) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """Realize `plant.tf`, and return the equations of its states and of its outputs, as `read_transfer` does."""
    scope, texts, letter = lines.scope, plant.tf or {}, Symbol(variable)
    # Each dead time is a symbol of its own while the rest is worked out.
    steps_of: dict[Expr, Rational] = {}

    def late(steps: Rational) -> Expr:
        steps_of[symbol := Symbol(f"(late by {steps})")] = steps
        return symbol if steps else ONE

    def with_dead_times(value: Expr, name: str) -> Expr:
        changes = {}
        for part in (part for part in value.atoms(Call) if part.has(letter)):
            steps = in_steps(-slope(part.args[0], letter), sample_time, True, (*_WHERE, name), scope)
            changes[part] = late(steps) * call("exp", part.args[0].xreplace({letter: Rational(0)}))
        inputs = {Symbol(each): Symbol(each) * late(delays.get(each, Rational(0))) for each in plant.inputs}
        return value.xreplace(changes).xreplace(inputs) * late(delays.get(name, Rational(0)))

    names = (variable, *plant.inputs, *(name for name in texts if name not in scope.parameters))
    read = {name: scope.expression(text, (*_WHERE, name), names, "") for name, text in texts.items()}
    values = {name: with_dead_times(value or Rational(0), name) for name, value in read.items()}
    try:
        rows = {
            name: _row(value, plant.inputs, letter, steps_of, lines)
            for name, value in _in_inputs_alone(values, variable).items()
        }
        # Poles that outputs share must have their states once, or an unstable one would be out of the control's reach.
        columns = _transposed({Symbol(name): row for name, row in rows.items()})
        by_columns = _order(list(columns.values()), letter) < _order(list(rows.values()), letter)
        return _by_columns(columns, list(rows), letter, scope) if by_columns else _by_rows(rows, letter, scope)
    except ExpressionError as error:
        scope.fault(_WHERE, f"plant.tf cannot be used with uncertain parameters: {error.cause}", error.remedy)
        return {}, dict.fromkeys(texts, Rational(0))


def _in_inputs_alone(values: dict[str, Expr], variable: str) -> dict[str, Expr]:
    """Solve for the outputs, which may feed each other."""
    outputs = [name for name in values if name != variable]
    if not names_of(*values.values()) & set(outputs):
        return values
    rows = [linear_in(value, outputs) or {} for value in values.values()]
    feeding = sympy.Matrix([[row.get(Symbol(name), 0) * int(name != variable) for name in values] for row in rows])
    solved = (sympy.eye(len(rows)) - feeding).LUsolve(sympy.Matrix([row.get(ONE, 0) for row in rows]))
    return dict(zip(values, solved, strict=True))


def _row(value: Expr, inputs: list[str], letter: Expr, steps_of: dict[Expr, Rational], lines: DelayLines) -> Row:
    row: Row = {}
    for source, factor in (linear_in(value, inputs) or {}).items():
        top, bottom = sympy.fraction(sympy.cancel(factor))
        if bottom.has(*steps_of):
            raise ExpressionError("a dead time stands in a denominator", "Write the plant under plant.equations.")
        for powers, part in Poly(top, *steps_of).terms():
            steps = sum((power * each for power, each in zip(powers, steps_of.values(), strict=True)), Rational(0))
            delayed = lines.of_input(source.name, steps, _WHERE) if source != ONE else ONE
            row[delayed] = row.get(delayed, 0) + part / bottom
    if ONE in row:
        # The derivatives of a constant are zero, and its past values are its present one.
        whole, _ = sympy.div(*(Poly(part, letter) for part in sympy.fraction(sympy.cancel(row[ONE]))))
        row[ONE] += whole.eval(int(letter.name != "s")) - whole.as_expr()
    return {source: cancelled for source, function in row.items() if (cancelled := sympy.cancel(function)) != 0}


def _transposed(rows: dict[Expr, Row]) -> dict[Expr, Row]:
    sources = dict.fromkeys(source for row in rows.values() for source in row)
    return {source: {name: row[source] for name, row in rows.items() if source in row} for source in sources}


def _poles(row: Row, letter: Expr) -> Poly:
    return Poly(sympy.lcm_list([sympy.denom(function) for function in row.values()]), letter)


def _order(rows: list[Row], letter: Expr) -> int:
    return sum(_poles(row, letter).degree() for row in rows)


def _companion(row: Row, letter: Expr) -> tuple[list[Expr], dict[Expr, list[Expr]], Row]:
    """Return a, each b and each d, such that a function is d + (b1 s^(n-1) + ... + bn) / (s^n + a1 s^(n-1) + ...)."""
    poles = _poles(row, letter)
    lead, *lower = poles.all_coeffs()
    tops, direct = {}, {}
    for key, function in row.items():
        top = Poly(sympy.cancel(function * poles.as_expr()), letter).all_coeffs()
        if len(top) > len(lower) + 1:
            raise ExpressionError("it is improper unless they have their nominal values", "Add a fast pole.")
        first, *rest = [Rational(0) for _ in range(len(lower) + 1 - len(top))] + top
        direct[key] = sympy.cancel(first / lead)
        tops[key] = [sympy.factor((own - direct[key] * pole) / lead) for own, pole in zip(rest, lower, strict=True)]
    return [sympy.factor(pole / lead) for pole in lower], tops, direct


def _by_rows(rows: dict[str, Row], letter: Expr, scope: Scope) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The observer form of each output. Its first state is the output less any direct term, as in the nominal plant."""
    dynamics, outputs = {}, {}
    for name, row in rows.items():
        poles, tops, direct = _companion(row, letter)
        wanted = [f"{name} (state {i + 1})" if i else f"{name}_state1" for i in range(len(poles))]
        states = [Symbol(scope.new_name(each, "a state")) for each in wanted]
        for i, (state, following) in enumerate(zip(states, [*states[1:], 0], strict=False)):
            dynamics[state.name] = following - poles[i] * states[0] + sum(top[i] * key for key, top in tops.items())
        outputs[name] = sympy.Add(*states[:1], *(gain * key for key, gain in direct.items()))
    return dynamics, outputs


def _by_columns(
    columns: dict[Expr, Row], names: list[str], letter: Expr, scope: Scope
) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The controller form of each source."""
    dynamics, outputs = dict[str, Expr](), dict.fromkeys(names, Rational(0))
    for source, column in columns.items():
        poles, tops, direct = _companion(column, letter)
        states = [Symbol(scope.new_name(f"{source} (state {i + 1})", "a state")) for i in range(len(poles))]
        first = source - sum(pole * state for pole, state in zip(poles, states, strict=True))
        dynamics |= {state.name: value for state, value in zip(states, [first, *states], strict=False)}
        for output, top in tops.items():
            outputs[output.name] += direct[output] * source + sum(map(sympy.Mul, top, states))
    return dynamics, outputs
