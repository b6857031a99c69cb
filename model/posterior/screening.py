"""Which sensors a filter can do without, since nearer ones screen them off.

That depends on the terms and the noise: a rough field that is read well needs few sensors, and a smooth one in much
noise needs many. Kriging in space tells it at little cost. It is tried on the field, and on the field's changes over
some lags, for quick terms may hide under slow ones. In each trial other sensors are absent.
"""

import numpy as np

from ..arrays import Array, Mask, Matrix, Vector
from ..kernels import Covariance, TimeKernel

_LOSS = 0.02  # the share that the variance of the error may gain at the worst spot
_LAGS = (None, 1, None, 8)  # in steps; None is the field itself
_ROUNDS = 3  # of trials
_OUTAGE = 0.02  # the weight of a trial in which the nearer half of the sensors is silent
_ABSENT, _JITTER = 1e6, 1e-8  # times the variance


def needed(
    covariance: Covariance,
    step: float,
    sensors: Matrix,
    spots: Matrix,
    cells: tuple[Mask, Matrix],
    kept: Mask,
) -> Mask:
    """Sensors go one by one, the least telling first, until the error at some spot would grow too much.

    Args:
        covariance: The terms.
        step: Its length in seconds.
        sensors: Their positions.
        spots: Positions at which the field is wanted.
        cells: Which are present, and their noise, as steps × sensors.
        kept: The sensors that stay in any case.
    """
    sill = covariance.kernel.sill + covariance.nugget
    lags = (*_LAGS * _ROUNDS, None)
    weight = np.append(np.full(len(lags) - 1, (1 - _OUTAGE) / (len(lags) - 1)), _OUTAGE)
    noise = np.minimum(_noises(*cells, len(lags)), _ABSENT * sill) + _JITTER * sill
    distance = np.square(sensors - sensors[kept].mean(axis=0)).sum(axis=1)
    noise[-1, distance <= np.median(distance)] = _ABSENT * sill
    precision, weights, variance = _kriged(covariance, step, lags, sensors, spots, noise)
    weights *= np.sqrt(weight[:, None] / (weight @ variance + _JITTER * sill))[..., None]

    left, lost = np.full(len(sensors), True), np.zeros(len(spots))
    while len(free := np.flatnonzero(left & ~kept)):
        each = np.square(weights[..., free]) / precision[:, None, free, free]
        losses = lost[:, None] + each.sum(axis=0)
        best = np.square(losses).sum(axis=0).argmin()
        least, lost = free[best], losses[:, best]
        if lost.max() > _LOSS:
            break
        left[least] = False
        row = (precision[:, least] / precision[:, least, least, None])[:, None]
        weights -= weights[..., least, None] * row
        precision -= precision[..., least, None] * row
    return left


def _noises(present: Mask, noise: Matrix, trials: int) -> Matrix:
    """Of each sensor in each trial, and infinite where it is absent.

    They go by the record only coarsely, so that a live node's filters seldom change their sensors.
    """
    count = np.count_nonzero(present, axis=0)
    usual = np.ldexp(0.75, np.frexp((noise * present).sum(axis=0) / np.maximum(count, 1) + 1e-300)[1])
    share = np.clip(np.round(4 * count / len(present)) / 4, 0.25, 0.75)
    lots = np.random.default_rng(0).permuted(np.indices((trials, len(share)))[0], axis=0)
    return np.where(lots < share * trials, usual, np.inf)


def _kriged(
    covariance: Covariance,
    step: float,
    lags: tuple[int | None, ...],
    sensors: Matrix,
    spots: Matrix,
    noise: Matrix,
) -> tuple[Array, Array, Matrix]:
    """For each trial: the precision of the sensors, each spot's weights on them, and the variance of its error."""
    terms, sill = covariance.terms, covariance.kernel.sill
    shares: Matrix = np.array([[_changing(term.time, lag, step) for term in terms] for lag in lags])
    of_field: Vector = np.array([not term.own for term in terms])
    level = np.array([sill if lag is None else 0.0 for lag in lags])[:, None, None]  # of the unknown mean
    among = level + np.tensordot(shares, [term.among(sensors) for term in terms], 1)
    across = level + np.tensordot(
        shares * of_field, [term.paired(spots[:, None], sensors) for term in terms], 1
    )
    precision = np.asarray(np.linalg.inv(among + noise[..., None] * np.eye(len(sensors))), np.float64)
    weights = across @ precision
    prior = level[:, 0] + (shares * of_field) @ np.array([[term.variance] for term in terms])
    return precision, weights, np.maximum(prior - np.vecdot(weights, across), 0)


def _changing(time: TimeKernel, lag: int | None, step: float) -> float:
    """The semivariogram of a kernel in time."""
    return 1.0 if lag is None else 1 - float(time.at(np.array(lag * step)))
