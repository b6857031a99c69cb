"""Which agent is asked about which points, sensors and areas."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import cKDTree

from ...agents.blueprint import Blueprint
from ...agents.events import Ask, Report
from ...model.arrays import Indices, Vector, runs
from ...model.geometry.roster import group
from ...model.geometry.sites import Sites
from ...model.geometry.space import ground_positions
from ...model.posterior.tiles import Tiling, cells
from ...protocols.estimate import patches_of

if TYPE_CHECKING:
    from ..predict.areas import AreaQuestions

_ASK_PLACES = 50_000  # in one Ask
_ROWS = 3_000_000  # in one answer, which must fit in a message
_MIXED_ROWS = 500_000
_POINTS = 20_000  # that get every step, in one question
_DISTRICT = 1_000  # sensors that are worth another agent's help


def plan_asks(
    blueprint: Blueprint,
    reports: list[Report],
    points: Sites,
    times: Vector | None,
    areas: "AreaQuestions | None",
    requests: Iterator[int],
) -> list[tuple[int, Ask]]:
    """The questions of a run, each with the agent that gets it.

    Args:
        blueprint: What all agents know.
        reports: Those of the piece of the network that is to answer.
        points: Where the field is wanted. The sensors are always asked about.
        times: With `[time]`, that of each point. With none, the points get every step.
        areas: The polygons whose averages are wanted.
        requests: Numbers that no question has had.
    """
    if reports[0].estimate.calibration is not None:
        asks = _of_mixed_network(blueprint, reports, points, times, requests)
    elif reports[0].estimate.time is None:
        asks = list(_for_one_map(blueprint, reports, points, requests))
    else:
        asks = _over_time(blueprint, reports, points, times, requests)
    if areas is not None:
        asks += _for_areas(blueprint, reports, areas, requests)
    return asks


def _for_one_map(
    blueprint: Blueprint, reports: list[Report], points: Sites, requests: Iterator[int]
) -> Iterator[tuple[int, Ask]]:
    """Each tile goes whole to the agent nearest its centre, so that it is factorised once, close to home."""
    sensors = np.sort(np.concatenate([report.sensors for report in reports]))
    layout = blueprint.layout(
        np.setdiff1d(sensors, np.concatenate([r.left_out for r in reports]), assume_unique=True)
    )
    estimate = reports[0].estimate
    nearby = layout.nearby(blueprint.model.covariance_of(estimate.kernel, estimate.noise))
    positions = np.vstack(
        [nearby.space.positions(part) for part in (points, blueprint.roster.sites[sensors])]
    )
    if estimate.method == "exact":
        tiles = cells(nearby, positions)
    else:
        tiles = Tiling(nearby.levels).districts(positions, len(sensors), len(sensors) // (2 * len(reports)))
    _, nearest = nearby.tree.query(np.array([centre for centre, _ in tiles]))
    shares: dict[int, list[Indices]] = {}
    for agent, (_, members) in zip(layout.owner[nearest].tolist(), tiles, strict=True):
        shares.setdefault(agent, []).append(members)
    parts = [[(agent, places) for places in _parts(shares[agent])] for agent in sorted(shares)]
    for agent, places in filter(None, itertools.chain(*itertools.zip_longest(*parts))):
        yield agent, _ask(next(requests), places, points, sensors)


def _ask(
    request: int,
    places: Indices,
    points: Sites,
    sensors: Indices,
    times: Vector | None = None,
    steps: bool = False,
) -> Ask:
    """About some `places` among the points followed by the sensors. With `steps` and no times, at every step."""
    rows = places[places < len(points)]
    return Ask(
        request=request,
        coordinates=points.coordinates[rows],
        covariates=dict(points[rows].covariates),
        sensors=sensors[places[places >= len(points)] - len(points)],
        rows=rows,
        times=None if times is None else times[rows],
        each_step=steps and times is None,
    )


def _of_mixed_network(
    blueprint: Blueprint, reports: list[Report], points: Sites, times: Vector | None, requests: Iterator[int]
) -> list[tuple[int, Ask]]:
    """Each is for a compact district, and goes to the owner of the sensor nearest its middle."""
    roster, estimate = blueprint.roster, reports[0].estimate
    heard = np.sort(np.concatenate([report.sensors for report in reports]))
    timed, steps = estimate.steps is not None, len(range(*estimate.steps)) if estimate.steps else 1
    sensors = np.flatnonzero(~np.isin(roster.owner, estimate.lost_agents)) if timed else heard
    positions = np.vstack([ground_positions(part) for part in (points, roster.sites[sensors])])
    size = len(points) * (steps if times is None else 1) + len(sensors) * steps
    tree, asks = cKDTree(ground_positions(roster.sites[heard])), list[tuple[int, Ask]]()
    for _, part in runs(group(positions, min(-(-size // _MIXED_ROWS), len(positions)))):
        ask = _ask(next(requests), part, points, sensors, times, steps=timed)
        asks.append((int(roster.owner[heard[tree.query(positions[part].mean(axis=0))[1]]]), ask))
    return asks


def _parts(tiles: list[Indices]) -> list[Indices]:
    places = np.concatenate(tiles)
    return np.array_split(places, -(-len(places) // _ASK_PLACES))


def _for_areas(
    blueprint: Blueprint, reports: list[Report], questions: "AreaQuestions", requests: Iterator[int]
) -> Iterator[tuple[int, Ask]]:
    """Each batch goes to the agent nearest its middle."""
    roster, sensors = blueprint.roster, np.concatenate([report.sensors for report in reports])
    tree = cKDTree(ground_positions(roster.sites[sensors]), balanced_tree=False)
    for middle, areas in questions.batches(reports[0].estimate):
        agent = int(roster.owner[sensors[tree.query(ground_positions(middle)[0])[1]]])
        nowhere = np.zeros((0, len(roster.sites.axes)))
        yield agent, Ask(request=next(requests), coordinates=nowhere, areas=areas)


def _over_time(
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
        ask = _ask(next(requests), part, points, sensors, times, steps=True)
        asks.append((int(layout.owner[patches.centre(int(patch[part[len(part) // 2]]))]), ask))
    return asks
