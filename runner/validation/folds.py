"""What each test leaves out: blocks, whole sensors, or stretches of records or tracks. No reading has a say."""

import math

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, cKDTree

from ...model.arrays import Indices, Mask, Matrix, runs
from ...model.geometry.sites import Sites
from ...model.geometry.space import ground_positions

_FEWEST = 8  # blocks
_TRIED = 4000  # places, to measure the gaps
_ENOUGH = 20_000  # sensors scored, after which more folds change nothing
_STATION_FOLDS = 5
_LONGEST = 24  # steps in one stretch
_STRETCHES = 25  # of a track, at least
_ENOUGH_ALONG = 2_000  # readings along tracks


def of_stations(sites: Sites, present: Mask) -> list[Mask]:
    """A fifth of the stations at a time. Those at one position go together."""
    rows = np.flatnonzero(present.any(axis=1))
    place = np.unique(sites.coordinates[rows], axis=0, return_inverse=True)[1].ravel()
    place = place if place.max() else np.arange(len(rows))
    fold = np.full(len(present), -1)
    fold[rows] = np.random.RandomState(0).permutation(place.max() + 1)[place] % _STATION_FOLDS
    return [present & (fold == number)[:, None] for number in range(fold.max() + 1)]


def stretches(present: Mask) -> Mask:
    """About a tenth of each record, in stretches of 1 to 24 steps, at other times for each sensor."""
    random = np.random.RandomState(0)
    sensors, steps = present.shape
    longest = int(np.clip(steps // 8, 1, _LONGEST))
    period = min(5 * (longest + 1), steps)  # holds one stretch
    periods, step = -(-steps // period), np.arange(steps)
    length = random.randint(1, longest + 1, (sensors, periods))
    first = (random.random_sample(length.shape) * (period - length + 1)).astype(np.int64)
    into = step % period - first[:, step // period]
    out = present & (into >= 0) & (into < length[:, step // period])
    return out & (present & ~out).any(axis=1, keepdims=True)


def of_tracks(sensor: Indices, step: Indices, moving: Mask) -> list[Mask]:
    """A fifth of each track at a time, in whole stretches. The rows are in the order of sensor, and then of time.

    A stretch is at most half of what its sensor reads in a step, so that it tests a map, and no forecast.
    """
    fold = np.full(len(sensor), -1)
    random = np.random.RandomState(0)
    rows = np.flatnonzero(moving)
    for _, part in runs(sensor[rows]):
        own = rows[part]
        length = max(len(own) // max(_STRETCHES, 2 * len(np.unique(step[own]))), 1)
        fold[own] = (np.arange(len(own)) // length + random.randint(_STATION_FOLDS)) % _STATION_FOLDS
    needed = min(_STATION_FOLDS, math.ceil(_ENOUGH_ALONG * _STATION_FOLDS / len(rows)))
    return [out for number in range(needed) if (out := fold == number).any()]


def of_blocks(block: Indices, most: int) -> list[Mask]:
    """The more folds, the less each thins out the rest. Each costs a run."""
    count = min(most, int(block.max()) + 1)
    needed = min(count, math.ceil(_ENOUGH * count / len(block)))
    return [((block >= 0) & (block % count == number))[:, None] for number in range(needed)]


def blocks(sites: Sites, used: Mask, points: Sites) -> tuple[Indices, float]:
    """Blocks that leave gaps like those which the map has to fill: each sensor's (−1 if unused), and that gap."""
    sensors = sites[used]
    positions = plan_view(sensors, sensors)
    gap = typical_gap(positions, plan_view(points, sensors) if len(points) else None)
    block = np.full(len(sites), -1)
    block[used] = cut_blocks(positions, gap)
    return block, gap


def plan_view(sites: Sites, sensors: Sites) -> Matrix:
    """Positions without depth or height, so that a borehole or a mast goes whole; unless there is only one."""
    if len(sites.axes) < 3 or not np.ptp(sensors.coordinates[:, :2], axis=0).any():
        return ground_positions(sites)
    return ground_positions(Sites(sites.coordinates[:, :2], sites.axes[:2], {}))


def typical_gap(positions: Matrix, points: Matrix | None) -> float:
    """The median distance to the nearest sensor: from the points, or else from places among the sensors."""
    places = _among(positions) if points is None else points[:: len(points) // _TRIED + 1]
    return float(np.median(cKDTree(positions).query(places)[0]))


def cut_blocks(positions: Matrix, gap: float) -> Indices:
    """Each sensor's block: the smallest that leave their sensors about a gap away from those of other blocks."""
    places, place = np.unique(positions, axis=0, return_inverse=True)
    tree, block = cKDTree(places), np.arange(len(places))
    if len(places) <= _FEWEST:
        return place.ravel()
    # On a regular grid the gaps are shorter than the spacing, and a block would be one sensor.
    radius = max(gap, 1.01 * float(np.quantile(np.asarray(tree.query(places, k=2)[0])[:, 1], 0.25)))
    while len(centres := _spread(tree, radius)) < _FEWEST:
        radius *= 0.8
    while len(centres) >= _FEWEST:
        block = np.asarray(cKDTree(places[centres]).query(places)[1], dtype=np.int64)
        if _distance_left(places, block) >= gap:
            break
        centres = _spread(tree, radius := 1.3 * radius)
    return block[place.ravel()]


def _distance_left(places: Matrix, block: Indices) -> float:
    """From a place that is left out to the nearest that is kept: the median, with blocks counting alike."""
    distance = np.zeros(len(places))
    for fold in range(_FEWEST):
        out = block % _FEWEST == fold
        distance[out] = cKDTree(places[~out], balanced_tree=False).query(places[out])[0]
    return float(np.median(np.bincount(block, distance) / np.bincount(block)))


def _spread(tree: cKDTree, radius: float) -> list[int]:
    """In a seeded random order, so that blocks with neighbouring numbers are no neighbours."""
    free, centres = np.ones(tree.n, dtype=np.bool_), list[int]()
    for place in np.random.RandomState(0).permutation(tree.n).tolist():
        if free[place]:
            centres.append(place)
            free[tree.query_ball_point(tree.data[place], radius)] = False
    return centres


def _among(positions: Matrix) -> Matrix:
    """Places spread evenly over the sensors' convex hull, which may be a line, or a patch of the globe."""
    centre = positions.mean(axis=0)
    _, size, axes = np.linalg.svd(np.linalg.qr(positions - centre, mode="r"))
    axes = axes[: 2 if len(size) > 1 and size[1] > 1e-6 * size[0] else 1]
    flat = (positions - centre) @ axes.T
    places = np.random.RandomState(0).uniform(flat.min(axis=0), flat.max(axis=0), (_TRIED, len(axes)))
    if len(axes) == 2:
        places = places[Delaunay(flat[ConvexHull(flat).vertices]).find_simplex(places) >= 0]
    # The globe curves away from the plane, so each place takes the height of the sensor nearest to it.
    nearest = np.asarray(cKDTree(flat).query(places)[1])
    return positions[nearest] + (places - flat[nearest]) @ axes
