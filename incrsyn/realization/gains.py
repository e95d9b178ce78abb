"""Turns a law into the gain that a step applies. This is the one place where the step's kinds of gain part."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from incrsyn.base.arrays import Array, blend, column_space, positive_or_one
from incrsyn.design import AffineLaw, Design, PointwiseLaw, VertexLaw
from incrsyn.embedding.polytope import Polytope
from incrsyn.expressions.program import Program
from incrsyn.proof.elimination import DEPENDENT
from incrsyn.runtime.affine_gain import AffineGain
from incrsyn.runtime.deployment import Gain
from incrsyn.runtime.pointwise_gain import Metric, PointwiseGain
from incrsyn.runtime.vertex_gain import VertexGain, VertexWeights

# How many anchors follow a region that is not a box, and how many neighbouring samples each is the mean of.
_ANCHORS, _NEIGHBOURS = 32, 8


def gain_of(design: Design) -> Gain:
    """Build the gain of a design's law."""
    law = design.law
    if isinstance(law, AffineLaw):
        low, high = np.reshape(law.ranges, (-1, 2))[design.scheduled].T
        return AffineGain(
            design.order, np.mean(design.plant.region.ends(design.plant.varying), axis=0), law.gains, low, high
        )
    return _vertex_gain(design, law) if isinstance(law, VertexLaw) else _pointwise_gain(design, law)


def vertex_weights(polytope: Polytope) -> VertexWeights:
    """Build the Wachspress coordinates of a scheduling set."""
    p = polytope.vertices.shape[1]
    depth, nearest_first = polytope.slack.max(axis=0), polytope.facets_by_distance
    normals = polytope.normals / depth[:, None]
    volumes = np.abs(np.linalg.det(normals[nearest_first[:, :p]] * np.ptp(polytope.vertices, axis=0)))
    return VertexWeights(normals, polytope.offsets / depth, nearest_first[:, p:], volumes)


def _vertex_gain(design: Design, law: VertexLaw) -> VertexGain:
    weights, centre = vertex_weights(law.polytope), law.polytope.vertices.mean(axis=0)
    low, high = design.plant.region.ends(design.plant.varying)
    clearances = weights.offsets - weights.normals @ centre
    return VertexGain(design.order, (low + high) / 2, centre, weights, law.gains, clearances)


def _pointwise_gain(design: Design, law: PointwiseLaw) -> PointwiseGain:
    """Bring the closed loop into the coordinates in which the storage and the supply are squared norms."""
    form, storage, n = design.form, law.claim.storage, design.order
    assert storage.R is not None
    norm_form, back = law.claim.norm_form(design.objective, form), np.linalg.inv(storage.coordinates)
    system = law.claim.systems(form)[0].in_coordinates(back, storage.coordinates)
    # `in_coordinates` keeps an identity in every coefficient, where only the constant one should have it.
    system.A[1:] = storage.coordinates @ form.system.A[1:] @ back
    H = law.factor @ block_diag(back, np.eye(n))
    H_inverse = np.linalg.inv(H)
    left, right = block_diag(H, norm_form.outputs), block_diag(H_inverse / design.objective.decay, norm_form.inputs)
    loops = np.array([left @ system[index].augmented(n)[0] @ right for index in range(len(system))])
    loops[0, 2 * n :, 2 * n :] -= norm_form.cross @ norm_form.inputs

    # Rotate the rows and columns that the controller reaches to the end.
    _, L, R = system[0].augmented(n)
    (rows, out_of), (columns, into) = _split(left @ L), _split((R @ right).T)
    identity, zeros = np.eye(n), np.zeros((n, n))
    ahead, behind = rows[: 2 * n].T @ H, columns[: 2 * n].T @ H_inverse.T
    psi = Program(form.psi, [*form.scheduling_states, *form.plant.varying])
    points, rated = form.plant.region.sample(psi.names, 500), [*map(psi.names.index, design.rates)]
    middle, nearness = _middle_of(points), 1 / positive_or_one(np.ptp(points[:, rated], axis=0))
    # In a box, the middle stays inside whatever values the storage's states take.
    anchors = _along(points, rated, nearness) if rated and not form.plant.region.is_box else middle[None]
    loops, i, j = rows.T @ loops @ columns, len(rows) - out_of.shape[1], len(columns) - into.shape[1]
    # M22 can be a million times the rest. Cancelled here once, it costs each step no digits.
    reached = loops[0, i:, j:] + blend(psi(middle), loops[1:, i:, j:])
    loops[0, i:, j:] -= reached
    return PointwiseGain(
        order=n,
        anchors=anchors[:, : len(form.scheduling_states)],
        rated=rated,
        nearness=nearness,
        usual=middle[[*map(psi.names.index, design.storage_arguments)]],
        centre=psi(middle),
        psi=psi,
        constant=-out_of @ reached @ into.T,
        loops=loops,
        fixed_rows=i,
        fixed_columns=j,
        into=into.T,
        out_of=out_of,
        basis=Program(storage.basis, design.storage_arguments),
        R=storage.R,
        S=storage.S,
        row_metric=Metric(rows[2 * n :].T @ rows[2 * n :], ahead @ np.vstack([identity, -identity]), ahead[:, n:]),
        column_metric=Metric(
            columns[2 * n :].T @ columns[2 * n :],
            behind @ np.vstack([identity, identity]),
            behind @ np.vstack([identity, zeros]),
        ),
    )


def _middle_of(points: Array) -> Array:
    """The row that is nearest to the median of all."""
    spread = np.abs(points - np.median(points, axis=0))
    return np.asarray(points[np.argmin((spread / positive_or_one(np.median(spread, axis=0))).sum(axis=1))])


def _along(points: Array, rated: list[int], nearness: Array) -> Array:
    """Pick points well inside the region, spread over the values of the states in these columns."""
    scaled = points[:, rated] * nearness
    gaps, anchors = np.full(len(points), np.inf), []
    for _ in range(_ANCHORS):
        distances = np.abs(scaled - scaled[gaps.argmax()]).sum(axis=1)
        anchors.append(points[np.argsort(distances, kind="stable")[:_NEIGHBOURS]].mean(axis=0))
        gaps = np.minimum(gaps, distances)
    return np.array(anchors)


def _split(columns: Array) -> tuple[Array, Array]:
    """An orthogonal basis whose last vectors span the columns, and the combinations of columns that give those."""
    spanned, complement, combinations = column_space(columns, DEPENDENT / 100)
    return np.hstack([complement, spanned]), combinations
