"""The best linear design at the region's centre, which shows what scheduling buys."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.controller import Controller, design_of
from incrsyn.diagnosis.solving import solve
from incrsyn.embedding.model import bounded
from incrsyn.embedding.system import System
from incrsyn.synthesis.task import Task

# The comparison is not worth a longer wait.
_SECONDS = 120


def linear_design(controller: Controller, centre: System) -> Controller:
    """Design one linear controller for the same objective, certified for the frozen plant `centre` alone.

    All else is the controller's own: the filters, limits, observer, feedforward and realization.
    """
    design = design_of(controller)
    system = System(*(matrix[None] for matrix in vars(centre).values()))
    exact = System(*map(np.zeros_like, vars(system).values()))
    form = replace(design.form, psi=(), system=system, remainder=exact, nonlinearities=())
    with deadline.limited(_SECONDS):
        task = Task(bounded(form, design.plant.region), design.objective, design.spec.settings.backoff)
        found = solve(task, "projection", None)
    return Controller(replace(design, form=form, law=found.law), controller.realization)
