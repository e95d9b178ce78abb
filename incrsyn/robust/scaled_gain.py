"""The gain of one sample's loop over frequency, with its channels scaled, and the slopes of that in all it depends on.

If the scaled gain is below 1, a storage exists for this gamma (the scaled small-gain theorem). A slope has a constant
scaling D and a skew term G, and a model error a scaling that depends on the frequency.

Frequencies are those of the bilinear transform, tan(angle/2). Each pole's own frequency is added to the grid, so that
no resonance can hide between its points.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from incrsyn.base.arrays import Array, positive_or_one
from incrsyn.robust.channels import Sample

# The poles and the zeros in the scaling of a model error.
LAGS = 3
# Frequencies that count for less than this share are left out of the slopes.
_FAINT = 1e-7


@dataclass(frozen=True)
class Contour:
    """Where a loop is judged: on the circle of this radius, at these frequencies."""

    radius: float
    frequencies: Array
    # Poles that come nearer to the circle than this cost `repulsion` times the logarithm of that.
    nearness: float
    repulsion: float


@cache
def _layout(errors: int, blocks: tuple[int, ...]) -> tuple[Array, list[int]]:
    """The places below the diagonal of the blocks, and where the parts of a vector of scalings end."""
    below = block_diag(np.zeros((errors, errors)), *(np.tri(size, k=-1) for size in blocks)).astype(bool)
    return below, np.cumsum([len(below), below.sum(), below.sum()]).tolist()


def first_scalings(sample: Sample, sizes: Array, poles: Array) -> Array:
    """Return scalings that are constant and diagonal: the logarithms of D's diagonal, D's shear, G, and the zeros."""
    below, _ = _layout(sample.errors, sample.blocks)
    return np.r_[np.log(sizes), np.zeros(2 * below.sum()), np.tile(poles, sample.errors)]


class Response:
    """A sample's frequency response under one controller, worked out from the loop's modes."""

    def __init__(self, sample: Sample, K: Array, contour: Contour) -> None:
        n, radius, loop = sample.states, contour.radius, sample.M + sample.L @ K @ sample.R
        loop[np.arange(n), np.arange(n)] -= radius - 1
        loop[:, :n] /= radius
        self.sample, self.contour, self.D = sample, contour, loop[n:, n:]
        # Chains of equal poles, as of a dead time, have no modes until they are nudged apart.
        self.changes, self.modes = np.linalg.eig(loop[:n, :n] * _nudge(n) + 1e-13 * np.diag(_nudge(n)[0] - 1) / 1e-9)
        self.changes = self.changes.astype(complex)
        # 1 - |pole|^2, without cancellation.
        self.room = -2 * self.changes.real - np.abs(self.changes) ** 2
        self.is_stable = bool((self.room > 0).all())
        if self.is_stable:
            self.inverse = np.linalg.inv(self.modes)
            self.B, self.C = self.inverse @ loop[:n, n:], loop[n:, :n] @ self.modes
            self.own = (self.changes / (2 + self.changes)).imag
            self.frequencies = np.concatenate([np.abs(self.own), contour.frequencies])
            # z - 1, and 1 / (z - pole).
            self.points = 2j * self.frequencies / (1 - 1j * self.frequencies)
            self.resolvent = 1 / (self.points[:, None] - self.changes)
            self.T = self._through_modes(self.C, self.B) + self.D

    @property
    def radius(self) -> float:
        """The largest size of a pole."""
        return float(np.sqrt(1 - self.room.min()) * self.contour.radius)

    @property
    def barrier(self) -> float:
        """The cost of poles near the contour."""
        return float(self.contour.repulsion * np.log1p(self.contour.nearness / self.room).sum())

    def _through_modes(self, C: Array, B: Array) -> Array:
        residues = (C.T[:, :, None] * B[:, None]).reshape(len(B), -1)
        return np.asarray(self.resolvent @ residues).reshape(len(self.resolvent), len(C), B.shape[1])

    def paths(self) -> tuple[Array, Array]:
        """Return the responses between which a change of K acts: from its outputs to (q, z), and from (v, w) to it."""
        n, L, R = self.sample.states, self.sample.L, self.sample.R
        after = self._through_modes(self.C, self.inverse @ L[:n]) + L[n:]
        return after, self._through_modes(R[:, :n] @ self.modes / self.contour.radius, self.B) + R[:, n:]

    def balanced(self, gamma: float | None) -> tuple[Array, float]:
        """Guess the diagonal of D, by Osborne's balancing of the peak gains; and gamma too, if there is none yet."""
        count, peaks = self.sample.channels, np.abs(self.T).max(axis=0) ** 2
        gamma = gamma or float(positive_or_one(np.linalg.norm(self.T[:, count:, count:], 2, axis=(1, 2)).max()))
        joined = np.zeros((count + 1, count + 1))
        joined[:count, :count] = peaks[:count, :count] * (1 - np.eye(count))
        joined[:count, count], joined[count, :count] = (
            peaks[:count, count:].sum(axis=1),
            peaks[count:, :count].sum(axis=0),
        )
        squares = np.r_[np.ones(count), 1 / gamma]
        joined[:count, count] /= gamma**2
        for index in [*range(count)] * 8:
            out_of, into = squares @ joined[:, index], joined[index] @ (1 / squares)
            squares[index] = np.sqrt(out_of / into) if out_of > 0 and into > 0 else squares[index]
        return np.sqrt(squares[:count]), gamma


@cache
def _nudge(size: int) -> Array:
    return 1 + 1e-9 * np.random.default_rng(0).uniform(-1, 1, (size, size))


@dataclass(frozen=True)
class Slopes:
    """The slopes of a cost in K, in the logarithms of gamma and of the scalings' poles, and in the scalings."""

    K: Array
    gamma: float
    poles: Array
    scalings: Array


class ScaledGain:
    """The squared singular values of a response with its channels scaled, and with w and z scaled by gamma."""

    def __init__(self, response: Response, log_gamma: float, poles: Array, scalings: Array) -> None:
        """`poles` are the logarithms of the frequencies of the scalings' poles."""
        sample, (height, width) = response.sample, response.D.shape
        self.response, count, (self.below, ends) = response, sample.channels, _layout(sample.errors, sample.blocks)
        logs, shear, skew, zeros = (
            scalings[: ends[0]],
            scalings[ends[0] : ends[1]],
            scalings[ends[1] : ends[2]],
            scalings[ends[2] :],
        )
        self.sizes, self.D, self.G = np.exp(logs), np.eye(count), np.zeros((count, count))
        self.D[self.below], self.G[self.below] = shear, skew
        self.D, self.G, self.has_blocks = self.D * self.sizes, self.G - self.G.T, bool(len(shear))
        self.left, self.right = np.eye(height) * np.exp(-log_gamma / 2), np.eye(width) * np.exp(-log_gamma / 2)
        self.left[:count, :count], self.right[:count, :count] = self.D, np.linalg.inv(self.D)

        squares = response.frequencies[:, None, None] ** 2
        self.rows, self.columns = np.ones((len(squares), height, 1)), np.ones((len(squares), 1, width))
        if sample.errors:
            tops, bottoms = np.exp(2 * zeros.reshape(sample.errors, LAGS)), np.exp(2 * poles)
            self.by_zero, self.by_pole = tops / (squares + tops), bottoms / (squares + bottoms)
            shape = np.sqrt(((squares + tops) / (squares + bottoms)).prod(axis=2))
            self.rows[:, : sample.errors, 0], self.columns[:, 0, : sample.errors] = shape, 1 / shape
        self.T = self.scaled(response.T)
        form = self.T.conj().mT @ self.T
        if self.has_blocks:
            cross = self.G.T @ self.T[:, :count]
            form[:, :count] += cross
            form[:, :, :count] += cross.conj().mT
        # The trace bounds the largest eigenvalue, and a row of the matrix one from below, so most need no more work.
        upper, lower = np.linalg.norm(form, axis=(1, 2)), np.diagonal(form, axis1=1, axis2=2).real.max()
        self.kept = np.flatnonzero(upper > 0.3 * lower)
        values, self.vectors = np.linalg.eigh(form[self.kept])
        self.logs = np.log(np.maximum(values, 1e-300))

    def scaled(self, T: Array) -> Array:
        """Apply the scalings to a response from (v, w) to (q, z)."""
        if self.has_blocks:
            return np.asarray((self.left @ T @ self.right) * (self.rows * self.columns))
        return np.asarray(T * (self.rows * np.diag(self.left)[:, None] * (self.columns * np.diag(self.right))))

    @property
    def peak(self) -> float:
        """The largest scaled gain."""
        return float(np.exp(self.logs.max() / 2))

    def slopes(self, weights: Array) -> Slopes:
        """Return the slopes of the sum of weights * logs, plus those of the response's barrier."""
        response, sample, contour = self.response, self.response.sample, self.response.contour
        n, count, errors = sample.states, sample.channels, sample.errors
        counted = weights.max(axis=1) > _FAINT * 1e-3
        at, vectors = self.kept[counted], self.vectors[counted]
        # A name that ends in `_bar` is the slope in that quantity, as in reverse differentiation.
        T, form_bar = (
            self.T[at],
            (vectors * (weights * np.exp(-np.maximum(self.logs, -300)))[counted, None]) @ vectors.conj().mT,
        )
        T_bar = 2 * T @ form_bar
        G_bar = (T[:, :count] @ form_bar[:, :, :count]).real.sum(axis=0) * 2
        T_bar[:, :count] += 2 * self.G @ form_bar[:, :count]
        by_row, by_column = (T_bar.conj() * T).real.sum(axis=2), (T_bar.conj() * T).real.sum(axis=1)
        shape_bar = by_row[:, :count] - by_column[:, :count]
        scalings = [shape_bar.sum(axis=0)]
        if self.has_blocks:
            change_bar = (
                T_bar[:, :count] @ T[:, :count].conj().mT - T[:, :, :count].conj().mT @ T_bar[:, :, :count]
            ).real.sum(axis=0)
            D_bar = change_bar @ self.right[:count, :count].T
            scalings = [(self.D * D_bar).sum(axis=0), (D_bar * self.sizes)[self.below], (G_bar - G_bar.T)[self.below]]
        poles, frequency_bar = np.zeros(LAGS), np.zeros(len(at))
        if errors:
            by_zero, by_pole = (shape_bar[:, :errors, None] * each[at] for each in (self.by_zero, self.by_pole))
            scalings.append(by_zero.sum(axis=0).ravel())
            poles = -by_pole.sum(axis=(0, 1))
            frequency_bar = (by_pole - by_zero).sum(axis=(1, 2)) / positive_or_one(response.frequencies[at])

        T_bar = self.left.T @ (T_bar * self.rows[at] * self.columns[at]) @ self.right.T
        resolvent = response.resolvent[at, :, None]
        after, before = resolvent.conj() * (response.C.conj().T @ T_bar), resolvent * response.B
        outer = np.concatenate([after, T_bar], axis=1).transpose(1, 0, 2).reshape(n + T.shape[1], -1)
        modal = np.hstack(
            [outer @ before.transpose(0, 2, 1).reshape(-1, n).conj(), np.vstack([after.sum(axis=0), T_bar.sum(axis=0)])]
        )

        # The poles' own frequencies move with them.
        turning = 2j / (1 - 1j * response.frequencies[at]) ** 2
        frequency_bar -= (turning * (after.conj() * before).sum(axis=(1, 2))).real
        own_bar = np.zeros(n)
        own_bar[at[at < n]] = frequency_bar[at < n]
        pole_bar = (-2j * own_bar * np.sign(response.own) / (2 + response.changes) ** 2).conj()
        pole_bar += (
            2
            * contour.repulsion
            * contour.nearness
            / (response.room * (response.room + contour.nearness))
            * (1 + response.changes)
        )
        modal[np.arange(n), np.arange(n)] += pole_bar
        left = np.vstack([response.inverse @ sample.L[:n], sample.L[n:]])
        right = np.hstack([sample.R[:, :n] @ response.modes / contour.radius, sample.R[:, n:]])
        gamma = -(by_row[:, count:].sum() + by_column[:, count:].sum()) / 2
        return Slopes((left.conj().T @ modal @ right.conj().T).real, gamma, poles, np.concatenate(scalings))


def lags_of(poles: Array, decay: float) -> tuple[float, ...]:
    """Turn the logarithms of the scalings' poles into the lags of the proof's filters, the fastest first."""
    frequencies = np.exp(np.clip(poles, -25, 0))
    shares = np.clip(2 * frequencies / (1 + frequencies), min(2 * (1 - decay), 1), 1)
    return tuple(float(f"{share:.3g}") for share in np.sort(shares)[::-1])
