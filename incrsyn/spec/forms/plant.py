"""Reads the `plant` block, in any of its forms, as one equation for each state and output."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import sympy
from sympy import Expr, Rational, Symbol

from incrsyn.errors import did_you_mean
from incrsyn.expressions.algebra import substitute
from incrsyn.expressions.functions import ExpressionError
from incrsyn.expressions.parser import names_in, normalized
from incrsyn.expressions.terms import names_of
from incrsyn.spec import schema
from incrsyn.spec.document import Where
from incrsyn.spec.forms.delays import DelayLines, in_steps
from incrsyn.spec.forms.equations import lower_derivatives, read_equations, states_of
from incrsyn.spec.forms.terms import places_of_terms, read_terms
from incrsyn.spec.forms.transfer import read_transfer, variable_of
from incrsyn.spec.forms.uncertain_transfer import read_uncertain_transfer
from incrsyn.spec.model import Divisor
from incrsyn.spec.scope import OUTPUT, STATE, TERM, VARYING, Scope

FORMS = ("next", "derivative", "equations", "state_space", "tf")
_REMEDY = "The plant's equations use its states, the parameters, plant.terms and the signals listed in plant.inputs."


@dataclass
class PlantBlock:
    """The `plant` block as one expression for each state and output. The expressions still hold their clips."""

    continuous: bool
    dynamics: dict[str, Expr] = field(default_factory=dict)
    outputs: dict[str, Expr] = field(default_factory=dict)
    terms: dict[str, Expr] = field(default_factory=dict)
    divisors: list[Divisor] = field(default_factory=list)
    # What a name stands for inside the plant: a state for q', and a delayed input for its source.
    aliases: dict[str, Expr] = field(default_factory=dict)


def _matrix_names(matrices: schema.StateSpace) -> tuple[list[str], list[str]]:
    states = matrices.states or [f"x{i + 1}" for i in range(len(matrices.A))]
    return states, matrices.outputs or [f"y{i + 1}" for i in range(len(matrices.C or []))]


def plant_definitions(document: schema.Document) -> Iterator[tuple[str, str, Where]]:
    """Each name that the block defines, with its kind and place."""
    plant = document.plant
    states, outputs = _matrix_names(plant.state_space) if plant.state_space else ([], [])
    differentiated = states_of(document)
    own_states = {*states, *(plant.next or plant.derivative or ()), *differentiated}
    # `x: x` only says that the state is an output.
    named_outputs = [name for name, text in plant.outputs.items() if name not in own_states or normalized(text) != name]
    yield from ((name, STATE, ("plant", "equations", state.equation)) for name, state in differentiated.items())
    sections: list[tuple[str, Where, Collection[str]]] = [
        (STATE, ("plant", "next" if plant.next else "derivative"), plant.next or plant.derivative or ()),
        (STATE, ("plant", "state_space", "states"), states),
        (OUTPUT, ("plant", "state_space", "outputs"), outputs),
        (OUTPUT, ("plant", "tf"), plant.tf or ()),
        (TERM, ("plant", "terms"), plant.terms),
        # Likewise for a term.
        (OUTPUT, ("plant", "outputs"), [name for name in named_outputs if not _repeats_a_term(name, document)]),
    ]
    for kind, where, names in sections:
        yield from ((name, kind, (*where, name)) for name in names)


def _repeats_a_term(name: str, document: schema.Document) -> bool:
    return name in document.plant.terms and normalized(document.plant.outputs[name]) == name


def read_plant(document: schema.Document, sample_time: Rational, decay: Rational, lines: DelayLines) -> PlantBlock:
    """Read the plant in whichever of its five forms it has, with its dead times on these delay lines."""
    plant, scope = document.plant, lines.scope
    given = [form for form in FORMS if getattr(plant, form)]
    if len(given) > 1 or not (given or scope.excused & set(FORMS)):
        cause = f"the plant has {' and '.join(given) or 'no equations'}"
        remedy = "Give exactly one of `next`, `derivative`, `equations`, `state_space` and `tf`."
        scope.fault(("plant", *given[1:2]), cause, remedy)
    variable = variable_of(plant, scope) or "s" if plant.tf else None
    domain = plant.state_space.domain if plant.state_space else variable
    block = PlantBlock(
        continuous=domain == "s" if domain else bool(plant.derivative or plant.equations) and not plant.next
    )
    delays = _read_delays(document, sample_time, block.continuous, scope)
    if variable and any(scope.symbolic.keys() & set(names_in(text)) - {variable} for text in (plant.tf or {}).values()):
        block.dynamics, block.outputs = read_uncertain_transfer(plant, variable, delays, sample_time, lines)
    elif variable:
        block.dynamics, block.outputs = read_transfer(plant, variable, delays, sample_time, decay, lines)
    for name in plant.inputs if not plant.tf or plant.outputs or plant.terms else ():
        if delays.get(name):
            block.aliases[name] = lines.of_input(name, delays[name], ("plant", "delays", name), is_only_one=True)
    _read_expressions(document, block, scope)
    for name, value in block.outputs.items():
        if delays.get(name) and name not in (plant.tf or ()):
            block.outputs[name] = lines.of_output(name, value, delays[name], ("plant", "delays", name))
    return block


def _read_delays(
    document: schema.Document, sample_time: Rational, continuous: bool, scope: Scope
) -> dict[str, Rational]:
    """Read `plant.delays`, with each dead time in steps."""
    allowed = [*document.plant.inputs, *(name for name, kind in scope.kinds.items() if kind == OUTPUT)]
    delays = {}
    for name, text in document.plant.delays.items():
        where = ("plant", "delays", name)
        if name not in allowed and name not in scope.excused:
            remedy = f"{did_you_mean(name, allowed)}Name one of plant.inputs or plant.outputs."
            if scope.kinds.get(name) in (STATE, TERM):
                remedy = (
                    f"To see it late, give it an output, as in outputs: {{{name}_seen: {name}}}, and delay that. For"
                    f" the equations to use it late, delay an input {name}_past, with `{name}_past: {name}` in signals."
                )
            scope.fault(where, f"plant.delays names '{name}', which is no input or output of the plant", remedy)
        elif (time := scope.constant(text, where)) is not None:
            delays[name] = in_steps(time, sample_time, continuous, where, scope)
    return delays


def _read_expressions(document: schema.Document, block: PlantBlock, scope: Scope) -> None:
    plant, states = document.plant, states_of(document)
    block.aliases |= lower_derivatives(states)
    rates = [state.rate for state in states.values() if state.rate not in block.aliases]
    variables = {*plant.inputs, *rates, *(name for name, kind in scope.kinds.items() if kind in (STATE, VARYING))}
    block.terms = read_terms(document, variables, block.aliases, scope)
    known = block.aliases | block.terms

    def read(texts: Mapping[str, str], key: str) -> dict[str, Expr]:
        values = {
            name: scope.expression(text, ("plant", key, name), variables, _REMEDY, known)
            for name, text in texts.items()
        }
        return {name: sympy.S.Zero if value is None else value for name, value in values.items()}

    outputs = {name: value for name, value in read(plant.outputs, "outputs").items() if scope.kinds.get(name) == OUTPUT}
    if plant.state_space:
        inputs = [block.aliases.get(name, Symbol(name)) for name in plant.inputs]
        block.dynamics, block.outputs = _from_matrices(plant.state_space, inputs, block.terms, scope)
    elif plant.next or plant.derivative:
        block.dynamics = read(plant.next or plant.derivative or {}, "next" if plant.next else "derivative")
    elif plant.equations:
        solved = read_equations(plant.equations, rates, variables, known, scope)
        solution, block.divisors = solved or ({Symbol(rate): sympy.S.Zero for rate in rates}, [])
        block.dynamics = {
            name: solution.get(Symbol(state.rate), known.get(state.rate)) for name, state in states.items()
        }
        outputs, block.terms = (_with_rates(section, solution, scope) for section in (outputs, block.terms))
    # Terms are logged in a run, and the rest of the diagram can use them as it does outputs.
    block.outputs |= outputs | dict.fromkeys(places_of_terms(document), sympy.S.Zero) | block.terms


def _with_rates(values: dict[str, Expr], solution: dict[Expr, Expr], scope: Scope) -> dict[str, Expr]:
    """Substitute the solved derivatives into outputs or terms that use them, as an accelerometer does."""
    results = {}
    for name, value in values.items():
        try:
            results[name] = substitute(value, solution)
        except ExpressionError as error:
            scope.fault(scope.origins[name], f"'{name}' cannot be computed: {error.cause}", error.remedy)
    return results


def _from_matrices(
    given: schema.StateSpace, inputs: list[Expr], terms: dict[str, Expr], scope: Scope
) -> tuple[dict[str, Expr], dict[str, Expr]]:
    states, outputs = _matrix_names(given)
    usable = {
        name: value
        for name, value in terms.items()
        if all(scope.kinds.get(each) == VARYING or each in scope.symbolic for each in names_of(value))
    }

    def equations(names: list[str], keys: str) -> dict[str, Expr]:
        total = sympy.zeros(len(names), 1)
        for key, variables in zip(keys, (list(map(Symbol, states)), inputs), strict=True):
            shape = len(names), len(variables)
            matrix = scope.matrix(getattr(given, key) or [["0"]], ("plant", "state_space", key), shape, usable)
            if matrix is not None and variables:
                total += matrix * sympy.Matrix(variables)
        return dict(zip(names, total, strict=True))

    return equations(states, "AB"), equations(outputs, "CD")
