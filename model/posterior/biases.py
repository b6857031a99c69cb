"""A sensor's offset and drift: how far it reads above what its neighbours predict, and how fast that grows.

The smoothed field would not do as the yardstick, since it follows the sensor part of the way.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Columns, Indices, Mask, Matrix, Vector
from ..kernels import DAY, Covariance, Term
from .process import SpaceTimeModel

_WITNESSES = 12
_OVERLAP = 1 / 3  # of the longest: a neighbour that shares fewer steps with the sensor is passed over
_BIASED, _MOST_BIASED = 4.0, 3  # std from the rest, at which a neighbour is set aside; and how many may be
_ABSENT = 1e6  # times the variance
_JITTER = 1e-9


@dataclass(frozen=True, eq=False)
class Biases(Columns):
    """On the scale of the model. `drift` is per day, and `steps` counts those shared with a neighbour."""

    offset: Vector
    drift: Vector
    offset_std: Vector
    drift_std: Vector
    steps: Vector


def find_biases(
    model: SpaceTimeModel, positions: Matrix, residual: Matrix, present: Mask, sound: Mask, rows: Indices
) -> Matrix:
    """Packed `Biases` of some rows of the tables, which are sensors × steps. `sound` cells did not stray."""
    days, found = np.arange(residual.shape[1]) * model.step / DAY, np.zeros((len(rows), Biases.width()))
    for place, row in enumerate(rows.tolist()):
        order = np.argsort(np.square(positions - positions[row]).sum(axis=1), kind="stable")
        near = order[order != row][:_WITNESSES]
        own = sound[row] if 2 * sound[row].sum() > present[row].sum() else present[row]
        shared = sound[near] & own
        overlap = shared.sum(axis=1)
        if not (kept := overlap > _OVERLAP * overlap.max(initial=0)).any():
            continue
        lines = _lines(residual[row] - residual[near[kept]], shared[kept], days - days[own].mean())
        circle, span = positions[np.append(row, near[kept])], max(int(np.ptp(np.flatnonzero(own))) + 1, 2)
        (offset, offset_std), (drift, drift_std) = (
            _kriged(*_left_in(model, weights, int(overlap.max())), circle, values)
            for weights, values in zip(_overlaps(span, model.step / DAY), lines, strict=True)
        )
        found[place] = offset, drift, offset_std, drift_std, overlap.max()
    return found


def _overlaps(steps: int, days: float) -> Matrix:
    """Σ wₜ wₜ₊ₗ for each lag l, for the weights w of a mean over some steps, and for those of a slope."""
    lag = np.arange(float(steps))
    left = steps - lag
    of_slope = (left * (left**2 - 1) / 12 - left * lag**2 / 4) / (days * steps * (steps**2 - 1) / 12) ** 2
    return np.array([left / steps**2, of_slope])


def _left_in(model: SpaceTimeModel, overlaps: Vector, cells: int) -> tuple[list[Term], float]:
    """The terms and the noise, with the variance that each has in such a weighted sum."""
    lags = np.arange(float(len(overlaps))) * model.step
    shares = [max(2 * overlaps @ term.time.at(lags) - overlaps[0], 0) for term in model.covariance.terms]
    terms = [
        replace(term, variance=term.variance * share)
        for term, share in zip(model.covariance.terms, shares, strict=True)
    ]
    least = _JITTER * sum(term.variance for term in model.covariance.terms)
    noise = (model.covariance.noise * len(overlaps) / cells + least) * overlaps[0]
    return terms, noise + _JITTER * sum(term.variance for term in terms)


def _lines(values: Matrix, present: Mask, days: Vector) -> tuple[Vector, Vector]:
    """Least squares for each row: its level on day 0, and its slope."""
    count, values = present.sum(axis=1), np.where(present, values, 0)
    middle = present @ days / count
    centred = (days - middle[:, None]) * present
    slope = (centred * values).sum(axis=1) / np.where(count > 1, np.square(centred).sum(axis=1), np.inf)
    return values.sum(axis=1) / count - slope * middle, slope


def _kriged(terms: list[Term], noise: float, positions: Matrix, values: Vector) -> tuple[float, float]:
    """Ordinary kriging at the first sensor from the others, without those that are biased themselves.

    The std is that of all but the first sensor's own terms, which are what is sought.
    """
    covariance = Covariance(tuple(terms), noise).among(positions) + noise * np.eye(len(positions))
    known = np.append(0, values - (middle := float(np.median(values))))
    absent = np.arange(len(known)) == 0
    while True:
        precision = np.linalg.inv(covariance + np.diag(absent * _ABSENT * covariance[0, 0]))
        total = precision.sum(axis=1)
        precision -= np.outer(total, total) / total.sum()
        z = precision @ known
        sizes = np.abs(z) / np.sqrt(np.maximum(precision.diagonal(), 1e-300)) * ~absent
        usual = np.median(sizes[~absent]) / 0.6745
        if absent.sum() > min(_MOST_BIASED, len(values) // 4) or sizes.max() <= _BIASED * usual:
            break
        absent[sizes.argmax()] = True
    weights = precision[0] / precision[0, 0]
    variance = weights @ covariance @ weights - sum(term.variance for term in terms if term.own)
    return middle - float(weights @ known), float(np.sqrt(max(variance, 0)))
