"""A scenario's steady-state trajectory, refused with its step and reason if it leaves the region."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from incrsyn.base import limits
from incrsyn.base.arrays import Array
from incrsyn.equilibria.set_point import SteadyEquations
from incrsyn.equilibria.trajectory import band_entries, follow
from incrsyn.errors import InputError
from incrsyn.planning.inputs import Inputs
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.spec.model import Scenario, Spec

# The change of a disturbance over which the trajectory's slope is taken.
_NUDGE = 1e-3
# Each level of the disturbances takes further solves.
_MOST_LEVELS = 8


class SteadyState:
    """A scenario's steady state. A jump of a set-point starts a new one: the loop is not asked to jump with it.

    `steady` has (x*, u*) at each step, with no disturbance. A row of `targets` is affine in the estimated disturbances:
    a constant term, and then the slope in each. It is exact at the disturbances that the scenario itself has.
    """

    def __init__(
        self, plant: GeneralizedPlant, equations: SteadyEquations, spec: Spec, scenario: Scenario, estimated: list[int]
    ) -> None:
        """`estimated` are the places of those disturbances in w."""
        self.plant, self.equations, self.estimated = plant, equations, estimated
        # The references, and then the varying parameters.
        self.commands = Inputs(spec, scenario, [*plant.written.channels.references, *plant.varying])
        self.pieces = list(self.commands.pieces())
        # Whether it is anything but a sequence of set-points, which a controller finds by itself.
        self.moves = False
        self._set_points: dict[bytes, tuple[Array, bool]] = {}
        self.steady = np.zeros((scenario.steps, len(equations.unknowns)))
        for piece in self.pieces:
            self.steady[piece.start : piece.stop] = self._solved(piece, np.zeros(len(estimated)))
            self._check_region(piece, self.steady[piece.start : piece.stop])
        self.targets = self.steady
        if estimated:
            levels = _levels(Inputs(spec, scenario, [plant.written.channels.exogenous[index] for index in estimated]))
            self.targets = np.vstack([self._about(piece, levels[piece.start : piece.stop]) for piece in self.pieces])

    def _about(self, piece: range, levels: Array) -> Array:
        """The targets of a piece, each as the tangent at that step's level of the disturbances."""
        targets = np.zeros((len(piece), (1 + len(self.estimated)) * len(self.equations.unknowns)))
        for level in np.unique(levels, axis=0):
            try:
                tangent = self._tangent(piece, level)
            except InputError:
                tangent = self._tangent(piece, 0 * level)
            steps = (levels == level).all(axis=1)
            targets[steps] = tangent[steps]
        return targets

    def _tangent(self, piece: range, level: Array) -> Array:
        values = self._solved(piece, level) if level.any() else self.steady[piece.start : piece.stop]
        slopes = [(self._solved(piece, level + _NUDGE * unit) - values) / _NUDGE for unit in np.eye(len(level))]
        return np.hstack([values - np.tensordot(level, slopes, 1), *slopes])

    def with_disturbances(self, commands: Array, estimate: Array) -> Array:
        """Insert the disturbances into rows of commands, which gives rows of w and then the varying parameters.

        The estimated ones are set to `estimate`, and the others to zero.
        """
        channels = self.plant.channels
        w = np.insert(commands, [len(channels.references)] * len(channels.disturbances), 0.0, axis=1)
        w[:, self.estimated] = estimate
        return w

    def _solved(self, piece: range, estimate: Array) -> Array:
        equations, own = self.equations, self.commands.values[piece.start : piece.stop]
        if (self.commands.extended(piece, 0, 1) == own[0]).all():
            w = self.with_disturbances(own[:1], estimate)[0]
            if w.tobytes() not in self._set_points:
                # As the step does, so that both stay on one branch and share spare controls alike.
                last = self.steady[piece.start - 1] if piece.start else equations.nominal
                self._set_points[w.tobytes()] = equations.nearest_set_point(w, last)
            point, found = self._set_points[w.tobytes()]
            if found:
                return np.tile(point, (len(piece), 1))
        self.moves = True
        for before, references in self._padded(piece):
            if band_entries(equations, len(references)) > limits.TRAJECTORY_ENTRIES:
                most = limits.TRAJECTORY_ENTRIES // band_entries(equations, 1)
                raise self._refusal(
                    f"for this plant a varying reference is past the limit of about {most:,} steps", "Shorten it."
                )
            with np.errstate(all="ignore"):
                values, worst = follow(equations, self.with_disturbances(references, estimate))
            values = values[before : before + len(piece)]
            if worst is None:
                return values
        zeros, controls = equations.zeros, self.plant.channels.controls
        if len(zeros) > len(controls):
            cause = f"{len(zeros)} tracking signals cannot all be zero with {len(controls)} control(s)"
            raise self._refusal(cause, "List fewer under channels.tracking.")
        self._check_region(piece, values)
        step = piece.start + int(np.clip((worst or 0) - before, 0, len(piece) - 1))
        raise self._refusal(
            f"at step {step} no trajectory of the plant was found that keeps {', '.join(zeros)} at zero",
            "Use a slower or smaller reference, and check that the controls can move each tracking signal.",
        )

    def _padded(self, piece: range) -> Iterator[tuple[int, Array]]:
        """The references with a lead-in and a preview in which the boundary's effect dies out; then with the least."""
        own, least = self.commands.values[piece.start : piece.stop], len(self.plant.states) + 1
        most = int(np.clip(len(piece), 300, 3000))
        references = self.commands.extended(piece, most, most + least)
        # A reference that runs away outside the scenario would drag the solution with it.
        tame = (np.abs(references - own.mean(axis=0)) <= 2 * np.ptp(own, axis=0) + 1e-12 * np.abs(own[0])).all(axis=1)
        before = int(np.argmin(np.r_[tame[:most][::-1], False]))
        after = max(int(np.argmin(np.r_[tame[most + len(piece) :], False])), least)
        for row in range(most + len(piece), most + len(piece) + least):
            references[row] = np.where(np.isfinite(references[row]), references[row], references[row - 1])
        for lead_in, preview in dict.fromkeys([(before, after), (0, least)]):
            yield lead_in, references[most - lead_in : most + len(piece) + preview]

    def _check_region(self, piece: range, values: Array) -> None:
        plant, commands = self.plant, self.commands.values[piece.start : piece.stop]
        # A varying parameter outside its range is the run's to report.
        varying = np.clip(commands[:, len(plant.channels.references) :], *plant.region.ends(plant.varying))
        columns = dict(zip([*self.equations.unknowns, *plant.varying], np.hstack([values, varying]).T, strict=True))
        if breach := plant.region.first_breach(columns, slack=1e-12):
            raise self._refusal(
                f"at step {piece.start + breach[0]} it needs {breach[1]}",
                "Use a smaller or slower reference, or widen the region and synthesize again.",
            )

    def _refusal(self, cause: str, remedy: str) -> InputError:
        name = self.commands.scenario.name
        return InputError(
            f"the reference of the scenario '{name}' cannot be followed: {cause}", remedy, self.commands.place
        )


def _levels(loads: Inputs) -> Array:
    """The disturbances at each step, as their means between their jumps; or over the run, if those are too many."""
    means = np.vstack([np.tile(loads.values[piece].mean(axis=0), (len(piece), 1)) for piece in loads.pieces()])
    return means if len(np.unique(means, axis=0)) <= _MOST_LEVELS else np.tile(means.mean(axis=0), (len(means), 1))
