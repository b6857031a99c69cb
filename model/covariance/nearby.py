"""Which sensors are near which. All of it follows from the roster."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Indices, Mask, Matrix, Vector
from ..geometry.distances import separation, spacing
from ..geometry.graph import components, neighbours_of
from ..geometry.levels import Levels
from ..geometry.space import Space
from .kernels import Covariance

_TWIN = 1e-9  # two sensors whose correlation is this close to 1 cannot be told apart without noise
_FLOOR, _TWIN_FLOOR = 1e-12, 1e-8  # the least D, as a share of the kernel's variance


class Pairs(NamedTuple):
    """Pairs of an agent's own sensor and any sensor, sorted by both."""

    row: Indices  # the place among the agent's own sensors
    sensor: Indices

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
        pairs = Pairs(keys >> 32, keys & 0xFFFFFFFF)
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
