"""An order of the sensors from coarse to fine, whatever their density. It follows from the roster.

A grid of cells is halved again and again, and each level keeps one sensor in each cell that has none yet. So
the first sensors span the region, and a town of thousands counts no more than a lone station until the cells
are smaller than the town.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Indices, Matrix, Vector, runs

_DEEPEST = 30  # sensors that this many halvings do not part make up the last level
_CHUNK = 1 << 21  # neighbours that one search returns


class Levels:
    """`shuffled` is a seeded random rank for each sensor. It orders those of one level, and breaks ties.

    `order` lists the sensors from coarse to fine, and `rank` is each one's place in it. The cells lie along
    the rows of `axes`, which on the globe keeps them flat on the ground.
    """

    def __init__(self, positions: Matrix, shuffled: Indices, axes: Matrix | None = None) -> None:
        self.positions = positions
        self.axes = np.eye(positions.shape[1]) if axes is None else axes
        positions = self.turned(positions)
        self.box = positions.min(axis=0), positions.max(axis=0)
        low, extent = self.box[0], float((self.box[1] - self.box[0]).max()) or 1.0
        # The odd margins keep the edges of cells off the round numbers where users put their sensors.
        self.side = 1.0291 * extent  # of a cell of level 0
        self.level = _levels((positions - low + 0.0137 * extent) / self.side, shuffled)
        self.order: Indices = np.argsort(self.level * len(positions) + shuffled)
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(len(positions))
        self._trees: dict[tuple[int, int], cKDTree] = {}

    def __len__(self) -> int:
        return len(self.order)

    def turned(self, positions: Matrix) -> Matrix:
        """Along the cells' axes."""
        return np.einsum("ij,kj->ik", positions, self.axes)

    @cached_property
    def spans(self) -> dict[int, tuple[int, int]]:
        """The ranks at which each level starts and ends. Empty levels are left out."""
        ends = np.cumsum(np.bincount(self.level)).tolist()
        return {
            level: span for level, span in enumerate(zip([0, *ends], ends, strict=False)) if span[0] < span[1]
        }

    def predecessors(self, sensors: Indices, count: int) -> Indices:
        """A row for each of `sensors`: the nearest of lower rank, the nearest first. Gaps hold −1."""
        ranks, found = self.rank[sensors], np.full((len(sensors), count), -1)
        halvings = np.log2(len(self) / (ranks + 1)).astype(np.int64)
        for times, rows in runs(halvings):
            end = max(len(self) >> times, int(ranks[rows].max()) + 1)
            found[rows] = self.nearest(self.positions[sensors[rows]], count, (0, end), ranks[rows])[0]
        return found

    def nearest(
        self, places: Matrix, count: int, span: tuple[int, int], before: Indices | None = None
    ) -> tuple[Indices, Matrix]:
        """For each place the nearest sensors with a rank within `span`, and below `before`, and their distances.

        The nearest comes first. Gaps hold −1 and infinity.
        """
        tree = self.tree(span)
        limit = np.full(len(places), tree.n) if before is None else before - span[0]
        found, far = np.full((len(places), count), -1), np.full((len(places), count), np.inf)
        pending, asked = np.arange(len(places)), count + 8 if before is None else 2 * count + 4
        while len(pending):
            asked, unsure = min(asked, tree.n), [pending[:0]]
            for rows in np.array_split(pending, -(-len(pending) * asked // _CHUNK)):
                index, share, farthest = _closest(tree, places[rows], limit[rows], asked, count)
                known = np.isfinite(share)
                found[rows, : index.shape[1]] = np.where(known, self.order[span[0] + index], -1)
                far[rows, : index.shape[1]] = np.where(
                    known, np.minimum(share, 1) * farthest[:, None], np.inf
                )
                unsure.append(rows[(share[:, -1] >= 1) & (asked < tree.n)])
            pending, asked = np.concatenate(unsure), 2 * asked
        return found, far

    def tree(self, span: tuple[int, int]) -> cKDTree:
        if span not in self._trees:
            members = self.positions[self.order[span[0] : span[1]]]
            self._trees[span] = cKDTree(members, balanced_tree=False, compact_nodes=False)
        return self._trees[span]


def _closest(
    tree: cKDTree, places: Matrix, limit: Indices, asked: int, count: int
) -> tuple[Indices, Matrix, Vector]:
    """Of the `asked` nearest, the first `count` below `limit`, with their distances as shares of the farthest's."""
    distance, index = (np.reshape(part, (len(places), asked)) for part in tree.query(places, k=asked))
    farthest = distance[:, -1]
    # On a grid many distances tie. Rank decides, so that neither rounding nor the tree's build does.
    share = (distance / (farthest[:, None] + 1e-300)).astype(np.float32)
    share[index >= limit[:, None]] = np.inf
    keys = np.sort(share.view(np.int32).astype(np.int64) << 32 | index.astype(np.int64))[:, :count]
    return keys & 0xFFFFFFFF, (keys >> 32).astype(np.int32).view(np.float32).astype(np.float64), farthest


def _levels(inside: Matrix, shuffled: Indices) -> Indices:
    """The level of each position in the unit cube. A cell keeps the sensor nearest its centre."""
    level = np.full(len(inside), _DEEPEST)
    sensors, cell = np.arange(len(inside)), np.zeros(len(inside), dtype=np.int64)
    for depth in range(_DEEPEST):
        opens = np.append(True, cell[1:] != cell[:-1])
        starts, cell = np.flatnonzero(opens), np.cumsum(opens) - 1
        off_centre = np.round(np.square(inside - 0.5).sum(axis=1) * (1 << 20)).astype(np.int64)
        claim = np.where(level[sensors] < depth, -1, off_centre << 32 | shuffled[sensors])
        level[sensors[(claim == np.minimum.reduceat(claim, starts)[cell]) & (claim >= 0)]] = depth
        crowded = np.flatnonzero(np.diff(starts, append=len(cell))[cell] > 1)
        if not len(crowded):
            break
        upper = inside[crowded] >= 0.5
        cell = cell[crowded] << upper.shape[1] | upper @ (1 << np.arange(upper.shape[1]))
        order = np.argsort(cell, kind="stable")
        sensors, cell, inside = sensors[crowded[order]], cell[order], (2 * inside[crowded] - upper)[order]
    return level
