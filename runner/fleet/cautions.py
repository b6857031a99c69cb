"""Warnings for readings that do not suit the model, each with the setting that helps. No estimate depends on them."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from ...agents.events import Report
from ...model.arrays import Vector
from ...model.field import Field
from ...model.settings import ModelSettings
from ...model.transform import TURN
from ..inputs.dataset import Dataset
from ..result import SensorTable, Summary

_DIRECTION = re.compile(
    r"direction|richtung|bearing|azimuth|heading|(?<![a-z])(wd|wdir|winddir|mwd|drct|dir|aspect)(?![a-z])",
    re.I,
)
_STRETCHES = 8  # of the span, in which records are compared
_UNEVEN = 0.2  # the share of a sensor's readings that would have to move, to match the others'


def of_sensors(data: Dataset, reports: list[Report]) -> Dataset:
    """Without the readings of sensors that were lost."""
    reported = np.zeros(len(data.ids), dtype=np.bool_)
    reported[np.concatenate([report.sensors for report in reports])] = True
    if (rows := reported[data.sensor]).all():
        return data
    time = None if data.time is None else data.time[rows]
    return Dataset(data.ids, data.sites, data.sensor[rows], data.value[rows], time, data.name)


def with_cautions(summary: Summary, settings: ModelSettings, data: Dataset | None, field: Field) -> Summary:
    """Also with the span of time that the map is the mean of."""
    if data is None or not len(data.value):
        return summary
    found = _directions(settings, data) or _below_zero(settings, data, field), _uneven(settings, data)
    span = None if data.time is None else (_iso(data.time.min()), _iso(data.time.max()))
    return summary.model_copy(update={"warnings": [*summary.warnings, *filter(None, found)], "span": span})


def advice_on_suspects(settings: ModelSettings, sensors: SensorTable) -> str:
    """The peaks of a skewed field are no faults, and leaving them out would remove the storm."""
    scale, average, leave_out = settings.transform.scale, sensors.average, settings.suspects.leave_out
    peaks = int(np.count_nonzero(sensors.suspect & (sensors.score > 0)))
    if scale == "angle" or not peaks or not _skewed(average, peaks):
        return "" if leave_out else " Set suspects.leave_out = true to estimate without them."
    advice = " The readings are skewed, as rain and pollution are, so these may well be real peaks."
    if scale == "linear" and average.min() >= 0:
        advice += f' Try transform.scale = "{"log" if average.min() > 0 else "sqrt"}".'
    return advice + " Set suspects.leave_out = false to keep them." * leave_out


def _skewed(values: Vector, peaks: int) -> bool:
    """Whether the upper tail is much the longer, even without the highest, which faults could have made."""
    rest = np.sort(values)[: len(values) - peaks]
    if len(rest) < 8 or _at_both_ends(values):
        return False
    low, middle, high = np.quantile(rest, [0.05, 0.5, 0.95])
    if middle == rest[0] == 0:  # as where most gauges are dry
        return True
    by_chance = np.clip(2 * np.sqrt(6 / len(rest)), 0.5, 0.9)  # two std of a normal sample's skewness
    lopsided = np.mean((rest - rest.mean()) ** 3) > by_chance * rest.std() ** 3
    return bool(lopsided and high - middle > 1.3 * (middle - low) and high - low > 0.5 * abs(middle))


def _below_zero(settings: ModelSettings, data: Dataset, field: Field) -> str | None:
    transform, mean = settings.transform, field.mean[np.isfinite(field.mean)]
    below = np.count_nonzero(mean < -1e-9 * data.value.max())
    if transform.bounds is not None or data.value.min() < 0 or not below:
        return None
    scale = ', and for skewed readings such as rain also transform.scale = "sqrt"' * (
        transform.scale == "linear"
    )
    return (
        f"No reading is negative, but the map is at {below:,} of {len(mean):,} points, down to {mean.min():.3g}. "
        f"If the field cannot be below zero, set transform.bounds = [0, inf]{scale}."
    )


def _at_both_ends(values: Vector) -> bool:
    """Of a turn, with few in between."""
    share = values / TURN + (0 if values.min() >= 0 else 0.5)
    if not (0 <= share.min() < 0.05 and 0.95 < share.max() <= 1):
        return False
    low, middle, high = (np.count_nonzero(np.abs(share - centre) < 1 / 8) for centre in (0, 0.5, 1))
    # Skewed readings that happen to end near 360 thin out towards the top. Directions grow denser there.
    return bool(min(low, high) > max(1 + middle, 0.02 * len(values)))


def _directions(settings: ModelSettings, data: Dataset) -> str | None:
    low, high = data.value.min(), data.value.max()
    named = _DIRECTION.search(data.name) and low >= -TURN / 2 and low + 7 < high <= TURN
    if settings.transform.scale == "angle" or not (named or _at_both_ends(data.value)):
        return None
    return (
        "The readings look like directions in degrees. Taken as plain numbers, 359 and 1 average to 180. "
        'If they are directions, set transform.scale = "angle".'
    )


def _uneven(settings: ModelSettings, data: Dataset) -> str | None:
    """With σ² given, averages are taken as they are, whenever their readings were made."""
    if settings.noise.variance is None or data.time is None or getattr(settings, "time", None):
        return None
    moments, moment = np.unique(data.time, return_inverse=True)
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


def _iso(seconds: float) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(np.clip(seconds, -6e10, 2.5e11)))
    return moment.isoformat(timespec="seconds").replace("+00:00", "Z")
