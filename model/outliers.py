"""The tests that tell a broken sensor from a sound one. docs/model/fitting.md explains them."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

from .arrays import Array, Indices, Mask, Matrix, Vector
from .kernels import Term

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


WITNESSES_IN_A_STEP = 12
FEWEST_WITNESSES = 4  # present in a step, below which nobody can be outvoted
_GOES_ON = 3.0  # a span goes on while the scores stay above this
_STRAYED, _CELLS = 6.0, 3  # so many cells with such a score make a span
_WILD = 15.0  # and so does one with this
_STUCK, _LIVELY = 24, 0.75  # so many equal cells in a row, while the neighbours change in this share of steps
_ABSENT = 1e6  # times the variance: the noise of a witness that has no cell
_BATCH = 2048


def covariances(terms: Sequence[Term], positions: Array, least: float) -> Array:
    """Of each row of sensors, at lag 0."""
    return sum((term.among(positions) for term in terms), least * np.eye(positions.shape[-2])[None])


def median_present(values: Array, present: Mask) -> Array:
    """Along the last axis; 0 where nothing is present."""
    ordered, count = np.sort(np.where(present, values, np.inf)), present.sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1) for at in (np.maximum(count - 1, 0) // 2, count // 2))
    return np.where(count > 0, low / 2 + high / 2, 0)[..., 0] if values.shape[-1] > 1 else values[..., 0]


def scores(covariance: Matrix, residual: Matrix, noise: Matrix, present: Mask) -> Vector:
    """For each step, how far the first sensor is from what the others predict, in std. 0 if they are too few.

    The tables have a row for each step and a column for each sensor. A cheap residual picks the steps in which
    all sensors are cross-examined, so that a broken neighbour does not taint this one.
    """
    found = np.zeros(len(residual))
    steps = np.flatnonzero(present[:, 0] & (present[:, 1:].sum(axis=1) >= FEWEST_WITNESSES))
    if not len(steps):
        return found
    residual, noise, present = residual[steps], noise[steps], present[steps]
    residual = (residual - median_present(residual[:, 1:], present[:, 1:])[:, None]) * present
    precision = np.linalg.inv(covariance + np.diag(np.where(present, noise, 0).sum(axis=0) / len(steps)))
    rough = residual @ precision[0] / np.sqrt(precision[0, 0])
    doubted = np.flatnonzero(np.abs(rough) > _GOES_ON)
    for first in range(0, len(doubted), _BATCH):
        rows = doubted[first : first + _BATCH]
        added = np.where(present[rows], noise[rows], _ABSENT * covariance[0, 0])
        blocks = covariance + added[:, :, None] * np.eye(len(covariance))
        rough[rows] = cross_examine(blocks, residual[rows], 1.0, 1)[0]
    found[steps] = rough
    return found


def strayed(row: Indices, score: Vector) -> Mask:
    """Which cells lie in a span, of cells in the order of their sensor and their step."""
    size = np.abs(score)
    doubted = size > _GOES_ON
    # One calm cell between two doubted ones does not end a span.
    doubted[1:-1] |= doubted[:-2] & doubted[2:] & (row[:-2] == row[2:])
    run = np.cumsum(np.diff(row * 2 + doubted, prepend=-1) != 0)
    evidence = np.bincount(run, (size > _STRAYED) + _CELLS * (size > _WILD))
    return doubted & (evidence[run] >= _CELLS)


def liveliness(values: Matrix, present: Mask) -> Vector:
    """For each step, a row of the tables, the share of sensors that differ from the row before. NaN if few tell."""
    both = present & np.roll(present, 1, axis=0)
    changed, count = both & (values != np.roll(values, 1, axis=0)), both.sum(axis=1)
    return changed.sum(axis=1) / np.where(count >= FEWEST_WITNESSES, count, np.nan)


def stuck(row: Indices, average: Vector, lively: Vector) -> Mask:
    """Which cells repeat their sensor's last one for long, while its neighbours are `lively`."""
    repeats = (np.diff(row, prepend=-1) == 0) & (np.diff(average, prepend=np.nan) == 0)
    run, told = np.cumsum(~repeats), np.isfinite(lively)
    cells, changes = np.bincount(run, told), np.bincount(run, np.where(told, lively, 0))
    return repeats & ((cells >= _STUCK) & (changes > _LIVELY * cells))[run]


def spans(row: Indices, step: Indices, strayed: Mask) -> Indices:
    """A row for each run of strayed cells: its sensor, its first step, and the step after its last."""
    key = np.where(strayed, row, -1)
    first = np.flatnonzero(strayed & (np.diff(key, prepend=-1) != 0))
    last = np.flatnonzero(strayed & (np.diff(key, append=-1) != 0))
    return np.column_stack([row[first], step[first], step[last] + 1])
