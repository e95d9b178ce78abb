"""Scheduling variables for people to read."""

from __future__ import annotations

import numpy as np

from incrsyn.embedding.form import AffineForm
from incrsyn.expressions.algebra import brief
from incrsyn.expressions.terms import names_of
from incrsyn.intervals.inactive_switches import without_inactive_switches


def variable_label(form: AffineForm, index: int, digits: int, length: int) -> str:
    """Return a scheduling variable's formula, with the spec's terms by name, or a description if that is too long."""
    plant, variable = form.plant, form.psi[index]
    terms = {name: without_inactive_switches(value, plant.region) for name, value in plant.diagram.terms.items()}
    if len(formula := brief(variable, terms, digits, length + 1)) <= length and " ... " not in formula:
        return formula
    columns = np.flatnonzero(form.jacobian[index + 1].matrix().any(axis=0))
    along = ", ".join(plant.variables[column] for column in columns)
    arguments = ", ".join(name for name in form.arguments if name in names_of(variable))
    return f"(sets the slope along {along}; a function of {arguments})"
