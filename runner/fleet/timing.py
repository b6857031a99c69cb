"""Warnings for one map of readings whose times the network could not allow for. No estimate depends on them."""

import numpy as np
from scipy.special import fdtrc

from ...files.inputs.dataset import Dataset
from ...model.arrays import Vector
from ...model.settings import ModelSettings
from ...model.transform import Transform

_STRETCHES = 8  # of the span, in which records are compared
_UNEVEN = 0.2  # the share of a sensor's readings that would have to move, to match the others'
_STRONG, _CHANCE = 0.25, 0.01  # the share of the readings' variance that goes with their times; by chance


def about_times(settings: ModelSettings, data: Dataset) -> str | None:
    if data.time is None or settings.time is not None:
        return None
    if found := _visits(Transform(settings.transform), data, data.time):
        return found
    return None if settings.noise.variance is None else _uneven(data, data.time)


def _visits(transform: Transform, data: Dataset, time: Vector) -> str | None:
    """Where no sensor stays for long, as in a survey, nothing tells the course in time from the field."""
    order = np.lexsort((time, data.sensor))
    starts = np.flatnonzero(np.diff(data.sensor[order], prepend=-1))
    first, last = time[order[starts]], time[order[np.append(starts[1:], len(order)) - 1]]
    moments, moment = np.unique(first, return_inverse=True)
    size = min(_STRETCHES, len(moments), len(first) // 4)
    if size < 2 or np.count_nonzero(last - first > np.ptp(time) / _STRETCHES) > 0:
        return None
    stretch, within, total = moment * size // len(moments), 0.0, 0.0
    for values in transform.components(data.value[order[starts]]):
        means = np.bincount(stretch, values) / np.bincount(stretch)
        within += float(np.square(values - means[stretch]).sum()) / (len(first) - size)
        total += float(values.var(ddof=1))
    between = (total * (len(first) - 1) - within * (len(first) - size)) / (size - 1)
    if within >= (1 - _STRONG) * total or (
        within > 0 and fdtrc(size - 1, len(first) - size, between / within) > _CHANCE
    ):
        return None
    return (
        "The places were visited one after another, and the readings go with their times: those account for "
        f"{min(1 - within / total, 0.99):.0%} of the variance. If the field changes with time, the map shows that as a "
        "pattern in place. Add a sensor that logs throughout, or set data.start and data.end to a shorter span."
    )


def _uneven(data: Dataset, time: Vector) -> str | None:
    """With σ² given, averages are taken as they are, whenever their readings were made."""
    moments, moment = np.unique(time, return_inverse=True)
    size, sensors = min(_STRETCHES, len(moments)), len(data.ids)
    cell = data.sensor * size + moment * size // len(moments)
    counts = np.bincount(cell, minlength=sensors * size).reshape(sensors, size)
    counts = counts[counts.any(axis=1)]
    total = counts.sum(axis=1)
    if total.max() < 2:
        return None
    shares = counts / total[:, None]
    # Each record is held against the one that covers the span most evenly.
    moved = np.abs(shares - shares[np.argsort(counts.min(axis=1) / total)[-1]]).sum(axis=1) / 2
    # Few readings cannot fill all stretches alike.
    allowed = _UNEVEN + 0.6 * np.sqrt(size / np.median(total)) * (np.median(total) < 4 * size)
    if not (uneven := np.count_nonzero(moved > min(allowed, 0.45))):
        return None
    return (
        f"The records are uneven: {uneven:,} of {len(total):,} sensors report at other times than the rest. With "
        "noise.variance given, their averages count as they are, so a change in time shows as one in place. Leave "
        "noise.variance out, and the network allows for that; or set data.start and data.end to a span that all share."
    )
