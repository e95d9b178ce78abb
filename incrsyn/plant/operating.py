"""A region around the steady states: cells that provably hold them for all set-points, widened by given distances."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from sympy import Expr, Symbol

from incrsyn import deadline, limits
from incrsyn.arrays import Array, positive_or_one
from incrsyn.errors import InputError
from incrsyn.expressions.program import Program
from incrsyn.expressions.terms import slope
from incrsyn.intervals.arithmetic import extension
from incrsyn.intervals.region import Bounds, Cells, Region
from incrsyn.wording import in_words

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


def operating_cells(
    equations: Sequence[Expr],
    unknowns: list[str],
    parameters: Bounds,
    within: Mapping[str, float],
    varying: Sequence[str],
    region: Region,
    guesses: Sequence[Mapping[str, float]],
) -> Cells:
    """Where the equations have several solutions, the branch is the one found from the first guess that gives one."""
    deadline.stage("finding the steady states")
    low, high = np.array(list(parameters.values())).reshape(-1, 2).T
    named, distances = [unknowns.index(name) for name in within], np.array(list(within.values()))
    with np.errstate(all="ignore"):
        branch = _Branch(equations, unknowns, parameters, region, guesses)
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
    return cells


def _grid(low: Array, high: Array, divisions: Array) -> tuple[Array, Array]:
    """The corners of the cells, one a row. Neighbours share their faces exactly."""
    edges = [np.linspace(start, end, count + 1) for start, end, count in zip(low, high, divisions, strict=True)]
    sides = np.array(list(itertools.product(*map(itertools.pairwise, edges)))).reshape(divisions.prod(), len(low), 2)
    return sides[..., 0], sides[..., 1]


class _Branch:
    """One solution as a function of the parameters. Unknowns that the equations leave free keep their first value."""

    def __init__(
        self,
        equations: Sequence[Expr],
        unknowns: list[str],
        parameters: Bounds,
        region: Region,
        guesses: Sequence[Mapping[str, float]],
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
        first = next((v[0] for v, found in solutions if found[0] and ((v >= least) & (v <= most)).all()), None)
        if first is None:
            raise self.lost(middle, "was not found")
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
        if not found.all():
            raise self.lost(parameters[~found][0], "was not found")
        self.known_at, self.known = parameters, solutions
        return solutions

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
