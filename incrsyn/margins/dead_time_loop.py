"""Whether a loop that was designed on approximated dead times is still stable with the true ones."""

from __future__ import annotations

import numpy as np

from incrsyn.base.arrays import Array
from incrsyn.errors import Finding
from incrsyn.plant.generalized import GeneralizedPlant
from incrsyn.spec.model import ApproximatedDelay, Spec

# Frequencies for each turn of the longest dead time's phase, and the most turns. Past those no loop has any gain left.
_POINTS, _TURNS = 64, 250
_AT_ONCE = 500


def dead_time_instability(spec: Spec, plant: GeneralizedPlant, loop: Array) -> Finding | None:
    """Test a stable loop with the true dead times, and return a finding if it is then unstable.

    `loop` is its state matrix, with the plant's states first.
    """
    stretches = plant.diagram.delays.approximated
    if not stretches or (angle := _angle_of_instability(plant, loop)) is None:
        return None
    return Finding(
        "with the true dead time this loop is unstable: the controller has too much gain above"
        f" {angle / float(plant.sample_time):.2g} rad/{spec.shown_time_unit}, where the approximation has lost its"
        " phase",
        "Weight the controls more above that frequency, or make the dead time exact with a"
        f" sample_time of {plant.diagram.delays.exact_sample_time(plant.sample_time)} or more.",
        spec.source.place(*plant.diagram.origins[next(iter(stretches))]),
    )


def _angle_of_instability(plant: GeneralizedPlant, loop: Array) -> float | None:
    """Test the loop with the true dead times by Nyquist's criterion.

    The criterion is applied to the ratio of the true loop's characteristic function to that of the design's.
    Returns None if the true loop is stable, and otherwise the least frequency, in rad/step, at which the two differ
    much.
    """
    stretches = plant.diagram.delays.approximated
    ends, longest = [plant.states.index(end) for end in stretches], max(each.steps for each in stretches.values())
    angles = np.linspace(0, min(np.pi, 2 * np.pi * _TURNS / longest), _POINTS * min(_TURNS, longest))[1:]
    ratios = []
    for part in np.array_split(angles, len(angles) // _AT_ONCE + 1):
        # How the states at the stretches' ends come back to themselves, and by what factor each is off.
        resolvents = np.exp(1j * part)[:, None, None] * np.eye(len(loop)) - loop
        returns = np.linalg.solve(resolvents, loop[None, :, ends])[:, ends]
        errors = np.column_stack([_true_over_approximated(each, part) - 1 for each in stretches.values()])
        ratios.append(np.linalg.det(np.eye(len(ends)) - returns * errors[:, None]))
    ratio = np.concatenate(ratios)
    if abs(np.unwrap(np.angle(ratio))[-1]) < 0.75 * np.pi:
        return None
    return float(angles[np.argmax(np.abs(ratio - 1) > 0.5)])


def _true_over_approximated(stretch: ApproximatedDelay, angles: Array) -> Array:
    """Return the frequency response of a true delay over that of its approximation.

    On the unit circle, an all-pass of order m with the denominator D is z^m conj(D)/D. One exact step follows it.
    """
    phase = np.angle(np.polyval(stretch.denominator, np.expm1(1j * angles)))
    return np.exp(1j * (2 * phase - (stretch.steps + stretch.states - 2) * angles))
