"""The second feedback path of a controller that estimates loads: the steady state follows the estimate."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.embedding.system import quarters
from incrsyn.equilibria.newton import DEPENDENT
from incrsyn.expressions.program import Program
from incrsyn.expressions.switches import gradients
from incrsyn.margins.frozen_loops import FrozenLoop
from incrsyn.realization.realized import Realized


def with_load_feedback(realized: Realized, loop: FrozenLoop, point: Mapping[str, float]) -> Array:
    """Return [[A, B], [C, D]] of the frozen controller and its observer, from y and the known states to u.

    `point` has a value for each state and control.
    """
    observer, gain = realized.deployment.observer, realized.design.observer
    assert observer is not None and gain is not None
    plant, loads, kept = loop.plant, realized.deployment.loads, observer.observed
    n, ne, ny, nk = realized.gain.order, len(observer.states), len(plant.Cy), len(observer.known)
    # Each signal below is a matrix that acts on the stack of these four.
    xc, estimate, y, known = np.split(np.eye(n + ne + ny + nk), np.cumsum([n, ne, ny]))
    load = estimate[len(kept) :]
    # The frozen plant counts each load in units of its size.
    sized = load / realized.plant.input_map.diagonal()[loads, None]

    x_star, u_star = np.split(_steady_slopes(realized, point) @ load, [len(plant.A)])
    deviation = y - plant.Cy @ x_star - plant.Dyw[:, loads] @ sized
    Ac, Bc, Cc, Dc = quarters(loop.controller, n)
    u = u_star + Cc @ xc + Dc @ deviation

    p = estimate.copy()
    p[observer.read_off] = known
    moved = plant.A[np.ix_(kept, kept)] @ p[: len(kept)] + plant.Bw[np.ix_(kept, loads)] @ sized + plant.Bu[kept] @ u
    A0, readings = gain.errors.system.A[0], gain.errors.system.Cy[0]
    innovation = np.vstack([y, known]) - readings @ estimate
    next_estimate = np.vstack([moved, load]) + A0 @ (estimate - p) + observer.gain @ innovation
    return np.vstack([Ac @ xc + Bc @ deviation, next_estimate, u])


def _steady_slopes(realized: Realized, point: Mapping[str, float]) -> Array:
    """Return the slope of the equilibrium (x*, u*) in each load: that of least norm, as a set-point takes it."""
    equations, names = realized.equations, realized.equations.residual.names
    values = np.array([point.get(name, 0.0) for name in names])
    loads = [realized.plant.channels.exogenous[index] for index in realized.deployment.loads]
    by_loads = Program(gradients(equations.residual.expressions, loads), names)
    rows = np.nan_to_num(equations.jacobian(values).reshape(equations.shape) * equations.units)
    lengths = positive_or_one(np.linalg.norm(rows, axis=1))[:, None]
    pushed = by_loads(values).reshape(len(rows), len(loads))
    return -equations.units[:, None] * np.linalg.pinv(rows / lengths, DEPENDENT) @ (pushed / lengths)
