"""A region around the steady states: cells that provably hold them for all set-points, widened by given distances."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr, Symbol

from incrsyn.base import deadline, limits
from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.base.wording import in_words
from incrsyn.errors import InputError
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import slope
from incrsyn.intervals.arithmetic import extension
from incrsyn.intervals.region import Bounds, Cells, Region

_KEY = ("plant", "operating")
# Within one cell the steady state should move by no more than this share of a distance, to either side.
_SPREAD = 0.125
# Of the scaled Jacobian: a singular value that counts as zero, and a share of a free direction that counts as none.
_RANK, _FREE = 1e-9, 1e-6
# Far above the rounding of a sum of up to a few hundred products.
_ROUNDING = 1e-13
_STARTS, _ITERATIONS = 40, 60
# How often a box that fails Krawczyk's test is grown to its image.
_INFLATIONS = 6
# How many points of the branch a controller keeps, to start Newton's method from.
_ANCHORS = 48
# A step along the branch counts if the corrector moves it by less than this share of it; and the least stride.
_CORRECTION, _LEAST_STRIDE = 0.1, 1e-4


@dataclass(frozen=True)
class Branch:
    """Cells around a branch of steady states, and some points of the branch itself."""

    cells: Cells
    # The parameters at those points, and the unknowns that they fix, by name.
    anchors: dict[str, Array]
    # Whether Newton's method alone, with no continuation and no regard for limits, would have found the same.
    is_plain: bool

    def columns(self, names: Sequence[str], defaults: Array) -> Array:
        """Return these names' values at each anchor, one a row. A name that the branch lacks has its default."""
        count = len(next(iter(self.anchors.values())))
        columns = [self.anchors.get(name, np.full(count, value)) for name, value in zip(names, defaults, strict=True)]
        return np.reshape(columns, (len(names), count)).T


def branch_of(
    equations: Sequence[Expr],
    unknowns: list[str],
    parameters: Bounds,
    within: Mapping[str, float],
    varying: Sequence[str],
    region: Region,
    guesses: Sequence[Mapping[str, float]],
    control_limits: Bounds | None,
) -> Branch:
    """Follow a branch of equilibria over the parameters' ranges, and enclose it in proven cells.

    Where the equations have several solutions, the branch is the first that the guesses give within the limits.

    Without `control_limits`, each point is found by Newton's method alone: the first rule for a file's region.
    """
    deadline.stage("finding the steady states")
    low, high = np.array(list(parameters.values())).reshape(-1, 2).T
    named, distances = [unknowns.index(name) for name in within], np.array(list(within.values()))
    with np.errstate(all="ignore"):
        branch = _Follower(equations, unknowns, parameters, region, guesses, control_limits)
        for index in (index for index in named if branch.is_free[index]):
            cause = f"the set-points do not fix the steady state of '{unknowns[index]}'"
            raise InputError(cause, "Track as many signals as there are controls, or give it a `region`.", key=_KEY)
        divisions = np.ones(len(low), dtype=int)
        while True:
            deadline.check()
            starts, ends = _grid(low, high, divisions)
            centres = branch.follow((starts + ends) / 2)
            radii, spreads = branch.enclose(centres, starts, ends)
            shares = (spreads[:, named] / distances[:, None]).max(axis=(0, 1), initial=0.0)
            is_proven = np.isfinite(radii).all()
            if (is_proven and (radii[:, named] <= _SPREAD * distances).all()) or not len(low):
                break
            if 2 * divisions.prod() > limits.CELLS:
                break
            divisions[np.argmax(shares) if shares.any() else np.argmin(divisions)] *= 2
    if not is_proven:
        raise branch.lost((starts + ends)[~np.isfinite(radii).all(axis=1)][0] / 2, "could not be proven to be unique")
    columns, reach = [list(parameters).index(name) for name in varying], (radii[:, named] + distances) * (1 + _ROUNDING)
    reach += _ROUNDING * np.abs(centres[:, named])
    middles = ((starts + ends) / 2)[:, columns]
    cells = Cells(
        (*within, *varying),
        np.hstack([centres[:, named] - reach, starts[:, columns]]),
        np.hstack([centres[:, named] + reach, ends[:, columns]]),
        np.hstack([centres[:, named] - distances, middles]),
        np.hstack([centres[:, named] + distances, middles]),
    )
    least, most = region.ends(cells.names)
    if not ((cells.core_low <= most) & (cells.core_high >= least)).all(axis=1).any():
        raise InputError("the steady states lie outside plant.region", "Widen it, or move the set-points.", key=_KEY)
    rows = np.unique(np.linspace(0, len(centres) - 1, _ANCHORS).round().astype(int))
    anchors = np.hstack([centres, (starts + ends) / 2])[rows]
    free = set(itertools.compress(unknowns, branch.is_free))
    fixed = {name: column for name, column in zip([*unknowns, *parameters], anchors.T, strict=True) if name not in free}
    return Branch(cells, fixed, branch.is_plain)


def _grid(low: Array, high: Array, divisions: Array) -> tuple[Array, Array]:
    """The corners of the cells, one a row. Neighbours share their faces exactly."""
    edges = [np.linspace(start, end, count + 1) for start, end, count in zip(low, high, divisions, strict=True)]
    sides = np.array(list(itertools.product(*map(itertools.pairwise, edges)))).reshape(divisions.prod(), len(low), 2)
    return sides[..., 0], sides[..., 1]


class _Follower:
    """Follows one solution as the parameters change. Unknowns that the equations leave free keep their first value."""

    def __init__(
        self,
        equations: Sequence[Expr],
        unknowns: list[str],
        parameters: Bounds,
        region: Region,
        guesses: Sequence[Mapping[str, float]],
        control_limits: Bounds | None,
    ) -> None:
        from scipy.linalg import qr

        names, self.n, self.parameters = [*unknowns, *parameters], len(unknowns), list(parameters)
        low, high = np.array(list(parameters.values())).reshape(-1, 2).T
        middle = (low + high) / 2
        slopes = [slope(row, Symbol(name)) for row in equations for name in names]
        self.residual, self.jacobian = Program(equations, names), Program(slopes, names)
        self.enclosures = extension(equations, names), extension(slopes, names)
        self.shape = len(equations), len(names)
        self.rows, self.columns = np.arange(len(equations)), np.arange(self.n)
        least, most = region.ends(unknowns)
        solutions = (
            self._newton(start[None], middle[None], keeps_positive)
            for keeps_positive in (False, True)
            for start in starting_points(unknowns, least, most, guesses)
        )
        inside = (v[0] for v, found in solutions if found[0] and ((v >= least) & (v <= most)).all())
        first = next(inside, None)
        if first is None:
            raise self.lost(middle, "was not found")
        self.continues, self.is_plain = control_limits is not None, True
        lowest, highest = Region(control_limits or {}).ends(unknowns)
        for v in itertools.chain([first], inside):
            if ((lowest <= v) & (v <= highest)).all():
                first, self.is_plain = v, v is first
                break
        self.known_at, self.known = middle[None], first[None]
        # A parameter that is zero at the middle would hide what it couples, so the structure is read off beside it.
        beside = middle + (high - low) * np.random.default_rng(0).uniform(0.01, 0.03, (1, len(middle)))
        nearby, found = self._newton(first[None], beside)
        typical = self._slopes(nearby, beside) if found[0] else self._slopes(self.known, self.known_at)
        scaled = _equilibrated(typical[..., : self.n])[0][0]
        _, values, vectors = np.linalg.svd(scaled)
        rank = int(np.sum(values > _RANK * values[0]))
        self.is_free = np.abs(vectors[rank:]).max(axis=0, initial=0.0) > _FREE
        self.rows, self.columns = (np.sort(qr(part, pivoting=True)[2][:rank]) for part in (scaled.T, vectors[:rank]))

    def lost(self, parameters: Array, how: str) -> InputError:
        """Return the error that says how the steady state at these parameters has failed."""
        where = in_words(zip(self.parameters, parameters, strict=True))
        remedy = (
            "Narrow the set-points or varying ranges, or give a scenario an `initial` near the state that you mean."
        )
        return InputError(f"the steady state{' for ' * bool(where)}{where} {how}", remedy, key=_KEY)

    def _slopes(self, v: Array, parameters: Array) -> Array:
        return self.jacobian.rows(np.hstack([v, parameters])).reshape(len(v), *self.shape)[:, self.rows]

    def _newton(self, v: Array, parameters: Array, keeps_positive: bool = False) -> tuple[Array, Array]:
        """For many parameters at once: the last iterates, and whether each is a solution.

        With `keeps_positive`, no step leaps over a pole at a negative amount, such as that of c/(c + K).
        """
        v = v.copy()
        for _ in range(_ITERATIONS):
            slopes = np.nan_to_num(self._slopes(v, parameters)[..., self.columns], posinf=0, neginf=0)
            scaled, lengths, units = _equilibrated(slopes)
            residuals = self.residual.rows(np.hstack([v, parameters]))[:, self.rows] / lengths
            step = -(np.linalg.pinv(scaled, rcond=_RANK) @ np.nan_to_num(residuals)[..., None])[..., 0] / units
            size = np.abs(v[:, self.columns] * units).max(axis=1)
            found = np.abs(residuals).max(axis=1) <= 1e-13 * size
            if found.all():
                break
            if keeps_positive:
                step = np.where(v[:, self.columns] > 0, np.maximum(step, -0.9 * v[:, self.columns]), step)
            for _ in range(10):
                trial = v.copy()
                trial[:, self.columns] += step
                errors = self.residual.rows(np.hstack([trial, parameters]))[:, self.rows] / lengths
                worse = ~(np.linalg.norm(errors, axis=1) <= np.linalg.norm(residuals, axis=1)) & ~found
                if not worse.any():
                    break
                step[worse] /= 2
            v = trial
        return v, found

    def follow(self, parameters: Array) -> Array:
        """The solutions, each from the nearest one that is known."""
        widths = positive_or_one(np.ptp(parameters, axis=0))
        nearest = np.abs((parameters[:, None] - self.known_at) / widths).sum(axis=2).argmin(axis=1)
        solutions, found = self._newton(self.known[nearest], parameters)
        if self.continues:
            continued = self._continued(self.known[nearest], self.known_at[nearest], parameters)
            sizes = np.abs(continued).max(axis=0) + np.abs(self.known).max(axis=0)
            # An unknown that is zero on the whole branch holds only rounding.
            is_same = found & (np.abs(solutions - continued) <= 1e-7 * sizes + 1e-11 * sizes.max()).all(axis=1)
            solutions = np.where(is_same[:, None], solutions, continued)
            self.is_plain &= bool(is_same.all())
        elif not found.all():
            raise self.lost(parameters[~found][0], "was not found")
        self.known_at, self.known = parameters, solutions
        return solutions

    def _continued(self, v: Array, start: Array, end: Array) -> Array:
        """The solutions at `end`, reached along the branch by steps of a predictor and a corrector.

        The Jacobian's determinant keeps its sign on a branch, and has the other on its neighbours.
        """
        v, reached, stride = v.copy(), np.zeros((len(v), 1)), np.ones((len(v), 1))
        while len(rows := np.flatnonzero(reached < 1)):
            deadline.check()
            shares = np.minimum(reached[rows] + stride[rows], 1.0)
            here, there = (start[rows] + share * (end - start)[rows] for share in (reached[rows], shares))
            slopes = np.nan_to_num(self._slopes(v[rows], here))
            scaled, lengths, units = _equilibrated(slopes[..., self.columns])
            push = slopes[..., self.n :] @ (there - here)[..., None] / lengths[..., None]
            move, guess = -(np.linalg.pinv(scaled, rcond=_RANK) @ push)[..., 0], v[rows]
            guess[:, self.columns] += move / units
            solved, is_good = self._newton(guess, there)
            correction = np.abs((solved - guess)[:, self.columns] * units).max(axis=1)
            # Where the branch turns, a step has hardly any length, and the shortest strides go by the sign alone.
            allowed = _CORRECTION * np.abs(move).max(axis=1) + 1e-9 * np.abs(solved[:, self.columns] * units).max(
                axis=1
            )
            is_good &= (correction <= allowed) | (stride[rows, 0] < 0.02)
            after = _equilibrated(np.nan_to_num(self._slopes(solved, there))[..., self.columns])[0]
            is_good &= np.linalg.det(after) * np.linalg.det(scaled) >= 0
            v[rows[is_good]], reached[rows[is_good]] = solved[is_good], shares[is_good]
            stride[rows] *= np.where(is_good, 2.0, 0.25)[:, None]
            if (stuck := stride[rows, 0] < _LEAST_STRIDE).any():
                raise self.lost(end[rows[stuck][0]], "was not found")
        return v

    def enclose(self, centres: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Krawczyk's test: radii about the centres within which each cell's parameters have exactly one solution.

        A radius is infinite where the test fails. The second result is how much of it each parameter causes.
        """
        middles, n = (starts + ends) / 2, self.n
        reach = np.nextafter(np.maximum(ends - middles, middles - starts), np.inf)
        scaled, lengths, units = _equilibrated(self._slopes(centres, middles)[..., self.columns])
        inverse = np.linalg.pinv(scaled) / units[..., None] / lengths[:, None]

        def size(low: Array, high: Array, less: Array | float = 0.0) -> Array:
            """A bound on |inverse @ X - less| for all X between low and high."""
            middle, radius = (low + high) / 2, (high - low) / 2 + _ROUNDING * np.maximum(-low, high)
            return np.abs(inverse @ middle - less) + np.abs(inverse) @ radius + _ROUNDING * np.abs(less)

        def slopes_within(radii: Array) -> Iterator[Array]:
            room = np.zeros_like(centres)
            room[:, self.columns] = radii * (1 + _ROUNDING) + _ROUNDING * np.abs(centres[:, self.columns])
            corners = np.hstack([centres - room, starts]), np.hstack([centres + room, ends])
            return (end.reshape(len(centres), *self.shape)[:, self.rows] for end in self.enclosures[1](*corners))

        point = np.hstack([centres, middles])
        error = size(*(end[:, self.rows, None] for end in self.enclosures[0](point, point)))[..., 0]
        by_parameter = size(*(end[..., n:] for end in slopes_within(0 * units))) * reach[:, None]
        first = error + by_parameter.sum(axis=2)
        # Unknowns that do not move still need some room, in proportion to those that do.
        mapped = first + 1e-3 * (first * units).max(axis=1, keepdims=True) / units + 1e-150
        for _ in range(_INFLATIONS):
            trial = 1.2 * np.maximum(mapped, 1e-150)
            least, most = (end[..., self.columns] for end in slopes_within(trial))
            contraction = size(least, most, np.eye(len(self.columns)))
            image = (first + (contraction @ trial[..., None])[..., 0]) * (1 + _ROUNDING)
            if (is_inside := (image < trial).all(axis=1, keepdims=True)).all():
                break
            mapped = np.where(is_inside, mapped, np.maximum(mapped, image))
        radii, spreads = np.zeros_like(centres), np.zeros((*centres.shape, len(self.parameters)))
        radii[:, self.columns] = np.where(is_inside, image, np.inf)
        spreads[:, self.columns] = np.nan_to_num(by_parameter)
        return radii, spreads


def _equilibrated(matrices: Array) -> tuple[Array, Array, Array]:
    """The matrices with rows and columns of about one length, and what the rows and the columns were divided by."""
    lengths, units = np.ones(matrices.shape[:2]), np.ones(matrices.shape[::2])
    for _ in range(8):
        rows, columns = (np.sqrt(positive_or_one(np.linalg.norm(matrices, axis=axis))) for axis in (2, 1))
        matrices, lengths, units = matrices / rows[..., None] / columns[:, None], lengths * rows, units * columns
    return matrices, lengths, units


def starting_points(
    unknowns: list[str], least: Array, most: Array, guesses: Sequence[Mapping[str, float]]
) -> Iterator[Array]:
    """The user's guesses, then ones, then positive values of any size, then values of either sign."""
    generator, bounded = np.random.default_rng(0), np.isfinite(most - least)
    usual = np.where(bounded, (least + most) / 2, np.clip(1.0, least, most))
    for guess in [*guesses, {}]:
        yield np.array([guess.get(name, value) for name, value in zip(unknowns, usual, strict=True)])
    for attempt in range(_STARTS):
        signs = generator.choice([1, -1 if attempt > _STARTS / 2 else 1], len(unknowns))
        anywhere = np.clip(signs * 10 ** generator.uniform(-3, 3, len(unknowns)), least, most)
        yield np.where(bounded, least + (most - least) * generator.random(len(unknowns)), anywhere)
