"""The questions of a run with `[time]`. Each costs a run of the smoother for each patch that it touches."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...agents.blueprint import Blueprint
from ...agents.events import Ask, Report
from ...model.arrays import Indices, Vector, runs
from ...model.geometry.sites import Sites
from ...protocols.time.estimate import patches_of

_ROWS = 3_000_000  # in one answer, which must fit in a message
_POINTS = 20_000  # that get every step, in one question
_PATCHES = 8  # in one question, so that a run shows progress


def asks_over_time(
    blueprint: Blueprint, reports: list[Report], points: Sites, times: Vector | None, requests: Iterator[int]
) -> list[tuple[int, Ask]]:
    """Each patch goes to the owner of its middle sensor. Sensors with no readings get a series too."""
    roster, estimate = blueprint.roster, reports[0].estimate
    assert estimate.steps is not None
    steps = len(range(*estimate.steps))
    layout = blueprint.layout(np.sort(np.concatenate([report.sensors for report in reports])))
    patches = patches_of(layout, blueprint.model, steps)
    of_sensors = patches.of_places(layout.space.positions(roster.sites))
    of_sensors[layout.sensors] = patches.of_sensor
    sensors = np.flatnonzero(~np.isin(roster.owner, estimate.lost_agents))
    rows_of = dict(runs(patches.of_places(layout.space.positions(points))))
    shares: dict[int, list[tuple[Indices, Indices]]] = {}
    for patch, members in runs(of_sensors[sensors]):
        agent = int(layout.owner[patches.centre(patch)])
        shares.setdefault(agent, []).append((rows_of.get(patch, sensors[:0]), sensors[members]))
    parts = [
        [(agent, *part) for part in _parts(shares[agent], steps, times is None)] for agent in sorted(shares)
    ]
    return [
        (
            agent,
            Ask(
                request=next(requests),
                coordinates=points.coordinates[rows],
                covariates=dict(points[rows].covariates),
                sensors=asked,
                rows=rows,
                times=None if times is None else times[rows],
                each_step=times is None,
            ),
        )
        for agent, rows, asked in filter(None, itertools.chain(*itertools.zip_longest(*parts)))
    ]


def _parts(
    patches: list[tuple[Indices, Indices]], steps: int, each_step: bool
) -> Iterator[tuple[Indices, Indices]]:
    for first in range(0, len(patches), _PATCHES):
        rows, sensors = map(np.concatenate, zip(*patches[first : first + _PATCHES], strict=True))
        size = (len(rows) * (steps if each_step else 1) + len(sensors) * steps) / _ROWS
        count = int(max(size, each_step * len(rows) / _POINTS)) + 1
        for part in zip(np.array_split(rows, count), np.array_split(sensors, count), strict=True):
            if len(part[0]) or len(part[1]):
                yield part
