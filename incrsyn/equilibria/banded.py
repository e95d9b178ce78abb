"""Solves a symmetric banded system one block at a time, so that its memory does not grow with its length."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from incrsyn.base.arrays import Array


@dataclass(frozen=True)
class BandBlock:
    """Consecutive unknowns. `band[j, width + i - j]` is the entry (i, j), also where i lies in a neighbour."""

    band: Array
    right: Array


def solved_in_blocks(block_at: Callable[[int], BandBlock], count: int) -> list[Array]:
    """The solution's part in each block, by block elimination. Raises LinAlgError if a block is singular.

    Going forward, only the corner that each block hands to the next is kept. Going back, it is built once more.
    """
    handed: list[tuple[Array, Array] | None] = [None]
    for index in range(count - 1):
        block = block_at(index)
        coupling = _coupling(block)
        further = np.zeros((len(block.right), len(coupling)))
        further[-len(coupling) :] = coupling
        last = _solved(block, handed[-1], np.column_stack([block.right, further]))[-len(coupling) :]
        handed.append((coupling.T @ last[:, 1:], coupling.T @ last[:, 0]))
    parts: list[Array] = []
    for index in reversed(range(count)):
        block = block_at(index)
        right = block.right.copy()
        if parts:
            coupling = _coupling(block)
            right[-len(coupling) :] -= coupling @ parts[-1][: len(coupling)]
        parts.append(_solved(block, handed[index], right[:, None])[:, 0])
    return parts[::-1]


def _coupling(block: BandBlock) -> Array:
    """The entries between its last unknowns and the first of the next block."""
    width = block.band.shape[1] // 2
    own, following = np.tril_indices(width)
    coupling = np.zeros((width, width))
    coupling[own, following] = block.band[own - width, 2 * width + following - own]
    return coupling


def _solved(block: BandBlock, handed: tuple[Array, Array] | None, right: Array) -> Array:
    """Solve one block, with what the earlier ones have left in its first rows. It overwrites `right` and the band."""
    band, width = block.band, block.band.shape[1] // 2
    if handed:
        rows, columns = np.indices((width, width))
        band[columns, width + rows - columns] -= handed[0]
        right[:width, 0] -= handed[1]
    return np.asarray(solve_banded((width, width), band.T, right, check_finite=False))
