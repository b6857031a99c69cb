"""The tests that tell a broken sensor from a healthy one. docs/model/fitting.md explains them."""

import numpy as np
from scipy.special import ndtri, stdtrit

from ..arrays import Array, Mask, Matrix, Vector

_DOUBT, _FALSE_ALARM = 0.1, 0.01  # the chance that a healthy network has a doubted sensor, or a suspect
_LEAST = 5.0  # real fields have heavier tails than the model
WITNESSES = 40  # the nearest sensors that a doubted one is held against
_MOST_BROKEN = 12  # among them
LADDER = 2.0 ** np.r_[-10:0, 0:3:0.125, 3:8:0.5, 8:100:4]  # finest where the sizes that matter lie


def screen(sensors: int) -> float:
    """The size of a standard residual that calls for a closer look."""
    return -float(ndtri(_DOUBT / 2 / sensors))


def threshold(sensors: int, freedom: int) -> float:
    """The size of score that makes a suspect, if its std was estimated with that many degrees of freedom."""
    return max(_LEAST, -float(stdtrit(freedom, _FALSE_ALARM / 2 / sensors)))


def tail_counts(residuals: Vector) -> Vector:
    """How many residuals are larger than each of `LADDER`. The counts add up over agents."""
    rungs = np.bincount(LADDER.searchsorted(np.abs(residuals)), minlength=len(LADDER) + 1)
    return (len(residuals) - rungs.cumsum()[:-1]).astype(np.float64)


def robust_scale(counts: Vector, total: float) -> float:
    """The residuals' std, from their median size."""
    return float(np.exp(np.interp(-total / 2, -counts, np.log(LADDER))) / ndtri(0.75))


def cross_examine(blocks: Array, residuals: Matrix, floor: float, sensors: int) -> tuple[Vector, Mask]:
    """The score of the first sensor of each block of A, and whether it is suspect.

    This is Rosner's generalised ESD test, on a field with a local constant. The worst sensor is set aside again
    and again, each time against the std of those that remain, or `floor` times the model's if that is larger.
    All up to the last that stood out are broken. So they neither hide each other nor taint the healthy.
    """
    size, each = residuals.shape[1], np.arange(len(blocks))
    precision = np.asarray(np.linalg.inv(blocks), dtype=np.float64)
    precision = _projected(precision, precision.sum(axis=2), precision.sum(axis=(1, 2)))
    residuals = residuals - np.median(residuals, axis=1, keepdims=True)
    remains = np.ones(residuals.shape, dtype=np.bool_)
    score, own_turn = np.zeros(len(blocks)), np.zeros(len(blocks))
    suspect = np.zeros(len(blocks), dtype=np.bool_)
    steps = max(1, min(_MOST_BROKEN, size // 3))
    stood_out = np.ones(len(blocks), dtype=np.bool_)
    for step in range(steps + 1):
        z = (precision @ (residuals * remains)[..., None])[..., 0] * remains
        diagonal = np.where(remains, np.einsum("...ii->...i", precision), 1)
        standard = z / np.sqrt(_divisor(diagonal))
        freedom = max(size - step - 2, 1)
        others = np.maximum(np.einsum("ij,ij->i", z, residuals)[:, None] - standard**2, 0) / freedom
        scores = standard / np.maximum(np.sqrt(others), floor)
        own_turn = np.where(remains[:, 0], scores[:, 0], own_turn)
        score[stood_out], suspect[stood_out] = own_turn[stood_out], ~remains[stood_out, 0]
        if step < steps:
            worst = np.abs(standard).argmax(axis=1)
            stood_out = np.abs(scores[each, worst]) > threshold(sensors, freedom)
            remains[each, worst] = False
            precision = _projected(precision, precision[each, worst], diagonal[each, worst])
    return score, suspect


def _projected(precision: Array, column: Matrix, pivot: Vector) -> Array:
    """The precision once one more direction is free to take any value."""
    return precision - column[:, :, None] * (column / _divisor(pivot)[:, None])[:, None, :]


def _divisor(precision: Array) -> Array:
    """Without noise, rounding can leave a precision at or below zero. That direction then counts for nothing."""
    return np.where(precision > 0, precision, np.inf)
