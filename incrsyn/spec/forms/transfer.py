"""Reads `plant.tf`, and gives it states."""

from __future__ import annotations

from flint import fmpq, fmpq_poly
from sympy import Expr, Rational, Symbol

from incrsyn.base import limits
from incrsyn.base.wording import shortened
from incrsyn.expressions.cancelled_poles import without_cancelled_poles
from incrsyn.expressions.dead_times import Path
from incrsyn.expressions.feeding import Row, in_inputs_alone
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.parser import functions_in, names_in
from incrsyn.expressions.terms import ONE, linear_in, names_of
from incrsyn.expressions.transfer import UNITY, Ratio, Transfer, rational, transfer_of, zeros_at_origin
from incrsyn.spec import schema
from incrsyn.spec.forms.delays import DelayLines, in_steps
from incrsyn.spec.scope import VARYING, Scope

_WHERE = ("plant", "tf")
# Stands among the inputs for an offset.
_CONSTANT = str(ONE)


def variable_of(plant: schema.Plant, scope: Scope) -> str | None:
    """Return the variable of `plant.tf`, or None if it uses none.

    s, z or q. An input may have such a name too, and a parameter or an output if another is the variable.
    """
    used = {name for text in (plant.tf or {}).values() for name in names_in(text)} - set(plant.inputs)
    letters = [letter for letter in "szq" if letter in used]
    letters = [letter for letter in letters if letter not in scope.parameters] or letters[:1]
    letters = [letter for letter in letters if letter not in (plant.tf or ())] or letters[:1]
    if len(letters) > 1:
        remedy = "Write it in one of them. A dead time is exp(-T*s) in s, z^-3 in z, or an entry of plant.delays."
        scope.fault(_WHERE, f"plant.tf mixes {' with '.join(letters)}", remedy)
        scope.excused |= set(letters)
    return letters[0] if letters else None


def read_transfer(
    plant: schema.Plant,
    variable: str,
    delays: dict[str, Rational],
    sample_time: Rational,
    decay: Rational,
    lines: DelayLines,
) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """Realize `plant.tf`, and return the equations of its states and of its outputs.

    `delays` are those of plant.delays, in steps.
    """
    scope, texts = lines.scope, plant.tf or {}
    outputs: dict[str, Expr] = dict.fromkeys(texts, Rational(0))
    rows: dict[str, Row] = {name: {} for name in texts}
    paths: list[Path] = []

    def refuse(name: str, error: ExpressionError) -> None:
        scope.fault((*_WHERE, name), f"plant.tf.{name} = {shortened(texts[name], 60)}: {error.cause}", error.remedy)

    for name in texts:
        try:
            rows[name] = _read_row(name, plant, variable, scope)
        except ExpressionError as error:
            refuse(name, error)
    try:
        if fed := [name for name in texts if any(name in row for row in rows.values())]:
            scope.has_version_3_forms = True
            late = {name: _dead_time(delays.get(name, Rational(0)), variable, sample_time) for name in fed}
            rows = in_inputs_alone(rows, late)
        for name, row in rows.items():
            try:
                outputs[name], own = _paths(name, row, plant.inputs, variable, sample_time, scope)
            except ExpressionError as error:
                refuse(name, error)
                continue
            # A constant has always been there, so no dead time delays it.
            paths += [
                path if path.input == _CONSTANT else path.later(delays.get(path.input, 0) + delays.get(name, 0))
                for path in own
            ]
        layouts = without_cancelled_poles(
            paths, sample_time if variable == "s" else None, decay, plant.discretization == "euler"
        )
    except ExpressionError as error:
        scope.fault(_WHERE, f"plant.tf cannot be used: {error.cause}", error.remedy)
        return {}, outputs
    scope.has_version_3_forms |= len(layouts) > 1
    dynamics: dict[str, Expr] = {}
    counts = dict.fromkeys(outputs, 0)
    for layout in layouts:
        states = []
        for name in (layout.outputs[row][0] for row in layout.system.rows):
            counts[name] += 1
            states.append(scope.new_name(f"{name}_state{counts[name]}", "a state"))
            scope.origins[states[-1]] = (*_WHERE, name)
        inputs = [ONE if name == _CONSTANT else lines.of_input(name, steps, _WHERE) for name, steps in layout.inputs]
        rates, values = layout.system.equations(states, inputs)
        for (name, steps), value in zip(layout.outputs, values, strict=True):
            outputs[name] += lines.of_output(name, value, steps, (*_WHERE, name))
        dynamics |= dict(zip(states, rates, strict=True))
    return dynamics, outputs


def _dead_time(steps: Rational, variable: str, sample_time: Rational) -> Transfer:
    """A delay of so many steps, as a transfer function."""
    if variable == "s":
        return {steps * sample_time: UNITY}
    return {Rational(0): Ratio(fmpq_poly([1]), fmpq_poly([0, 1]) ** int(steps))}


def _read_row(name: str, plant: schema.Plant, variable: str, scope: Scope) -> Row:
    """The transfer function from each input, output and constant that stands in this output's text."""
    texts, inputs = plant.tf or {}, plant.inputs
    outputs = [output for output in texts if output != variable and output not in scope.parameters]
    remedy = f"Use {variable}, numbers, parameters, the signals listed in plant.inputs and the outputs of plant.tf."
    if varying := [each for each in names_in(texts[name]) if scope.kinds.get(each) == VARYING and each != variable]:
        remedy = f"For a plant that varies with {varying[0]}, use plant.state_space or plant.equations."
    if (value := scope.expression(texts[name], (*_WHERE, name), (variable, *inputs, *outputs), remedy)) is None:
        return {}
    if (factors := linear_in(value, [*inputs, *outputs])) is None or "clip" in functions_in(texts[name]):
        remedy = "Make the nonlinear part an entry of `signals`, and list that in plant.inputs."
        raise ExpressionError("it is not linear in the plant's inputs", remedy)
    # In G*(y - 20) the constant is an operating point of y.
    if names_of(factors.get(ONE, ONE)) and not names_of(value) & set(outputs):
        remedy = f"Multiply each by one of plant.inputs, as in 2/(5*s + 1)*{inputs[0] if inputs else 'u'}."
        raise ExpressionError("a transfer function in it has no input", remedy)
    return {str(source): transfer_of(factor, Symbol(variable)) for source, factor in factors.items()}


def _paths(
    name: str, row: Row, inputs: list[str], variable: str, sample_time: Rational, scope: Scope
) -> tuple[Expr, list[Path]]:
    """The output's constant offset, and the paths that lead to it."""
    paths, offset = [], Rational(0)
    for source in inputs:
        for time, ratio in row.get(source, {}).items():
            _check_proper(ratio, source)
            if variable == "s":
                paths.append(Path(name, source, in_steps(time, sample_time, True, (*_WHERE, name), scope), ratio))
            elif time:
                raise ExpressionError("exp is a dead time only in s", f"For three steps, write {variable}^-3.")
            else:
                steps = min(zeros_at_origin(ratio.bottom), ratio.bottom.degree() - ratio.top.degree())
                rest = Ratio(ratio.top, ratio.bottom // fmpq_poly([0, 1]) ** steps)
                paths.append(Path(name, source, Rational(steps), rest))
    for ratio in row.get(_CONSTANT, {}).values():
        # The derivatives of a constant are zero, and its past values are its present one.
        steps = 0 if variable == "s" else zeros_at_origin(ratio.bottom)
        whole, top = divmod(ratio.top, bottom := ratio.bottom // fmpq_poly([0, 1]) ** steps)
        offset += rational(whole(fmpq(variable != "s")))
        paths += [] if top.is_zero() else [Path(name, _CONSTANT, Rational(0), Ratio(top, bottom))]
    if len(paths) > 2 * limits.STATES:
        raise ExpressionError(f"it has more parts than twice the limit of {limits.STATES} states", "Reduce the model.")
    return offset, paths


def _check_proper(ratio: Ratio, source: str) -> None:
    if ratio.top.degree() > ratio.bottom.degree():
        raise ExpressionError(
            f"from '{source}' it is improper: the numerator has degree {ratio.top.degree()},"
            f" the denominator {ratio.bottom.degree()}",
            "Add a fast pole for each degree in excess.",
        )
