"""Frozen loops at given values of the uncertain parameters, from the spec read again with those numbers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.crosscheck.equations import PlainFunctions
from incrsyn.crosscheck.model import check_loop
from incrsyn.crosscheck.probes import scattered
from incrsyn.embedding.cuts import extreme_rows
from incrsyn.embedding.system import System
from incrsyn.errors import InputError
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import nonlinear_terms
from incrsyn.plant.generalized import assemble, without_unused_filters
from incrsyn.realization.realized import Realized
from incrsyn.spec.corners import corners, with_plant_parameters

_POINTS, _DIRECTIONS, _OTHERS, _CORNERS, _DRAWN = 200, 6, 8, 6, 3


@dataclass(frozen=True)
class FrozenAt:
    """A closed loop from w to z, with the parameters and the scheduling states at which it is frozen."""

    parameters: dict[str, float]
    point: dict[str, float]
    loop: tuple[Array, Array, Array, Array]


def frozen_at(realized: Realized, values: Mapping[str, float]) -> Iterator[FrozenAt]:
    """Yield the controller's frozen loops on the sampled plant with these parameter values, at some states.

    The controller schedules on the true states. Values with which the spec cannot be read give no loop.
    """
    design, own = realized.design, realized.plant
    deadline.check()
    try:
        other = with_plant_parameters(design.spec, values)
        plant = assemble(design.spec, without_unused_filters(other.diagram), own.insertions, own.sampling)
    except InputError:
        return
    plant, names = replace(plant, region=own.region), [*design.form.scheduling_states, *own.varying]
    if not set(names) <= set(plant.symbols):
        return
    points = scattered(plant, _POINTS, np.random.default_rng(7))
    # Off the faces, where a point may lie on a kink.
    points += 1e-9 * (np.roll(points, 1, axis=0) - points)
    if not design.is_incremental:
        points[:, : len(plant.variables)] = 0
    named = points[:, [plant.symbols.index(name) for name in names]]
    rho = Program(design.form.psi, names).rows(named)
    # A term that vanishes at the nominal parameters shows in no rho, so some other states are taken too.
    is_bent = any(nonlinear_terms(row) for _, row in plant.rows)
    chosen = np.union1d(extreme_rows(np.nan_to_num(rho), _DIRECTIONS), np.arange(_OTHERS * is_bent))
    jacobians = PlainFunctions([row for _, row in plant.rows], plant.symbols).jacobians(points[chosen])
    for jacobian, row in zip(jacobians[..., : len(plant.variables)], chosen, strict=True):
        point = dict(zip(names, named[row].tolist(), strict=True))
        system = System.split(plant.for_design(jacobian), *plant.design_sizes)
        loop = system.closed_loop(realized.gain_at_point(rho[row], point))
        if all(np.isfinite(part).all() for part in loop):
            yield FrozenAt(dict(values), point, loop)


def drawn(ranges: Mapping[str, tuple[float, float]], count: int) -> list[dict[str, float]]:
    """Draw seeded values of the parameters, many of them at an end of their range."""
    low, high = np.reshape(list(ranges.values()), (-1, 2)).T
    shares = np.random.default_rng(8).uniform(-0.15, 1.15, (count * bool(ranges), len(ranges)))
    return [dict(zip(ranges, np.clip(low + (high - low) * row, low, high).tolist(), strict=True)) for row in shares]


def check_parameters(realized: Realized, ranges: dict[str, tuple[float, float]], gamma: float) -> None:
    """Check that the frozen loops meet the objective at some corners of these ranges, and between them."""
    every = corners(ranges)
    for values in [*every[:: len(every) // _CORNERS + 1], *every[-1:], *drawn(ranges, _DRAWN)]:
        for frozen in frozen_at(realized, values):
            check_loop(*frozen.loop, realized.design.objective, gamma)
