"""Reads the `synthesis` and `observer` sections."""

from __future__ import annotations

import numpy as np
from sympy import Rational

from incrsyn.base import limits
from incrsyn.base.arrays import Array
from incrsyn.spec import schema
from incrsyn.spec.model import Channels, ObserverRequest, Settings
from incrsyn.spec.scope import Scope

_WHERE = ("synthesis", "objective")
_DECAY = "It is the factor by which the error shrinks at each step: exp(-rate*sample_time) for a rate in 1/s."


def read_decay(entry: schema.Synthesis, scope: Scope) -> Rational:
    """The factor by which every mode must shrink in a step."""
    return scope.positive(entry.decay, ("synthesis", "decay"), 1, _DECAY) or Rational(1)


def read_settings(entry: schema.Synthesis, decay: Rational, channels: Channels, scope: Scope) -> Settings:
    """Read the `synthesis` section, and build the supply (Q, S, R) of an objective that has one."""
    nw, nz = len(channels.exogenous), len(channels.performance)
    qsr = None
    if isinstance(entry.objective, schema.Supply):
        qsr = _supply(entry.objective, nw, nz, scope)
    elif entry.objective == "passivity":
        qsr = np.zeros((nw, nw)), np.eye(nw, nz), np.zeros((nz, nz))
        if nw != nz:
            cause = f"passivity pairs each outside input with a performance signal, but there are {nw} and {nz}"
            scope.fault(_WHERE, cause, "List as many performance signals as references and disturbances.")
    backoff = scope.positive(entry.backoff, ("synthesis", "backoff"), 1000, "It is a fraction: 0.02 is 2%.")
    scope.has_version_3_forms |= bool({"robust", "unmeasured", "order"} & entry.model_fields_set)
    return Settings(
        objective=entry.objective if isinstance(entry.objective, str) else "qsr",
        qsr=qsr,
        decay=float(decay),
        backoff=float(backoff or 1),
        method=entry.method,
        realization=entry.realization,
        solver=entry.solver,
        sizes=_sizes("sizes", entry, channels.exogenous, "Name a reference or a disturbance.", scope),
        input_loads=_sizes("input_loads", entry, channels.controls, "Name one of channels.controls.", scope),
        robust=entry.robust,
        ignores_unmeasured=entry.unmeasured == "robust",
        order=_order(entry.order, scope),
    )


def _order(text: str | None, scope: Scope) -> int | None:
    order = None if text is None else scope.constant(text, ("synthesis", "order"))
    if order is not None and not (order.is_Integer and 0 <= order <= limits.STATES):
        cause = f"synthesis.order is {float(order):g}, but must be a whole number from 0 to {limits.STATES}"
        scope.fault(("synthesis", "order"), cause, "It is the number of the controller's own states.")
        return None
    return None if order is None else int(order)


def _sizes(key: str, entry: schema.Synthesis, allowed: tuple[str, ...], remedy: str, scope: Scope) -> dict[str, float]:
    """Read `sizes` or `input_loads`: a positive number for each of some inputs."""
    texts, where = getattr(entry, key), ("synthesis", key)
    if texts and entry.objective not in ("l2", "h2", "linf"):
        cause = f"synthesis.{key} would change the meaning of the supply"
        scope.fault(where, cause, "Remove it, or choose the objective l2, h2 or linf.")
    scope.has_version_3_forms |= bool(texts)
    known = {name: text for name, text in texts.items() if scope.knows(name, allowed, (*where, name), remedy)}
    return {name: float(scope.positive(text, (*where, name)) or 1) for name, text in known.items()}


def _supply(entry: schema.Supply, nw: int, nz: int, scope: Scope) -> tuple[Array, Array, Array] | None:
    matrices = []
    for key, shape in (("Q", (nw, nw)), ("S", (nw, nz)), ("R", (nz, nz))):
        rows = getattr(entry, key)
        is_scalar = len(rows) == 1 and len(rows[0]) == 1 and shape[0] == shape[1]
        matrix = scope.matrix(rows, (*_WHERE, key), None if is_scalar else shape)
        if matrix is not None:
            matrices.append(float(matrix[0]) * np.eye(shape[0]) if is_scalar else np.array(matrix, dtype=float))
    if len(matrices) < 3:
        return None
    Q, S, R = matrices
    if (Q != Q.T).any() or (R != R.T).any():
        scope.fault(_WHERE, "Q and R must be symmetric", "Make the entries across the diagonal equal.")
    elif np.linalg.eigvalsh(R).max(initial=0) > 1e-14 * np.abs(R).max(initial=0):
        cause = "R has a positive eigenvalue, so the conditions are not convex"
        scope.fault((*_WHERE, "R"), cause, "Use R <= 0. The supply is w'Qw + 2 w'Sz + z'Rz; a gain g is Q: g^2, R: -1.")
    elif not any(matrix.any() for matrix in matrices):
        scope.fault(_WHERE, "the supply is zero", "Give Q, S or R.")
    return Q, S, R


def read_observer(entry: schema.Observer, channels: Channels, scope: Scope) -> ObserverRequest:
    """Read the `observer` section, and check that it names only disturbances."""
    for name in entry.disturbances:
        scope.knows(name, channels.disturbances, ("observer", "disturbances"), "Name one of channels.disturbances.")
    decay = scope.positive(entry.decay, ("observer", "decay"), 1 - 1e-9, _DECAY)
    return ObserverRequest(tuple(dict.fromkeys(entry.disturbances)), None if decay is None else float(decay))
