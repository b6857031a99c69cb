"""An order of the sensors from coarse to fine, whatever their density. It follows from the roster.

A grid of cells is halved again and again, and each level keeps one sensor in each cell that has none yet. So
the first sensors span the region, and a town of thousands counts no more than a lone station until the cells
are smaller than the town.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Indices, Matrix, Vector
from .distances import nearest, nearest_earlier, spacing

_DEEPEST = 30  # sensors that this many halvings do not part make up the last level
_THINNED = 8  # one sensor in so many tells how dense they stand


class Levels:
    """`shuffled` is a seeded random rank for each sensor. It orders those of one level, and breaks ties.

    `order` lists the sensors from coarse to fine, and `rank` is each one's place in it. The cells lie along
    the rows of `axes`, which on the globe keeps them flat on the ground.
    """

    def __init__(self, positions: Matrix, shuffled: Indices, axes: Matrix | None = None) -> None:
        self.positions = positions
        self.axes = np.eye(positions.shape[1]) if axes is None else axes
        turned = self.turned(positions)
        self.box = turned.min(axis=0), turned.max(axis=0)
        self._extent, self._shuffled = float((self.box[1] - self.box[0]).max()) or 1.0, shuffled
        # The odd margins keep the edges of cells off the round numbers where users put their sensors.
        self.side = 1.0291 * self._extent  # of a cell of level 0
        self._reaches: dict[int, float] = {}
        self._trees: dict[tuple[int, int], cKDTree] = {}

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def level(self) -> Indices:
        inside = (self.turned(self.positions) - self.box[0] + 0.0137 * self._extent) / self.side
        return _levels(inside.T, self._shuffled)

    @cached_property
    def order(self) -> Indices:
        return np.argsort(self.level * len(self) + self._shuffled)

    @cached_property
    def rank(self) -> Indices:
        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(len(self))
        return rank

    def turned(self, positions: Matrix) -> Matrix:
        """Along the cells' axes."""
        return np.einsum("ij,kj->ik", positions, self.axes, order="F")

    @cached_property
    def spans(self) -> dict[int, tuple[int, int]]:
        """The ranks at which each level starts and ends. Empty levels are left out."""
        ends = np.cumsum(np.bincount(self.level)).tolist()
        return {
            level: span for level, span in enumerate(zip([0, *ends], ends, strict=False)) if span[0] < span[1]
        }

    def predecessors(self, sensors: Indices, count: int) -> Indices:
        """A row for each of `sensors`: the nearest of lower rank, the nearest first. Gaps hold −1."""
        places, ranks = self.positions.take(sensors, axis=0), self.rank[sensors]
        near = nearest_earlier(lambda end: self.tree((0, end)), len(self), places, count, ranks)
        return np.where(near < 0, -1, self.order[near])

    def first_box(self, count: int, share: float) -> Vector:
        """The sides of a box around the sensors that halves into cells which just fill theirs.

        A cell's corners lie that `share` of the usual distance to the nearest `count` sensors from its centre.
        """
        extent = self.box[1] - self.box[0]
        if count >= len(self):
            return extent
        if count not in self._reaches:
            some = cKDTree(self.positions[self._shuffled % _THINNED == 0], balanced_tree=False)
            self._reaches[count] = spacing(some, count // _THINNED)
        diagonal, thin = 2 * share * self._reaches[count], np.sort(extent)
        spent = np.cumsum(np.square(thin)) - np.square(thin)  # along the axes that need no cut
        side = np.sqrt(np.maximum(diagonal**2 - spent, 0) / np.arange(len(thin), 0, -1)).max()
        cells = np.maximum(np.ceil(extent / (side or np.inf)), 1)
        return extent / cells * 2 ** np.ceil(np.log2(cells))

    def nearest(self, places: Matrix, count: int, span: tuple[int, int]) -> Indices:
        """For each place the nearest sensors with a rank within `span`, the nearest first."""
        return self.order[span[0] + nearest(self.tree(span), places, count)]

    def tree(self, span: tuple[int, int]) -> cKDTree:
        if span not in self._trees:
            members = self.positions.take(self.order[span[0] : span[1]], axis=0)
            self._trees[span] = cKDTree(members, leafsize=32, balanced_tree=False, compact_nodes=False)
        return self._trees[span]


def _levels(inside: Matrix, shuffled: Indices) -> Indices:
    """Of positions in the unit cube, with a row for each axis. A cell keeps the sensor nearest its centre."""
    level = np.full(len(shuffled), _DEEPEST)
    sensors, cell = np.arange(len(shuffled)), np.zeros(len(shuffled), dtype=np.int64)
    free, offset = np.full(len(shuffled), True), inside - 0.5
    for depth in range(_DEEPEST):
        claim = np.rint(np.einsum("ij,ij->j", offset, offset) * (1 << 20)).astype(np.int64) << 32 | shuffled
        claim[~free] = -1
        best = np.full(cell.max() + 1, np.iinfo(np.int64).max)
        np.minimum.at(best, cell, claim)
        kept = np.flatnonzero(free & (claim == best.take(cell)))
        level[sensors[kept]], free[kept] = depth, False
        if not free.any():
            break
        if 2 * len(best) > len(cell):  # then the cells that are done, or empty, are worth leaving out
            crowded = np.bincount(cell[free], minlength=len(best)) > 0
            left = np.flatnonzero(crowded.take(cell))
            cell = np.cumsum(crowded).take(cell[left]) - 1
            sensors, free, shuffled = sensors[left], free[left], shuffled[left]
            offset = offset.take(left, axis=1)
        for along in offset:
            upper = along >= 0
            cell += cell + upper
            along += along + (0.5 - upper)
    return level
