"""Holds the band to the errors that the sensors really show: by the distance from other sensors, by place, by step.

Each part is used only if it earns its place in the likelihood of those errors.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from ..model.arrays import Array, Indices, Mask, Matrix, Vector
from ..model.fitting.descent import first_best
from ..model.fitting.likelihood import robust_variance
from ..model.fitting.search import price
from ..model.geometry.distances import spacing
from ..model.outliers import GROSS
from ..model.posterior.widening import OCTAVES, Widening
from .census import Timeline
from .faults import chunks_of
from .network.neighbourhood import Neighbourhood
from .solve.system import LocalSystem
from .witnesses import Witnesses

_REACHES = (4, 8, 16)  # witnesses
_SPANS = (0, 2, 8)  # steps to either side
_POWERS = (0.3, 0.55, 0.8, 1.0)
_PRIOR = 0.1  # errors: as so many the variance of the whole map counts
_OF_A_DISTANCE = 5.0  # and as so many the kernel's own, at each distance
_WILDEST = 50.0  # of a squared error, in what holds for the whole map
_CORRELATED = 0.02  # what a cell gains in −2 log L only because its witnesses' errors are made of it
_DEAR = 5.0  # times the price of a parameter: neighbours' errors are made of each other, so chance gains much
_SIZES = 2.0 ** np.arange(-6, 7, 1 / 4)


async def calibrate_map(
    witnesses: Witnesses,
    net: Neighbourhood,
    used: Mask,
    informative: Mask,
    system: LocalSystem,
    residual: Vector,
    standard: Vector,
) -> tuple[Widening, Vector]:
    """Also the logarithm of each own sensor's factor. `used` and `informative` are for the witnesses' sensors.

    The others are for those in use: each one's `residual` from the mean, and its `standard` error given all others.
    """
    covariance = system.nearby.covariance
    squares, weights = np.zeros((2, len(used), 1))
    squares[used, 0], weights[used, 0] = np.square(standard), informative[used] & (standard != 0)
    level, found = await _by_place(witnesses, squares, weights, [np.zeros(1, np.int64)], (0,), _CORRELATED)
    local = np.zeros(len(net.own)) if found is None else found[used, 0]

    # The errors of each sensor given its predecessors are independent, and come at all distances.
    errors = np.minimum(
        np.square(await system.factor(residual[:, None]))[:, 0] / np.exp(local), 10 * _WILDEST
    )
    gap = (
        net.layout.shared(("gap", covariance), lambda: spacing(system.nearby.tree, 1))
        or covariance.kernel.range
    )
    distance = system.gaps
    told = informative[used] & np.isfinite(distance)
    octave = (
        np.log2(np.maximum(distance[told] / gap, 1e-9)).round().clip(OCTAVES[0], OCTAVES[-1]) - OCTAVES[0]
    )
    own = [np.bincount(octave.astype(np.int64), each, len(OCTAVES)) for each in (None, errors[told])]
    counts, totals = await net.sum(np.array(own, dtype=np.float64))
    by_distance = _by_distance(np.round(counts), totals)
    if found is not None:  # then the level is that of the errors at the usual distance
        by_distance += level - np.interp(0, OCTAVES, by_distance)
    return Widening(gap, by_distance, found is not None), local


async def with_strays(net: Neighbourhood, widening: Widening, scores: Vector) -> Widening:
    """`scores` are those of the own sensors that were left out. Short of a gross fault, a new one may read so too."""
    (excess,) = await net.sum(np.square(scores[np.abs(scores) < GROSS]).sum(keepdims=True))
    return replace(widening, of_a_reading=math.sqrt(1 + excess / len(net.layout)))


def _by_distance(counts: Vector, totals: Vector) -> Vector:
    """The logarithm of a factor for each of `OCTAVES`."""
    seen = counts > 0
    if not totals.sum() > 0:
        return np.zeros(len(OCTAVES))
    level = totals.sum() / counts.sum()
    counts, totals = counts[seen], totals[seen] / level
    factors = (_OF_A_DISTANCE + totals) / (_OF_A_DISTANCE + counts)
    gain = (totals * (1 - 1 / factors) - counts * np.log(factors)).sum()
    earned = gain > len(counts) + 2 * price(int(counts.sum()))
    return np.interp(OCTAVES, OCTAVES[seen], np.log(factors) * earned)


async def calibrate_steps(
    witnesses: Witnesses, timeline: Timeline, sensor: Indices, step: Indices, standard: Vector, events: bool
) -> tuple[Widening, Matrix]:
    """Also the logarithm of each own sensor's factor in each step. `standard` is each cell's error given its witnesses.

    Those are measured as the terms were fitted, by Student's t. So heavy tails widen the band.
    """
    net = witnesses.net
    counts = np.bincount(
        np.searchsorted(_SIZES, np.abs(standard)).clip(0, len(_SIZES) - 1), minlength=len(_SIZES)
    )
    unit = robust_variance(_SIZES * 2**-0.125, np.round(await net.sum(counts.astype(np.float64))))
    table, weights = np.zeros((2, len(net.own), len(timeline)))
    table[sensor, step - timeline.first] = np.square(standard) / unit
    weights[sensor, step - timeline.first] = 1
    chunks = [steps - timeline.first for steps in chunks_of(net, timeline)]
    level, local = await _by_place(
        witnesses, table, weights, chunks, _SPANS, -math.inf if events else _CORRELATED
    )
    found = Widening(1.0, np.full(len(OCTAVES), level), local is not None)
    # Neighbours that agree within a step do not show that a gap in time is easy to bridge. So nothing narrows.
    return found, 0 * table if local is None else np.maximum(local, 0)


async def _by_place(
    witnesses: Witnesses,
    squares: Matrix,
    weights: Matrix,
    chunks: list[Indices],
    spans: tuple[int, ...],
    toll: float,
) -> tuple[float, Matrix | None]:
    """The logarithms of the usual factor, and of what each own sensor and step adds to it, if that earns its place.

    A factor is a power of (ν + Σ e²) / (ν + n) over the n errors e nearby, in units of the usual one. It is chosen
    by how well it foretells each sensor's errors from the others'.
    """
    net, told, own = witnesses.net, weights > 0, np.stack([squares * weights, weights], axis=-1)
    sums = np.zeros((len(_REACHES), *own.shape))
    for steps in chunks:
        known = await witnesses.channel.exchange(own[:, steps])
        for place, reach in enumerate(_REACHES):
            sums[place][:, steps] = known.take(witnesses.columns.T[1 : reach + 1], axis=0).sum(axis=0)
    errors = squares[told]
    count, total = await net.sum(
        np.array([len(errors), np.minimum(errors, _WILDEST).sum()], dtype=np.float64)
    )
    if (count := round(count)) < 2 * _REACHES[0] or not total > 0:
        return 0.0, None
    usual = float(total) / count

    def factors(near: Array, power: float) -> Array:
        return ((_PRIOR + near[..., 0] / usual) / (_PRIOR + near[..., 1])) ** power

    forms, scores = [*itertools.product(range(len(_REACHES)), spans)], list[tuple[float, float, float]]()
    for reach, span in forms:
        near = _within(sums[reach], span)[told]
        for power in _POWERS:
            each = factors(near, power)
            scores.append(
                (
                    np.log(each).sum(),
                    np.minimum(errors / each, _WILDEST).sum(),
                    np.minimum(each, _WILDEST).sum(),
                )
            )
    logs, totals, sizes = (await net.sum(np.array(scores))).T
    deviances = logs + count * np.log(totals / total)
    best = first_best(deviances)
    if -deviances[best] < _DEAR * price(count) + toll * count:
        return math.log(usual), None
    (reach, span), power = forms[best // len(_POWERS)], _POWERS[best % len(_POWERS)]
    # Factors that are too large in the calm parts must not narrow the band in the rough ones.
    level = max(totals[best] / count, total / sizes[best])
    return math.log(level), np.log(factors(_within(sums[reach] + own, span), power))


def _within(table: Array, span: int) -> Array:
    """The sums over so many steps to either side. A running sum would lose its digits to one wild error."""
    found = table.copy()
    for lag in range(1, min(span + 1, table.shape[1])):
        found[:, lag:] += table[:, :-lag]
        found[:, :-lag] += table[:, lag:]
    return found
