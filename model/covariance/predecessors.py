"""The rows of the likelihood, and the range of supports worth trying. All of it follows from the roster."""

import math

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Indices, Matrix
from ..geometry.distances import diameter, mean_neighbours, separation, spacing
from .factor import PREDECESSORS

SCORED = 6_000  # rows at most, so that the cost of a fit stops growing with the network
_DIAMETERS = 4  # a support this long already makes the variogram a straight line or a parabola
_PAIRS = 1_000_000  # within one support: up to 1,000 sensors, any support is affordable
_NEIGHBOURS = 300  # that are allowed all the same
_TILE_WORK = 1.5e9  # sensors × neighbours², which the MAP step's factorisations grow with


def scored_rows(positions: Matrix, rank: Indices) -> Indices:
    """A row for each scored sensor, in rising rank: its nearest predecessors, then itself. Gaps hold −1.

    In a large network the scored sensors are spread evenly over the random order.
    """
    order = np.argsort(rank)
    ranks = np.arange(0, len(rank), math.ceil(len(rank) / SCORED))
    rows = np.full((len(ranks), min(PREDECESSORS + 1, len(rank))), -1)
    rows[:, -1] = ranks
    size = len(rank)
    while size > 1:
        tree = cKDTree(positions[order[:size]], balanced_tree=False, compact_nodes=False)
        inside = (ranks < size) & (ranks >= size // 4)
        rows[inside, :-1] = _nearest_before(tree, ranks[inside], rows.shape[1] - 1)
        size //= 4
    return np.where(rows < 0, -1, order[rows])


def _nearest_before(tree: cKDTree, ranks: Indices, count: int) -> Indices:
    """For each of these points of the tree, the nearest that stand before it."""
    found = np.full((len(ranks), count), -1)
    pending, asked = np.arange(len(ranks)), 3 * count
    while len(pending):
        asked = min(asked, tree.n)
        distance, index = map(np.asarray, tree.query(tree.data[ranks[pending]], k=asked))
        # On a grid many distances tie. Rank decides, so that neither rounding nor the tree's build does.
        distance = (distance / (distance[:, -1:] + 1e-300)).astype(np.float32)
        distance[index >= ranks[pending, None]] = np.inf
        best = np.lexsort((index, distance))[:, :count]
        distance, index = (np.take_along_axis(each, best, 1) for each in (distance, index))
        found[pending, : best.shape[1]] = np.where(np.isfinite(distance), index, -1)
        pending, asked = pending[(distance[:, -1] >= 1) & (asked < tree.n)], 2 * asked
    return found


def typical_gap(positions: Matrix, rows: Indices) -> float:
    """The median distance from a sensor to its nearest predecessor at another place."""
    distance = separation(positions[rows], positions[rows[:, -1:]])
    apart = (rows >= 0) & (distance > 1e-3 * np.where(rows >= 0, distance, 0).max(axis=1, keepdims=True))
    nearest = np.where(apart, distance, np.inf).min(axis=1)[apart.any(axis=1)]
    return float(np.median(nearest)) if len(nearest) else 1.0


def longest_support(tree: cKDTree, box: bool) -> tuple[float, bool]:
    """The bound on a fitted support, and whether it is the cost of the later steps that sets it."""
    allowed = min(max(_PAIRS / tree.n, _NEIGHBOURS), math.sqrt(_TILE_WORK / tree.n))
    if allowed >= tree.n - 1:
        return _DIAMETERS * (diameter(tree) or 1.0), False
    low, high = 0.0, spacing(tree, 3 * round(allowed)) or diameter(tree) or 1.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if mean_neighbours(tree, middle, box) > allowed else (middle, high)
    return high, True
