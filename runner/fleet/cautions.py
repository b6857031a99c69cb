"""Warnings for readings that do not suit the model, each with the setting that helps. No estimate depends on them."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from ...agents.events import Report
from ...files.inputs.dataset import Dataset
from ...model.arrays import Vector
from ...model.field import Field
from ...model.geometry.space import ground_positions
from ...model.settings import ModelSettings, TransformSettings
from ...model.transform import Transform
from ..result import SensorTable, Summary
from .compass import at_both_ends, like_directions, unlike_degrees
from .timing import about_times

_LEAVE_OUT = " Set suspects.leave_out = true to estimate without them."
_PERCENTAGE = re.compile(r"%|percent|humid|(?<![a-z])rh(?![a-z])", re.I)
_CUT = 0.25  # of the readings, beyond the bounds
_LOWER = 0.75  # of the plain averages


def of_sensors(data: Dataset, reports: list[Report]) -> Dataset:
    """Without the readings of sensors that were lost."""
    reported = np.zeros(len(data.ids), dtype=np.bool_)
    reported[np.concatenate([report.sensors for report in reports])] = True
    if (rows := reported[data.sensor]).all():
        return data
    time, error = (None if each is None else each[rows] for each in (data.time, data.error))
    return replace(data, sensor=data.sensor[rows], value=data.value[rows], time=time, error=error)


def with_cautions(summary: Summary, settings: ModelSettings, data: Dataset | None, field: Field) -> Summary:
    """Also with the span of time that the map is the mean of."""
    if data is None or not len(data.value):
        return summary
    transform, warnings = settings.transform, summary.warnings
    if transform.scale == "angle":
        found = [unlike_degrees(data)]
    elif hint := like_directions(data):  # the suspects are then those by north
        found, warnings = [hint], [each.removesuffix(_LEAVE_OUT) for each in warnings]
    elif transform.bounds is None:
        mean = field.mean[np.isfinite(field.mean)]
        found = [_above_all(data, mean) or _below_zero(transform, data, mean)]
    else:
        found = [_cut_off(transform, data)]
    found += [_no_plain_mean(settings, data), about_times(settings, data)]
    span = None if data.time is None else (_iso(data.time.min()), _iso(data.time.max()))
    return summary.model_copy(update={"warnings": [*warnings, *filter(None, found)], "span": span})


def advice_on_suspects(settings: ModelSettings, sensors: SensorTable) -> str:
    """The peaks of a skewed field and their edges are no faults, and leaving them out would remove the storm."""
    scale, average, leave_out = settings.transform.scale, sensors.average, settings.suspects.leave_out
    if scale != "angle" and sensors.suspect.any() and not at_both_ends(average):
        keep = " Set suspects.leave_out = false to keep them." * leave_out
        if _in_a_long_tail(average, average[sensors.suspect]):
            advice = " The readings are skewed, as rain and pollution are, so these may well be real peaks."
            if scale == "linear" and average.min() >= 0:
                advice += f' Try transform.scale = "{"log" if average.min() > 0 else "sqrt"}".'
            return advice + keep
        if _in_a_long_tail(-average, -average[sensors.suspect]):
            return " The readings are skewed, so these may well be real troughs." + keep
        for sign, name in ((1, "peaks"), (-1, "troughs")):
            if _seconded(sign * average, sensors):
                return f" A sensor next to them stands out too, so these may well be real {name}.{keep}"
    return "" if leave_out else _LEAVE_OUT


def _in_a_long_tail(values: Vector, suspects: Vector) -> bool:
    """Whether the upper tail is much the longer, even without the highest, which faults could have made."""
    rest = np.sort(values)[: len(values) - np.count_nonzero(suspects > np.median(values))]
    if len(rest) < 8:
        return False
    low, middle, high = np.quantile(rest, [0.05, 0.5, 0.95])
    if suspects.max() < low - 3 * (middle - low):  # they are far out on the other side
        return False
    if middle == rest[0] and (middle == 0 or high > middle):  # as where most gauges are dry
        return True
    by_chance = np.clip(2 * np.sqrt(6 / len(rest)), 0.5, 0.9)  # two std of a normal sample's skewness
    # Far from zero, as a temperature is, it takes a plume: a mild skew is common there, and says nothing.
    skewness, tail = (by_chance, 1.3) if low >= -high / 10 and high - low > 0.5 * abs(middle) else (1.5, 3)
    lopsided = np.mean((rest - rest.mean()) ** 3) > skewness * rest.std() ** 3
    return bool(lopsided and high - middle > tail * (middle - low))


def _seconded(values: Vector, sensors: SensorTable) -> bool:
    """Whether the highest suspect stands out, and a sensor next to it does too, as in a plume."""
    peak = int(np.flatnonzero(sensors.suspect)[values[sensors.suspect].argmax()])
    positions, middle = ground_positions(sensors.sites), np.median(values)
    nearest = np.argsort(np.square(positions - positions[peak]).sum(axis=1), kind="stable")[:4]
    high = values[nearest] > middle + 8 * np.median(np.abs(values - middle))  # over 5 std of a normal sample
    return bool(len(values) >= 8 and high[nearest == peak].any() and high.sum() >= 2)


def _below_zero(transform: TransformSettings, data: Dataset, mean: Vector) -> str | None:
    if data.value.min() < 0 or not (below := np.count_nonzero(mean < -1e-9 * data.value.max())):
        return None
    scale = ', and for skewed readings such as rain also transform.scale = "sqrt"' * (
        transform.scale == "linear"
    )
    return (
        f"No reading is negative, but the map is at {below:,} of {len(mean):,} points, down to {mean.min():.3g}. "
        f"If the field cannot be below zero, set transform.bounds = [0, inf]{scale}."
    )


def _above_all(data: Dataset, mean: Vector) -> str | None:
    within = data.value.min() >= 0 and data.value.max() <= 100
    if not (within and _PERCENTAGE.search(data.label) and (above := np.count_nonzero(mean > 100 + 1e-7))):
        return None
    return (
        f"No reading is above 100, but the map is at {above:,} of {len(mean):,} points, up to {mean.max():.4g}. "
        "If the field is a percentage, set transform.bounds = [0, 100]."
    )


def _cut_off(transform: TransformSettings, data: Dataset) -> str | None:
    low, high = transform.limits
    if (outside := np.count_nonzero((data.value < low) | (data.value > high))) <= _CUT * len(data.value):
        return None
    return (
        f"{outside:,} of {len(data.value):,} readings lie outside transform.bounds = [{low:g}, {high:g}], where the "
        f"map is cut off. They run from {data.value.min():.4g} to {data.value.max():.4g}: check the bounds."
    )


def _no_plain_mean(settings: ModelSettings, data: Dataset) -> str | None:
    """The mean of roots or logarithms, taken back, lies below the plain mean: far below, for daily rain."""
    transform, scale = Transform(settings.transform), settings.transform.scale
    if scale not in ("log", "sqrt") or settings.time is not None or data.value.min() < 0:
        return None
    count = np.bincount(data.sensor)
    on_scale, plain = (
        np.bincount(data.sensor, each)[count > 0] / count[count > 0]
        for each in (transform.forward(data.value), data.value)
    )
    if not plain.any() or (share := transform.unbounded(on_scale).sum() / plain.sum()) >= _LOWER:
        return None
    return (
        f"Each sensor's readings are averaged on the {scale} scale, which gives {max(share, 0):.0%} of their plain "
        'mean. So the map shows a typical reading. For a mean or a total, set transform.scale = "linear" and '
        "transform.bounds = [0, inf]."
    )


def _iso(seconds: float) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(np.clip(seconds, -6e10, 2.5e11)))
    return moment.isoformat(timespec="seconds").replace("+00:00", "Z")
