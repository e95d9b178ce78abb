"""A scenario's steady-state trajectory, refused with its step and reason if it leaves the region."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from incrsyn import limits
from incrsyn.arrays import Array
from incrsyn.errors import InputError
from incrsyn.planning.inputs import Inputs
from incrsyn.planning.trajectory import band_entries, follow, is_solution
from incrsyn.runtime.set_point import SteadyEquations
from incrsyn.spec.model import Scenario, Spec

# The change of a disturbance over which the trajectory's slope is taken.
_NUDGE = 1e-3


class SteadyState:
    """`targets` has a row for each step: (x*, u*), then its slope in each estimated disturbance.

    A change of set-point starts a new steady state: the loop is not asked to jump with it.
    """

    def __init__(self, equations: SteadyEquations, spec: Spec, scenario: Scenario, estimated: list[int]) -> None:
        self.equations, self.estimated = equations, estimated
        plant = equations.plant
        # The references, and then the varying parameters.
        self.commands = Inputs(spec, scenario, [*plant.written.channels.references, *plant.varying])
        self.pieces = list(self.commands.pieces())
        self.targets = np.zeros((scenario.steps, (1 + len(estimated)) * len(equations.unknowns)))
        # Steps at which the references rest, so that a controller finds the same steady state by itself.
        self.at_set_point = np.zeros(scenario.steps, dtype=bool)
        self._set_points: dict[bytes, tuple[Array, bool]] = {}
        self.refresh(0, np.zeros(len(estimated)), check_region=True)

    def refresh(self, start: int, estimate: Array, check_region: bool = False) -> None:
        """Solve from this step on, about this estimate of the disturbances."""
        for piece in self.pieces:
            if piece.stop > start:
                piece = range(max(piece.start, start), piece.stop)
                values = self._solved(piece, estimate)
                if check_region:
                    self._check_region(piece, values)
                slopes = [
                    (self._solved(piece, estimate + _NUDGE * unit) - values) / _NUDGE for unit in np.eye(len(estimate))
                ]
                at_zero = values - sum(slope * size for slope, size in zip(slopes, estimate, strict=True))
                self.targets[piece.start : piece.stop] = np.hstack([at_zero, *slopes])

    def fits(self, start: int, stop: int, estimate: Array) -> bool:
        """Whether the targets and their slopes are a trajectory at this estimate, as for a load on the control."""
        stop = min(stop, next(piece.stop for piece in self.pieces if start in piece))
        rows = self.targets[start:stop].reshape(stop - start, 1 + len(estimate), -1)
        w = self.with_disturbances(self.commands.values[start:stop], estimate)
        return is_solution(self.equations, rows[:, 0] + estimate @ rows[:, 1:], w)

    def with_disturbances(self, commands: Array, estimate: Array) -> Array:
        """Rows of w and then the varying parameters."""
        channels = self.equations.plant.channels
        w = np.insert(commands, [len(channels.references)] * len(channels.disturbances), 0.0, axis=1)
        w[:, self.estimated] = estimate
        return w

    def _solved(self, piece: range, estimate: Array) -> Array:
        equations, own = self.equations, self.commands.values[piece.start : piece.stop]
        if (self.commands.extended(piece, 0, 1) == own[0]).all():
            w = self.with_disturbances(own[:1], estimate)[0]
            if w.tobytes() not in self._set_points:
                inside = equations.set_point(w, equations.nominal)
                self._set_points[w.tobytes()] = (
                    inside if inside[1] else equations.set_point(w, inside[0], within_region=False)
                )
            point, found = self._set_points[w.tobytes()]
            if found:
                self.at_set_point[piece.start : piece.stop] = True
                return np.tile(point, (len(piece), 1))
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
        zeros, controls = equations.zeros, equations.plant.channels.controls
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
        own, least = self.commands.values[piece.start : piece.stop], len(self.equations.plant.states) + 1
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
        plant, commands = self.equations.plant, self.commands.values[piece.start : piece.stop]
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
