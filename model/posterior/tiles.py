"""Which sensors a place is kriged from. The places of one tile share a factorisation of A on its sensors.

Tiles follow from the roster, so an answer does not depend on what else was asked.

- The neighbour form halves the sensors' bounding box until a tile's nearest sensors reach past its margin. Tiles
  overlap by those margins, and a place's shares of them change smoothly, so the map has no seams. A sensor gains
  nothing by that, and has one tile.
- The exact solve has tiles of one size. Leaving out the sensors beyond two supports can only make kᵀA⁻¹k smaller,
  so the std errs on the safe side.
- Places that are answered together, such as an area's nodes, are cut into pieces as large as the work allows.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist

from .. import limits
from ..arrays import Indices, Mask, Matrix, Vector, distinct, runs
from ..geometry.distances import separation
from ..geometry.levels import Levels
from .factor import not_positive_definite
from .nearby import Nearby

NEAREST = 256  # sensors that a tile reads, whatever their level
PER_LEVEL = 24  # and of each level, so that it sees the long range too
_CELLS = 4.0  # of a level: how far beyond the nearest sensors its own still count
_RADII, _AFAR = 4.0, 4  # beyond so many times the reach of the nearest, so many of a level will do
MARGIN = 0.2  # of half a tile's side
_FULL = 0.93  # of the usual reach of the nearest sensors, which a tile with its margin is to span
_SMALLEST = 1e-9  # of the region
# A share of half a side: on a grid sensors stand on the very cuts, and rounding must not choose their tiles.
_ASKEW = 1e-6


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

    def cover(self, positions: Matrix, whole: int = 0) -> list[Tile]:
        """The tiles that hold these positions. One outside the box counts as at the nearest place inside.

        Each of the last `whole` goes to one tile alone.
        """
        found: list[tuple[Indices, Indices, Vector]] = []
        inside, total = self._inside(positions), np.zeros(len(positions))
        place, box, centres, half = self._one_box(len(inside))
        while len(place):
            small = self._small_enough(centres @ self._levels.axes, half)
            done = small[box]
            weight = _weight(inside[place[done]] - centres[box[done]], half)
            held, reads = place[done], self._reads(centres[small] @ self._levels.axes, half)
            for (_, rows), sensors in zip(runs(box[done]), reads, strict=True):
                found.append((held[rows], sensors, weight[rows]))
            total += np.bincount(held, weight, len(total))
            place, box = place[~done], box[~done]
            place, box, centres, half = self._halved(
                inside, place, place < len(inside) - whole, box, centres, half
            )
        return [
            Tile(members, sensors, len(sensors), weight / total[members])
            for members, sensors, weight in found
        ]

    def districts(self, positions: Matrix, sensors: int, size: int) -> list[tuple[Vector, Indices]]:
        """Boxes of whole tiles, each with at most `size` of the last so many positions: its centre, and all in it."""
        found: list[tuple[Vector, Indices]] = []
        inside, size = self._inside(positions), max(size, 2 * self._nearest)
        place, box, centres, half = self._one_box(len(inside))
        while len(place):
            counts = np.bincount(box, place >= len(inside) - sensors)
            done = (counts[box] <= size) | self._tiny(half)
            held = place[done]
            found += [(centres[number] @ self._levels.axes, held[rows]) for number, rows in runs(box[done])]
            place, box = place[~done], box[~done]
            place, box, centres, half = self._halved(
                inside, place, np.full(len(place), False), box, centres, half
            )
        return found

    def _inside(self, positions: Matrix) -> Matrix:
        return self._levels.turned(positions).clip(self._low, self._high)

    def _one_box(self, places: int) -> tuple[Indices, Indices, Matrix, Vector]:
        """Where the halving starts: the places, the box of each, the boxes' centres, and their half sides."""
        half = self._levels.first_box(self._nearest, _FULL / _radius(np.ones(1))) / 2
        return np.arange(places), np.zeros(places, dtype=np.int64), (self._low + half)[None], half

    def _halved(
        self, inside: Matrix, place: Indices, shared: Mask, box: Indices, centres: Matrix, half: Vector
    ) -> tuple[Indices, Indices, Matrix, Vector]:
        """A `shared` place goes to the halves of its box whose margins hold it, any other to one, in order."""
        axis = int(np.argmax(half >= 0.999 * half.max()))  # rounding must not choose between equal sides
        half = half.copy()
        half[axis] /= 2
        offset = inside[place, axis] - centres[box, axis]
        held = np.empty((len(place), 2), dtype=np.bool_)
        for upper, (middle, side) in enumerate(((-half[axis], np.less_equal), (half[axis], np.greater))):
            in_margin = np.abs(offset - middle) < (1 + MARGIN) * half[axis]
            held[:, upper] = np.where(shared, in_margin, side(offset, _ASKEW * half[axis]))
        # The first box may reach past the sensors, and a half that lies out there gets no place.
        beyond = centres[box, axis] >= self._high[axis] - _ASKEW * half[axis]
        held[beyond] = True, False
        rows, upper = np.divmod(np.flatnonzero(held), 2)
        halves = 2 * box[rows] + upper
        taken = np.bincount(halves) > 0
        kept, box = np.flatnonzero(taken), (np.cumsum(taken) - 1)[halves]
        centres = centres[kept // 2]
        centres[:, axis] += np.where(kept % 2, half[axis], -half[axis])
        return place[rows], box, centres, half

    def _small_enough(self, centres: Matrix, half: Vector) -> Mask:
        if self._nearest == len(self._levels) or self._tiny(half):
            return np.full(len(centres), True)
        within = self._levels.tree(self._all).query_ball_point(centres, _radius(half), return_length=True)
        return np.asarray(within) < self._nearest

    def _tiny(self, half: Vector) -> bool:
        return bool(half.max() <= _SMALLEST * (self._high - self._low).max())

    def _reads(self, centres: Matrix, half: Vector) -> list[Indices]:
        """The sensors of each tile, from far to near."""
        if not len(centres):
            return []
        levels = self._levels
        near = levels.nearest(centres, self._nearest, self._all)
        radius, coarse = separation(levels.positions[near[:, -1:]], centres[:, None]), [near[:, :0]]
        reach = np.where(self._on_the_rim(centres, half)[:, None], np.inf, _RADII * radius)
        for level, span in levels.spans.items():
            sensors = levels.nearest(centres, PER_LEVEL, span)
            away = separation(levels.positions[sensors], centres[:, None])
            counts = away <= radius + _CELLS * levels.side / 2**level
            counts[:, _AFAR:] &= away[:, _AFAR:] <= reach
            coarse.append(np.where(counts, sensors, -1))
        # Those within the tile come last, where their entries of A⁻¹ are cheap.
        offsets = (levels.positions[near] - centres[:, None]) @ levels.axes.T
        outside = (np.abs(offsets) > half + 2 * _ASKEW * half.max()).any(axis=2)
        near = np.take_along_axis(near, np.argsort(outside, axis=1, kind="stable"), axis=1)
        reads: list[Indices] = []
        taken = np.full(len(levels), False)
        for centre, own, others in zip(centres, near, np.hstack(coarse), strict=True):
            if self._tiny(half):
                own = self._crowd(centre, half, own)
            taken[own] = True
            reads.append(np.concatenate([others[(others >= 0) & ~taken[others]], own[::-1]]))
            taken[own] = False
        return reads

    def _on_the_rim(self, centres: Matrix, half: Vector) -> Mask:
        """Such a tile also answers for the places outside the box, however far."""
        turned, cut = self._levels.turned(centres), 3 * half < self._high - self._low
        return (cut & (np.minimum(turned - self._low, self._high - turned) < 2 * half)).any(axis=1)

    def _crowd(self, centre: Vector, half: Vector, near: Indices) -> Indices:
        """More sensors than a tile reads may stand at one place. They cannot be parted, so it reads them all."""
        within = self._levels.tree(self._all).query_ball_point(centre, _radius(half))
        advice = "Give them one id, so that their readings are averaged."
        limits.require(len(within), limits.NEIGHBOURS, "sensors at one position", advice)
        return distinct(np.append(near, self._levels.order[within]))


def _radius(half: Vector) -> float:
    """Of the ball around a tile and its margin, with a little to spare for rounding."""
    return 1.0001 * (1 + MARGIN) * float(np.linalg.norm(half))


def _weight(offsets: Matrix, half: Vector) -> Vector:
    """1 well inside a tile, a half on its edge, and 0 at the end of its margin, with no kink."""
    t = ((1 + MARGIN - np.abs(offsets) / np.where(half > 0, half, np.inf)) / (2 * MARGIN)).clip(0, 1)
    return (t * t * (3 - 2 * t)).prod(axis=1)


_SUPPORTS = 2  # in supports
# The margin widens, up to so many supports, until it holds so many sensors. The product kernel is so smooth
# that far sensors still tell.
_WIDENING, _WIDENING_OF_PRODUCT = (5, 200), (20, 700)


def cells(nearby: Nearby, positions: Matrix) -> list[tuple[Vector, Indices]]:
    """The centre of each tile that holds some of the positions, with those."""
    if not len(positions):
        return []
    # The odd shift keeps the edges of tiles off the round numbers where users put their grids.
    origin = nearby.tree.mins - 0.0137 * nearby.tile_side
    corner = np.floor((positions - origin) / nearby.tile_side)
    label = np.zeros(len(positions), dtype=np.int64)
    for axis in corner.T:
        distinct, number = np.unique(axis, return_inverse=True)
        label = label * len(distinct) + number
    return [(origin + (corner[members[0]] + 0.5) * nearby.tile_side, members) for _, members in runs(label)]


def tiles(nearby: Nearby, positions: Matrix, sensors: int = 0) -> list[Tile]:
    """The tiles of those positions that some sensor reaches, as it does the last `sensors`. Others keep their prior."""
    support, half = nearby.kernel.support, nearby.tile_side / 2
    gaps, points = np.zeros(len(positions)), len(positions) - sensors
    gaps[:points], _ = nearby.tree.query(positions[:points], p=nearby.norm, distance_upper_bound=support)
    reached = np.flatnonzero(np.isfinite(gaps))
    widest, affordable = _WIDENING_OF_PRODUCT if nearby.kernel.product else _WIDENING
    found: list[Tile] = []
    for centre, members in cells(nearby, positions[reached]):
        read, gap = _around(nearby, centre, half, _SUPPORTS * support)
        if len(read) < affordable:
            read, gap = _around(nearby, centre, half, widest * support)
            read, gap = read[-affordable:], gap[-affordable:]
        found.append(Tile(reached[members], read, int(np.count_nonzero(gap < support * (1 + 1e-9)))))
    return found


def _around(nearby: Nearby, centre: Vector, half: float, margin: float) -> tuple[Indices, Vector]:
    """The sensors within a margin of a tile, from far to near, and their distances from it."""
    boxed = np.fromiter(nearby.tree.query_ball_point(centre, half + margin, p=np.inf), np.int64)
    boxed.sort()
    offsets = np.ascontiguousarray(nearby.positions.take(boxed, axis=0).T) - centre[:, None]
    gap = np.linalg.norm(np.maximum(np.abs(offsets) - half, 0), ord=nearby.norm, axis=0)
    order = np.argsort(-gap, kind="stable")[np.count_nonzero(gap > margin) :]
    return boxed[order], gap[order]


_FEW_COLUMNS = 3  # which BLAS solves for sooner one by one


class Factorised:
    """A = LLᵀ on a tile's sensors. A vector k that is zero on the far ones needs only the last block of L."""

    def __init__(self, nearby: Nearby, tile: Tile, noise: Vector) -> None:
        positions = nearby.positions.take(tile.sensors, axis=0)
        matrix = nearby.kernel.among(positions)
        matrix.ravel()[:: len(noise) + 1] += noise
        factor, info = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
        if info:
            raise not_positive_definite()
        self._whole = factor
        self._reaching = tile.reaching

    @cached_property
    def _factor(self) -> Matrix:
        return np.asfortranarray(self._whole[-self._reaching :, -self._reaching :])

    def solve(self, right: Matrix) -> Matrix:
        """The rows of A⁻¹B at the reaching sensors, for B given on all of the tile's."""
        if 0 < right.shape[1] <= _FEW_COLUMNS:
            halves = (blas.dtrsv(self._whole, column, lower=1)[-self._reaching :] for column in right.T)
            return np.column_stack([blas.dtrsv(self._factor, half, lower=1, trans=1) for half in halves])
        return self.onwards(blas.dtrsm(1.0, self._whole, right, lower=1)[-self._reaching :])

    def onwards(self, half: Matrix) -> Matrix:
        """From L⁻¹B to A⁻¹B, both on the reaching sensors."""
        return blas.dtrsm(1.0, self._factor, half, lower=1, trans_a=1)

    def times(self, vector: Vector) -> Vector:
        """A times a vector on all of the tile's sensors."""
        return blas.dtrmv(self._whole, blas.dtrmv(self._whole, vector, lower=1, trans=1), lower=1)

    def halfway(self, right: Matrix) -> Matrix:
        """L⁻¹B, for B given on the reaching sensors."""
        return blas.dtrsm(1.0, self._factor, right, lower=1) if right.size else right

    def explained(self, k: Matrix) -> Vector:
        """kᵀA⁻¹k for each row k, given on the reaching sensors."""
        half = self.halfway(k.T)
        return np.einsum("ij,ij->j", half, half)

    def inverse_diagonal(self, places: Indices) -> Vector:
        """(A⁻¹)_ii for these places among the reaching sensors."""
        first = int(places.min())
        last = self._whole[first - self._reaching :, first - self._reaching :]
        inverse = blas.dtrsm(1.0, last, np.eye(len(last), order="F"), lower=1, overwrite_b=1)
        return np.einsum("ij,ij->j", inverse, inverse)[places - first]


_ALL_UP_TO = 1_200  # sensors
_MOST = 2_000  # that one piece reads
_NEAREST = 300  # to each node
_PER_LEVEL = 12  # so that a town next door does not hide the sensors on the other sides
_PROBES = 128  # nodes that stand for a piece


def pieces(nearby: Nearby, positions: Matrix) -> list[Tile]:
    nodes = np.arange(len(positions))
    if nearby.tree.n <= _ALL_UP_TO:
        return [_piece(nodes, np.arange(nearby.tree.n))]
    found: list[Tile] = []
    pending = [nodes]
    while pending:
        nodes = pending.pop()
        sensors = _read_by(nearby, _spread(positions[nodes]))
        if len(sensors) <= _MOST or len(nodes) == 1:
            found.append(_piece(nodes, sensors))
        else:
            pending += [nodes[half] for half in halves(positions[nodes])]
    return found


def _piece(nodes: Indices, sensors: Indices) -> Tile:
    return Tile(nodes, sensors, len(sensors), np.ones(len(nodes)))


def reaching(nearby: Nearby, positions: Matrix) -> Indices:
    """The sensors within one support of the positions' bounding box, rising."""
    low, high, support = positions.min(axis=0), positions.max(axis=0), nearby.kernel.support
    boxed = nearby.tree.query_ball_point((low + high) / 2, (high - low).max() / 2 + support, p=np.inf)
    sensors = np.sort(np.array(boxed, dtype=np.int64))
    outside = nearby.positions[sensors] - nearby.positions[sensors].clip(low, high)
    return sensors[np.linalg.norm(outside, ord=nearby.norm, axis=1) < support]


def halves(positions: Matrix) -> list[Indices]:
    """Two sets of nearly equal size, parted across the longest axis."""
    return np.array_split(np.argsort(positions[:, np.ptp(positions, axis=0).argmax()], kind="stable"), 2)


def _spread(positions: Matrix) -> Matrix:
    """A few of the positions, each the farthest from those before it, so that no corner or island is missed."""
    positions = positions[:: -(-len(positions) // 5_000)]
    chosen, gap = [0], np.full((1, len(positions)), np.inf)
    for _ in range(min(_PROBES, len(positions)) - 1):
        np.minimum(gap, cdist(positions[chosen[-1], None], positions, "sqeuclidean"), out=gap)
        chosen.append(int(gap.argmax()))
    return positions[chosen]


def _read_by(nearby: Nearby, probes: Matrix) -> Indices:
    levels = nearby.levels
    found = [np.asarray(nearby.tree.query(probes, k=_NEAREST)[1], dtype=np.int64)]
    found += [levels.nearest(probes, _PER_LEVEL, span) for span in levels.spans.values()]
    return distinct(np.concatenate([part.ravel() for part in found]))
