"""Warnings for readings that do not suit the model, each with the setting that helps. No estimate depends on them."""

import re
from dataclasses import replace

import numpy as np

from ...agents.events import Report
from ...files.inputs.dataset import Dataset
from ...model.arrays import Vector
from ...model.field import Field
from ...model.notices.notice import Notice, as_notices
from ...model.settings import ModelSettings, TransformSettings
from ...model.transform import Transform
from .compass import like_directions, unlike_degrees
from .timing import about_times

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


def cautions(settings: ModelSettings, data: Dataset | None, field: Field) -> list[Notice]:
    if data is None or not len(data.value):
        return []
    transform = settings.transform
    found: list[Notice | str | None]
    if transform.scale == "angle":
        found = [unlike_degrees(data)]
    elif hint := like_directions(data):
        found = [Notice(code="like_directions", text=hint)]
    elif transform.bounds is None:
        mean = field.mean[np.isfinite(field.mean)]
        found = [_above_all(data, mean) or _below_zero(transform, data, mean)]
    else:
        found = [_cut_off(transform, data)]
    found += [_no_plain_mean(settings, data), about_times(settings, data)]
    return list(as_notices(each for each in found if each))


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
