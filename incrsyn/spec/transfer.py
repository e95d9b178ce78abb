"""Reads `plant.tf`, and gives it states."""

from __future__ import annotations

from flint import fmpq_poly
from sympy import Expr, Rational, Symbol

from incrsyn import limits
from incrsyn.expressions.dead_times import Path, arranged
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.parser import functions_in, names_in
from incrsyn.expressions.terms import ONE, linear_in, names_of
from incrsyn.expressions.transfer import Ratio, transfer_of, zeros_at_origin
from incrsyn.spec import schema
from incrsyn.spec.delays import DelayLines, in_steps
from incrsyn.spec.scope import Scope
from incrsyn.wording import shortened

_WHERE = ("plant", "tf")


def variable_of(plant: schema.Plant, scope: Scope) -> str | None:
    """s, z or q. A plant input may have one of these names too, and so may a parameter if another is the variable."""
    used = {name for text in (plant.tf or {}).values() for name in names_in(text)} - set(plant.inputs)
    letters = [letter for letter in "szq" if letter in used]
    letters = [letter for letter in letters if letter not in scope.parameters] or letters[:1]
    if len(letters) > 1:
        remedy = "Write it in one of them. A dead time is exp(-T*s) in s, z^-3 in z, or an entry of plant.delays."
        scope.fault(_WHERE, f"plant.tf mixes {' with '.join(letters)}", remedy)
        scope.excused |= set(letters)
    return letters[0] if letters else None


def read_transfer(
    plant: schema.Plant, variable: str, delays: dict[str, Rational], sample_time: Rational, lines: DelayLines
) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The equations of the states, and of the outputs. `delays` are those of plant.delays, in steps."""
    scope, paths = lines.scope, []
    outputs: dict[str, Expr] = dict.fromkeys(plant.tf or (), Rational(0))
    for name, text in (plant.tf or {}).items():
        try:
            outputs[name], own = _read_row(name, text, plant.inputs, variable, sample_time, scope)
        except ExpressionError as error:
            scope.fault((*_WHERE, name), f"plant.tf.{name} = {shortened(text, 60)}: {error.cause}", error.remedy)
            continue
        paths += [path.later(delays.get(path.input, 0) + delays.get(name, 0)) for path in own]
    try:
        layout = arranged(paths, variable == "s")
    except ExpressionError as error:
        scope.fault(_WHERE, f"plant.tf cannot be used: {error.cause}", error.remedy)
        return {}, outputs
    states, counts = [], dict.fromkeys(outputs, 0)
    for name in (layout.outputs[row][0] for row in layout.system.rows):
        counts[name] += 1
        states.append(scope.new_name(f"{name}_state{counts[name]}", "a state"))
        scope.origins[states[-1]] = (*_WHERE, name)
    inputs = [lines.of_input(name, steps, _WHERE) for name, steps in layout.inputs]
    rates, values = layout.system.equations(states, inputs)
    for (name, steps), value in zip(layout.outputs, values, strict=True):
        outputs[name] += lines.of_output(name, value, steps, (*_WHERE, name))
    return dict(zip(states, rates, strict=True)), outputs


def _read_row(
    name: str, text: str, inputs: list[str], variable: str, sample_time: Rational, scope: Scope
) -> tuple[Expr, list[Path]]:
    """The output's constant offset, and the paths that lead to it."""
    where, example = (*_WHERE, name), f"2/(5*s + 1)*{inputs[0] if inputs else 'u'}"
    remedy = f"Use {variable}, numbers, parameters and the signals listed in plant.inputs."
    if (value := scope.expression(text, where, (variable, *inputs), remedy)) is None:
        return Rational(0), []
    if (factors := linear_in(value, inputs)) is None or "clip" in functions_in(text):
        remedy = "Make the nonlinear part an entry of `signals`, and list that in plant.inputs."
        raise ExpressionError("it is not linear in the plant's inputs", remedy)
    if names_of(offset := factors.pop(ONE, Rational(0))):
        remedy = f"Multiply each by one of plant.inputs, as in {example}."
        raise ExpressionError("a transfer function in it has no input", remedy)
    paths = []
    for source in (source for source in inputs if Symbol(source) in factors):
        for time, ratio in transfer_of(factors[Symbol(source)], Symbol(variable)).items():
            _check_proper(ratio, source)
            if variable == "s":
                paths.append(Path(name, source, in_steps(time, sample_time, True, where, scope), ratio))
            elif time:
                raise ExpressionError("exp is a dead time only in s", f"For three steps, write {variable}^-3.")
            else:
                steps = min(zeros_at_origin(ratio.bottom), ratio.bottom.degree() - ratio.top.degree())
                rest = Ratio(ratio.top, ratio.bottom // fmpq_poly([0, 1]) ** steps)
                paths.append(Path(name, source, Rational(steps), rest))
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
