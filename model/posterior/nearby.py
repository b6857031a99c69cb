"""Which sensors are near which, what the exact solve costs among them, and how far they reach.

All of it follows from the roster.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Indices, Mask, Matrix, ShortIndices, Vector
from ..errors import LimitError
from ..geometry.distances import diameter, mean_neighbours, neighbour_counts, separation, spacing
from ..geometry.graph import components, neighbours_of
from ..geometry.levels import Levels
from ..geometry.sites import Sites
from ..geometry.space import Space
from ..kernels import Covariance, Kernel

_TWIN = 1e-9  # two sensors whose correlation is this close to 1 cannot be told apart without noise
_FLOOR, _TWIN_FLOOR = 1e-12, 1e-8  # the least D, as a share of the kernel's variance


class Pairs(NamedTuple):
    """Pairs of an agent's own sensor and any sensor, sorted by both."""

    row: Indices | ShortIndices  # the place among the agent's own sensors
    sensor: Indices | ShortIndices

    def where(self, keep: Mask | Indices) -> "Pairs":
        return Pairs(self.row[keep], self.sensor[keep])


class Nearby:
    """The sensors' positions as one covariance sees them.

    Without noise, two sensors at one position would make A singular. Such *twins* are given exactly the same
    position and a tiny D, which averages them: the limit of the answer as the noise goes to zero.
    """

    def __init__(
        self, space: Space, tree: cKDTree, covariance: Covariance, levels: Callable[[], Levels]
    ) -> None:
        self.space = space
        self._levels = levels
        self.covariance = covariance
        self.kernel = covariance.kernel
        self.norm = np.inf if self.kernel.product else 2
        self.tree = tree
        self.positions: Matrix = tree.data
        self.twins = np.zeros(tree.n, dtype=np.bool_)
        if covariance.noise + covariance.nugget < _TWIN_FLOOR * self.kernel.sill:
            self._merge_twins()

    def noise(self, sensors: Indices, count: Vector, error: Vector) -> Vector:
        """D for these sensors. `error` is the variance that their readings' own errors add."""
        floor = np.where(self.twins[sensors], _TWIN_FLOOR / count, _FLOOR) * self.kernel.sill
        return np.maximum(self.covariance.of_average(count) + error, floor)

    def interactions(self, own: Indices) -> tuple[Pairs, Vector]:
        """Each own sensor with every sensor within one support, itself included, and their distances."""
        reach = self.kernel.support * (1 + 1e-9)
        here = self.positions[own]
        if len(own) == 1:
            keys = np.array(self.tree.query_ball_point(here[0], reach, p=self.norm), dtype=np.int64)
        else:
            found = cKDTree(here).sparse_distance_matrix(self.tree, reach, self.norm, output_type="ndarray")
            keys = found["i"].astype(np.int64) << 32 | found["j"]
        keys.sort()
        pairs = Pairs((keys >> 32).astype(np.int32), keys.astype(np.int32))
        # Both owners of a pair must decide alike at the very edge, which the tree does not promise.
        ends = here.take(pairs.row, axis=0), self.positions.take(pairs.sensor, axis=0)
        distance = separation(*ends, self.kernel.product)
        inside = distance < self.kernel.support
        return (pairs, distance) if inside.all() else (pairs.where(inside), distance[inside])

    @cached_property
    def levels(self) -> Levels:
        levels = self._levels()
        return Levels(self.positions, levels.rank, levels.axes) if self.twins.any() else levels

    @cached_property
    def tile_side(self) -> float:
        """Points in one tile share a factorisation. A tile holds some tens of sensors, or more."""
        return max(2 * self.kernel.support, 1.8 * spacing(self.tree, 64))

    def _merge_twins(self) -> None:
        distances = self.kernel.range * np.logspace(-16, -2, 57)
        radius = distances[self.kernel.at(distances) >= (1 - _TWIN) * self.kernel.sill].max(initial=0)
        pairs = self.tree.query_pairs(radius, output_type="ndarray").astype(np.int64)
        if not len(pairs):
            return
        twins, links = np.unique(pairs, return_inverse=True)
        cluster = components(neighbours_of(len(twins), links.reshape(-1, 2)))
        self.twins[twins] = True
        self.positions = self.positions.copy()
        self.positions[twins] = self.positions[twins[np.unique(cluster, return_index=True)[1][cluster]]]
        self.tree = cKDTree(self.positions)


Method: TypeAlias = Literal["exact", "neighbours"]

_SMALL = 160  # sensors in all, among which any support is cheap
_CHEAP = 60  # sensors within one support: beyond that, the neighbour form sends and computes less
_DIAMETERS = 4  # a support this long already makes the variogram a straight line or a parabola
_PAIRS = 1_000_000  # within one support: up to 1,000 sensors, any support is affordable
_NEIGHBOURS = 300  # that are allowed all the same
_TILE_WORK = 1.5e9  # sensors × neighbours², which the MAP step's factorisations grow with


def exact_is_cheap(tree: cKDTree, kernel: Kernel) -> bool:
    """For a fitted support. The root mean square of the counts lets a dense town weigh as its cost does."""
    allowed = min(_CHEAP, math.sqrt(_TILE_WORK / tree.n))
    if tree.n <= _SMALL:
        return True
    if spacing(tree, round(2 * allowed)) < kernel.support / 2:
        return False  # counting them all would itself be dear
    return bool(np.mean(np.square(neighbour_counts(tree, kernel.support, kernel.product))) <= allowed**2)


def require_exact(positions: Matrix, support: float, box: bool) -> None:
    """Refuse a support at which the exact solve is past the limits."""
    if len(positions) <= limits.NEIGHBOUR_PAIRS**0.5:
        return
    stride = max(1, len(positions) // 20_000)
    tree = cKDTree(positions[::stride], balanced_tree=False)
    advice = 'Shorten kernel.support, or set solver.method = "neighbours".'
    pairs = stride * mean_neighbours(tree, support, box) * len(positions)
    limits.require(pairs, limits.NEIGHBOUR_PAIRS, "pairs of sensors within one support", advice)
    around = stride * mean_neighbours(tree, 3 * support, box=True)
    limits.require(around, limits.NEIGHBOURS, "sensors within three supports of a sensor", advice)


def exact_is_possible(positions: Matrix, support: float, box: bool) -> bool:
    try:
        require_exact(positions, support, box)
    except LimitError:
        return False
    return True


def widest_support(tree: cKDTree) -> float:
    """The longest that is worth trying."""
    return _DIAMETERS * (diameter(tree) or 1.0)


def affordable_support(tree: cKDTree, box: bool) -> float:
    """The longest that a fit may choose where the user insists on the exact solve."""
    allowed = min(max(_PAIRS / tree.n, _NEIGHBOURS), math.sqrt(_TILE_WORK / tree.n))
    if allowed >= tree.n - 1:
        return widest_support(tree)
    low, high = 0.0, spacing(tree, 3 * round(allowed)) or diameter(tree) or 1.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if mean_neighbours(tree, middle, box) > allowed else (middle, high)
    return high


def supports_away(covariance: Covariance, sensors: Sites, points: Sites) -> Vector:
    """The distance from each point to its nearest sensor, in ranges. From 1 on, the map there is the mean."""
    space, kernel = Space(sensors, covariance.anisotropy), covariance.kernel
    tree = cKDTree(space.positions(sensors), balanced_tree=False)
    distance, _ = tree.query(space.positions(points), p=np.inf if kernel.product else 2)
    return np.asarray(distance, dtype=np.float64) / kernel.range
