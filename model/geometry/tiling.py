"""Fixed tiles that are smaller where sensors are dense, and the sensors that each reads.

The sensors' bounding box is halved along its longest side, again and again, until a tile's nearest sensors
reach past its margin. Tiles overlap by those margins, and a place shares itself among the tiles that hold it.
The shares change smoothly, so a map that is blended with them has no seams. All of it follows from the roster.
"""

from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Indices, Mask, Matrix, Vector, distinct, runs
from .levels import Levels

NEAREST = 200  # sensors that a tile reads, whatever their level
PER_LEVEL = 24  # and of each level, so that it sees the long range too
_CELLS = 4.0  # of a level: how far beyond the nearest sensors its own still count
MARGIN = 0.4  # of half a tile's side
_SMALLEST = 1e-9  # of the region


class Tile(NamedTuple):
    """Places that share one factorisation. `members` rise, and `sensors` are sorted from far to near.

    Only the last `reaching` sensors can be within one support of a member. `share` is how much of each member
    belongs to this tile, where tiles overlap.
    """

    members: Indices
    sensors: Indices
    reaching: int
    share: Vector | None = None


class Tiling:
    def __init__(self, levels: Levels, nearest: int = NEAREST) -> None:
        self._levels, self._nearest = levels, min(nearest, len(levels))
        self._low, self._high = levels.box
        self._all = 0, len(levels)

    def cover(self, positions: Matrix) -> list[Tile]:
        """The tiles that hold these positions. One outside the box counts as at the nearest place inside."""
        inside = self._levels.turned(positions).clip(self._low, self._high)
        centres, half = (self._low + self._high)[None] / 2, (self._high - self._low) / 2
        place, box = np.arange(len(inside)), np.zeros(len(inside), dtype=np.int64)
        found: list[tuple[Indices, Indices, Vector]] = []
        total = np.zeros(len(inside))
        while len(place):
            whole = self._small_enough(centres @ self._levels.axes, half)
            done = whole[box]
            weight = _weight(inside[place[done]] - centres[box[done]], half)
            held, reads = place[done], self._reads(centres[whole] @ self._levels.axes, half)
            for (_, rows), sensors in zip(runs(box[done]), reads, strict=True):
                found.append((held[rows], sensors, weight[rows]))
            total += np.bincount(held, weight, len(total))
            place, box, centres, half = _halved(inside, place[~done], box[~done], centres, half)
        return [
            Tile(members, sensors, len(sensors), weight / total[members])
            for members, sensors, weight in found
        ]

    def _small_enough(self, centres: Matrix, half: Vector) -> Mask:
        if self._nearest == len(self._levels) or self._tiny(half):
            return np.full(len(centres), True)
        last, _ = self._levels.tree(self._all).query(centres, k=[self._nearest])
        return np.ravel(last) > _radius(half)

    def _tiny(self, half: Vector) -> bool:
        return bool(half.max() <= _SMALLEST * (self._high - self._low).max())

    def _reads(self, centres: Matrix, half: Vector) -> list[Indices]:
        """The sensors of each tile, from far to near."""
        if not len(centres):
            return []
        levels = self._levels
        near, distance = levels.nearest(centres, self._nearest, self._all)
        coarse = [near[:, :0]]
        for level, span in levels.spans.items():
            sensors, away = levels.nearest(centres, PER_LEVEL, span)
            coarse.append(np.where(away <= distance[:, -1:] + _CELLS * levels.side / 2**level, sensors, -1))
        reads: list[Indices] = []
        taken = np.full(len(levels), False)
        for centre, own, others in zip(centres, near, np.hstack(coarse), strict=True):
            if self._tiny(half):
                own = self._crowd(centre, half, own)
            taken[own] = True
            reads.append(np.concatenate([others[(others >= 0) & ~taken[others]], own[::-1]]))
            taken[own] = False
        return reads

    def _crowd(self, centre: Vector, half: Vector, near: Indices) -> Indices:
        """More sensors than a tile reads may stand at one place. They cannot be parted, so it reads them all."""
        within = self._levels.tree(self._all).query_ball_point(centre, _radius(half))
        advice = "Give them one id, so that their readings are averaged."
        limits.require(len(within), limits.NEIGHBOURS, "sensors at one position", advice)
        return distinct(np.append(near, self._levels.order[within]))


def _radius(half: Vector) -> float:
    """Of the ball around a tile and its margin, with a little to spare for rounding."""
    return 1.0001 * (1 + MARGIN) * float(np.linalg.norm(half))


def _halved(
    inside: Matrix, place: Indices, box: Indices, centres: Matrix, half: Vector
) -> tuple[Indices, Indices, Matrix, Vector]:
    """Each place goes to the halves of its box whose margins hold it. Places keep their order."""
    axis = int(np.argmax(half >= 0.999 * half.max()))  # rounding must not choose between equal sides
    half = half.copy()
    half[axis] /= 2
    offset = inside[place, axis] - centres[box, axis]
    rows, upper = np.nonzero(np.abs(offset[:, None] + [half[axis], -half[axis]]) < (1 + MARGIN) * half[axis])
    kept, box = np.unique(2 * box[rows] + upper, return_inverse=True)
    centres = centres[kept // 2]
    centres[:, axis] += np.where(kept % 2, half[axis], -half[axis])
    return place[rows], box, centres, half


def _weight(offsets: Matrix, half: Vector) -> Vector:
    """1 well inside a tile, a half on its edge, and 0 at the end of its margin, with no kink."""
    t = ((1 + MARGIN - np.abs(offsets) / np.where(half > 0, half, np.inf)) / (2 * MARGIN)).clip(0, 1)
    return (t * t * (3 - 2 * t)).prod(axis=1)
