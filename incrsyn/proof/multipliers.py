"""The proof by multipliers: one matrix inequality for each condition, however many the scheduling variables.

For |d| <= 1 and any weight t > 0, d (l r' + r l') >= -(t l l' + r r' / t). So a condition holds on the whole box of
the variables' ranges if its value at the centre outweighs the sum of those bounds.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from flint import arb, arb_mat

from incrsyn.base import deadline
from incrsyn.base.arrays import Array
from incrsyn.proof.balls import balls, middles, norm_bound, whitening
from incrsyn.proof.elimination import CONSTANT, AffineLmi
from incrsyn.proof.storage_function import Multipliers


def margin_by_multipliers(
    conditions: Sequence[AffineLmi], ranges: Sequence[tuple[float, float]], multipliers: Multipliers
) -> float | None:
    """Prove the conditions on the box of the ranges by the S-procedure, and return their margin.

    The margin is the share of its value at the centre that each condition keeps. It is None if one is not proven.
    """
    if not (multipliers.weights > 0).all():
        return None
    weights = [*multipliers.weights, *[multipliers.weights[0]] * len(conditions)]
    margins = [
        _margin(condition, ranges, multipliers, row) for condition, row in zip(conditions, weights, strict=False)
    ]
    return min(margins) if min(margins) > 0 else None


def _margin(
    condition: AffineLmi, ranges: Sequence[tuple[float, float]], multipliers: Multipliers, weights: Array
) -> float:
    centre = condition.terms[CONSTANT]
    bound, leftovers = centre * 0, []
    if condition.to_first is not None and condition.to_second is not None:
        to_rows, to_columns = (condition.to_first, condition.to_second)[:: -1 if condition.is_transposed else 1]
        rows = np.pad(multipliers.rows, ((0, 0), (0, to_columns.ncols() - multipliers.rows.shape[1])))
        for index, (low, high) in enumerate(ranges):
            deadline.check()
            own, slope = multipliers.owners == index, condition.terms[index + 1, 0, 0]
            centre += slope * ((arb(low) + arb(high)) / 2)
            # What the stored factors miss of the exact matrix is rounding, and is bounded by its norm.
            leftovers.append(slope * ((arb(high) - arb(low)) / 2))
            for term in np.flatnonzero(own):
                pair = to_rows * balls(multipliers.columns[:, [term]]), to_columns * balls(rows[[term]].T)
                first, second = pair[:: -1 if condition.is_transposed else 1]
                weight = arb(float(weights[term]))
                bound += _outer(first, first) * weight + _outer(second, second) * (1 / weight)
                leftovers[-1] -= _outer(first, second) + _outer(second, first)
    scale = whitening(middles(centre))
    if scale is None:
        return 0.0
    margin = 0.9 * float(np.linalg.eigvalsh(middles(balls(scale) * (centre - bound) * balls(scale.T)))[0])
    kept = centre * (1 - arb(margin)) - bound
    if not margin > 0 or (near := whitening(middles(kept))) is None:
        return 0.0
    W = balls(near)
    error = norm_bound(W * kept * W.transpose() - balls(np.eye(len(near))))
    error += sum(norm_bound(W * each * W.transpose()) for each in leftovers)
    return margin if error < 0.99 else 0.0


def _outer(first: arb_mat, second: arb_mat) -> arb_mat:
    return first * second.transpose()
