"""Blocks of sensors that leave gaps like those which the map has to fill. They follow from the positions alone."""

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, cKDTree

from ...model.arrays import Indices, Matrix
from ...model.geometry.sites import Sites
from ...model.geometry.space import ground_positions

_FEWEST = 8  # blocks
_TRIED = 4000  # places, to measure the gaps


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
