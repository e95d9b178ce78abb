"""The linear system that an LPV model becomes at one value of rho."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from incrsyn.base.arrays import Array, blend


@dataclass(frozen=True)
class System:
    """A discrete-time linear generalized plant in state-space form.

    x+ = A x + Bw w + Bu u,  z = Cz x + Dzw w + Dzu u,  y = Cy x + Dyw w.

    Every matrix may carry one leading axis, which then runs over vertices or coefficients.
    """

    A: Array
    Bw: Array
    Bu: Array
    Cz: Array
    Dzw: Array
    Dzu: Array
    Cy: Array
    Dyw: Array

    @classmethod
    def split(cls, matrix: Array, states: int, disturbances: int, performance: int) -> System:
        """Build a system from the matrix that maps (x, w, u) to (x+, z, y)."""
        (A, Bw, Bu), (Cz, Dzw, Dzu), (Cy, Dyw, _) = (
            np.split(rows, [states, states + disturbances], axis=-1)
            for rows in np.split(matrix, [states, states + performance], axis=-2)
        )
        return cls(A, Bw, Bu, Cz, Dzw, Dzu, Cy, Dyw)

    def matrix(self) -> Array:
        """Return the matrix that maps (x, w, u) to (x+, z, y)."""
        no_feedthrough = np.zeros((*self.Cy.shape[:-1], self.Bu.shape[-1]))
        return np.block(
            [[self.A, self.Bw, self.Bu], [self.Cz, self.Dzw, self.Dzu], [self.Cy, self.Dyw, no_feedthrough]]
        )

    def __len__(self) -> int:
        return len(self.A)

    def __getitem__(self, index: int | slice | list[int] | None) -> System:
        return System(*(matrix[index] for matrix in vars(self).values()))

    def mean(self) -> System:
        """Return the mean of the systems along the leading axis."""
        return System(*(matrix.mean(axis=0) for matrix in vars(self).values()))

    def at(self, points: Array) -> System:
        """Evaluate the affine model whose coefficients this holds, at one value of rho or at each row of several."""
        weights = np.concatenate([np.ones((*np.shape(points)[:-1], 1)), points], axis=-1)
        return System(*(blend(weights, matrix) for matrix in vars(self).values()))

    def in_coordinates(self, basis: Array, inverse: Array) -> System:
        """Change the state coordinates, with x = basis @ (new state).

        A - I is what is transformed, since fast sampling leaves A close to I.
        """
        identity = np.eye(len(basis))
        return replace(
            self,
            A=identity + inverse @ (self.A - identity) @ basis,
            Bw=inverse @ self.Bw,
            Bu=inverse @ self.Bu,
            Cz=self.Cz @ basis,
            Cy=self.Cy @ basis,
        )

    def with_unit_gain(self, gamma: float) -> System:
        """Scale w and z so that a gain of gamma becomes 1 and the storage stays the same."""
        root = np.sqrt(gamma)
        return replace(
            self,
            Bw=self.Bw / root,
            Cz=self.Cz / root,
            Dzw=self.Dzw / gamma,
            Dzu=self.Dzu / root,
            Dyw=self.Dyw / root,
        )

    def in_units(self, controls: Array, measurements: Array) -> System:
        """Scale the controls and measurements, with u = controls * (new u) and y = measurements * (new y)."""
        rows = measurements[:, None]
        return replace(self, Bu=self.Bu * controls, Dzu=self.Dzu * controls, Cy=self.Cy / rows, Dyw=self.Dyw / rows)

    def with_disturbances(self, columns: Array) -> System:
        """Add entries to the w of an affine model, whose constant columns act on x+ and then on y."""
        own, padding = self.Bw.shape[-1], ((0, 0), (0, 0), (0, columns.shape[1]))
        Bw, Dzw, Dyw = (np.pad(part, padding) for part in (self.Bw, self.Dzw, self.Dyw))
        Bw[0, :, own:], Dyw[0, :, own:] = np.split(columns, [self.A.shape[-1]])
        return replace(self, Bw=Bw, Dzw=Dzw, Dyw=Dyw)

    def without_performance(self) -> System:
        """Return the system without w and z, which leaves only the question of stability."""
        return replace(
            self,
            Bw=self.Bw[..., :0],
            Cz=self.Cz[..., :0, :],
            Dzw=self.Dzw[..., :0, :0],
            Dzu=self.Dzu[..., :0, :],
            Dyw=self.Dyw[..., :0],
        )

    def augmented(self, order: int) -> tuple[Array, Array, Array]:
        """Return (M, L, R) such that M + L K R is the closed loop [[A, B], [C, D]] under K = [[Ac, Bc], [Cc, Dc]]."""
        n, (nz, nw), nu, ny = len(self.A), self.Dzw.shape, self.Bu.shape[1], len(self.Cy)
        zeros = np.zeros
        M = np.block(
            [
                [self.A, zeros((n, order)), self.Bw],
                [zeros((order, n + order + nw))],
                [self.Cz, zeros((nz, order)), self.Dzw],
            ]
        )
        L = np.block(
            [[zeros((n, order)), self.Bu], [np.eye(order), zeros((order, nu))], [zeros((nz, order)), self.Dzu]]
        )
        R = np.block([[zeros((order, n)), np.eye(order), zeros((order, nw))], [self.Cy, zeros((ny, order)), self.Dyw]])
        return M, L, R

    def closed_loop(self, controller: Array) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D from w to z under the controller [[Ac, Bc], [Cc, Dc]], with the state (x, xc)."""
        order = len(controller) - self.Bu.shape[1]
        M, L, R = self.augmented(order)
        return quarters(M + L @ controller @ R, len(self.A) + order)


def quarters(matrix: Array, states: int) -> tuple[Array, Array, Array, Array]:
    """Split the matrix [[A, B], [C, D]] into A, B, C and D."""
    return matrix[:states, :states], matrix[:states, states:], matrix[states:, :states], matrix[states:, states:]
