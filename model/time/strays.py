"""The test that finds when a sensor strayed from its neighbours. docs/model/time.md explains it."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Indices, Mask, Matrix, Vector
from ..covariance.kernels import Term
from ..covariance.outliers import cross_examine

WITNESSES = 12
FEWEST_WITNESSES = 4  # present in a step, below which nobody can be outvoted
_DOUBT = 3.0  # a span goes on while the scores stay above this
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
    doubted = np.flatnonzero(np.abs(rough) > _DOUBT)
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
    doubted = size > _DOUBT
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
