"""The questions of a run with `[time]`. Each costs a run of the smoother for each patch that it touches."""

import math
from collections.abc import Iterator

import numpy as np

from ...agents.blueprint import Blueprint
from ...agents.events import Ask, Report
from ...model.arrays import Vector
from ...model.geometry.sites import Sites
from ...protocols.time.estimate import patches_of

_ROWS = 3_000_000  # in one answer, which must fit in a message
_POINTS = 20_000  # that get every step, in one question
_DISTRICT = 1_000  # sensors that are worth another agent's help


def asks_over_time(
    blueprint: Blueprint, reports: list[Report], points: Sites, times: Vector | None, requests: Iterator[int]
) -> list[tuple[int, Ask]]:
    """Each is for a compact district, and goes to an agent in its middle. Sensors with no readings get a series too.

    The patches along a border are run for both sides, so the districts are few.
    """
    roster, estimate = blueprint.roster, reports[0].estimate
    assert estimate.steps is not None
    steps = len(range(*estimate.steps))
    layout = blueprint.layout(np.sort(np.concatenate([report.sensors for report in reports])))
    patches = patches_of(layout, blueprint.model, steps)
    of_sensors = patches.of_places(layout.space.positions(roster.sites))
    of_sensors[layout.sensors] = patches.of_sensor
    sensors = np.flatnonzero(~np.isin(roster.owner, estimate.lost_agents))
    patch = np.append(patches.of_places(layout.space.positions(points)), of_sensors[sensors])
    each_step = times is None
    size = np.repeat(
        [max(steps / _ROWS, 1 / _POINTS) if each_step else 1 / _ROWS, steps / _ROWS],
        [len(points), len(sensors)],
    )
    order = np.argsort(patch, kind="stable")
    filled = np.cumsum(size[order])
    count = max(math.ceil(filled[-1]), min(len(reports), len(sensors) // _DISTRICT))
    asks: list[tuple[int, Ask]] = []
    for part in filter(
        len, np.split(order, np.searchsorted(filled, filled[-1] * np.arange(1, count) / count))
    ):
        rows = part[part < len(points)]
        ask = Ask(
            request=next(requests),
            coordinates=points.coordinates[rows],
            covariates=dict(points[rows].covariates),
            sensors=sensors[part[part >= len(points)] - len(points)],
            rows=rows,
            times=None if times is None else times[rows],
            each_step=each_step,
        )
        asks.append((int(layout.owner[patches.centre(int(patch[part[len(part) // 2]]))]), ask))
    return asks
