"""What the scale changes in the sensors' table: bounds hold there too, and directions go round."""

from dataclasses import replace

import numpy as np

from ...agents.span import turning
from ...model.arrays import Indices, Vector
from ...model.transform import Transform, direction
from ..result import SensorTable
from .harvest import Harvest


def errors_of(harvest: Harvest, order: Indices) -> Vector | None:
    found = [np.zeros(len(each.sensors)) if each.error is None else each.error for each in harvest.reports]
    return error if (error := np.concatenate(found)[order]).any() else None


def on_scale(table: SensorTable, transform: Transform, harvest: Harvest) -> SensorTable:
    if not transform.circular:
        return replace(table, mean=transform.bounded(table.mean), loo_mean=transform.bounded(table.loo_mean))
    sensors = np.concatenate([report.sensors for report in harvest.reports])
    order = np.argsort(sensors)
    vectors = np.hstack([report.vectors for report in harvest.reports if report.vectors is not None])
    average, z = vectors[:2, order], vectors[2:, order]
    for ask, answer in harvest.answers:
        if answer.local_z is not None and answer.east_z is not None:
            z[:, sensors[order].searchsorted(ask.sensors)] = answer.local_z, answer.east_z
    north, east = average + z * np.square(table.loo_std)
    return replace(
        table, loo_mean=direction(north, east), loo_std=turning(table.loo_std, np.hypot(north, east))
    )
