"""python -m benchmarks.baseline SPEC: the paper's lemma as printed, through cvxpy and Clarabel, with no scaling.

U, V, W and X are free at each vertex, so that its optimum is the one that the projection reaches.
"""

import sys

import cvxpy as cp
import numpy as np

from incrsyn import load_spec
from incrsyn.embedding.model import embed
from incrsyn.embedding.system import System
from incrsyn.plant.generalized import plant_for_synthesis


def least_gamma(plants: System) -> float:
    (n, nu), (nz, nw), ny = plants.Bu.shape[1:], plants.Dzw.shape[1:], plants.Cy.shape[1]
    gamma, P = cp.Variable(), cp.Variable((2 * n, 2 * n), symmetric=True)
    J, N, S = (cp.Variable((n, n)) for _ in range(3))
    slack = cp.bmat([[J, np.eye(n)], [S, N]])
    constraints = []
    for index in range(len(plants)):
        plant = plants[index]
        U, V, W, X = (cp.Variable(shape) for shape in ((n, n), (n, ny), (nu, n), (nu, ny)))
        A = cp.bmat([[plant.A @ J + plant.Bu @ W, plant.A + plant.Bu @ X @ plant.Cy], [U, N @ plant.A + V @ plant.Cy]])
        B = cp.vstack([plant.Bw + plant.Bu @ X @ plant.Dyw, N @ plant.Bw + V @ plant.Dyw])
        C = cp.hstack([plant.Cz @ J + plant.Dzu @ W, plant.Cz + plant.Dzu @ X @ plant.Cy])
        D = plant.Dzw + plant.Dzu @ X @ plant.Dyw
        no_w, no_z = np.zeros((2 * n, nw)), np.zeros((2 * n, nz))
        lmi = cp.bmat(
            [
                [P, A, B, no_z],
                [A.T, slack + slack.T - P, no_w, C.T],
                [B.T, no_w.T, gamma * np.eye(nw), D.T],
                [no_z.T, C, D, gamma * np.eye(nz)],
            ]
        )
        constraints.append(lmi >> 1e-8 * np.eye(lmi.shape[0]))
    cp.Problem(cp.Minimize(gamma), constraints).solve(solver=cp.CLARABEL)
    return float(gamma.value)


if __name__ == "__main__":
    model = embed(plant_for_synthesis(load_spec(sys.argv[1])), "incremental")
    print(f"{least_gamma(model.form.system.at(model.polytope.vertices)):.5g}")
