"""Finds modes that the controls cannot move or the measurements cannot see, and names them as the user would."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.embedding.system import System
from incrsyn.expressions.terms import nonlinear_terms
from incrsyn.lmi.scaling import diagonal_units
from incrsyn.plant.generalized import GeneralizedPlant


@dataclass(frozen=True)
class Mode:
    """A mode that is uncontrollable or, if `unseen`, unobservable."""

    pole: complex
    unseen: bool
    # How much each state takes part in it; the largest is 1.
    shares: Array
    # The size of each state in the combination that no control moves, or in the motion that no sensor sees.
    direction: Array

    def described(self, states: list[str], plant: GeneralizedPlant, is_local: bool) -> str:
        """Describe the mode in words, by its pole and the states or filters that take part in it.

        A mode that `is_local` is hidden only in a part of the region, so a nonlinear equation has caused that.
        """
        owners = plant.wiring.owners
        names = [states[i] for i in np.argsort(-self.shares)[:4] if self.shares[i] > 0.2]
        nonlinear = [name for name, rate in plant.diagram.dynamics.items() if nonlinear_terms(rate)]
        culprits = [
            name for name, size in zip(states, self.direction, strict=True) if name in nonlinear and size > 1e-3
        ]
        if is_local and culprits and set(names).isdisjoint(nonlinear):
            # With one integrator among the filters, its name says most: the steady-state gain to it is zero.
            names = culprits if sum(block.integrates for block in plant.diagram.filters.values()) > 1 else names
        places = [f"the filter '{owners[name]}'" if name in owners else f"'{name}'" for name in names]
        pole = f"{self.pole.real:.6g}" + ("" if abs(self.pole.imag) < 1e-9 else f" ± {abs(self.pole.imag):.6g}j")
        kind = "integrator" if abs(self.pole - 1) < 1e-7 else "mode"
        return f"the {kind} (pole at {pole}) in {' and '.join(dict.fromkeys(places))}"


def hidden_modes(plants: System, decay: float, tolerance: float) -> list[Mode | None]:
    """Find, for each plant, a mode no faster than `decay` that fails the Popov-Belevitch-Hautus test, or None."""
    states, _, _ = diagonal_units(plants)
    scaled = plants.in_coordinates(np.diag(states), np.diag(1 / states))
    return [_hidden(scaled[index], decay, tolerance) for index in range(len(plants))]


def weakest_for_integrators(plants_at: Callable[[Array], System], centre: Array, points: Array) -> Array:
    """Find the states, between the points and the centre, where a pole at 1 is least controllable or observable.

    Where the DC gain changes sign inside the region, it is zero at one of these, though at none of the points.
    """
    states, controls, measurements = diagonal_units(plants_at(points))
    identity, found = np.eye(len(states)), []

    def strength(at: Array, unseen: bool) -> Array:
        plants = plants_at(at).in_coordinates(np.diag(states), np.diag(1 / states)).in_units(controls, measurements)
        blocks = [plants.A - identity, plants.Cy if unseen else plants.Bu]
        pencil = np.nan_to_num(np.concatenate(blocks, axis=-2 if unseen else -1))
        return np.linalg.svd(pencil, compute_uv=False)[..., -1]

    shares = np.linspace(0, 1, 9)[:, None]
    for unseen in (False, True):
        rays = centre + shares * (points[:64] - centre)[:, None]
        rays = rays[np.argsort(strength(rays, unseen).min(axis=1))[:4]]
        for _ in range(26):
            best, each = strength(rays, unseen).argmin(axis=1), np.arange(len(rays))
            weakest = rays[each, best]
            start, end = rays[each, np.maximum(best - 1, 0)], rays[each, np.minimum(best + 1, 8)]
            rays = start[:, None] + shares * (end - start)[:, None]
        found += list(weakest)
    return np.array(found)


def _hidden(plant: System, decay: float, tolerance: float) -> Mode | None:
    identity, poles = np.eye(len(plant.A)), np.linalg.eigvals(plant.A)
    # Rounding scatters a repeated pole, and the usual one is the integrator's.
    candidates = [1.0] * bool((np.abs(poles - 1) < 1e-4).any()) + [pole for pole in poles if abs(pole) >= decay - 1e-13]
    for pole in candidates:
        shifted = plant.A - pole * identity
        size = np.linalg.norm(shifted, 2) or 1.0
        for unseen, matrix, reach in ((False, shifted.conj().T, plant.Bu.T), (True, shifted, plant.Cy)):
            rows = reach / positive_or_one(np.linalg.norm(reach, axis=1))[:, None]
            _, values, vectors = np.linalg.svd(np.vstack([matrix / size, rows]))
            if values[-1] <= tolerance:
                shares = np.abs(vectors[-1])
                participation = shares * np.abs(np.linalg.svd(matrix)[0][:, -1])
                shares = participation if participation.max() > 1e-6 else shares
                return Mode(complex(pole), unseen, shares / shares.max(), np.abs(vectors[-1]))
    return None
